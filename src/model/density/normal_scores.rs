//! Van der Waerden's normal scores: each number is replaced by the value that its rank would have in a standard normal
//! distribution.

use std::ops::Range;

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::normal_quantile;

/// The minimum difference between the scores of consecutive knots. Scores span about 8, so a dimension has at most about
/// 256 knots. Hand-set.
const MIN_KNOT_GAP: f32 = 1.0 / 32.0;

/// A value of the sample, with its normal score. Scores are interpolated linearly between knots.
#[derive(Clone, Copy)]
struct Knot {
    value: f32,
    score: f32,
}

/// The fitted map from a table's scaled points to their normal scores.
pub struct NormalScores {
    first_numeric_dimension: usize,
    /// The knots of each numeric dimension, in ascending order.
    knots: Vec<Buffer<Knot>>,
}

impl NormalScores {
    /// Fits the dimensions in `numbers` on a `sample` of m points. Other dimensions are left unchanged.
    ///
    /// ```text
    /// score = Φ⁻¹(rank / (m + 1))
    /// ```
    ///
    /// Ranks count from 1, and tied values get the mean of their ranks. The knots are the smallest value, the largest one,
    /// and in ascending order each value whose score is at least `MIN_KNOT_GAP` above that of the previous knot.
    pub fn fit(sample: Subset, numbers: Range<usize>, control: &Control) -> Result<Self> {
        let knots_of = |dimension: usize| {
            let mut sorted =
                sample.rows.iter().map(|&row| sample.matrix.get(row, dimension) as f32).collect_in(control)?;
            sorted.sort_unstable_by(f32::total_cmp);
            let mut knots: Buffer<Knot> = Buffer::new(control);
            let mut ranked = 0;
            for ties in sorted.chunk_by(PartialEq::eq) {
                let mean_rank = ranked as f64 + (ties.len() + 1) as f64 / 2.0;
                let score = normal_quantile(mean_rank / (sorted.len() + 1) as f64) as f32;
                ranked += ties.len();
                let is_largest = ranked == sorted.len();
                if is_largest || knots.last().is_none_or(|previous| score - previous.score >= MIN_KNOT_GAP) {
                    knots.push(Knot { value: ties[0], score })?;
                }
            }
            control.check()?;
            Ok(knots)
        };
        let first_numeric_dimension = numbers.start;
        let knots = numbers.into_par_iter().map(knots_of).par_try_collect()?;
        Ok(Self { first_numeric_dimension, knots })
    }

    /// Returns a new matrix with one transformed row for each of the `points`.
    pub fn apply(&self, points: Subset, control: &Control) -> Result<Matrix> {
        let replace = |point: &mut [f64]| {
            for (value, knots) in point[self.first_numeric_dimension..].iter_mut().zip(&self.knots) {
                *value = interpolate(knots, *value as f32).into();
            }
        };
        points.mapped(replace, control)
    }
}

/// Interpolates linearly between the two knots around `value`. Beyond the first or the last knot, the score is that knot's.
fn interpolate(knots: &[Knot], value: f32) -> f32 {
    let next = knots.partition_point(|knot| knot.value < value);
    let low = knots[next.saturating_sub(1)];
    let high = knots[next.min(knots.len() - 1)];
    if high.value > low.value {
        low.score + (high.score - low.score) * (value - low.value) / (high.value - low.value)
    } else {
        high.score
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_are_linear_between_knots_and_constant_beyond_them() {
        let knots = [(0.0, -1.0), (2.0, 0.0), (10.0, 1.0)].map(|(value, score)| Knot { value, score });
        let scores = [-5.0, 0.0, 1.0, 2.0, 4.0, 10.0, 99.0].map(|value| interpolate(&knots, value));
        assert_eq!(scores, [-1.0, -1.0, -0.5, 0.0, 0.25, 1.0, 1.0]);
    }
}
