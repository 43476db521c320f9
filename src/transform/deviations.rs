//! How much each column varies, computed so that neither row order nor extreme values can change it.

use crate::linalg::{Matrix, Subset, Values, widen, with_values};
use crate::prelude::*;
use crate::table::ColumnRoles;
use crate::util::sampling::{evenly_spaced, median, quantile};

/// Typical sizes outside this range are rescaled, so that squares neither vanish nor overflow.
const ORDINARY_SIZES: std::ops::Range<f64> = 1e-100..1e100;

/// A power of two near the typical distance between rows, if that is of an extreme size.
pub fn extreme_unit(matrix: &Matrix) -> Option<f64> {
    let Values::Double(_) = matrix.values() else { return None };
    let rows: Vec<u32> = evenly_spaced(matrix.rows(), 64).map(|row| row as u32).collect();
    let half_gap = |pair: &[u32]| {
        let gap = |column| (matrix.get(pair[0], column) / 2.0 - matrix.get(pair[1], column) / 2.0).abs();
        (0..matrix.columns()).map(gap).fold(0.0, f64::max)
    };
    let mut gaps: Vec<f64> = rows.windows(2).map(half_gap).filter(|&gap| gap > 0.0).collect();
    // An extreme row makes two extreme gaps; with few rows only the smallest gap is sure to be ordinary.
    let typical = if gaps.len() < 8 { gaps.into_iter().reduce(f64::min) } else { median(&mut gaps) }?;
    (!ORDINARY_SIZES.contains(&typical)).then(|| typical.log2().floor().exp2())
}

/// Each column's standard deviation; at least 1 for a column that is constant, or varies only by rounding. Sums are
/// taken in fixed point, where the order of the terms does not matter.
pub fn deviations(matrix: &Matrix) -> Vec<f64> {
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
    let within_range = |value: f64, column: usize| offset(value, column) / widths[column].max(f64::MIN_POSITIVE);
    let sum = |term: &(dyn Fn(f64, usize) -> f64 + Sync)| -> Vec<f64> {
        // 96 fractional bits, in two halves, keep the small terms beside an extreme row's.
        const UNIT: f64 = (1u64 << 48) as f64;
        let fixed_point = |value, column| {
            let scaled = term(value, column) * UNIT;
            (i128::from(scaled as i64) << 48) + i128::from(((scaled - scaled as i64 as f64) * UNIT) as i64)
        };
        fold_columns(matrix, 0, fixed_point, |a, b| a + b).into_iter().map(|sum| sum as f64 / UNIT / UNIT).collect()
    };
    let sums = sum(&within_range);
    let squares = sum(&|value, column| (within_range(value, column) - sums[column] / count).powi(2));
    let deviations = (0..units.len()).map(|column| (squares[column] / count).sqrt() * widths[column] * units[column]);
    // Stretching a column of rounding errors would give it the weight of a real one.
    let rounding = if matrix.values().item_bytes() == 4 { 8.0 * f64::from(f32::EPSILON) } else { 64.0 * f64::EPSILON };
    let has_few_bits = fold_columns(matrix, true, |value, _| value.to_bits() << 20 == 0, |a, b| a & b);
    let divisor = |(column, deviation): (usize, f64)| {
        // What is left of a sum that should be zero is tiny, and has only a few bits.
        let is_residue = units[column] < 1e-12 && has_few_bits[column] && units.iter().any(|&unit| unit > 1e-3);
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

/// Fewer columns than this are taken for a table's, however alike they are.
const MIN_VECTOR_WIDTH: usize = 32;

/// Whether the columns look like the parts of one vector, such as an embedding or an image: many, named alike or not
/// at all, and with spreads of one order.
pub fn have_one_unit(matrix: &Matrix, columns: &ColumnRoles) -> bool {
    let stem = |feature: &(String, usize)| feature.0.replace(|character: char| character.is_ascii_digit(), "");
    let are_named_alike = columns.features.windows(2).all(|pair| stem(&pair[0]) == stem(&pair[1]));
    let width = matrix.columns();
    if width < MIN_VECTOR_WIDTH || !are_named_alike || !columns.kinds.iter().all(|kind| kind.is_plain()) {
        return false;
    }
    let rows: Vec<u32> = evenly_spaced(matrix.rows(), 256).map(|row| row as u32).collect();
    // From the 5th to the 95th percentile, so that a wild cell does not decide it.
    let spread = |column: usize| {
        let mut values: Vec<f64> =
            rows.iter().map(|&row| matrix.get(row, column)).filter(|value| value.is_finite()).collect();
        Some(quantile(&mut values, 0.95)? - quantile(&mut values, 0.05)?).filter(|&spread| spread > 0.0)
    };
    let mut spreads: Vec<f64> = (0..width).into_par_iter().filter_map(spread).collect();
    let widest = spreads.iter().copied().fold(0.0, f64::max);
    // The wider a vector is, the less one column can swamp it.
    median(&mut spreads).is_none_or(|usual| widest <= usual * width as f64 / 8.0)
}

const DOMINANT_SHARE: f64 = 0.95;
/// Several columns dominate only if each has this many times the variance of any of the rest.
const GAP: f64 = 20.0;
const MAX_COLUMNS: usize = 5;

/// The few dimensions that carry nearly all of the variance, if there are such, and their share of it.
pub fn dominant_dimensions(Subset { matrix, rows }: Subset) -> Option<(Vec<usize>, f64)> {
    if rows.len() < 10 {
        return None;
    }
    let sample: Vec<u32> = evenly_spaced(rows.len(), 256).map(|at| rows[at]).collect();
    // The sample's ends are left out, so that one extreme row cannot set a column's variance.
    let trim = sample.len() / 100 + 1;
    let variance = |column| {
        let mut values: Vec<f64> = sample.iter().map(|&row| matrix.get(row, column)).collect();
        let values = values.select_nth_unstable_by(trim - 1, f64::total_cmp).2;
        let values = &*values.select_nth_unstable_by(values.len() - trim, f64::total_cmp).0;
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        values.iter().map(|value| (value - mean).powi(2)).sum::<f64>()
    };
    let mut variances: Vec<(f64, usize)> =
        (0..matrix.columns()).map(variance).zip(0..).filter(|column| column.0 > 0.0).collect();
    variances.sort_by(|a, b| b.0.total_cmp(&a.0));
    let sum = |count: usize| variances[..count].iter().map(|column| column.0).sum::<f64>();
    let share = |count: usize| sum(count) / sum(variances.len());
    // At most half of the dimensions may dominate. In a 3-D scan x and y normally dwarf z, which needs no warning.
    let dominate = |&count: &usize| {
        share(count) > DOMINANT_SHARE && (count == 1 || variances[count - 1].0 > GAP * variances[count].0)
    };
    let count = (1..=MAX_COLUMNS.min(variances.len() / 2)).find(dominate)?;
    Some((variances[..count].iter().map(|&(_, dimension)| dimension).collect(), share(count)))
}
