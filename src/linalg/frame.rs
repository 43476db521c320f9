//! The `f32` view of a cloud in which dense searches pick their candidates.

use super::matrix::{Matrix, Scalar, Subset, with_values};
use super::panel::dot;
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median};
use crate::util::simd::{self, vectorized};

/// Clamping only shortens distances, and keeps sums of squares within `f32`.
const LARGEST: f64 = 1e14;

/// Moves most of a cloud to the origin and to unit size. It is fitted by medians, so that neither a
/// large offset nor an extreme row costs the other rows their precision.
pub struct Frame {
    pub centre: Vec<f64>,
    /// The length in this frame of a true length of 1.
    pub scale: f64,
}

impl Frame {
    pub fn fit(points: Subset) -> Self {
        let matrix = points.matrix;
        let rows = evenly_spaced(points.len(), 63).map(|at| points.rows[at]);
        let values_in = |column| rows.clone().map(|row| matrix.get(row, column)).collect::<Vec<_>>();
        let centre: Vec<f64> =
            (0..points.columns()).map(|column| median(&mut values_in(column)).unwrap_or(0.0)).collect();
        let length = |row| matrix.row(row).iter().zip(&centre).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
        let mut lengths: Vec<f64> = rows.map(length).filter(|&length| length > 1e-150).collect();
        Self { scale: median(&mut lengths).map_or(1.0, f64::recip), centre }
    }

    /// Writes a row in this frame, and returns its squared length there.
    pub fn load(&self, matrix: &Matrix, row: u32, out: &mut [f32]) -> f32 {
        let factor = matrix.factor(row);
        with_values!(matrix.values(), values => {
            vectorized!(simd::best(), self.convert(&values[matrix.span(row)], factor, out))
        })
    }

    #[inline(always)]
    fn convert<T: Scalar>(&self, row: &[T], factor: f64, out: &mut [f32]) -> f32 {
        for ((out, &value), centre) in out.iter_mut().zip(row).zip(&self.centre) {
            *out = ((value.into() * factor - centre) * self.scale).clamp(-LARGEST, LARGEST) as f32;
        }
        dot(out, out)
    }

    /// The greatest score that a point within the true `distance2` of a query can have, given the query's `base`.
    #[inline(always)]
    pub fn score_limit(&self, distance2: f64, base: f32) -> f32 {
        let in_frame = distance2 * self.scale * self.scale * (1.0 + 1e-6) + 1e-30;
        ((in_frame - f64::from(base)) as f32).next_up()
    }

    /// Squared lengths times this make `|a|² + |b|² − 2a·b` a lower bound in spite of rounding.
    pub fn rounding_discount(&self) -> f32 {
        1.0 - (self.centre.len() + 8) as f32 * f32::EPSILON
    }
}

/// Queries in a frame.
pub struct FramedRows {
    pub values: Buffer<f32>,
    pub width: usize,
    /// Each query's squared length, less a rounding allowance. Added to its scores, it gives lower bounds on its
    /// squared distances.
    pub bases: Vec<f32>,
}

impl FramedRows {
    pub fn new(queries: Subset, frame: &Frame, control: &Control) -> Result<Self> {
        let width = queries.columns();
        let mut values = Buffer::filled(0.0, queries.len() * width, control)?;
        let load = |(out, &row)| frame.load(queries.matrix, row, out) * frame.rounding_discount();
        let bases = values.chunks_exact_mut(width).zip(queries.rows).map(load).collect();
        Ok(Self { values, width, bases })
    }

    pub fn rows(&self) -> Vec<&[f32]> {
        self.values.chunks_exact(self.width).collect()
    }
}
