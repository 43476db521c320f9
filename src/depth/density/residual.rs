//! How far a point lies from the flat that its neighbours span.
//!
//! In an embedding an odd item is often no farther from the rest than a usual one, but differs from
//! them in a direction of its own.

use crate::cloud::{Matrix, Scalar, Subset, with_values};
use crate::linalg::panel::dot;
use crate::simd::{self, vectorized};

/// The distance from `row` of `matrix` to the flat through its `neighbors` among `points`, which are
/// nearest first. The `ridge` is the price of large weights: near 0 the flat is boundless, and a
/// large one leaves only the neighbours' mean.
pub fn residual(matrix: &Matrix, row: u32, points: Subset, neighbors: &[(f64, u32)], ridge: f64) -> f64 {
    let (count, width) = (neighbors.len(), matrix.columns());
    let unit = (neighbors.iter().map(|link| link.0).sum::<f64>() / count as f64).sqrt();
    if count == 0 || unit < 1e-150 {
        return 0.0;
    }
    let (from, mut steps) = (matrix.row(row), vec![0.0; count * width]);
    let mut gram = vec![0.0; count * count];
    with_values!(points.matrix.values(), values => vectorized!(simd::best(), {
        for (step, link) in steps.chunks_exact_mut(width).zip(neighbors) {
            write_step(&from, &values[points.matrix.span(points.row_of(link.1))], unit.recip(), step);
        }
    }));
    vectorized!(simd::best(), {
        for (i, one) in steps.chunks_exact(width).enumerate() {
            for (j, other) in steps.chunks_exact(width).enumerate().take(i) {
                gram[i * count + j] = f64::from(dot(one, other));
            }
            gram[i * count + i] = neighbors[i].0 / (unit * unit) + ridge;
        }
    });
    // With weights that sum to 1, the least wᵀ G w is 1 / |L⁻¹ 1|², where G = L Lᵀ.
    let mut solved = vec![0.0; count];
    for i in 0..count {
        for j in 0..=i {
            let rest = gram[i * count + j] - (0..j).map(|at| gram[i * count + at] * gram[j * count + at]).sum::<f64>();
            gram[i * count + j] = if j < i { rest / gram[j * count + j] } else { rest.max(ridge / 2.0).sqrt() };
        }
        solved[i] = (1.0 - (0..i).map(|at| gram[i * count + at] * solved[at]).sum::<f64>()) / gram[i * count + i];
    }
    unit / solved.iter().map(|value| value * value).sum::<f64>().sqrt()
}

#[inline(always)]
fn write_step<T: Scalar>(from: &[f64], to: &[T], scale: f64, step: &mut [f32]) {
    for ((step, from), &to) in step.iter_mut().zip(from).zip(to) {
        *step = ((to.into() - from) * scale) as f32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cloud::Values;

    #[test]
    fn it_is_the_height_above_the_plane_of_three_points() {
        let points = vec![0.0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0, 2.0, 0.0, 3.0, 3.0, 0.5];
        let matrix = Matrix::new(Values::Double(points), 3).unwrap();
        let (points, neighbors) = (Subset { matrix: &matrix, rows: &[0, 1, 2] }, [(10.25, 1), (10.25, 2), (18.25, 0)]);
        assert!((residual(&matrix, 3, points, &neighbors, 1e-7) - 0.5).abs() < 1e-3);
    }
}
