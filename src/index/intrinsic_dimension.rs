//! The intrinsic dimension of a cloud, from how fast its neighbour distances grow.
//!
//! In m dimensions the terms `j · ln(dⱼ₊₁ / dⱼ)` are independent and exponential with mean 1/m
//! (Levina and Bickel, 2004).

use super::neighbors::Neighbors;
use crate::util::sampling::median;

/// How many neighbours an estimate looks at.
pub const NEIGHBORS: usize = 10;
/// How many times farther than its near copies a point's next neighbour lies, at least.
const LEAP: f64 = 4.0;

/// From the median of each point's sum of terms, which a minority of near-copies cannot sway.
pub fn estimate_dimension(neighbors: &Neighbors) -> f64 {
    from_sums(neighbors, |terms| (terms.iter().sum(), terms.len() as f64 - 1.0 / 3.0))
}

/// Without each point's largest term, which in a thin sample is often the jump to another cluster.
pub fn estimate_ignoring_jumps(neighbors: &Neighbors) -> f64 {
    from_sums(neighbors, |terms| {
        let largest = terms.iter().copied().fold(0.0, f64::max);
        let expected_largest: f64 = (1..=terms.len()).map(|j| 1.0 / j as f64).sum();
        (terms.iter().sum::<f64>() - largest, terms.len() as f64 - expected_largest - 1.0 / 3.0)
    })
}

/// Whether most points have a few neighbours that are far nearer than the rest.
pub fn has_near_copies(neighbors: &Neighbors) -> bool {
    let leaps = |&query: &usize| {
        let terms = terms(neighbors.of(query).1);
        let sum: f64 = terms.iter().sum();
        terms.iter().zip(1..).any(|(&term, j)| term >= f64::from(j) * LEAP.ln() && term > sum - term)
    };
    2 * (0..neighbors.queries()).filter(leaps).count() > neighbors.queries()
}

fn terms(distances2: &[f64]) -> Vec<f64> {
    let pairs = distances2.windows(2).take(NEIGHBORS - 1).zip(1..);
    pairs.map(|(pair, j)| f64::from(j) * (pair[1] / pair[0]).ln() / 2.0).collect()
}

/// `summarize` gives a statistic of one point's terms, and the median that it has in a cloud of one dimension.
fn from_sums(neighbors: &Neighbors, summarize: impl Fn(&[f64]) -> (f64, f64)) -> f64 {
    let inverse = |query| {
        let (statistic, in_one_dimension) = summarize(&terms(neighbors.of(query).1));
        statistic / in_one_dimension
    };
    let mut inverses: Vec<f64> = (0..neighbors.queries()).map(inverse).filter(|inverse| inverse.is_finite()).collect();
    median(&mut inverses).filter(|&inverse| inverse > 0.0).map_or(f64::INFINITY, f64::recip)
}
