//! Estimates the intrinsic dimension of a cloud from the growth of neighbour distances.
//!
//! Let dⱼ be a point's distance to its j-th neighbour. In m dimensions, the terms `j · ln(dⱼ₊₁ / dⱼ)` are independent
//! and exponentially distributed with mean 1/m (Levina and Bickel, 2004). A sum of n terms has a gamma distribution,
//! whose median is about `(n − 1/3) / m`.

use super::neighbors::Neighbors;
use crate::util::sampling::median;

/// The number of neighbours that an estimate uses.
pub const ESTIMATOR_K: usize = 10;
/// A point's first j neighbours can be near-copies only if dⱼ₊₁ / dⱼ is at least this.
const NEAR_COPY_RATIO: f64 = 4.0;

/// Estimates m as `(n − 1/3) / median(sum of a point's n terms)`. The median makes it robust to a minority of
/// near-copies.
pub fn estimate_dimension(neighbors: &Neighbors) -> f64 {
    estimate_from(neighbors, |terms| (terms.iter().sum(), terms.len() as f64 - 1.0 / 3.0))
}

/// Like [`estimate_dimension`], but drops each point's largest term, which in a sparse sample is often the jump to
/// another cluster. The expected largest of n terms is `(1 + 1/2 + … + 1/n) / m`.
pub fn estimate_ignoring_jumps(neighbors: &Neighbors) -> f64 {
    estimate_from(neighbors, |terms| {
        let largest = terms.iter().copied().fold(0.0, f64::max);
        let expected_largest: f64 = (1..=terms.len()).map(|j| 1.0 / j as f64).sum();
        (terms.iter().sum::<f64>() - largest, terms.len() as f64 - expected_largest - 1.0 / 3.0)
    })
}

/// Whether more than half of the points have a few neighbours that are much nearer than the rest.
pub fn has_near_copies(neighbors: &Neighbors) -> bool {
    let has_jump = |&query: &usize| {
        let terms = terms(neighbors.distances2_of(query));
        let sum: f64 = terms.iter().sum();
        terms.iter().zip(1..).any(|(&term, j)| term >= f64::from(j) * NEAR_COPY_RATIO.ln() && term > sum - term)
    };
    2 * (0..neighbors.queries()).filter(has_jump).count() > neighbors.queries()
}

/// The terms `j · ln(dⱼ₊₁ / dⱼ)` of one point, from its squared distances.
fn terms(distances2: &[f64]) -> Vec<f64> {
    let pairs = distances2.windows(2).take(ESTIMATOR_K - 1).zip(1..);
    pairs.map(|(pair, j)| f64::from(j) * (pair[1] / pair[0]).ln() / 2.0).collect()
}

/// `summarize` returns a statistic of one point's terms, and the median of that statistic for m = 1. Their ratio
/// estimates 1/m.
fn estimate_from(neighbors: &Neighbors, summarize: impl Fn(&[f64]) -> (f64, f64)) -> f64 {
    let inverse = |query| {
        let (statistic, unit_median) = summarize(&terms(neighbors.distances2_of(query)));
        statistic / unit_median
    };
    let mut inverses: Vec<f64> = (0..neighbors.queries()).map(inverse).filter(|inverse| inverse.is_finite()).collect();
    median(&mut inverses).filter(|&inverse| inverse > 0.0).map_or(f64::INFINITY, f64::recip)
}
