//! Orders and samples points by their distances alone, so that turning or moving the cloud changes nothing.

use std::ops::Range;

use super::distance::distance2;
use super::matrix::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median};
use crate::util::simd;

/// Orders `rows` so that near ones end up near each other, by halving them again and again down to `runs` runs.
/// `start` gives the index at which each run starts.
pub fn bisect(
    matrix: &Matrix,
    rows: &mut [u32],
    runs: Range<usize>,
    start: &(dyn Fn(usize) -> usize + Sync),
    control: &Control,
) -> Result<()> {
    if runs.len() < 2 {
        return Ok(());
    }
    sort_across(matrix, rows, control)?;
    let middle = runs.start + runs.len() / 2;
    let (left, right) = rows.split_at_mut(start(middle) - start(runs.start));
    let (left, right) = rayon::join(
        || bisect(matrix, left, runs.start..middle, start, control),
        || bisect(matrix, right, middle..runs.end, start, control),
    );
    left.and(right)
}

/// [`bisect`] down to runs of `length` rows.
pub fn bisect_to_length(matrix: &Matrix, rows: &mut [u32], length: usize, control: &Control) -> Result<()> {
    bisect(matrix, rows, 0..rows.len().div_ceil(length), &|run| run * length, control)
}

/// Sorts `rows` along the line between two far-apart points.
fn sort_across(matrix: &Matrix, rows: &mut [u32], control: &Control) -> Result<()> {
    let farthest =
        |measured: &[(f64, u32)]| measured.iter().max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |pair| pair.1);
    let from = |row| distances2_from(matrix, row, Subset { matrix, rows }, control);
    let one_end = farthest(&from(rows[0])?);
    let mut keyed = from(one_end)?;
    let from_other_end = from(farthest(&keyed))?;
    keyed.iter_mut().zip(&from_other_end).for_each(|(key, other)| key.0 -= other.0);
    keyed.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    rows.iter_mut().zip(&keyed).for_each(|(row, key)| *row = key.1);
    Ok(())
}

/// A squared distance and a row for each of `points`, measured from the row `from` of `origin`.
fn distances2_from(origin: &Matrix, from: u32, points: Subset, control: &Control) -> Result<Buffer<(f64, u32)>> {
    let measure = |&row: &u32| (distance2(simd::best(), origin, from, points.matrix, row), row);
    points.rows.par_iter().with_min_len(1024).map(measure).par_collect_in(control)
}

/// At most `count` of the rows, evenly spaced from the cloud's middle outward.
pub fn radial_sample(points: Subset, count: usize, control: &Control) -> Result<Vec<u32>> {
    let mut outward = distances2_from(&middle(points), 0, points, control)?;
    outward.par_sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(evenly_spaced(points.len(), count).map(|at| outward[at].1).collect())
}

/// The mean of `rows`, without extreme outliers.
fn middle(Subset { matrix, rows }: Subset) -> Matrix {
    let sample: Vec<u32> = evenly_spaced(rows.len(), 15).map(|at| rows[at]).collect();
    let from = |anchor: u32, row: u32| distance2(simd::best(), matrix, anchor, matrix, row);
    let spread =
        |anchor: u32| median(&mut sample.iter().map(|&row| from(anchor, row)).collect::<Vec<_>>()).unwrap_or(0.0);
    let anchor = sample.iter().copied().min_by(|&a, &b| spread(a).total_cmp(&spread(b))).unwrap_or(rows[0]);
    let farthest2 = 1e12 * spread(anchor);
    let mut sums = vec![0.0; matrix.columns()];
    let mut count = 0.0;
    let mut values = matrix.row(anchor);
    for &row in rows.iter().filter(|&&row| from(anchor, row) <= farthest2) {
        matrix.read_row(row, &mut values);
        sums.iter_mut().zip(&values).for_each(|(sum, value)| *sum += value);
        count += 1.0;
    }
    Matrix::of_point(sums.into_iter().map(|sum| sum / count).collect())
}
