//! Exact search for the points `y` with `|B(x) (y − x − drift(x))| ≤ radius`.

use super::kernels::leaf::{LEAF, Lanes};
use super::kernels::masks::doubles_at_most;
use super::tree::{Node, Tree};
use crate::cloud::{Matrix, Subset, Values};
use crate::control::Control;
use crate::error::{Result, refuse};
use crate::simd::{self, vectorized};

/// A vector or matrix that is the same at every point, or given for each.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    pub values: Vec<f64>,
    pub per_point: bool,
}

impl Field {
    #[inline(always)]
    fn at(&self, row: u32, size: usize) -> &[f64] {
        &self.values[if self.per_point { row as usize * size } else { 0 }..][..size]
    }
}

/// The paper's h, ε·b and B, and the sides of the torus. The sizes fit the cloud.
#[derive(Clone, Debug, PartialEq)]
pub struct Geometry {
    pub radius: f64,
    pub drift: Option<Field>,
    pub shape: Option<Field>,
    pub period: Option<Vec<f64>>,
}

impl Geometry {
    /// Whether copies of a point may have different neighbourhoods.
    pub fn varies_by_point(&self) -> bool {
        [&self.drift, &self.shape].into_iter().flatten().any(|field| field.per_point)
    }

    /// The squared distance of `point` from the middle of a row's neighbourhood, in units of the
    /// radius, if it lies in it.
    pub fn within(&self, matrix: &Matrix, row: u32, point: &[f64]) -> Option<f64> {
        let width = point.len();
        let offset = |column: usize| {
            let direct = point[column]
                - matrix.get(row, column)
                - self.drift.as_ref().map_or(0.0, |drift| drift.at(row, width)[column]);
            self.period.as_ref().map_or(direct, |period| direct - period[column] * (direct / period[column]).round())
        };
        let along = |axis: usize| match &self.shape {
            Some(shape) => {
                (0..width).map(|column| shape.at(row, width * width)[axis * width + column] * offset(column)).sum()
            }
            None => offset(axis),
        };
        Some((0..width).map(|axis| (along(axis) / self.radius).powi(2)).sum()).filter(|&t2: &f64| t2 <= 1.0)
    }

    /// Brings every point onto the torus, if there is one.
    pub fn wrap(&self, matrix: Matrix) -> Result<Matrix> {
        let Some(period) = &self.period else { return Ok(matrix) };
        let mut values = matrix.into_values().into_doubles();
        values.iter_mut().zip(period.iter().cycle()).for_each(|(value, side)| *value = value.rem_euclid(*side));
        Matrix::new(Values::Double(values), period.len())
    }
}

pub struct RadiusSearch<'a> {
    points: Subset<'a>,
    geometry: &'a Geometry,
    tree: Tree,
    /// The half-sides of the box around each neighbourhood.
    extents: Field,
}

impl<'a> RadiusSearch<'a> {
    pub fn new(points: Subset<'a>, geometry: &'a Geometry, control: &Control) -> Result<Self> {
        let width = points.columns();
        let mut extents = Field { values: vec![1.0; width], per_point: false };
        if let Some(shape) = &geometry.shape {
            extents = Field { values: Vec::new(), per_point: shape.per_point };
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
        Ok(Self { points, geometry, tree: Tree::new(points, control)?, extents })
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
    fn offsets(&self, columns: &[Lanes], middle: &[f64], offsets: &mut [Lanes]) {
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
fn lengths2(offsets: &[Lanes], shape: Option<&[f64]>) -> Lanes {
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
