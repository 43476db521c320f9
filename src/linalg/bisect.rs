//! Orders and samples points by their distances alone, so that turning or moving the cloud changes nothing.

use rayon::prelude::*;

use super::distance::distance2;
use crate::cloud::{Matrix, Subset};
use crate::sampling::{evenly_spaced, median};
use crate::simd;

/// Halves `rows` again and again, down to runs of `run` rows, so that near ones end up near each other.
pub fn bisect(matrix: &Matrix, rows: &mut [u32], run: usize) {
    let half = rows.len().div_ceil(run) / 2 * run;
    if half > 0 {
        sort_across(matrix, rows);
        let (left, right) = rows.split_at_mut(half);
        rayon::join(|| bisect(matrix, left, run), || bisect(matrix, right, run));
    }
}

/// The same, into `count` runs of equal length.
pub fn bisect_into(matrix: &Matrix, rows: &mut [u32], count: usize) {
    fn split(
        matrix: &Matrix,
        rows: &mut [u32],
        runs: std::ops::Range<usize>,
        start: &(impl Fn(usize) -> usize + Sync),
    ) {
        if runs.len() > 1 {
            sort_across(matrix, rows);
            let middle = runs.start + runs.len() / 2;
            let (left, right) = rows.split_at_mut(start(middle) - start(runs.start));
            rayon::join(
                || split(matrix, left, runs.start..middle, start),
                || split(matrix, right, middle..runs.end, start),
            );
        }
    }
    let len = rows.len();
    split(matrix, rows, 0..count, &|run| run * len / count);
}

/// Sorts `rows` along the line between two far-apart points.
fn sort_across(matrix: &Matrix, rows: &mut [u32]) {
    let distances_from = |from: u32| -> Vec<f64> {
        rows.par_iter().with_min_len(1024).map(|&row| distance2(simd::best(), matrix, from, matrix, row)).collect()
    };
    let farthest = |distances2: &[f64]| {
        rows[(0..rows.len()).max_by(|&a, &b| distances2[a].total_cmp(&distances2[b])).unwrap_or(0)]
    };
    let from_one_end = distances_from(farthest(&distances_from(rows[0])));
    let from_other_end = distances_from(farthest(&from_one_end));
    let mut keyed: Vec<(f64, u32)> =
        (0..rows.len()).map(|at| (from_one_end[at] - from_other_end[at], rows[at])).collect();
    keyed.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    rows.iter_mut().zip(keyed).for_each(|(row, key)| *row = key.1);
}

/// At most `count` of the rows, evenly spaced from the cloud's middle outward.
pub fn radial_sample(Subset { matrix, rows }: Subset, count: usize) -> Vec<u32> {
    let middle = middle(matrix, rows);
    let from_middle = |&row: &u32| (distance2(simd::best(), &middle, 0, matrix, row), row);
    let mut outward: Vec<(f64, u32)> = rows.par_iter().with_min_len(1024).map(from_middle).collect();
    outward.par_sort_by(|a, b| a.0.total_cmp(&b.0));
    evenly_spaced(rows.len(), count).map(|at| outward[at].1).collect()
}

/// The mean of `rows`, without any that lie wildly far out.
fn middle(matrix: &Matrix, rows: &[u32]) -> Matrix {
    let probes: Vec<u32> = evenly_spaced(rows.len(), 15).map(|at| rows[at]).collect();
    let from = |anchor: u32, row: u32| distance2(simd::best(), matrix, anchor, matrix, row);
    let spread =
        |anchor: u32| median(&mut probes.iter().map(|&row| from(anchor, row)).collect::<Vec<_>>()).unwrap_or(0.0);
    let anchor = probes.iter().copied().min_by(|&a, &b| spread(a).total_cmp(&spread(b))).unwrap_or(rows[0]);
    let tame = 1e12 * spread(anchor);
    let (mut sums, mut count, mut values) = (vec![0.0; matrix.columns()], 0.0, matrix.row(anchor));
    for &row in rows.iter().filter(|&&row| from(anchor, row) <= tame) {
        matrix.read_row(row, &mut values);
        sums.iter_mut().zip(&values).for_each(|(sum, value)| *sum += value);
        count += 1.0;
    }
    Matrix::of_point(sums.into_iter().map(|sum| sum / count).collect())
}
