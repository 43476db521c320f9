//! Comparisons that give one bit a lane. Compilers vectorise these badly, so x86 gets them spelled out.

use super::leaf::LeafColumn;
use crate::util::simd::Arch;

/// Iterates over the lanes whose bit is set.
pub struct Bits(u64);

impl Bits {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// Joins the bits that `compare` gives for each run of `N` values.
    #[inline(always)]
    fn of_runs<T: Copy, const N: usize>(values: &[T], compare: impl Fn([T; N]) -> u32) -> Self {
        let mut bits = 0;
        for (run, &values) in values.as_chunks::<N>().0.iter().enumerate() {
            bits |= u64::from(compare(values)) << (run * N);
        }
        Self(bits)
    }
}

impl Iterator for Bits {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

#[inline(always)]
pub fn singles_at_most(arch: Arch, values: &[f32; 16], limit: f32) -> Bits {
    singles_within(arch, values, &[limit; 16])
}

/// [`singles_at_most`] for up to four runs at once, which spares a loop over them most of its mispredicted branches.
#[inline(always)]
pub fn runs_at_most(arch: Arch, runs: &[[f32; 16]], limit: f32) -> Bits {
    let mut bits = 0;
    for run in 0..4 {
        if let Some(values) = runs.get(run) {
            bits |= singles_at_most(arch, values, limit).0 << (16 * run);
        }
    }
    Bits(bits)
}

/// The lanes whose value is at most their own limit.
#[inline(always)]
pub fn singles_within(arch: Arch, values: &[f32; 16], limits: &[f32; 16]) -> Bits {
    match arch {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => Bits(simd.cmp_le_f32x16(pulp::cast(*values), pulp::cast(*limits)).0.into()),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => {
            let [low, high]: [pulp::f32x8; 2] = pulp::cast(*values);
            let [low_limits, high_limits]: [pulp::f32x8; 2] = pulp::cast(*limits);
            let low = simd.avx._mm256_movemask_ps(pulp::cast(simd.cmp_le_f32x8(low, low_limits)));
            let high = simd.avx._mm256_movemask_ps(pulp::cast(simd.cmp_le_f32x8(high, high_limits)));
            Bits((low | high << 8) as u64)
        }
        _ => Bits((0..16).fold(0, |bits, lane| bits | u64::from(values[lane] <= limits[lane]) << lane)),
    }
}

#[inline(always)]
pub fn doubles_at_most(arch: Arch, values: &LeafColumn, limit: f64) -> Bits {
    match arch {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => Bits::of_runs(
            values,
            #[inline(always)]
            |run: [f64; 8]| simd.cmp_le_f64x8(pulp::cast(run), simd.splat_f64x8(limit)).0.into(),
        ),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => Bits::of_runs(
            values,
            #[inline(always)]
            |run: [f64; 4]| {
                simd.avx._mm256_movemask_pd(pulp::cast(simd.cmp_le_f64x4(pulp::cast(run), simd.splat_f64x4(limit))))
                    as u32
            },
        ),
        _ => Bits::of_runs(values, |[value]| u32::from(value <= limit)),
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
            assert!(runs_at_most(arch, &[singles; 3], 0.0).eq((0..48).filter(|lane| lane % 16 % 5 == 0)), "{arch:?}");
            assert!(doubles_at_most(arch, &doubles, 1.0).eq((0..32).filter(|lane| lane % 5 < 2)), "{arch:?}");
        }
    }
}
