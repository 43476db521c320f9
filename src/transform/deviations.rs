//! Divisors for the columns: standard deviations for `standardize`, and a common unit for data of extreme magnitude.

use super::encoder::{MAX_RESIDUE, has_few_bits};
use crate::linalg::{Matrix, Values, widen, with_values};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median};

/// Data whose typical distance lies outside this range is rescaled, so that squared distances neither underflow nor
/// overflow.
const SAFE_MAGNITUDES: std::ops::Range<f64> = 1e-100..1e100;

/// Returns a power of two near the typical distance between rows, if that is outside [`SAFE_MAGNITUDES`].
///
/// It is estimated from max |xⱼ − yⱼ| / 2 for consecutive rows x, y of a sample. Halving first prevents overflow.
pub fn extreme_unit(matrix: &Matrix) -> Option<f64> {
    const SAMPLE_SIZE: usize = 64;
    const MIN_DISTANCES_FOR_MEDIAN: usize = 8;
    if matrix.is_sparse() || !matches!(matrix.values(), Values::Double(_)) {
        return None;
    }
    let rows: Vec<u32> = evenly_spaced(matrix.rows(), SAMPLE_SIZE).map(|row| row as u32).collect();
    let half_distance = |pair: &[u32]| {
        let difference = |column| (matrix.get(pair[0], column) / 2.0 - matrix.get(pair[1], column) / 2.0).abs();
        (0..matrix.columns()).map(difference).fold(0.0, f64::max)
    };
    let mut distances: Vec<f64> = rows.windows(2).map(half_distance).filter(|&distance| distance > 0.0).collect();
    // One extreme row makes two extreme distances, so in a small sample only the minimum is reliable.
    let typical = if distances.len() < MIN_DISTANCES_FOR_MEDIAN {
        distances.into_iter().reduce(f64::min)
    } else {
        median(&mut distances)
    }?;
    (!SAFE_MAGNITUDES.contains(&typical)).then(|| typical.log2().floor().exp2())
}

/// Returns each column's population standard deviation, √(Σ (x − mean)² / n). A column that is constant, or varies only
/// by rounding errors, gets a divisor of at least 1 instead.
///
/// The values are first mapped to [0, 1], which prevents overflow, and are then summed in fixed point, so that the
/// result does not depend on row order.
pub fn deviations(matrix: &Matrix) -> Vec<f64> {
    let count = matrix.rows() as f64;
    let ranges = reduce_columns(
        matrix,
        [f64::MAX, f64::MIN],
        |value, _| [value; 2],
        |[low_a, high_a], [low_b, high_b]| [low_a.min(low_b), high_a.max(high_b)],
    );
    // Each column is measured in the largest power of two that does not exceed its maximum magnitude.
    let unit =
        |[low, high]: &[f64; 2]| low.abs().max(high.abs()).max(f64::MIN_POSITIVE).log2().floor().min(1023.0).exp2();
    let units: Vec<f64> = ranges.iter().map(unit).collect();
    let (minima, maxima): (Vec<f64>, Vec<f64>) = ranges.iter().map(|&[low, high]| (low, high)).unzip();
    let offset = |value: f64, column: usize| value / units[column] - minima[column] / units[column];
    let widths: Vec<f64> = (0..units.len()).map(|column| offset(maxima[column], column)).collect();
    // (x − min) / (max − min).
    let within_range = |value: f64, column: usize| offset(value, column) / widths[column].max(f64::MIN_POSITIVE);
    let sum = |term: &(dyn Fn(f64, usize) -> f64 + Sync)| -> Vec<f64> {
        // There are 96 fractional bits, converted in two halves, so that small terms survive beside an outlier's.
        const UNIT: f64 = (1u64 << 48) as f64;
        let fixed_point = |value, column| {
            let scaled = term(value, column) * UNIT;
            (i128::from(scaled as i64) << 48) + i128::from(((scaled - scaled as i64 as f64) * UNIT) as i64)
        };
        reduce_columns(matrix, 0, fixed_point, |a, b| a + b).into_iter().map(|sum| sum as f64 / UNIT / UNIT).collect()
    };
    let sums = sum(&within_range);
    let squares = sum(&|value, column| (within_range(value, column) - sums[column] / count).powi(2));
    let deviations = (0..units.len()).map(|column| (squares[column] / count).sqrt() * widths[column] * units[column]);
    // Scaling up a column of rounding errors would give it the weight of a real feature.
    let rounding = if matrix.values().item_bytes() == 4 { 8.0 * f64::from(f32::EPSILON) } else { 64.0 * f64::EPSILON };
    let all_have_few_bits = reduce_columns(matrix, true, |value, _| has_few_bits(value), |a, b| a & b);
    let divisor = |(column, deviation): (usize, f64)| {
        // Tiny values count as the residue of a cancelled sum only beside a column of ordinary magnitude.
        let is_residue =
            units[column] < MAX_RESIDUE && all_have_few_bits[column] && units.iter().any(|&unit| unit > 1e-3);
        if deviation == 0.0 {
            1.0
        } else if widths[column] <= rounding || is_residue {
            units[column].max(1.0)
        } else {
            deviation.min(f64::MAX)
        }
    };
    deviations.enumerate().map(divisor).collect()
}

/// Maps each value through `term` and reduces each column with `combine`, which must be associative and commutative.
fn reduce_columns<T: Copy + Send + Sync>(
    matrix: &Matrix,
    empty: T,
    term: impl Fn(f64, usize) -> T + Sync,
    combine: impl Fn(T, T) -> T + Sync,
) -> Vec<T> {
    let columns = matrix.columns();
    let start = || vec![empty; matrix.columns()];
    let merge = |a: Vec<T>, b: Vec<T>| a.into_iter().zip(b).map(|(a, b)| combine(a, b)).collect();
    with_values!(matrix.values(), values => {
        let rows = values.par_chunks(columns).with_min_len(256);
        rows.fold(start, |mut totals, row| {
            for (column, (total, &value)) in totals.iter_mut().zip(row).enumerate() {
                *total = combine(*total, term(widen(value), column));
            }
            totals
        })
        .reduce(start, merge)
    })
}
