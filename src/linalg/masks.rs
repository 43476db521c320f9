//! Comparisons that give one bit a lane. Compilers vectorise these badly, so x86 gets them spelled out.

use super::leaf::LeafColumn;
use crate::simd::Arch;

/// Iterates over the lanes whose bit is set.
pub struct Bits(u32);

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
            bits |= compare(values) << (run * N);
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
    match arch {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => Bits(simd.cmp_le_f32x16(pulp::cast(*values), simd.splat_f32x16(limit)).0.into()),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => Bits::of_runs(
            values,
            #[inline(always)]
            |run: [f32; 8]| {
                simd.avx._mm256_movemask_ps(pulp::cast(simd.cmp_le_f32x8(pulp::cast(run), simd.splat_f32x8(limit))))
                    as u32
            },
        ),
        _ => Bits::of_runs(values, |[value]| u32::from(value <= limit)),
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
        for arch in crate::simd::available() {
            assert!(singles_at_most(arch, &singles, 1.0).eq((0..16).filter(|lane| lane % 5 < 2)), "{arch:?}");
            assert!(doubles_at_most(arch, &doubles, 1.0).eq((0..32).filter(|lane| lane % 5 < 2)), "{arch:?}");
        }
    }
}
