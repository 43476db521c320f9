//! Orders and samples points using only their distances, so that the result is invariant under rotation and
//! translation.

use std::ops::Range;

use super::distance::distance2;
use super::matrix::Matrix;
use super::subset::Subset;
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median};
use crate::util::simd;

/// The rows of a mean are summed in batches of this size, so that its rounding does not depend on the number of threads.
const MEAN_BATCH_SIZE: usize = 1 << 14;

/// Reorders `rows` by recursive bisection, so that nearby points end up together. The recursion stops at *runs* of
/// consecutive rows: `runs` is the range of their numbers, and `start(run)` is the index at which a run starts.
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
    sort_along_diameter(matrix, rows, control)?;
    let middle = runs.start + runs.len() / 2;
    let (left, right) = rows.split_at_mut(start(middle) - start(runs.start));
    let (left, right) = parallel::join(
        || bisect(matrix, left, runs.start..middle, start, control),
        || bisect(matrix, right, middle..runs.end, start, control),
    );
    left.and(right)
}

/// Calls [`bisect`] with runs of `length` rows.
pub fn bisect_to_length(matrix: &Matrix, rows: &mut [u32], length: usize, control: &Control) -> Result<()> {
    bisect(matrix, rows, 0..rows.len().div_ceil(length), &|run| run * length, control)
}

/// Sorts `rows` by their projection on the line through two distant points a and b. The key is `|x − a|² − |x − b|²`.
fn sort_along_diameter(matrix: &Matrix, rows: &mut [u32], control: &Control) -> Result<()> {
    let farthest =
        |pairs: &[(f64, u32)]| pairs.iter().max_by(|(a, _), (b, _)| a.total_cmp(b)).map_or(0, |&(_, row)| row);
    let measure_from = |row| distances2_from(matrix, row, Subset { matrix, rows }, control);
    let one_end = farthest(&measure_from(rows[0])?);
    let mut keyed = measure_from(one_end)?;
    let from_other_end = measure_from(farthest(&keyed))?;
    for ((key, _), (distance2, _)) in keyed.iter_mut().zip(&from_other_end) {
        *key -= distance2;
    }
    keyed.sort_unstable_by(|(a, _), (b, _)| a.total_cmp(b));
    for (slot, &(_, row)) in rows.iter_mut().zip(&keyed) {
        *slot = row;
    }
    Ok(())
}

/// The `(distance2, row)` pair of each of `points`, measured from row `from` of `origin`.
fn distances2_from(origin: &Matrix, from: u32, points: Subset, control: &Control) -> Result<Buffer<(f64, u32)>> {
    let measure = |&row: &u32| (distance2(simd::best(), origin, from, points.matrix, row), row);
    points.rows.par_iter().with_min_len(1024).map(measure).par_collect_in(control)
}

/// Samples at most `count` rows, at evenly spaced ranks of their distance from the cloud's mean.
pub fn radial_sample(points: Subset, count: usize, control: &Control) -> Result<Vec<u32>> {
    let mut outward = distances2_from(&robust_mean(points), 0, points, control)?;
    outward.par_sort_by(|(a, _), (b, _)| a.total_cmp(b));
    let sample = evenly_spaced(points.len(), count).map(|rank| outward[rank]);
    Ok(sample.map(|(_, row)| row).collect())
}

/// The mean of `rows` without extreme outliers. The most central row of a small sample is the anchor, and a row is left
/// out if it is more than 10⁶ times the median distance from it.
fn robust_mean(Subset { matrix, rows }: Subset) -> Matrix {
    let sample: Vec<u32> = evenly_spaced(rows.len(), 15).map(|index| rows[index]).collect();
    let between = |anchor: u32, row: u32| distance2(simd::best(), matrix, anchor, matrix, row);
    let median_distance2 =
        |anchor: u32| median(&mut sample.iter().map(|&row| between(anchor, row)).collect::<Vec<_>>()).unwrap_or(0.0);
    let anchor =
        sample.iter().copied().min_by(|&a, &b| median_distance2(a).total_cmp(&median_distance2(b))).unwrap_or(rows[0]);
    let max_distance2 = 1e12 * median_distance2(anchor);
    let sum_of_batch = |rows: &[u32]| {
        let kept: Vec<u32> = rows.iter().copied().filter(|&row| between(anchor, row) <= max_distance2).collect();
        (Matrix::weighted_sum(kept.iter().map(|&row| (matrix, row, 1.0)), 1.0), kept.len())
    };
    let sums = rows.par_chunks(MEAN_BATCH_SIZE).map(sum_of_batch).par_collect();
    let count: usize = sums.iter().map(|(_, count)| count).sum();
    let terms = sums.iter().filter(|(_, count)| *count > 0).map(|(sum, _)| (sum, 0, 1.0));
    Matrix::weighted_sum(terms, count as f64)
}
