//! Maps points into the space where plain Euclidean distance is the one asked for.

use rayon::prelude::*;

use super::matrix::{Matrix, Values, widen, with_values};
use crate::error::{Result, refuse};
use crate::memory::Lease;
use crate::sampling::{evenly_spaced, median};

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Metric {
    #[default]
    Euclidean,
    Cosine,
}

/// Coordinates are clamped to this, so that a sum of squared differences stays finite. Anything
/// so far out is equally far from every ordinary point in `f64` anyway.
const LARGEST_COORDINATE: f64 = 1e140;

/// Typical sizes outside this range are rescaled, so that squares neither vanish nor overflow.
const ORDINARY_SIZES: std::ops::Range<f64> = 1e-100..1e100;

#[derive(Clone, Debug, PartialEq)]
pub struct Scaling {
    pub metric: Metric,
    /// What each column is divided by; `None` leaves the values in their own type.
    pub divisors: Option<Vec<f64>>,
}

impl Scaling {
    pub fn fit(matrix: &Matrix, metric: Metric, standardize: bool) -> Self {
        let divisors = match metric {
            _ if standardize => Some(deviations(matrix)),
            Metric::Euclidean => extreme_unit(matrix).map(|unit| vec![unit; matrix.columns()]),
            Metric::Cosine => None,
        };
        Self { metric, divisors }
    }

    /// `memory` is the lease on `matrix`, and grows with it.
    pub fn apply(&self, matrix: Matrix, memory: &mut Lease) -> Result<Matrix> {
        if self.metric == Metric::Euclidean && self.divisors.is_none() && !is_out_of_range(&matrix) {
            return Ok(matrix);
        }
        let columns = matrix.columns();
        let mut values = matrix.into_doubles(memory)?;
        let scale_row = |(index, row): (usize, &mut [f64])| (!self.scale_row(row)).then_some(index);
        if let Some(row) = values.par_chunks_mut(columns).enumerate().find_map_first(scale_row) {
            refuse!(InvalidData, "row {row} is all zeros, which has no direction under `metric` cosine");
        }
        Matrix::new(Values::Double(values), columns)
    }

    /// False if the row has no direction where one is needed.
    fn scale_row(&self, row: &mut [f64]) -> bool {
        for (value, divisor) in row.iter_mut().zip(self.divisors.iter().flatten()) {
            *value = (*value / divisor).clamp(f64::MIN, f64::MAX);
        }
        if self.metric == Metric::Euclidean {
            row.iter_mut().for_each(|v| *v = v.clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE));
            return true;
        }
        let largest = row.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
        // Dividing by the largest entry first turns exact multiples of a vector into copies of it.
        row.iter_mut().for_each(|value| *value /= largest);
        let length = row.iter().map(|value| value * value).sum::<f64>().sqrt();
        row.iter_mut().for_each(|value| *value /= length);
        largest > 0.0
    }
}

fn is_out_of_range(matrix: &Matrix) -> bool {
    let Values::Double(values) = matrix.values() else { return false };
    values.par_iter().any(|value| value.abs() > LARGEST_COORDINATE)
}

/// A power of two near the typical distance between rows, if that is of an extreme size.
fn extreme_unit(matrix: &Matrix) -> Option<f64> {
    let Values::Double(_) = matrix.values() else { return None };
    let rows: Vec<u32> = evenly_spaced(matrix.rows(), 64).map(|row| row as u32).collect();
    let half_gap = |pair: &[u32]| {
        let gap = |column| (matrix.get(pair[0], column) / 2.0 - matrix.get(pair[1], column) / 2.0).abs();
        (0..matrix.columns()).map(gap).fold(0.0, f64::max)
    };
    let mut gaps: Vec<f64> = rows.windows(2).map(half_gap).filter(|&gap| gap > 0.0).collect();
    // A wild row makes two wild gaps; with few rows only the smallest gap is sure to be ordinary.
    let typical = if gaps.len() < 8 { gaps.into_iter().reduce(f64::min) } else { median(&mut gaps) }?;
    (!ORDINARY_SIZES.contains(&typical)).then(|| typical.log2().floor().exp2())
}

/// Each column's standard deviation; 1 for a column that is constant, or is but for rounding.
/// Sums are taken in whole numbers, which
/// no order of rows can change.
fn deviations(matrix: &Matrix) -> Vec<f64> {
    let count = matrix.rows() as f64;
    let ranges =
        fold_columns(matrix, [f64::MAX, f64::MIN], |value, _| [value; 2], |a, b| [a[0].min(b[0]), a[1].max(b[1])]);
    // In units of the largest value nothing overflows.
    let unit =
        |[low, high]: &[f64; 2]| low.abs().max(high.abs()).max(f64::MIN_POSITIVE).log2().floor().min(1023.0).exp2();
    let units: Vec<f64> = ranges.iter().map(unit).collect();
    let offset = |value: f64, column: usize| value / units[column] - ranges[column][0] / units[column];
    let widths: Vec<f64> = (0..units.len()).map(|column| offset(ranges[column][1], column)).collect();
    // From 0 to 1 across the column's range.
    let place = |value: f64, column: usize| offset(value, column) / widths[column].max(f64::MIN_POSITIVE);
    let sum = |term: &(dyn Fn(f64, usize) -> f64 + Sync)| -> Vec<f64> {
        // Two parts keep the small terms beside a wild row's.
        const UNIT: f64 = (1u64 << 48) as f64;
        let whole = |value, column| {
            let scaled = term(value, column) * UNIT;
            (i128::from(scaled as i64) << 48) + i128::from(((scaled - scaled as i64 as f64) * UNIT) as i64)
        };
        fold_columns(matrix, 0, whole, |a, b| a + b).into_iter().map(|sum| sum as f64 / UNIT / UNIT).collect()
    };
    let sums = sum(&place);
    let squares = sum(&|value, column| (place(value, column) - sums[column] / count).powi(2));
    let deviations = (0..units.len()).map(|column| (squares[column] / count).sqrt() * widths[column] * units[column]);
    // Stretching a column of rounding errors would give it the say of a real one.
    let rounding = if matrix.values().width() == 4 { 8.0 * f64::from(f32::EPSILON) } else { 64.0 * f64::EPSILON };
    let is_coarse = fold_columns(matrix, true, |value, _| value.to_bits() << 20 == 0, |a, b| a & b);
    let divisor = |(column, deviation): (usize, f64)| {
        // What is left of a sum that should be zero is tiny, and has only a few bits.
        let is_residue = units[column] < 1e-12 && is_coarse[column] && units.iter().any(|&unit| unit > 1e-3);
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

/// Combines each column's terms, in any order.
fn fold_columns<T: Copy + Send + Sync>(
    matrix: &Matrix,
    empty: T,
    term: impl Fn(f64, usize) -> T + Sync,
    combine: impl Fn(T, T) -> T + Sync,
) -> Vec<T> {
    let (columns, start) = (matrix.columns(), || vec![empty; matrix.columns()]);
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
