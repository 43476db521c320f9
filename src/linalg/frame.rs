//! The `f32` view of a cloud in which dense searches pick their candidates.

use super::matrix::{Matrix, Scalar, Subset, with_values};
use super::panel::dot;
use crate::prelude::*;
use crate::sampling::{evenly_spaced, median};
use crate::simd;
use crate::simd::vectorized;

/// Clamping only shortens distances, and keeps sums of squares within `f32`.
const LARGEST: f64 = 1e14;

/// Moves the bulk of a cloud to the origin and to unit size. Medians do it, so that neither a
/// large offset nor a wild row costs the rest their precision.
pub struct Frame {
    pub centre: Vec<f64>,
    /// The length in this frame of a true length of 1.
    pub scale: f64,
}

impl Frame {
    pub fn fit(points: Subset) -> Self {
        let matrix = points.matrix;
        let rows = evenly_spaced(points.len(), 63).map(|at| points.rows[at]);
        let centre: Vec<f64> = (0..points.columns())
            .map(|column| {
                median(&mut rows.clone().map(|row| matrix.get(row, column)).collect::<Vec<_>>()).unwrap_or(0.0)
            })
            .collect();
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

    /// A true squared distance in this frame's units, rounded up.
    #[inline(always)]
    pub fn squared(&self, distance2: f64) -> f64 {
        distance2 * self.scale * self.scale * (1.0 + 1e-6) + 1e-30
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
    /// Added to a query's scores, this gives lower bounds on its squared distances.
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
