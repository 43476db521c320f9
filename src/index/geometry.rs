//! The neighbourhoods of the paper's geometric graph.

use crate::cloud::{Matrix, Values};
use crate::error::Result;
use crate::memory::Lease;

/// A vector or matrix that is the same at every point, or given for each.
#[derive(Clone, Debug, PartialEq)]
pub struct PointField {
    pub values: Vec<f64>,
    pub per_point: bool,
}

impl PointField {
    #[inline(always)]
    pub fn at(&self, row: u32, size: usize) -> &[f64] {
        &self.values[if self.per_point { row as usize * size } else { 0 }..][..size]
    }
}

/// The paper's h, ε·b and B, and the sides of the torus. The sizes fit the cloud.
#[derive(Clone, Debug, PartialEq)]
pub struct Geometry {
    pub radius: f64,
    pub drift: Option<PointField>,
    pub shape: Option<PointField>,
    pub period: Option<Vec<f64>>,
}

impl Geometry {
    pub fn bytes(&self) -> usize {
        [&self.drift, &self.shape].into_iter().flatten().map(|field| size_of_val(&field.values[..])).sum()
    }

    /// No point of a row's neighbourhood lies farther from it, squared; infinite with a shape or a period.
    pub fn farthest2(&self, row: u32, width: usize) -> f64 {
        let drift = self.drift.iter().flat_map(|drift| drift.at(row, width)).fold(0.0, |sum: f64, &v| sum.hypot(v));
        let is_ball = self.shape.is_none() && self.period.is_none();
        if is_ball { ((self.radius + drift) * (1.0 + 1e-9)).powi(2) } else { f64::INFINITY }
    }

    /// For those of its `count` points that are kept.
    pub fn among(&self, count: usize, is_kept: impl Fn(usize) -> bool) -> Self {
        let kept = |field: &PointField| {
            let rows = field.values.chunks(field.values.len() / if field.per_point { count } else { 1 }).enumerate();
            let values = rows.filter(|row| !field.per_point || is_kept(row.0)).flat_map(|row| row.1).copied().collect();
            PointField { per_point: field.per_point, values }
        };
        Self {
            radius: self.radius,
            drift: self.drift.as_ref().map(kept),
            shape: self.shape.as_ref().map(kept),
            period: self.period.clone(),
        }
    }

    /// Whether copies of a point may have different neighbourhoods.
    pub fn varies_by_point(&self) -> bool {
        [&self.drift, &self.shape].into_iter().flatten().any(|field| field.per_point)
    }

    /// The squared distance of `point` from the middle of a row's neighbourhood, in units of the
    /// radius, if it lies in it.
    pub fn within(&self, matrix: &Matrix, row: u32, point: &[f64]) -> Option<f64> {
        let width = point.len();
        let offset = |column: usize| {
            let drift = self.drift.as_ref().map_or(0.0, |drift| drift.at(row, width)[column]);
            let direct = point[column] - (matrix.get(row, column) + drift);
            self.period.as_ref().map_or(direct, |period| shortest(direct, period[column]))
        };
        let along = |axis: usize| match &self.shape {
            Some(shape) => {
                (0..width).map(|column| shape.at(row, width * width)[axis * width + column] * offset(column)).sum()
            }
            None => offset(axis),
        };
        // Rounded as in the range search, so that both agree on a point at the edge.
        let (length2, radius2) = ((0..width).map(|axis| along(axis).powi(2)).sum::<f64>(), self.radius * self.radius);
        (length2 <= radius2).then(|| length2 / radius2)
    }

    /// The shortest way between two rows, if they lie on a torus.
    pub fn torus_distance(&self, matrix: &Matrix, one: u32, other: u32) -> Option<f64> {
        let gap = |(column, &side)| shortest(matrix.get(one, column) - matrix.get(other, column), side);
        Some(self.period.as_ref()?.iter().enumerate().map(gap).fold(0.0, f64::hypot))
    }

    /// Brings every point onto the torus, if there is one.
    pub fn wrap(&self, matrix: Matrix, memory: &mut Lease) -> Result<Matrix> {
        let Some(period) = &self.period else { return Ok(matrix) };
        let mut values = matrix.into_doubles(memory)?;
        values.iter_mut().zip(period.iter().cycle()).for_each(|(value, side)| *value = value.rem_euclid(*side));
        Matrix::new(Values::Double(values), period.len())
    }
}

/// The shortest offset that is the same as `direct` on a circle of length `side`.
#[inline(always)]
fn shortest(direct: f64, side: f64) -> f64 {
    direct - side * (direct / side).round()
}
