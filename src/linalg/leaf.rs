//! Arithmetic on one leaf of a k-d tree, whose points are stored column by column.

/// The number of points in a leaf.
pub const LEAF: usize = 32;

/// One number for each point of a leaf. Unused lanes hold NaN, which fails every comparison.
pub type LeafColumn = [f64; LEAF];

/// The squared distance from `query` to each point of a leaf, summed in column order.
#[inline(always)]
pub fn distances2(leaf: &[LeafColumn], query: &[f64]) -> LeafColumn {
    let mut sums = [0.0; LEAF];
    for (column, coordinate) in leaf.iter().zip(query) {
        for lane in 0..LEAF {
            let difference = column[lane] - coordinate;
            sums[lane] += difference * difference;
        }
    }
    sums
}

/// The sum of all lanes, in a fixed order.
#[inline(always)]
pub fn total(sums: LeafColumn) -> f64 {
    let mut partial_sums = [0.0; 8];
    for i in 0..8 {
        partial_sums[i] = (sums[i] + sums[i + 8]) + (sums[i + 16] + sums[i + 24]);
    }
    // If the compiler sees how these are used, it picks narrower vectors for the loop that computed `sums`.
    let partial_sums = std::hint::black_box(partial_sums);
    (0..4).map(|i| partial_sums[i] + partial_sums[i + 4]).sum()
}

/// Computes `exp(−4 t2)` to 13 digits, for `t2` in [0, 1], using only operations that vectorise.
#[inline(always)]
pub fn gaussian(t2: f64) -> f64 {
    // exp(−4 t2) = exp(x)⁴ · exp(−2), with x = 1/2 − t2. Horner's rule evaluates exp(x) up to the term x¹² / 12!.
    const EXP_OF_MINUS_TWO: f64 = 0.135_335_283_236_612_7;
    let x = 0.5 - t2;
    let mut root = 0.0;
    let mut coefficient = 1.0 / 479_001_600.0;
    for power in (0..=12).rev() {
        root = root * x + coefficient;
        coefficient *= f64::from(power);
    }
    (root * root) * (root * root) * EXP_OF_MINUS_TWO
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::simd::{available, vectorized};

    #[test]
    fn every_instruction_set_agrees_with_the_scalar_formulas() {
        let mut random = fastrand::Rng::with_seed(2);
        let leaf: Vec<LeafColumn> = (0..3).map(|_| std::array::from_fn(|_| random.f64() / 2.0)).collect();
        let query = [0.1, 0.2, 0.3];
        let expected: LeafColumn = std::array::from_fn(|lane| (0..3).map(|j| (leaf[j][lane] - query[j]).powi(2)).sum());
        for arch in available() {
            assert_eq!(vectorized!(arch, distances2(&leaf, &query)), expected);
            for t2 in (0..=100).map(|step| f64::from(step) / 100.0) {
                assert!((vectorized!(arch, gaussian(t2)) / (-4.0 * t2).exp() - 1.0).abs() < 1e-12);
            }
        }
    }
}
