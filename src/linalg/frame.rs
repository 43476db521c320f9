//! Centres and scales a cloud so that its distances can be approximated in `f32`. Dense searches select their
//! candidates in these coordinates.

use super::matrix::Matrix;
use super::panel::dot;
use super::subset::Subset;
use super::values::{Scalar, with_values};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median};
use crate::util::simd::{self, vectorized};

/// Coordinates are clamped to this, which keeps sums of squares within the range of `f32`. Clamping can only shorten
/// distances, so lower bounds remain valid.
const MAX_COORDINATE: f64 = 1e14;
/// A non-zero of a sparse row keeps at least this magnitude, so that the product of two does not underflow to zero.
const MIN_SPARSE_COORDINATE: f64 = 1e-18;
/// The number of points that a frame is fitted on.
const SAMPLE_SIZE: usize = 63;

/// The map `x ↦ (x − centre) · scale`, which moves most of a cloud to the origin and to unit size. Both parameters are
/// medians, so that neither a large offset nor an extreme row costs the other rows their precision.
pub struct Frame {
    /// The median of each column. It is empty for sparse points, which stay centred on the origin.
    pub centre: Vec<f64>,
    /// 1 / (median distance from the centre).
    pub scale: f64,
}

impl Frame {
    pub fn fit(points: Subset) -> Self {
        let matrix = points.matrix;
        let rows = evenly_spaced(points.len(), SAMPLE_SIZE).map(|index| points.rows[index]);
        if let Some(layout) = matrix.sparse_layout() {
            return Self::with_norms(Vec::new(), rows.map(|row| layout.norms2[row as usize].sqrt()));
        }
        let values_in = |column| rows.clone().map(|row| matrix.get(row, column)).collect::<Vec<_>>();
        let centre: Vec<f64> =
            (0..points.columns()).map(|column| median(&mut values_in(column)).unwrap_or(0.0)).collect();
        let norm = |row| matrix.row(row).iter().zip(&centre).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
        Self::with_norms(centre.clone(), rows.map(norm))
    }

    fn with_norms(centre: Vec<f64>, norms: impl Iterator<Item = f64>) -> Self {
        let mut norms: Vec<f64> = norms.filter(|&norm| norm > 1e-150).collect();
        Self { scale: median(&mut norms).map_or(1.0, f64::recip), centre }
    }

    /// The `(column, coordinate)` pairs of a sparse row in this frame.
    pub fn entries(&self, matrix: &Matrix, row: u32) -> impl Iterator<Item = (u32, f32)> {
        matrix.entries(row).map(|(column, value)| {
            let magnitude = (value.abs() * self.scale).clamp(MIN_SPARSE_COORDINATE, MAX_COORDINATE);
            (column, magnitude.copysign(value) as f32)
        })
    }

    /// Writes a dense row's coordinates in this frame to `out`, and returns their squared norm.
    pub fn load(&self, matrix: &Matrix, row: u32, out: &mut [f32]) -> f32 {
        let factor = matrix.factor(row);
        with_values!(matrix.values(), values => {
            vectorized!(simd::best(), self.convert(&values[matrix.span(row)], factor, out))
        })
    }

    #[inline(always)]
    fn convert<T: Scalar>(&self, row: &[T], factor: f64, out: &mut [f32]) -> f32 {
        for ((out, &value), centre) in out.iter_mut().zip(row).zip(&self.centre) {
            *out = ((value.into() * factor - centre) * self.scale).clamp(-MAX_COORDINATE, MAX_COORDINATE) as f32;
        }
        dot(out, out)
    }

    /// The maximum [`super::panel::Panel::score`] of a point whose exact squared distance from a query is at most
    /// `distance2`: `distance2 · scale² − query_norm2`, rounded up. `query_norm2` is the query's entry in
    /// [`FramedRows`].
    #[inline(always)]
    pub fn score_limit(&self, distance2: f64, query_norm2: f32) -> f32 {
        let in_frame = distance2 * self.scale * self.scale * (1.0 + 1e-6) + 1e-30;
        ((in_frame - f64::from(query_norm2)) as f32).next_up()
    }

    /// The factor by which squared norms are multiplied, so that `|a|² + |b|² − 2 a·b` is a lower bound on the squared
    /// distance despite rounding.
    pub fn rounding_discount(&self) -> f32 {
        1.0 - (self.centre.len() + 8) as f32 * f32::EPSILON
    }
}

/// Rows that have been mapped into a [`Frame`].
pub struct FramedRows {
    /// The coordinates, in row-major order.
    pub values: Buffer<f32>,
    pub width: usize,
    /// Each row's squared norm times [`Frame::rounding_discount`]. Adding it to the row's scores gives lower bounds on
    /// its squared distances.
    pub norms2: Vec<f32>,
}

impl FramedRows {
    pub fn new(queries: Subset, frame: &Frame, control: &Control) -> Result<Self> {
        let width = queries.columns();
        let mut values = Buffer::filled(0.0, queries.len() * width, control)?;
        let load = |(out, &row)| frame.load(queries.matrix, row, out) * frame.rounding_discount();
        let norms2 = values.chunks_exact_mut(width).zip(queries.rows).map(load).collect();
        Ok(Self { values, width, norms2 })
    }

    pub fn rows(&self) -> Vec<&[f32]> {
        self.values.chunks_exact(self.width).collect()
    }
}
