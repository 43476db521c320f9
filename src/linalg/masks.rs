//! SIMD comparisons that return one bit for each lane. Compilers vectorise these badly, so they use intrinsics on x86.
//! *Singles* are `f32` and *doubles* are `f64`. A NaN never passes a comparison.

use super::leaf::LeafColumn;
use crate::util::simd::Arch;

/// A bit mask of lanes. As an iterator, it yields the lanes whose bit is set, in increasing order.
pub struct LaneMask(u64);

impl LaneMask {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// Concatenates the masks that `compare` returns for each vector of `N` values.
    #[inline(always)]
    fn from_vectors<T: Copy, const N: usize>(values: &[T], compare: impl Fn([T; N]) -> u32) -> Self {
        let mut bits = 0;
        for (vector, &values) in values.as_chunks::<N>().0.iter().enumerate() {
            bits |= u64::from(compare(values)) << (vector * N);
        }
        Self(bits)
    }
}

impl Iterator for LaneMask {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// The lanes in which `value ≤ limit`.
#[inline(always)]
pub fn singles_at_most(arch: Arch, values: &[f32; 16], limit: f32) -> LaneMask {
    singles_within(arch, values, &[limit; 16])
}

/// [`singles_at_most`] for up to four strips at once. A loop over the combined mask has far fewer branch
/// mispredictions.
#[inline(always)]
pub fn strips_at_most(arch: Arch, strips: &[[f32; 16]], limit: f32) -> LaneMask {
    let mut bits = 0;
    for strip in 0..4 {
        if let Some(values) = strips.get(strip) {
            bits |= singles_at_most(arch, values, limit).0 << (16 * strip);
        }
    }
    LaneMask(bits)
}

/// The lanes in which `values[lane] ≤ limits[lane]`.
#[inline(always)]
pub fn singles_within(arch: Arch, values: &[f32; 16], limits: &[f32; 16]) -> LaneMask {
    match arch {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => LaneMask(simd.cmp_le_f32x16(pulp::cast(*values), pulp::cast(*limits)).0.into()),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => {
            let [low, high]: [pulp::f32x8; 2] = pulp::cast(*values);
            let [low_limits, high_limits]: [pulp::f32x8; 2] = pulp::cast(*limits);
            let low = simd.avx._mm256_movemask_ps(pulp::cast(simd.cmp_le_f32x8(low, low_limits)));
            let high = simd.avx._mm256_movemask_ps(pulp::cast(simd.cmp_le_f32x8(high, high_limits)));
            LaneMask((low | high << 8) as u64)
        }
        _ => LaneMask((0..16).fold(0, |bits, lane| bits | u64::from(values[lane] <= limits[lane]) << lane)),
    }
}

/// The lanes in which `value ≤ limit`.
#[inline(always)]
pub fn doubles_at_most(arch: Arch, values: &LeafColumn, limit: f64) -> LaneMask {
    match arch {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => LaneMask::from_vectors(
            values,
            #[inline(always)]
            |vector: [f64; 8]| simd.cmp_le_f64x8(pulp::cast(vector), simd.splat_f64x8(limit)).0.into(),
        ),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => LaneMask::from_vectors(
            values,
            #[inline(always)]
            |vector: [f64; 4]| {
                simd.avx._mm256_movemask_pd(pulp::cast(simd.cmp_le_f64x4(pulp::cast(vector), simd.splat_f64x4(limit))))
                    as u32
            },
        ),
        _ => LaneMask::from_vectors(values, |[value]| u32::from(value <= limit)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_marks_the_same_lanes_and_never_nan() {
        let doubles: LeafColumn = std::array::from_fn(|lane| [0.0, 1.0, 2.0, f64::NAN, f64::INFINITY][lane % 5]);
        let singles: [f32; 16] = std::array::from_fn(|lane| doubles[lane] as f32);
        for arch in crate::util::simd::available() {
            assert!(singles_at_most(arch, &singles, 1.0).eq((0..16).filter(|lane| lane % 5 < 2)), "{arch:?}");
            assert!(singles_within(arch, &singles, &singles).eq((0..16).filter(|lane| lane % 5 != 3)), "{arch:?}");
            assert!(strips_at_most(arch, &[singles; 3], 0.0).eq((0..48).filter(|lane| lane % 16 % 5 == 0)), "{arch:?}");
            assert!(doubles_at_most(arch, &doubles, 1.0).eq((0..32).filter(|lane| lane % 5 < 2)), "{arch:?}");
        }
    }
}
