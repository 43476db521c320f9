//! Exact range search for the geometric graph of Yuan, Calder and Osting (arXiv:2001.08973), in which the neighbourhood
//! of `x` is the set of points `y` with `|B(x) (y − x − drift(x))| ≤ radius`.

use super::kdtree::{KdTree, Subtree};
use crate::linalg::leaf::{LEAF, LeafColumn};
use crate::linalg::masks::doubles_at_most;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::simd::{self, vectorized};

/// Bounds that are used for pruning are multiplied by this, so that rounding cannot exclude a point on the boundary.
const ROUNDING_MARGIN: f64 = 1.0 + 1e-9;
/// A matrix is treated as singular if elimination meets a smaller pivot than this, after its rows have been scaled.
const MIN_PIVOT: f64 = 1e-13;

/// A vector or matrix that is either the same for all points or given for each point.
pub struct PointField {
    pub values: Buffer<f64>,
    pub per_point: bool,
}

impl PointField {
    /// The `size` values for `row`.
    #[inline(always)]
    pub fn at(&self, row: u32, size: usize) -> &[f64] {
        &self.values[if self.per_point { row as usize * size } else { 0 }..][..size]
    }
}

/// The parameters of the neighbourhoods. Their sizes must match the cloud's rows and columns.
pub struct Geometry {
    /// The paper's h.
    pub radius: f64,
    /// The paper's ε·b: the vector from a point to the centre of its neighbourhood.
    pub drift: Option<PointField>,
    /// The paper's B: a square matrix that makes the neighbourhood an ellipsoid.
    pub shape: Option<PointField>,
    /// The side lengths of the torus, if the coordinates wrap around.
    pub period: Option<Vec<f64>>,
}

impl Geometry {
    /// An upper bound on the squared distance from `row` to any point in its neighbourhood: `(radius + |drift|)²`. It
    /// is infinite if there is a shape or a period.
    pub fn max_distance2(&self, row: u32, width: usize) -> f64 {
        let drift = self.drift.iter().flat_map(|drift| drift.at(row, width)).fold(0.0, |sum: f64, &v| sum.hypot(v));
        let is_ball = self.shape.is_none() && self.period.is_none();
        if is_ball { ((self.radius + drift) * ROUNDING_MARGIN).powi(2) } else { f64::INFINITY }
    }

    /// Restricts the geometry of `count` rows to those for which `is_kept` is true.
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

    /// If `point` lies in the neighbourhood of `row`, returns its squared distance from the centre divided by the
    /// squared radius.
    pub fn within(&self, matrix: &Matrix, row: u32, point: &[f64]) -> Option<f64> {
        let width = point.len();
        let offset = |column: usize| {
            let drift = self.drift.as_ref().map_or(0.0, |drift| drift.at(row, width)[column]);
            let direct = point[column] - (matrix.get(row, column) + drift);
            self.period.as_ref().map_or(direct, |period| wrap_offset(direct, period[column]))
        };
        let component = |axis: usize| match &self.shape {
            Some(shape) => {
                (0..width).map(|column| shape.at(row, width * width)[axis * width + column] * offset(column)).sum()
            }
            None => offset(axis),
        };
        // This rounds as the range search does, so that both agree on a point on the boundary.
        let norm2 = (0..width).map(|axis| component(axis).powi(2)).sum::<f64>();
        let radius2 = self.radius * self.radius;
        if norm2 <= radius2 { Some(norm2 / radius2) } else { None }
    }

    /// The distance between two rows on the torus, or `None` if there is no period.
    pub fn torus_distance(&self, matrix: &Matrix, one: u32, other: u32) -> Option<f64> {
        let offset = |(column, &side)| wrap_offset(matrix.get(one, column) - matrix.get(other, column), side);
        Some(self.period.as_ref()?.iter().enumerate().map(offset).fold(0.0, f64::hypot))
    }
}

/// Wraps the offset `direct` into `[−side / 2, side / 2]`, on a circle of length `side`.
#[inline(always)]
fn wrap_offset(direct: f64, side: f64) -> f64 {
    direct - side * (direct / side).round()
}

/// Finds all points in a point's neighbourhood, with a k-d tree.
pub struct RangeSearch<'a> {
    points: Subset<'a>,
    geometry: &'a Geometry,
    tree: KdTree,
    /// The half-widths of each neighbourhood's bounding box: the radius times the norms of the rows of B⁻¹.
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
        for extent in extents.values.iter_mut() {
            *extent *= geometry.radius * ROUNDING_MARGIN;
        }
        Ok(Self { points, geometry, tree: KdTree::new(points, control)?, extents })
    }

    /// The points in an order that keeps nearby ones together.
    pub fn locality(&self) -> &[u32] {
        self.tree.order()
    }

    /// Calls `found` with each point in the neighbourhood of `point`, and its squared distance from the centre divided
    /// by the squared radius. The order is deterministic.
    #[inline(always)]
    pub fn each_within(&self, point: u32, mut found: impl FnMut(u32, f64)) {
        let Geometry { radius, drift, shape, period } = self.geometry;
        let row = self.points.row_of(point);
        let width = self.points.columns();
        let mut centre = self.points.matrix.row(row);
        if let Some(drift) = drift {
            for (value, drift) in centre.iter_mut().zip(drift.at(row, width)) {
                *value += drift;
            }
        }
        for (value, side) in centre.iter_mut().zip(period.iter().flatten()) {
            *value = value.rem_euclid(*side);
        }
        let shape = shape.as_ref().map(|shape| shape.at(row, width * width));
        let extents = self.extents.at(row, width);
        let radius2 = radius * radius;

        let mut stack = vec![self.tree.root()];
        let mut offsets = vec![[0.0; LEAF]; width];
        vectorized!(simd::best(), {
            while let Some(subtree) = stack.pop() {
                if !self.may_intersect(subtree, &centre, extents) {
                    continue;
                }
                if let Some([left, right]) = subtree.children() {
                    stack.extend([right, left]);
                    continue;
                }
                let (columns, points) = self.tree.leaf(subtree);
                self.offsets(columns, &centre, &mut offsets);
                let norms2 = norms2(&offsets, shape);
                for lane in doubles_at_most(simd::best(), &norms2, radius2) {
                    found(points[lane], norms2[lane % LEAF] / radius2);
                }
            }
        });
    }

    /// Returns false only if the bounding box of `subtree` lies outside the neighbourhood around `centre`.
    #[inline(always)]
    fn may_intersect(&self, subtree: Subtree, centre: &[f64], extents: &[f64]) -> bool {
        let mut box_distance2 = 0.0;
        for (column, &[low, high]) in self.tree.bounds(subtree).iter().enumerate() {
            let coordinate = centre[column];
            let mut distance = (low - coordinate).max(coordinate - high).max(0.0);
            if let Some(period) = &self.geometry.period {
                distance = distance.min(period[column] - (high - coordinate).max(coordinate - low));
            }
            if distance > extents[column] {
                return false;
            }
            box_distance2 += distance * distance;
        }
        self.geometry.shape.is_some() || box_distance2 <= extents[0] * extents[0]
    }

    /// Writes the offset from `centre` to each point of a leaf. On a torus, that is the shortest offset.
    #[inline(always)]
    fn offsets(&self, columns: &[LeafColumn], centre: &[f64], offsets: &mut [LeafColumn]) {
        for (column, (offsets, coordinates)) in offsets.iter_mut().zip(columns).enumerate() {
            let side = self.geometry.period.as_ref().map_or(f64::INFINITY, |period| period[column]);
            let coordinate = centre[column];
            let mut wrapped = *coordinates;
            for offset in &mut wrapped {
                let direct = *offset - coordinate;
                *offset = if direct.abs() > side / 2.0 { direct - side.copysign(direct) } else { direct };
            }
            *offsets = wrapped;
        }
    }
}

/// `|B · offset|²` for each point of a leaf, where B is `shape` or the identity.
#[inline(always)]
fn norms2(offsets: &[LeafColumn], shape: Option<&[f64]>) -> LeafColumn {
    let mut sums = [0.0; LEAF];
    for (axis, &(mut component)) in offsets.iter().enumerate() {
        if let Some(shape) = shape {
            component = [0.0; LEAF];
            for (factor, offsets) in shape[axis * offsets.len()..].iter().zip(offsets) {
                component.iter_mut().zip(offsets).for_each(|(component, offset)| *component += factor * offset);
            }
        }
        sums.iter_mut().zip(component).for_each(|(sum, component)| *sum += component * component);
    }
    sums
}

/// Inverts a square matrix by Gauss-Jordan elimination. Returns `None` if it is singular to working precision.
fn invert(matrix: &[f64], size: usize, control: &Control) -> Result<Option<Buffer<f64>>> {
    // Each row is scaled so that its largest entry is 1, which lets one threshold serve for all pivots.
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
        if rows[column][column].abs() < MIN_PIVOT {
            return Ok(None);
        }
        let pivot: Vec<f64> = rows[column].iter().map(|value| value / rows[column][column]).collect();
        for row in rows.iter_mut() {
            let factor = row[column];
            for (value, pivot) in row.iter_mut().zip(&pivot) {
                *value -= factor * pivot;
            }
        }
        rows[column] = pivot;
    }
    rows.iter().flat_map(|row| &row[size..]).copied().collect_in(control).map(Some)
}
