//! The neighbourhoods of the paper's geometric graph, and the exact search for their points: those `y` with
//! `|B(x) (y − x − drift(x))| ≤ radius`.

use super::kdtree::{KdTree, Subtree};
use crate::linalg::leaf::{LEAF, LeafColumn};
use crate::linalg::masks::doubles_at_most;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::simd::{self, vectorized};

/// A vector or matrix that is the same at every point, or given for each.
pub struct PointField {
    pub values: Buffer<f64>,
    pub per_point: bool,
}

impl PointField {
    #[inline(always)]
    pub fn at(&self, row: u32, size: usize) -> &[f64] {
        &self.values[if self.per_point { row as usize * size } else { 0 }..][..size]
    }
}

/// The paper's h, ε·b and B, and the sides of the torus. The sizes fit the cloud.
pub struct Geometry {
    pub radius: f64,
    pub drift: Option<PointField>,
    pub shape: Option<PointField>,
    pub period: Option<Vec<f64>>,
}

impl Geometry {
    /// A bound on the squared distance from a row to any point of its neighbourhood. Infinite with a shape or a period.
    pub fn farthest2(&self, row: u32, width: usize) -> f64 {
        let drift = self.drift.iter().flat_map(|drift| drift.at(row, width)).fold(0.0, |sum: f64, &v| sum.hypot(v));
        let is_ball = self.shape.is_none() && self.period.is_none();
        if is_ball { ((self.radius + drift) * (1.0 + 1e-9)).powi(2) } else { f64::INFINITY }
    }

    /// The geometry of the points that are kept, out of `count`.
    pub fn among(&self, count: usize, is_kept: impl Fn(usize) -> bool, control: &Control) -> Result<Self> {
        let kept = |field: &Option<PointField>| {
            let Some(PointField { values, per_point }) = field else { return Ok(None) };
            let rows = values.chunks(values.len() / if *per_point { count } else { 1 }).enumerate();
            let values = rows.filter(|(row, _)| !per_point || is_kept(*row)).flat_map(|(_, values)| values);
            Ok(Some(PointField { per_point: *per_point, values: values.copied().collect_in(control)? }))
        };
        let period = self.period.clone();
        Ok(Self { radius: self.radius, drift: kept(&self.drift)?, shape: kept(&self.shape)?, period })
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
        let length2 = (0..width).map(|axis| along(axis).powi(2)).sum::<f64>();
        let radius2 = self.radius * self.radius;
        (length2 <= radius2).then(|| length2 / radius2)
    }

    /// The shortest way between two rows, if they lie on a torus.
    pub fn torus_distance(&self, matrix: &Matrix, one: u32, other: u32) -> Option<f64> {
        let gap = |(column, &side)| shortest(matrix.get(one, column) - matrix.get(other, column), side);
        Some(self.period.as_ref()?.iter().enumerate().map(gap).fold(0.0, f64::hypot))
    }
}

/// The shortest offset that is the same as `direct` on a circle of length `side`.
#[inline(always)]
fn shortest(direct: f64, side: f64) -> f64 {
    direct - side * (direct / side).round()
}

pub struct RangeSearch<'a> {
    points: Subset<'a>,
    geometry: &'a Geometry,
    tree: KdTree,
    /// The half-sides of the box around each neighbourhood.
    extents: PointField,
}

impl<'a> RangeSearch<'a> {
    pub fn new(points: Subset<'a>, geometry: &'a Geometry, control: &Control) -> Result<Self> {
        let width = points.columns();
        let mut extents = PointField { values: Buffer::filled(1.0, width, control)?, per_point: false };
        if let Some(shape) = &geometry.shape {
            extents = PointField { values: Buffer::new(control), per_point: shape.per_point };
            for (row, matrix) in shape.values.chunks_exact(width * width).enumerate() {
                let Some(inverse) = invert(matrix, width, control)? else {
                    let of_row = if shape.per_point { format!(" of row {row}") } else { String::new() };
                    refuse!(InvalidOption, "`shape`{of_row} is singular; it must have full rank");
                };
                let length = |row: &[f64]| row.iter().fold(0.0, |sum: f64, &value| sum.hypot(value));
                extents.values.extend(inverse.chunks_exact(width).map(length))?;
            }
        }
        extents.values.iter_mut().for_each(|extent| *extent *= geometry.radius * (1.0 + 1e-9));
        Ok(Self { points, geometry, tree: KdTree::new(points, control)?, extents })
    }

    /// The points, in an order that keeps near ones together.
    pub fn locality(&self) -> &[u32] {
        self.tree.order()
    }

    /// Calls `found` with each point in the neighbourhood of `point` and its squared distance from
    /// the middle, in units of the radius. The order is the same every time.
    #[inline(always)]
    pub fn each_within(&self, point: u32, mut found: impl FnMut(u32, f64)) {
        let Geometry { radius, drift, shape, period } = self.geometry;
        let row = self.points.row_of(point);
        let width = self.points.columns();
        let mut middle = self.points.matrix.row(row);
        if let Some(drift) = drift {
            middle.iter_mut().zip(drift.at(row, width)).for_each(|(value, drift)| *value += drift);
        }
        middle.iter_mut().zip(period.iter().flatten()).for_each(|(value, side)| *value = value.rem_euclid(*side));
        let shape = shape.as_ref().map(|shape| shape.at(row, width * width));
        let extents = self.extents.at(row, width);
        let radius2 = radius * radius;

        let mut stack = vec![self.tree.root()];
        let mut offsets = vec![[0.0; LEAF]; width];
        vectorized!(simd::best(), {
            while let Some(subtree) = stack.pop() {
                if !self.may_touch(subtree, &middle, extents) {
                    continue;
                }
                if let Some([left, right]) = subtree.children() {
                    stack.extend([right, left]);
                    continue;
                }
                let (columns, points) = self.tree.leaf(subtree);
                self.offsets(columns, &middle, &mut offsets);
                let lengths2 = lengths2(&offsets, shape);
                for lane in doubles_at_most(simd::best(), &lengths2, radius2) {
                    found(points[lane], lengths2[lane % LEAF] / radius2);
                }
            }
        });
    }

    #[inline(always)]
    fn may_touch(&self, subtree: Subtree, middle: &[f64], extents: &[f64]) -> bool {
        let mut gap2 = 0.0;
        for (column, &[low, high]) in self.tree.bounds(subtree).iter().enumerate() {
            let at = middle[column];
            let mut gap = (low - at).max(at - high).max(0.0);
            if let Some(period) = &self.geometry.period {
                gap = gap.min(period[column] - (high - at).max(at - low));
            }
            if gap > extents[column] {
                return false;
            }
            gap2 += gap * gap;
        }
        self.geometry.shape.is_some() || gap2 <= extents[0] * extents[0]
    }

    /// The shortest way from `middle` to each point of a leaf.
    #[inline(always)]
    fn offsets(&self, columns: &[LeafColumn], middle: &[f64], offsets: &mut [LeafColumn]) {
        for (column, (offsets, coordinates)) in offsets.iter_mut().zip(columns).enumerate() {
            let side = self.geometry.period.as_ref().map_or(f64::INFINITY, |period| period[column]);
            let at = middle[column];
            let mut shortest = *coordinates;
            for offset in &mut shortest {
                let direct = *offset - at;
                *offset = if direct.abs() > side / 2.0 { direct - side.copysign(direct) } else { direct };
            }
            *offsets = shortest;
        }
    }
}

#[inline(always)]
fn lengths2(offsets: &[LeafColumn], shape: Option<&[f64]>) -> LeafColumn {
    let mut sums = [0.0; LEAF];
    for (axis, &(mut along)) in offsets.iter().enumerate() {
        if let Some(shape) = shape {
            along = [0.0; LEAF];
            for (factor, offsets) in shape[axis * offsets.len()..].iter().zip(offsets) {
                along.iter_mut().zip(offsets).for_each(|(along, offset)| *along += factor * offset);
            }
        }
        sums.iter_mut().zip(along).for_each(|(sum, along)| *sum += along * along);
    }
    sums
}

/// Gauss-Jordan elimination; `None` if the matrix is singular to working precision.
fn invert(matrix: &[f64], size: usize, control: &Control) -> Result<Option<Buffer<f64>>> {
    // Each row is scaled to a largest entry of 1, so that one threshold serves for all pivots.
    let augment = |(index, row): (usize, &[f64])| -> Vec<f64> {
        let largest = row.iter().fold(f64::MIN_POSITIVE, |largest, value| largest.max(value.abs()));
        let identity = (0..size).map(|column| f64::from(column == index));
        row.iter().copied().chain(identity).map(|value| value / largest).collect()
    };
    let mut rows = matrix.chunks_exact(size).enumerate().map(augment).collect_deep_in(control)?;
    for column in 0..size {
        control.check()?;
        let best = (column..size).max_by(|&a, &b| rows[a][column].abs().total_cmp(&rows[b][column].abs()));
        rows.swap(column, best.unwrap_or(column));
        if rows[column][column].abs() < 1e-13 {
            return Ok(None);
        }
        let pivot: Vec<f64> = rows[column].iter().map(|value| value / rows[column][column]).collect();
        for row in rows.iter_mut() {
            let factor = row[column];
            row.iter_mut().zip(&pivot).for_each(|(value, pivot)| *value -= factor * pivot);
        }
        rows[column] = pivot;
    }
    rows.iter().flat_map(|row| &row[size..]).copied().collect_in(control).map(Some)
}
