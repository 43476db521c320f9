//! The leading principal axes of a cloud, by subspace iteration on a sample.

use super::frame::{Frame, FramedRows};
use super::matrix::Subset;
use super::panel::{Panel, dot};
use crate::prelude::*;
use crate::util::sampling::draw;
use crate::util::simd::{self, vectorized};

/// Every row as a point to plot: itself if it fits a plane, else its projection on the two leading axes. Those are
/// fitted on the `distinct` rows, so that many copies of one row cannot crowd out the rest.
pub fn plane(distinct: Subset, control: &Control) -> Result<Buffer<[f64; 2]>> {
    let matrix = distinct.matrix;
    let rows = 0..matrix.rows() as u32;
    let width = distinct.columns();
    if width <= 2 {
        let point = |row| [matrix.get(row, 0), if width == 2 { matrix.get(row, 1) } else { 0.0 }];
        return rows.map(point).collect_in(control);
    }
    let frame = Frame::fit(distinct);
    let sample = distinct.rows_of(&draw(distinct.len(), (distinct.len() / 8).clamp(256, 2048), 3));
    let mut axes = principal_axes(distinct.with_rows(&sample), &frame, 2.min(distinct.len()), 20, control)?;
    axes.resize(2 * width, 0.0)?;
    let project = |row: u32| {
        let mut values = vec![0.0; width];
        frame.load(matrix, row, &mut values);
        // A plot needs few digits, and they are most of the answer's size.
        [0, 1].map(|axis| (f64::from(dot(&values, &axes[axis * width..][..width])) * 1e5).round() / 1e5)
    };
    rows.into_par_iter().map(project).par_collect_in(control)
}

/// Maps rows to a few `f32` coordinates that keep most of their distances.
pub struct Projection {
    frame: Frame,
    /// Absent if the rows are narrow already.
    axes: Option<Panel>,
    pub width: usize,
}

impl Projection {
    /// Onto at most `count` axes, which is at most the size of the `sample`.
    pub fn fit(sample: Subset, count: usize, control: &Control) -> Result<Self> {
        let frame = Frame::fit(sample);
        // Only the span of the axes matters here, and that settles in a few rounds.
        let fit =
            || Panel::for_products(&principal_axes(sample, &frame, count, 3, control)?, sample.columns(), control);
        let axes = (sample.columns() > count).then(fit).transpose()?;
        Ok(Self { frame, axes, width: sample.columns().min(count) })
    }

    /// The coordinates, row by row.
    pub fn apply(&self, points: Subset, control: &Control) -> Result<Buffer<f32>> {
        let FramedRows { values, width, .. } = FramedRows::new(points, &self.frame, control)?;
        let Some(axes) = &self.axes else { return Ok(values) };
        products(&values, width, axes, self.width, control)
    }
}

/// `count` orthonormal axes in `frame`, the most important first. `count` is at most the size of the `sample`.
fn principal_axes(
    sample: Subset,
    frame: &Frame,
    count: usize,
    rounds: usize,
    control: &Control,
) -> Result<Buffer<f32>> {
    let FramedRows { values: mut rows, bases, width } = FramedRows::new(sample, frame, control)?;
    let len = sample.len();
    let mut mean = vec![0.0; width];
    for (row, length2) in rows.chunks_exact_mut(width).zip(bases) {
        // An extreme row would otherwise claim an axis and drown the rest in rounding.
        let shrink = (4.0 / length2.sqrt()).min(1.0);
        row.iter_mut().for_each(|value| *value *= shrink);
        mean.iter_mut().zip(row).for_each(|(mean, value)| *mean += *value / len as f32);
    }
    rows.iter_mut().zip(mean.iter().cycle()).for_each(|(value, mean)| *value -= mean);
    let rows = &rows[..];
    let by_row = Panel::for_products(rows, width, control)?;
    let mut by_column = Panel::empty(control);
    by_column.refill(width, len, |column, out| {
        out.iter_mut().zip(rows[column..].iter().step_by(width)).for_each(|(out, value)| *out = -0.5 * value);
        0.0
    })?;
    // The start is random mixtures of rows: single rows may be collinear, and an axis that starts as zero stays so.
    let mut random = fastrand::Rng::with_seed(2);
    let mixtures: Vec<f32> = (0..count * len).map(|_| random.f32() - 0.5).collect();
    let mut axes = products(&mixtures, len, &by_column, width, control)?;
    for _ in 0..rounds {
        orthonormalize(&mut axes, width, control)?;
        axes = products(&products(&axes, width, &by_row, len, control)?, len, &by_column, width, control)?;
    }
    orthonormalize(&mut axes, width, control)?;
    Ok(axes)
}

/// The scores of `rows` against the `count` points of `panel`, row by row.
fn products(rows: &[f32], width: usize, panel: &Panel, count: usize, control: &Control) -> Result<Buffer<f32>> {
    const BATCH: usize = 48;
    let mut out = Buffer::filled(0.0, rows.len() / width * count, control)?;
    out.par_chunks_mut(BATCH * count).zip(rows.par_chunks(BATCH * width)).for_each(|(out, rows)| {
        let rows: Vec<&[f32]> = rows.chunks_exact(width).collect();
        let store = |row: usize, scores: &[f32]| out[row * count..][..count].copy_from_slice(&scores[..count]);
        panel.score(simd::best(), &rows, store);
    });
    Ok(out)
}

/// Gram-Schmidt. An axis that the earlier ones already span becomes zero.
fn orthonormalize(axes: &mut [f32], width: usize, control: &Control) -> Result<()> {
    for index in 0..axes.len() / width {
        control.check()?;
        let (earlier, rest) = axes.split_at_mut(index * width);
        let axis = &mut rest[..width];
        vectorized!(simd::best(), {
            // A second pass removes what rounding left of the first, if that took most of the axis.
            let mut length2 = dot(axis, axis);
            let mut settled = false;
            for _ in 0..3 {
                for other in earlier.chunks_exact(width) {
                    let overlap = dot(axis, other);
                    axis.iter_mut().zip(other).for_each(|(value, other)| *value -= overlap * other);
                }
                let before = std::mem::replace(&mut length2, dot(axis, axis));
                settled = length2 > 0.01 * before && length2 > 1e-30;
                if settled {
                    break;
                }
            }
            let scale = if settled { length2.sqrt().recip() } else { 0.0 };
            axis.iter_mut().for_each(|value| *value *= scale);
        });
    }
    Ok(())
}
