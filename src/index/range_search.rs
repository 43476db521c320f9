//! Exact search for the points `y` with `|B(x) (y − x − drift(x))| ≤ radius`.

use super::geometry::{Geometry, PointField};
use super::kdtree::{KdTree, Node};
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::{Result, refuse};
use crate::linalg::leaf::{LEAF, LeafColumn};
use crate::linalg::masks::doubles_at_most;
use crate::memory::Lease;
use crate::simd::{self, vectorized};

pub struct RangeSearch<'a> {
    points: Subset<'a>,
    geometry: &'a Geometry,
    tree: KdTree,
    /// The half-sides of the box around each neighbourhood.
    extents: PointField,
    _memory: Lease,
}

impl<'a> RangeSearch<'a> {
    pub fn new(points: Subset<'a>, geometry: &'a Geometry, control: &Control) -> Result<Self> {
        let width = points.columns();
        // The extents, and one shape with its inverse.
        let shape_bytes = |shape: &PointField| 16 * shape.values.len() / width + 32 * width * width;
        let _memory = control.lease(geometry.shape.as_ref().map_or(0, shape_bytes))?;
        let mut extents = PointField { values: vec![1.0; width], per_point: false };
        if let Some(shape) = &geometry.shape {
            extents = PointField { values: Vec::new(), per_point: shape.per_point };
            for (row, matrix) in shape.values.chunks_exact(width * width).enumerate() {
                let Some(inverse) = invert(matrix, width, control)? else {
                    let place = if shape.per_point { format!(" of row {row}") } else { String::new() };
                    refuse!(InvalidOption, "`shape`{place} is singular; it must have full rank");
                };
                extents
                    .values
                    .extend(inverse.chunks_exact(width).map(|row| row.iter().fold(0.0, |sum: f64, &v| sum.hypot(v))));
            }
        }
        extents.values.iter_mut().for_each(|extent| *extent *= geometry.radius * (1.0 + 1e-9));
        Ok(Self { points, geometry, tree: KdTree::new(points, control)?, extents, _memory })
    }

    /// The points with near ones near each other.
    pub fn locality(&self) -> &[u32] {
        self.tree.order()
    }

    /// Calls `found` with each point in the neighbourhood of `point` and its squared distance from
    /// the middle, in units of the radius. The order is the same every time.
    #[inline(always)]
    pub fn each_within(&self, point: u32, mut found: impl FnMut(u32, f64)) {
        let Geometry { radius, drift, shape, period } = self.geometry;
        let (row, width) = (self.points.row_of(point), self.points.columns());
        let mut middle = self.points.matrix.row(row);
        if let Some(drift) = drift {
            middle.iter_mut().zip(drift.at(row, width)).for_each(|(value, drift)| *value += drift);
        }
        middle.iter_mut().zip(period.iter().flatten()).for_each(|(value, side)| *value = value.rem_euclid(*side));
        let shape = shape.as_ref().map(|shape| shape.at(row, width * width));
        let (extents, radius2) = (self.extents.at(row, width), radius * radius);

        let (mut stack, mut offsets) = (vec![self.tree.root()], vec![[0.0; LEAF]; width]);
        vectorized!(simd::best(), {
            while let Some(node) = stack.pop() {
                if !self.may_touch(node, &middle, extents) {
                    continue;
                }
                if let Some([left, right]) = node.children() {
                    stack.extend([right, left]);
                    continue;
                }
                let (columns, points) = self.tree.leaf(node);
                self.offsets(columns, &middle, &mut offsets);
                let lengths2 = lengths2(&offsets, shape);
                for lane in doubles_at_most(simd::best(), &lengths2, radius2) {
                    found(points[lane], lengths2[lane % LEAF] / radius2);
                }
            }
        });
    }

    #[inline(always)]
    fn may_touch(&self, node: Node, middle: &[f64], extents: &[f64]) -> bool {
        let mut gap2 = 0.0;
        for (column, &[low, high]) in self.tree.bounds(node).iter().enumerate() {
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
            let (at, mut shortest) = (middle[column], *coordinates);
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
fn invert(matrix: &[f64], size: usize, control: &Control) -> Result<Option<Vec<f64>>> {
    // Each row is scaled to a largest entry of 1, so that pivots can be judged on one scale.
    let augment = |(index, row): (usize, &[f64])| -> Vec<f64> {
        let largest = row.iter().fold(f64::MIN_POSITIVE, |largest, value| largest.max(value.abs()));
        row.iter()
            .copied()
            .chain((0..size).map(|column| f64::from(column == index)))
            .map(|value| value / largest)
            .collect()
    };
    let mut rows: Vec<Vec<f64>> = matrix.chunks_exact(size).enumerate().map(augment).collect();
    for column in 0..size {
        control.check()?;
        let best = (column..size).max_by(|&a, &b| rows[a][column].abs().total_cmp(&rows[b][column].abs()));
        rows.swap(column, best.unwrap_or(column));
        if rows[column][column].abs() < 1e-13 {
            return Ok(None);
        }
        let pivot: Vec<f64> = rows[column].iter().map(|value| value / rows[column][column]).collect();
        for row in &mut rows {
            let factor = row[column];
            row.iter_mut().zip(&pivot).for_each(|(value, pivot)| *value -= factor * pivot);
        }
        rows[column] = pivot;
    }
    Ok(Some(rows.iter().flat_map(|row| &row[size..]).copied().collect()))
}
