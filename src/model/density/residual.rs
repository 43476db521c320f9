//! The error of reconstructing a point from its neighbours, as in locally linear embedding (LLE).
//!
//! Among embeddings, an outlier is often no farther from the other points than a typical one is, but differs from them in
//! a direction that its neighbours do not span.

use crate::linalg::cholesky::Cholesky;
use crate::linalg::distance::distance2;
use crate::linalg::panel::dot;
use crate::linalg::{Matrix, Scalar, Subset, with_values};
use crate::util::simd::{self, vectorized};

/// If the root mean square distance to the neighbours is below this, R(x) is 0. Derived: its square is near the smallest
/// normal `f64`.
const MIN_DISTANCE: f64 = 1e-150;

/// The residual R(x): the distance from x to the affine hull of its ten nearest other nodes y, with a ridge penalty on
/// their coefficients a.
///
/// ```text
/// R(x)² = the minimum over a with Σ a_y = 1 of  ‖x − Σ a_y y‖² + ridge · (the mean of ‖x − y‖²) · Σ a_y²
/// ```
///
/// With a `ridge` near 0 the whole hull counts, and with a large one only the mean of the neighbours does. x is `row` of
/// `matrix`, and `neighbors` has `(squared distance, index in points)` for each y.
pub fn residual(matrix: &Matrix, row: u32, points: Subset, neighbors: &[(f64, u32)], ridge: f64) -> f64 {
    let count = neighbors.len();
    let rms_distance = (neighbors.iter().map(|&(distance2, _)| distance2).sum::<f64>() / count as f64).sqrt();
    if count == 0 || rms_distance < MIN_DISTANCE {
        return 0.0;
    }
    // The lower triangle of G, the Gram matrix of the offsets y − x in units of `rms_distance`, plus `ridge` times the identity.
    let mut gram = if points.matrix.is_sparse() {
        products_from_distances(points, neighbors, rms_distance)
    } else {
        products_of_offsets(&matrix.row(row), points, neighbors, rms_distance)
    };
    for (i, &(distance2, _)) in neighbors.iter().enumerate() {
        gram[i * count + i] = distance2 / (rms_distance * rms_distance) + ridge;
    }
    // The minimum of wᵀ G w subject to Σ w = 1 is 1 / ‖C⁻¹ 1‖², where G = C Cᵀ. Only rounding can put a pivot below `ridge`.
    let solved = Cholesky::new(gram, ridge / 2.0).forward(vec![1.0; count]);
    rms_distance / solved.iter().map(|value| value * value).sum::<f64>().sqrt()
}

/// A square matrix with (y_i − x)·(y_j − x) / `unit`² below its diagonal. The unit makes the offsets fit `f32`.
fn products_of_offsets(origin: &[f64], points: Subset, neighbors: &[(f64, u32)], unit: f64) -> Vec<f64> {
    let count = neighbors.len();
    let dimensions = origin.len();
    let mut offsets = vec![0.0; count * dimensions];
    with_values!(points.matrix.values(), values => vectorized!(simd::best(), {
        for (offset, &(_, neighbor)) in offsets.chunks_exact_mut(dimensions).zip(neighbors) {
            let neighbor_row = points.row_of(neighbor);
            let neighbor_values = &values[points.matrix.span(neighbor_row)];
            write_offset(origin, neighbor_values, points.matrix.factor(neighbor_row), unit.recip(), offset);
        }
    }));
    let mut products = vec![0.0; count * count];
    vectorized!(simd::best(), {
        for (i, offset) in offsets.chunks_exact(dimensions).enumerate() {
            for (j, other) in offsets.chunks_exact(dimensions).enumerate().take(i) {
                products[i * count + j] = f64::from(dot(offset, other));
            }
        }
    });
    products
}

/// The same for sparse points, from 2 (y_i − x)·(y_j − x) = ‖y_i − x‖² + ‖y_j − x‖² − ‖y_i − y_j‖².
fn products_from_distances(points: Subset, neighbors: &[(f64, u32)], unit: f64) -> Vec<f64> {
    let count = neighbors.len();
    let mut products = vec![0.0; count * count];
    for (i, &(to_one, one)) in neighbors.iter().enumerate() {
        for (j, &(to_other, other)) in neighbors.iter().enumerate().take(i) {
            let between =
                distance2(simd::best(), points.matrix, points.row_of(one), points.matrix, points.row_of(other));
            products[i * count + j] = (to_one + to_other - between) / (2.0 * unit * unit);
        }
    }
    products
}

/// Writes (`row_factor` · `target` − `origin`) · `scale` to `offset`.
#[inline(always)]
fn write_offset<T: Scalar>(origin: &[f64], target: &[T], row_factor: f64, scale: f64, offset: &mut [f32]) {
    for ((offset, origin), &target) in offset.iter_mut().zip(origin).zip(target) {
        *offset = ((target.into() * row_factor - origin) * scale) as f32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Values;
    use crate::prelude::*;

    #[test]
    fn the_residual_is_the_height_above_the_plane_of_three_neighbors() {
        let points = vec![0.0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0, 2.0, 0.0, 3.0, 3.0, 0.5];
        let matrix = Matrix::new(Values::Double(Buffer::unleased(points).into()), 3).unwrap();
        let points = Subset { matrix: &matrix, rows: &[0, 1, 2] };
        let neighbors = [(10.25, 1), (10.25, 2), (18.25, 0)];
        assert!((residual(&matrix, 3, points, &neighbors, 1e-7) - 0.5).abs() < 1e-3);
    }
}
