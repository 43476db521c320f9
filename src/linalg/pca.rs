//! Principal component analysis, by subspace iteration on a sample.

use super::frame::{Frame, FramedRows};
use super::matrix::Subset;
use super::panel::{Panel, dot};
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
    let mut axes =
        principal_axes(distinct.with_rows(&sample), &frame, 2.min(distinct.len()), PLOT_ITERATIONS, control)?;
    axes.resize(2 * width, 0.0)?;
    let project = |row: u32| {
        let mut values = vec![0.0; width];
        frame.load(matrix, row, &mut values);
        // Five decimals are enough for a plot, and these numbers make up most of the response.
        [0, 1].map(|axis| (f64::from(dot(&values, &axes[axis * width..][..width])) * 1e5).round() / 1e5)
    };
    rows.into_par_iter().map(project).par_collect_in(control)
}

/// Projects rows on their leading principal axes, which approximately preserves their distances.
pub struct Projection {
    frame: Frame,
    /// `None` if the rows already have few enough columns.
    axes: Option<Panel>,
    pub width: usize,
}

impl Projection {
    /// Fits at most `count` axes. `count` must not exceed the size of the `sample`.
    pub fn fit(sample: Subset, count: usize, control: &Control) -> Result<Self> {
        let frame = Frame::fit(sample);
        let columns = sample.columns();
        if columns <= count {
            return Ok(Self { frame, axes: None, width: columns });
        }
        let axes = principal_axes(sample, &frame, count, PROJECTION_ITERATIONS, control)?;
        Ok(Self { frame, axes: Some(Panel::for_products(&axes, columns, control)?), width: count })
    }

    /// Returns the projected coordinates, in row-major order.
    pub fn apply(&self, points: Subset, control: &Control) -> Result<Buffer<f32>> {
        let FramedRows { values, width, .. } = FramedRows::new(points, &self.frame, control)?;
        let Some(axes) = &self.axes else { return Ok(values) };
        products(&values, width, axes, self.width, control)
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
    // The initial axes are random combinations of rows. Single rows might be collinear, and an axis that starts as zero
    // stays zero.
    let mut random = fastrand::Rng::with_seed(2);
    let mixtures: Vec<f32> = (0..count * len).map(|_| random.f32() - 0.5).collect();
    let mut axes = products(&mixtures, len, &by_column, width, control)?;
    for _ in 0..iterations {
        orthonormalize(&mut axes, width, control)?;
        axes = products(&products(&axes, width, &by_row, len, control)?, len, &by_column, width, control)?;
    }
    orthonormalize(&mut axes, width, control)?;
    Ok(axes)
}

/// The row-major matrix of scores of `rows` against the `count` points of `panel`.
fn products(rows: &[f32], width: usize, panel: &Panel, count: usize, control: &Control) -> Result<Buffer<f32>> {
    const BATCH_SIZE: usize = 48;
    let mut out = Buffer::filled(0.0, rows.len() / width * count, control)?;
    out.par_chunks_mut(BATCH_SIZE * count).zip(rows.par_chunks(BATCH_SIZE * width)).for_each(|(out, rows)| {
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
