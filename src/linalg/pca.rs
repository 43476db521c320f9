//! Principal component analysis, by subspace iteration on a sample.

use super::frame::{Frame, FramedRows};
use super::panel::{Panel, dot};
use super::sparse_panel::compacted;
use super::subset::Subset;
use crate::prelude::*;
use crate::util::sampling::draw;
use crate::util::simd::{self, vectorized};

/// The numbers of subspace iterations. A plot needs the axes themselves. A projection needs only their span, which
/// converges sooner.
const PLOT_ITERATIONS: usize = 20;
const PROJECTION_ITERATIONS: usize = 3;
/// Rows are shrunk to at most this norm in the frame, where the median norm is 1. An extreme row would otherwise take
/// an axis for itself, and its rounding errors would swamp the other rows.
const MAX_NORM: f32 = 4.0;
/// Where an algorithm needs dense coordinates, sparse points have this number of axes, as in latent semantic analysis. They
/// are fitted on a sample of the given size. Both are hand-set, to bound the time.
const SPARSE_AXES: usize = 64;
const SPARSE_SAMPLE_SIZE: usize = 4096;
const SPARSE_SAMPLE_SEED: u64 = 4;
/// An upper bound on the memory for each non-zero of a sparse sample.
const BYTES_PER_SAMPLE_ENTRY: usize = 48;

/// Plot coordinates for every row of the matrix: the row itself if it has at most two columns, and otherwise its first
/// two principal components. The axes are fitted on the `distinct` rows, so that many copies of one row cannot dominate
/// them.
pub fn project_to_plane(distinct: Subset, control: &Control) -> Result<Buffer<[f64; 2]>> {
    let matrix = distinct.matrix;
    let rows = 0..matrix.rows() as u32;
    let width = distinct.columns();
    if width <= 2 {
        let point = |row| [matrix.get(row, 0), if width == 2 { matrix.get(row, 1) } else { 0.0 }];
        return rows.map(point).collect_in(control);
    }
    let frame = Frame::fit(distinct);
    let sample = distinct.rows_of(&draw(distinct.len(), (distinct.len() / 8).clamp(256, 2048), 3));
    // Five decimals are enough for a plot, and these numbers make up most of the response.
    let rounded = |coordinate: f32| (f64::from(coordinate) * 1e5).round() / 1e5;
    if matrix.is_sparse() {
        let axes = SparseAxes::fit(distinct.with_rows(&sample), &frame, 2, PLOT_ITERATIONS, control)?;
        let projected = axes.apply(distinct.with_rows(&rows.collect_in(control)?), &frame, control)?;
        return projected.as_chunks().0.iter().map(|point| point.map(rounded)).collect_in(control);
    }
    let mut axes =
        principal_axes(distinct.with_rows(&sample), &frame, 2.min(distinct.len()), PLOT_ITERATIONS, control)?;
    axes.resize(2 * width, 0.0)?;
    let project = |row: u32| {
        let mut values = vec![0.0; width];
        frame.load(matrix, row, &mut values);
        [0, 1].map(|axis| rounded(dot(&values, &axes[axis * width..][..width])))
    };
    rows.into_par_iter().map(project).par_collect_in(control)
}

/// Projects rows on their leading principal axes, which approximately preserves their distances.
pub struct Projection {
    frame: Frame,
    axes: Axes,
    pub width: usize,
}

enum Axes {
    /// The rows are dense, and already have few enough columns.
    Own,
    Dense(Panel),
    Sparse(SparseAxes),
}

impl Projection {
    /// Fits at most `count` axes. `count` must not exceed the size of the `sample`.
    pub fn fit(sample: Subset, count: usize, control: &Control) -> Result<Self> {
        let frame = Frame::fit(sample);
        let columns = sample.columns();
        if sample.matrix.is_sparse() {
            let axes = SparseAxes::fit(sample, &frame, count, PROJECTION_ITERATIONS, control)?;
            return Ok(Self { frame, axes: Axes::Sparse(axes), width: count });
        } else if columns <= count {
            return Ok(Self { frame, axes: Axes::Own, width: columns });
        }
        let axes = principal_axes(sample, &frame, count, PROJECTION_ITERATIONS, control)?;
        Ok(Self { frame, axes: Axes::Dense(Panel::for_products(&axes, columns, control)?), width: count })
    }

    /// Gives any `points` dense coordinates. Dense ones keep all of theirs.
    pub fn to_dense(points: Subset, control: &Control) -> Result<Self> {
        if !points.matrix.is_sparse() {
            return Self::fit(points, points.columns(), control);
        }
        let sample = points.rows_of(&draw(points.len(), SPARSE_SAMPLE_SIZE, SPARSE_SAMPLE_SEED));
        Self::fit(points.with_rows(&sample), SPARSE_AXES.min(sample.len()), control)
    }

    /// Returns the projected coordinates, in row-major order.
    pub fn apply(&self, points: Subset, control: &Control) -> Result<Buffer<f32>> {
        let framed = || FramedRows::new(points, &self.frame, control).map(|framed| framed.values);
        match &self.axes {
            Axes::Own => framed(),
            Axes::Dense(axes) => products(&framed()?, points.columns(), axes, self.width, control),
            Axes::Sparse(axes) => axes.apply(points, &self.frame, control),
        }
    }
}

/// Principal axes of sparse rows. They are zero outside the columns that the sample has.
struct SparseAxes {
    /// Those columns, in ascending order.
    columns: Vec<u32>,
    /// For each of them, its component of every axis.
    components: Buffer<f32>,
    count: usize,
}

impl SparseAxes {
    /// The rows are never centred, which would make them dense. With μ as their mean, (X − 1μᵀ) v = X v − (the mean of X v).
    fn fit(sample: Subset, frame: &Frame, count: usize, iterations: usize, control: &Control) -> Result<Self> {
        let entry_count: usize = sample.rows.iter().map(|&row| sample.matrix.span(row).len()).sum();
        let _memory = control.lease(BYTES_PER_SAMPLE_ENTRY * entry_count)?;
        let (columns, mut rows) = compacted(sample, frame);
        for mut row in rows.outer_iterator_mut() {
            let shrink = (MAX_NORM / row.data().iter().map(|value| value * value).sum::<f32>().sqrt()).min(1.0);
            row.map_inplace(|value| value * shrink);
        }
        let (len, width) = (sample.len(), columns.len().max(1));
        let to_axes = |weights: &[f32]| {
            let mut axes = Buffer::filled(0.0, count * width, control)?;
            axes.par_chunks_mut(width).zip(weights.par_chunks(len)).par_for_each(|(axis, weights)| {
                let mean = weights.iter().sum::<f32>() / len as f32;
                for (row, weight) in rows.outer_iterator().zip(weights) {
                    row.iter().for_each(|(column, value)| axis[column] += (weight - mean) * value);
                }
            });
            Ok(axes)
        };
        // The mean is left in these scores, because `to_axes` subtracts it.
        let to_scores = |axes: &[f32]| {
            let mut scores = Buffer::filled(0.0, count * len, control)?;
            scores.par_chunks_mut(len).zip(axes.par_chunks(width)).par_for_each(|(scores, axis)| {
                for (score, row) in scores.iter_mut().zip(rows.outer_iterator()) {
                    *score = row.iter().map(|(column, value)| axis[column] * value).sum();
                }
            });
            Ok(scores)
        };
        let axes = subspace_iteration(count, len, iterations, to_axes, to_scores, control)?;
        let components =
            (0..count * width).map(|index| axes[index % count * width + index / count]).collect_in(control)?;
        Ok(Self { columns, components, count })
    }

    fn apply(&self, points: Subset, frame: &Frame, control: &Control) -> Result<Buffer<f32>> {
        let mut projected = Buffer::filled(0.0, points.len() * self.count, control)?;
        projected.par_chunks_mut(self.count).zip(points.rows).with_min_len(256).par_for_each(|(coordinates, &row)| {
            for (column, value) in frame.entries(points.matrix, row) {
                let Ok(index) = self.columns.binary_search(&column) else { continue };
                for (coordinate, component) in coordinates.iter_mut().zip(&self.components[index * self.count..]) {
                    *coordinate += value * component;
                }
            }
        });
        Ok(projected)
    }
}

/// Returns `count` orthonormal axes in `frame`, in order of decreasing variance. `count` must not exceed the size of
/// the `sample`.
fn principal_axes(
    sample: Subset,
    frame: &Frame,
    count: usize,
    iterations: usize,
    control: &Control,
) -> Result<Buffer<f32>> {
    let FramedRows { values: mut rows, norms2, width } = FramedRows::new(sample, frame, control)?;
    let len = sample.len();
    let mut mean = vec![0.0; width];
    for (row, norm2) in rows.chunks_exact_mut(width).zip(norms2) {
        let shrink = (MAX_NORM / norm2.sqrt()).min(1.0);
        for (mean, value) in mean.iter_mut().zip(row) {
            *value *= shrink;
            *mean += *value / len as f32;
        }
    }
    for (value, mean) in rows.iter_mut().zip(mean.iter().cycle()) {
        *value -= mean;
    }
    let rows = &rows[..];
    let by_row = Panel::for_products(rows, width, control)?;
    let mut by_column = Panel::empty(control);
    by_column.refill(width, len, |column, out| {
        for (out, value) in out.iter_mut().zip(rows[column..].iter().step_by(width)) {
            *out = -0.5 * value;
        }
        0.0
    })?;
    let to_axes = |weights: &[f32]| products(weights, len, &by_column, width, control);
    let to_scores = |axes: &[f32]| products(axes, width, &by_row, len, control);
    subspace_iteration(count, len, iterations, to_axes, to_scores, control)
}

/// Returns `count` orthonormal axes of a centred sample X of `len` rows. `to_axes` multiplies rows of weights by X, and
/// `to_scores` multiplies axes by Xᵀ.
fn subspace_iteration(
    count: usize,
    len: usize,
    iterations: usize,
    to_axes: impl Fn(&[f32]) -> Result<Buffer<f32>>,
    to_scores: impl Fn(&[f32]) -> Result<Buffer<f32>>,
    control: &Control,
) -> Result<Buffer<f32>> {
    // The initial axes are random combinations of rows. Single rows might be collinear, and an axis that starts as zero
    // stays zero.
    let mut random = fastrand::Rng::with_seed(2);
    let mixtures: Vec<f32> = (0..count * len).map(|_| random.f32() - 0.5).collect();
    let mut axes = to_axes(&mixtures)?;
    let width = axes.len() / count;
    for _ in 0..iterations {
        orthonormalize(&mut axes, width, control)?;
        axes = to_axes(&to_scores(&axes)?)?;
    }
    orthonormalize(&mut axes, width, control)?;
    Ok(axes)
}

/// The row-major matrix of scores of `rows` against the `count` points of `panel`.
fn products(rows: &[f32], width: usize, panel: &Panel, count: usize, control: &Control) -> Result<Buffer<f32>> {
    const BATCH_SIZE: usize = 48;
    let mut out = Buffer::filled(0.0, rows.len() / width * count, control)?;
    out.par_chunks_mut(BATCH_SIZE * count).zip(rows.par_chunks(BATCH_SIZE * width)).par_for_each(|(out, rows)| {
        let rows: Vec<&[f32]> = rows.chunks_exact(width).collect();
        let store = |row: usize, scores: &[f32]| out[row * count..][..count].copy_from_slice(&scores[..count]);
        panel.score(simd::best(), &rows, store);
    });
    Ok(out)
}

/// Orthonormalises the axes by modified Gram-Schmidt. An axis in the span of the earlier ones becomes zero.
fn orthonormalize(axes: &mut [f32], width: usize, control: &Control) -> Result<()> {
    for index in 0..axes.len() / width {
        control.check()?;
        let (earlier, rest) = axes.split_at_mut(index * width);
        let axis = &mut rest[..width];
        vectorized!(simd::best(), {
            // If a pass removes most of the axis, rounding errors dominate what is left, and the pass is repeated.
            let mut norm2 = dot(axis, axis);
            let mut is_orthogonal = false;
            for _ in 0..3 {
                for other in earlier.chunks_exact(width) {
                    let projection = dot(axis, other);
                    axis.iter_mut().zip(other).for_each(|(value, other)| *value -= projection * other);
                }
                let previous_norm2 = std::mem::replace(&mut norm2, dot(axis, axis));
                is_orthogonal = norm2 > 0.01 * previous_norm2 && norm2 > 1e-30;
                if is_orthogonal {
                    break;
                }
            }
            let scale = if is_orthogonal { norm2.sqrt().recip() } else { 0.0 };
            axis.iter_mut().for_each(|value| *value *= scale);
        });
    }
    Ok(())
}
