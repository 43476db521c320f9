//! The `f32` view of a cloud in which dense searches pick their candidates.

use super::kernels::panel::dot;
use crate::cloud::{Matrix, Scalar, Subset, evenly_spaced, median, with_values};
use crate::simd::{self, vectorized};

/// Clamping only shortens distances, and keeps sums of squares within `f32`.
const LARGEST: f64 = 1e14;

/// Moves the bulk of a cloud to the origin and to unit size. Medians do it, so that neither a
/// large offset nor a wild row costs the rest their precision.
pub struct Frame {
    centre: Vec<f64>,
    scale: f64,
}

impl Frame {
    pub fn fit(points: Subset) -> Self {
        let rows: Vec<Vec<f64>> =
            evenly_spaced(points.len(), 63).map(|at| points.matrix.row(points.rows[at])).collect();
        let centre: Vec<f64> = (0..points.columns())
            .map(|column| median(&mut rows.iter().map(|row| row[column]).collect::<Vec<_>>()).unwrap_or(0.0))
            .collect();
        let length = |row: &Vec<f64>| row.iter().zip(&centre).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
        let mut lengths: Vec<f64> = rows.iter().map(length).filter(|&length| length > 1e-150).collect();
        Self { scale: median(&mut lengths).map_or(1.0, f64::recip), centre }
    }

    /// Writes a row in this frame, and returns its squared length there.
    pub fn load(&self, matrix: &Matrix, row: u32, out: &mut [f32]) -> f32 {
        with_values!(matrix.values(), values => vectorized!(simd::best(), self.convert(&values[matrix.span(row)], out)))
    }

    #[inline(always)]
    fn convert<T: Scalar>(&self, row: &[T], out: &mut [f32]) -> f32 {
        for ((out, &value), centre) in out.iter_mut().zip(row).zip(&self.centre) {
            *out = ((value.into() - centre) * self.scale).clamp(-LARGEST, LARGEST) as f32;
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
