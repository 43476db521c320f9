//! Replaces each number by the value that its rank would have in a normal distribution.

use std::ops::Range;

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::normal_quantile;

/// About this many values of a column are kept. The scores of others are interpolated.
const MAX_KNOTS: usize = 256;

pub struct NormalScores {
    first_number: usize,
    /// For each number: some of its values in rising order, with their scores.
    knots: Vec<Buffer<[f32; 2]>>,
}

impl NormalScores {
    /// Only the dimensions in `numbers` are replaced.
    pub fn fit(sample: Subset, numbers: Range<usize>, control: &Control) -> Result<Self> {
        let knots_of = |dimension: usize| {
            let mut sorted =
                sample.rows.iter().map(|&row| sample.matrix.get(row, dimension) as f32).collect_in(control)?;
            sorted.sort_unstable_by(f32::total_cmp);
            let mut knots: Buffer<[f32; 2]> = Buffer::new(control);
            let mut below = 0;
            for ties in sorted.chunk_by(PartialEq::eq) {
                let middle_rank = below as f64 + (ties.len() + 1) as f64 / 2.0;
                let score = normal_quantile(middle_rank / (sorted.len() + 1) as f64) as f32;
                below += ties.len();
                // Scores span about 8.
                let is_apart = knots.last().is_none_or(|last| score - last[1] >= 8.0 / MAX_KNOTS as f32);
                if is_apart || below == sorted.len() {
                    knots.push([ties[0], score])?;
                }
            }
            control.check().map(|()| knots)
        };
        Ok(Self { first_number: numbers.start, knots: numbers.into_par_iter().map(knots_of).collect::<Result<_>>()? })
    }

    /// A matrix of just these `points`.
    pub fn apply(&self, points: Subset, control: &Control) -> Result<Matrix> {
        let replace = |point: &mut [f64]| {
            for (value, knots) in point[self.first_number..].iter_mut().zip(&self.knots) {
                *value = interpolate(knots, *value as f32).into();
            }
        };
        points.mapped(replace, control)
    }
}

/// Beyond the ends, the end's score.
fn interpolate(knots: &[[f32; 2]], value: f32) -> f32 {
    let next = knots.partition_point(|knot| knot[0] < value);
    let [low, low_score] = knots[next.saturating_sub(1)];
    let [high, high_score] = knots[next.min(knots.len() - 1)];
    if high > low { low_score + (high_score - low_score) * (value - low) / (high - low) } else { high_score }
}
