//! The leading principal axes of a cloud, by subspace iteration on a sample.

use rayon::prelude::*;

use super::frame::{Frame, FramedRows};
use super::panel::{Panel, dot};
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::sampling::draw;
use crate::simd::{self, vectorized};

/// Every row as a point to plot: itself if it fits a plane, else on the two leading axes of the
/// `distinct` ones, which many copies of one row cannot crowd out of the sample.
pub fn plane(distinct: Subset, control: &Control) -> Result<Vec<[f64; 2]>> {
    let (matrix, rows, width) = (distinct.matrix, 0..distinct.matrix.rows() as u32, distinct.columns());
    if width <= 2 {
        return Ok(rows.map(|row| [matrix.get(row, 0), if width == 2 { matrix.get(row, 1) } else { 0.0 }]).collect());
    }
    let frame = Frame::fit(distinct);
    let mut axes = principal_axes(distinct, &frame, 2.min(distinct.len()), 20, control)?;
    axes.resize(2 * width, 0.0);
    let place = |row: u32| {
        let mut values = vec![0.0; width];
        frame.load(matrix, row, &mut values);
        // A picture needs few digits, and they are most of the answer.
        [0, 1].map(|axis| (f64::from(dot(&values, &axes[axis * width..][..width])) * 1e5).round() / 1e5)
    };
    Ok(rows.into_par_iter().map(place).collect())
}

/// `count` orthonormal axes in `frame`, the most important first. `count` is at most 256, and at
/// most the number of points.
pub fn principal_axes(
    points: Subset,
    frame: &Frame,
    count: usize,
    iterations: usize,
    control: &Control,
) -> Result<Vec<f32>> {
    let (width, sample) =
        (points.columns(), points.rows_of(&draw(points.len(), (points.len() / 8).clamp(256, 2048), 3)));
    // The sample, packed by row and by column, and the axes with their products.
    let _memory = control.lease(4 * (3 * (sample.len() + 16) * (width + 16) + 2 * count * (width + sample.len())))?;
    let (FramedRows { values: mut rows, bases, .. }, len) =
        (FramedRows::new(points.with_rows(&sample), frame), sample.len());
    let mut mean = vec![0.0; width];
    for (row, length2) in rows.chunks_exact_mut(width).zip(bases) {
        // A wild row would otherwise claim an axis and drown the rest in rounding.
        let shrink = (4.0 / length2.sqrt()).min(1.0);
        row.iter_mut().for_each(|value| *value *= shrink);
        mean.iter_mut().zip(row).for_each(|(mean, value)| *mean += *value / len as f32);
    }
    rows.iter_mut().zip(mean.iter().cycle()).for_each(|(value, mean)| *value -= mean);
    let rows = &rows[..];
    let by_row = panel_of(rows, width);
    let by_column = Panel::new(width, len, |column, out| {
        out.iter_mut().zip(rows[column..].iter().step_by(width)).for_each(|(out, value)| *out = -0.5 * value);
        0.0
    });
    // Single rows may lie on one line, and an axis that starts as zero stays so. Mixtures span what the sample does.
    let mut random = fastrand::Rng::with_seed(2);
    let mixtures: Vec<f32> = (0..count * len).map(|_| random.f32() - 0.5).collect();
    let mut axes = products(&mixtures, len, &by_column, width);
    drop(mixtures);
    for _ in 0..iterations {
        orthonormalize(&mut axes, width, control)?;
        axes = products(&products(&axes, width, &by_row, len), len, &by_column, width);
    }
    orthonormalize(&mut axes, width, control)?;
    Ok(axes)
}

/// A panel whose scores are plain dot products with `rows`.
pub fn panel_of(rows: &[f32], width: usize) -> Panel {
    Panel::new(rows.len() / width, width, |row, out| {
        out.iter_mut().zip(&rows[row * width..]).for_each(|(out, value)| *out = -0.5 * value);
        0.0
    })
}

/// The scores of `rows` against the `count` points of `panel`, row by row.
pub fn products(rows: &[f32], width: usize, panel: &Panel, count: usize) -> Vec<f32> {
    const BATCH: usize = 48;
    let mut out = vec![0.0; rows.len() / width * count];
    out.par_chunks_mut(BATCH * count).zip(rows.par_chunks(BATCH * width)).for_each(|(out, rows)| {
        let rows: Vec<&[f32]> = rows.chunks_exact(width).collect();
        panel.score(simd::best(), &rows, |row: usize, scores: &[f32]| {
            out[row * count..][..count].copy_from_slice(&scores[..count])
        });
    });
    out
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
