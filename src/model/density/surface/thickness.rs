//! The thickness t(x): how far a point and its neighbours are from lying in one plane.
//!
//! The *tangents* are the min(2, D − 1) leading principal axes of N(x). With Π the projection that removes them:
//!
//! ```text
//! t(x)² = the mean of ‖Π (y − x)‖² over N(x)
//! ```
//!
//! That is the squared distance from x to the least-squares plane of N(x), plus the variance of N(x) about that plane.

use crate::linalg::{Matrix, Subset};

/// The number of steps of power iteration for each tangent. Hand-set: a tangent that has not converged by then has a rival
/// of nearly the same variance.
const POWER_ITERATIONS: usize = 24;
/// A direction is no tangent if its largest squared extent is below this multiple of d_k(x)². Derived: it is far above the
/// rounding error that remains of neighbours on one line.
const MIN_EXTENT2: f64 = 1e-12;

/// Returns t(x) for the point in `row` of `matrix`. `neighbors` has `(squared distance, node)` pairs, nearest first.
pub fn thickness(matrix: &Matrix, row: u32, class_points: Subset, neighbors: &[(f64, u32)]) -> f64 {
    let unit = neighbors.last().map_or(0.0, |(distance2, _)| distance2.sqrt());
    if !unit.is_normal() {
        return unit;
    }
    let point = matrix.row(row);
    // A known length lets the compiler unroll the loops over the coordinates.
    match <&[f64; 3]>::try_from(&point[..]) {
        Ok(point) => unit * relative_thickness(point, unit, class_points, neighbors),
        Err(_) => unit * relative_thickness(&point, unit, class_points, neighbors),
    }
}

/// Returns t(x) / d_k(x), where d_k(x) = `unit`.
#[inline(always)]
fn relative_thickness(point: &[f64], unit: f64, class_points: Subset, neighbors: &[(f64, u32)]) -> f64 {
    let count = neighbors.len() as f64;
    // (y − x) / d_k(x) for each neighbour, and then split into the mean and the deviations from it.
    let mut deviations = vec![0.0; neighbors.len() * point.len()];
    let mut mean = vec![0.0; point.len()];
    for (deviation, &(_, node)) in deviations.chunks_exact_mut(point.len()).zip(neighbors) {
        class_points.matrix.read_row(class_points.row_of(node), deviation);
        for (value, origin) in deviation.iter_mut().zip(point) {
            *value = (*value - origin) / unit;
        }
        add_scaled(&mut mean, 1.0 / count, deviation);
    }
    for deviation in deviations.chunks_exact_mut(point.len()) {
        add_scaled(deviation, -1.0, &mean);
    }
    for _ in 0..(point.len() - 1).min(2) {
        let Some(tangent) = leading_axis(&deviations, point.len()) else { break };
        for vector in deviations.chunks_exact_mut(point.len()).chain([&mut mean[..]]) {
            add_scaled(vector, -dot(vector, &tangent), &tangent);
        }
    }
    (dot(&mean, &mean) + dot(&deviations, &deviations) / count).sqrt()
}

/// The leading principal axis of the centred `vectors`, by power iteration from the longest of them.
#[inline(always)]
fn leading_axis(vectors: &[f64], dimensions: usize) -> Option<Vec<f64>> {
    let longest = vectors.chunks_exact(dimensions).max_by(|a, b| dot(a, a).total_cmp(&dot(b, b)))?;
    if dot(longest, longest) < MIN_EXTENT2 {
        return None;
    }
    let mut axis = longest.to_vec();
    if let Ok(axis) = <&mut [f64; 3]>::try_from(&mut axis[..]) {
        iterate_on_covariance(vectors.as_chunks().0, axis);
    } else {
        let mut image = vec![0.0; dimensions];
        for _ in 0..POWER_ITERATIONS {
            image.fill(0.0);
            for vector in vectors.chunks_exact(dimensions) {
                add_scaled(&mut image, dot(vector, &axis), vector);
            }
            axis.fill(0.0);
            add_scaled(&mut axis, dot(&image, &image).sqrt().recip(), &image);
        }
    }
    Some(axis)
}

/// The same iteration in three dimensions, where the covariance is smaller than the `vectors`. Divided by its trace, it has a
/// largest eigenvalue between 1/3 and 1, so the `axis` needs to be normalised only once.
fn iterate_on_covariance(vectors: &[[f64; 3]], axis: &mut [f64; 3]) {
    let inverse_trace = dot(vectors.as_flattened(), vectors.as_flattened()).recip();
    let mut covariance = [[0.0; 3]; 3];
    for vector in vectors {
        for (row, value) in covariance.iter_mut().zip(vector) {
            add_scaled(row, value * inverse_trace, vector);
        }
    }
    for _ in 0..POWER_ITERATIONS {
        *axis = covariance.map(|row| dot(&row, axis));
    }
    let length = dot(axis, axis).sqrt();
    *axis = axis.map(|value| value / length);
}

#[inline(always)]
fn dot(one: &[f64], other: &[f64]) -> f64 {
    one.iter().zip(other).map(|(a, b)| a * b).sum()
}

#[inline(always)]
fn add_scaled(sum: &mut [f64], factor: f64, vector: &[f64]) {
    for (total, value) in sum.iter_mut().zip(vector) {
        *total += factor * value;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Values;
    use crate::prelude::*;

    #[test]
    fn thickness_is_the_height_above_the_plane_of_the_neighbours() {
        // A rectangle in the plane z = 0, and a point 12 above one of its corners.
        let points = vec![0.0, 0.0, 0.0, 3.0, 0.0, 0.0, 0.0, 4.0, 0.0, 3.0, 4.0, 0.0, 0.0, 0.0, 12.0];
        let matrix = &Matrix::new(Values::Double(Buffer::unleased(points).into()), 3).unwrap();
        let corners = Subset { matrix, rows: &[0, 1, 2, 3] };
        assert!((thickness(matrix, 4, corners, &[(144.0, 0), (153.0, 1), (160.0, 2), (169.0, 3)]) - 12.0).abs() < 1e-9);
        assert!(thickness(matrix, 0, corners, &[(9.0, 1), (16.0, 2), (25.0, 3)]) < 1e-9);
    }
}
