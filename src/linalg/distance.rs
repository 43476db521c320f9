//! Exact squared distances between two rows: in integers for bytes, and in `f64` otherwise. No loop here fuses or
//! reorders operations, so every instruction set gives the same bits.

use super::leaf::{LEAF, total};
use super::matrix::Matrix;
use super::sparse::merge_entries;
use super::values::{Scalar, Values, widen, with_values};
use crate::util::simd::{Arch, vectorized};

/// The squared Euclidean distance between row `a` of `left` and row `b` of `right`.
pub fn distance2(arch: Arch, left: &Matrix, a: u32, right: &Matrix, b: u32) -> f64 {
    if left.is_sparse() || right.is_sparse() {
        return sparse_distance2(left, a, right, b);
    }
    let factors = [left.factor(a), right.factor(b)];
    let a = left.span(a);
    let b = right.span(b);
    match (left.values(), right.values()) {
        (Values::Bytes(x), Values::Bytes(y)) => vectorized!(arch, byte_distance2(&x[a], &y[b])),
        // Constant factors of 1 save two multiplications in the common case.
        (Values::Single(x), Values::Single(y)) if factors == [1.0; 2] => {
            vectorized!(arch, sum_in_lanes(&x[a], &y[b], [1.0; 2]))
        }
        (Values::Double(x), Values::Double(y)) => vectorized!(arch, sum_in_lanes(&x[a], &y[b], [1.0; 2])),
        (x, y) => with_values!(x, x => with_values!(y, y => vectorized!(arch, sum_in_lanes(&x[a], &y[b], factors)))),
    }
}

/// The squared distance, summed in column order. This is the reference value that decides near ties.
pub fn distance2_in_order(left: &Matrix, a: u32, right: &Matrix, b: u32) -> f64 {
    if left.is_sparse() || right.is_sparse() {
        return sparse_distance2(left, a, right, b);
    }
    let factors = [left.factor(a), right.factor(b)];
    with_values!(left.values(), x => {
        with_values!(right.values(), y => sum_in_order(0.0, &x[left.span(a)], &y[right.span(b)], factors))
    })
}

/// An upper bound on the relative difference between [`distance2`] and [`distance2_in_order`].
pub fn relative_tolerance(left: &Matrix, right: &Matrix) -> f64 {
    match (left.values(), right.values()) {
        (Values::Bytes(_), Values::Bytes(_)) => 0.0,
        _ if left.columns() < LEAF || left.is_sparse() || right.is_sparse() => 0.0,
        _ => 4.0 * left.columns() as f64 * f64::EPSILON,
    }
}

/// Prefetches up to the first sixteen cache lines of a row.
#[inline(always)]
pub fn prefetch_row(matrix: &Matrix, row: u32) {
    let bytes: &[u8] = with_values!(matrix.values(), values => bytemuck::cast_slice(&values[matrix.span(row)]));
    bytes.iter().step_by(64).take(16).for_each(|byte| crate::util::simd::prefetch(byte));
}

/// The squared distance between two rows of which at least one is sparse, summed in column order.
#[inline(never)]
fn sparse_distance2(left: &Matrix, a: u32, right: &Matrix, b: u32) -> f64 {
    let (Some(left_layout), Some(right_layout)) = (left.sparse_layout(), right.sparse_layout()) else {
        return merge_entries(left.entries(a), right.entries(b)).map(|(x, y)| (x - y) * (x - y)).sum();
    };
    let by_look_up = distance2_to_long_row(left, a, right, b).or_else(|| distance2_to_long_row(right, b, left, a));
    by_look_up.unwrap_or_else(|| {
        let [x_columns, y_columns] = [left_layout.columns_of(a), right_layout.columns_of(b)];
        with_values!(left.values(), x => with_values!(right.values(), y => {
            sum_merged(x_columns, &x[left.span(a)], y_columns, &y[right.span(b)])
        }))
    })
}

/// ‖y‖² + Σ ((xⱼ − yⱼ)² − yⱼ²) over the non-zeros of x, if y has far more of them, as a mean does. Returns `None` if it has
/// not, or if the sum cancels most of its digits.
fn distance2_to_long_row(short: &Matrix, x: u32, long: &Matrix, y: u32) -> Option<f64> {
    const MIN_LENGTH_RATIO: usize = 8;
    const MIN_EXTRA_LENGTH: usize = 512;
    const MIN_REMAINING_FRACTION: f64 = 1e-4;
    if long.span(y).len() < MIN_LENGTH_RATIO * short.span(x).len() + MIN_EXTRA_LENGTH {
        return None;
    }
    let norm2 = long.sparse_layout()?.norms2[y as usize];
    let correction = |(column, value): (u32, f64)| value * (value - 2.0 * long.get(y, column as usize));
    let distance2 = norm2 + short.entries(x).map(correction).sum::<f64>();
    (distance2 > MIN_REMAINING_FRACTION * norm2).then_some(distance2)
}

/// Merges two sparse rows. Which of them comes next cannot be predicted, so the loop has no branch for that.
fn sum_merged<A: Scalar, B: Scalar>(x_columns: &[u32], x: &[A], y_columns: &[u32], y: &[B]) -> f64 {
    let mut sum = 0.0;
    let (mut i, mut j) = (0, 0);
    while i < x.len() && j < y.len() {
        let takes_x = u8::from(x_columns[i] <= y_columns[j]);
        let takes_y = u8::from(y_columns[j] <= x_columns[i]);
        let difference = widen(takes_x) * widen(x[i]) - widen(takes_y) * widen(y[j]);
        sum += difference * difference;
        i += usize::from(takes_x);
        j += usize::from(takes_y);
    }
    let rest = x[i..].iter().map(|&value| widen(value)).chain(y[j..].iter().map(|&value| widen(value)));
    rest.fold(sum, |sum, value| sum + value * value)
}

#[inline(always)]
fn byte_distance2(a: &[u8], b: &[u8]) -> f64 {
    // A chunk's sum is at most 255² · 2¹⁵, which fits an `i32`.
    let mut total = 0.0;
    for (a, b) in a.chunks(1 << 15).zip(b.chunks(1 << 15)) {
        let mut sum = 0i32;
        for (&a, &b) in a.iter().zip(b) {
            let difference = i32::from(i16::from(a).wrapping_sub(i16::from(b)));
            sum = sum.wrapping_add(difference.wrapping_mul(difference));
        }
        total += f64::from(sum);
    }
    total
}

/// Sums the squared differences in [`LEAF`] independent lanes, and then adds the remaining columns in order.
#[inline(always)]
fn sum_in_lanes<A: Scalar, B: Scalar>(a: &[A], b: &[B], factors: [f64; 2]) -> f64 {
    let (a, a_rest) = a.as_chunks::<LEAF>();
    let (b, b_rest) = b.as_chunks::<LEAF>();
    if a.is_empty() {
        return sum_in_order(0.0, a_rest, b_rest, factors);
    }
    let mut sums = [0.0; LEAF];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LEAF {
            let difference = a[lane].into() * factors[0] - b[lane].into() * factors[1];
            sums[lane] += difference * difference;
        }
    }
    sum_in_order(total(sums), a_rest, b_rest, factors)
}

/// Adds the squared differences to `sum`, one column at a time.
#[inline(always)]
fn sum_in_order<A: Scalar, B: Scalar>(mut sum: f64, a: &[A], b: &[B], factors: [f64; 2]) -> f64 {
    for (&a, &b) in a.iter().zip(b) {
        let difference = a.into() * factors[0] - b.into() * factors[1];
        sum += difference * difference;
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::buffer::Buffer;

    #[test]
    fn every_instruction_set_agrees_with_the_scalar_sum() {
        let mut random = fastrand::Rng::with_seed(1);
        for columns in [1, 3, 31, 32, 33, 100, 784, 40_000] {
            let bytes: Vec<u8> = (0..2 * columns).map(|_| random.u8(..)).collect();
            let extremes = [vec![0; columns], vec![255; columns]].concat();
            let singles: Vec<f32> = (0..2 * columns).map(|_| random.f32()).collect();
            let doubles: Vec<f64> = (0..2 * columns).map(|_| random.f64()).collect();
            let matrices = [
                Values::Bytes(Buffer::unleased(bytes).into()),
                Values::Bytes(Buffer::unleased(extremes).into()),
                Values::Single(Buffer::unleased(singles).into()),
                Values::Double(Buffer::unleased(doubles).into()),
            ]
            .map(|values| Matrix::new(values, columns).unwrap());
            for (left, right) in matrices.iter().flat_map(|left| matrices.iter().map(move |right| (left, right))) {
                let expected: f64 = left.row(0).iter().zip(right.row(1)).map(|(a, b)| (a - b) * (a - b)).sum();
                let scalar = distance2(Arch::Scalar, left, 0, right, 1);
                assert_eq!(distance2_in_order(left, 0, right, 1), expected);
                assert!((scalar - expected).abs() <= relative_tolerance(left, right) * expected);
                for arch in crate::util::simd::available() {
                    assert_eq!(distance2(arch, left, 0, right, 1), scalar, "{arch:?}");
                }
            }
        }
    }
}
