//! Orders points so that near ones end up near each other.

use super::distance::distance2;
use crate::cloud::Matrix;
use crate::simd;

/// Halves `rows` again and again across the line between two far-apart points, down to runs of
/// `run` rows. Only distances are used, so turning or moving the cloud changes nothing.
pub fn bisect(matrix: &Matrix, rows: &mut [u32], run: usize) {
    let half = rows.len().div_ceil(run) / 2 * run;
    if half == 0 {
        return;
    }
    let distances_from = |from: u32| -> Vec<f64> {
        rows.iter().map(|&row| distance2(simd::best(), matrix, from, matrix, row)).collect()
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
    let (left, right) = rows.split_at_mut(half);
    rayon::join(|| bisect(matrix, left, run), || bisect(matrix, right, run));
}
