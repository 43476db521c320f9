//! The per-row terms that the drift test sums over subsets of the pool.
//!
//! A raw value x becomes the term
//!
//! ```text
//! weight · (x − mean) / √(s (1 − s/n) · variance + max (x − mean)²)
//! ```
//!
//! for subsets of s out of n rows. So the sum over a random subset has a standard deviation of about `weight`. The
//! maximum in the denominator keeps a single row with a rare level from giving a large sum.

use crate::index::{Neighbors, exact_knn};
use crate::linalg::distance::distance2;
use crate::linalg::pca::Projection;
use crate::linalg::{Matrix, Subset, Values, write_rows};
use crate::prelude::*;
use crate::table::FeatureKind;
use crate::util::sampling::{draw, normal_quantile, quantile_of};
use crate::util::simd;

/// Only this many of a category's most frequent levels are tested.
const MAX_LEVELS: usize = 32;
/// The weight of a number's spread term. A column's spread changes less often than its location, so it needs stronger
/// evidence.
const SPREAD_WEIGHT: f32 = 0.85;
/// The index of that term in its group.
const SPREAD_TERM: usize = 2;
/// A term whose denominator is at most this is constant up to rounding, and is set to 0.
const MIN_DEVIATION: f64 = 1e-9;

/// The number of rows that kernel similarities are measured to.
const KERNEL_CENTRES: usize = 128;
const CENTRE_SEED: u64 = 1;
/// The number of principal axes of those similarities that become terms.
const KERNEL_AXES: usize = 32;
/// The number of rows that the principal axes are fitted on.
const PCA_SAMPLE_SIZE: usize = 2048;
const PCA_SEED: u64 = 2;
/// An axis has the weight `variance^AXIS_WEIGHT_EXPONENT`. The maximum mean discrepancy (MMD) would use 0.5. A smaller
/// exponent favours the minor axes, which are often the only ones to show that a kind of row has appeared or vanished.
const AXIS_WEIGHT_EXPONENT: f64 = 0.18;

/// Isolation is measured against a random sample of this many rows.
const LANDMARK_COUNT: usize = 1024;
const LANDMARK_SEED: u64 = 3;
/// The number of nearest landmarks whose distances are summed.
const ISOLATION_K: usize = 3;

/// The number of nearest landmarks whose labels a row's label is compared with.
const LABEL_K: usize = 5;
/// Only this many of the most frequent labels are multiplied with coordinates.
const MAX_LABELS: usize = 4;
/// With more dimensions than this, labels are multiplied with [`LABEL_AXIS_GROUPS`] groups of kernel axes instead.
const MAX_LABEL_COORDINATES: usize = 32;
const LABEL_AXIS_GROUPS: usize = 2;
/// The weight of those products. They are many, and would otherwise hide a change in a single column.
const LABEL_PRODUCT_WEIGHT: f32 = 0.85;

/// Terms come in groups of four, because SIMD adds four as fast as one.
pub const TERMS_PER_GROUP: usize = 4;

/// One group of terms for each row.
pub type DriftTerms = Buffer<[f32; TERMS_PER_GROUP]>;

/// Returns the terms of one column. For a number they are its normal score, its rank, its squared normal score and an
/// indicator of a missing value. For a category they are an indicator of each level.
///
/// A missing value among the `cells` is +∞.
pub fn column_terms(
    cells: &[f64],
    kind: FeatureKind,
    subset_size: usize,
    control: &Control,
) -> Result<Vec<DriftTerms>> {
    if kind == FeatureKind::Category {
        let levels = levels_by_count(cells, control)?;
        let term_group = |levels: &[(usize, f64)]| {
            let is_level = |cell: &f64| {
                std::array::from_fn(|index| levels.get(index).is_some_and(|(_, level)| level == cell).into())
            };
            Ok(standardized(cells.iter().map(is_level).collect_in(control)?, subset_size, |_, _| 1.0))
        };
        return levels[..levels.len().min(MAX_LEVELS)].chunks(TERMS_PER_GROUP).map(term_group).collect();
    }
    let terms_of = |fraction: &Option<f64>| {
        let score = fraction.map_or(0.0, normal_quantile) as f32;
        [score, fraction.unwrap_or(0.5) as f32, fraction.map_or(1.0, |_| score * score), fraction.is_none().into()]
    };
    let terms = rank_fractions(cells, control)?.iter().map(terms_of).collect_in(control)?;
    Ok(vec![standardized(terms, subset_size, |index, _| if index == SPREAD_TERM { SPREAD_WEIGHT } else { 1.0 })])
}

/// The distinct `cells` with their counts, most frequent first.
fn levels_by_count(cells: &[f64], control: &Control) -> Result<Buffer<(usize, f64)>> {
    let mut sorted = Buffer::copied(cells, control)?;
    sorted.sort_unstable_by(f64::total_cmp);
    let mut levels = sorted.chunk_by(PartialEq::eq).map(|same| (same.len(), same[0])).collect_in(control)?;
    levels.sort_by_key(|&(count, _)| std::cmp::Reverse(count));
    Ok(levels)
}

/// Returns the terms that show whether the `labels` go with other rows than before.
///
/// - The fraction of a row's nearest landmarks that have its label. A small batch that contradicts the stored rows lowers it.
/// - (The indicator of a frequent label − its mean) · a coordinate, whose sum is their covariance. The coordinates are those of
///   the `points` or, if those are many, their first `kernel_axes`.
pub fn label_terms(
    labels: &[f64],
    points: &Matrix,
    kernel_axes: &[DriftTerms],
    subset_size: usize,
    control: &Control,
) -> Result<Vec<DriftTerms>> {
    let (lists, landmarks) = nearest_landmarks(points, LABEL_K, control)?;
    let agreement = |(row, &label): (usize, &f64)| {
        let others = lists.pairs(row).filter(|&(_, landmark)| labels[landmarks[landmark as usize] as usize] == label);
        [others.count() as f32, 0.0, 0.0, 0.0]
    };
    let mut groups =
        vec![standardized(labels.iter().enumerate().map(agreement).collect_in(control)?, subset_size, |_, _| 1.0)];

    let has_few_dimensions = points.columns() <= MAX_LABEL_COORDINATES;
    let group_count = if has_few_dimensions {
        points.columns().div_ceil(TERMS_PER_GROUP)
    } else {
        kernel_axes.len().min(LABEL_AXIS_GROUPS)
    };
    let coordinate = |row: usize, group: usize, index: usize| match group * TERMS_PER_GROUP + index {
        _ if !has_few_dimensions => kernel_axes[group][row][index],
        column if column < points.columns() => points.get(row as u32, column) as f32,
        _ => 0.0,
    };
    let levels = levels_by_count(labels, control)?;
    // The indicators sum to 1, so the last one adds nothing.
    for &(count, level) in levels.iter().take(MAX_LABELS.min(levels.len() - 1)) {
        let share = count as f32 / labels.len() as f32;
        for group in 0..group_count {
            let products = |(row, &label): (usize, &f64)| {
                std::array::from_fn(|index| (f32::from(label == level) - share) * coordinate(row, group, index))
            };
            groups.push(standardized(
                labels.iter().enumerate().map(products).collect_in(control)?,
                subset_size,
                |_, _| LABEL_PRODUCT_WEIGHT,
            ));
        }
    }
    Ok(groups)
}

/// Returns each row's `k` nearest landmarks, and the landmarks' rows.
fn nearest_landmarks(matrix: &Matrix, k: usize, control: &Control) -> Result<(Neighbors, Vec<u32>)> {
    let all = (0..matrix.rows() as u32).collect_in(control)?;
    let landmarks = draw(all.len(), LANDMARK_COUNT.min(all.len()), LANDMARK_SEED);
    let k = k.min(landmarks.len() - 1);
    let lists = exact_knn(Subset { matrix, rows: &all }, Subset { matrix, rows: &landmarks }, k, &control.quiet())?;
    Ok((lists, landmarks))
}

/// Returns the principal components of the rows' similarities `exp(−|x − centre|² / width)` to some centres. `width` is
/// the median squared distance between the centres.
pub fn kernel_terms(points: &Matrix, subset_size: usize, control: &Control) -> Result<Vec<DriftTerms>> {
    let centres = draw(points.rows(), KERNEL_CENTRES.min(points.rows()), CENTRE_SEED);
    let arch = simd::best();
    let to_centres = |row: u32| centres.iter().map(move |&centre| distance2(arch, points, row, points, centre));
    let between = centres.iter().flat_map(|&centre| to_centres(centre)).filter(|&distance2| distance2 > 0.0);
    let Some(width) = quantile_of(between, 0.5, control)? else { return Ok(Vec::new()) };
    let write = |row: u32, out: &mut [f64]| {
        for (out, distance2) in out.iter_mut().zip(to_centres(row)) {
            *out = (-distance2 / width).exp();
        }
    };
    let similarities = write_rows(points.rows(), centres.len(), |value| value as f32, write, control)?;
    let matrix = &Matrix::new(Values::Single(similarities.into()), centres.len())?;
    let all = (0..points.rows() as u32).collect_in(control)?;
    let sample = draw(points.rows(), points.rows().min(PCA_SAMPLE_SIZE), PCA_SEED);
    let projection = Projection::fit(Subset { matrix, rows: &sample }, KERNEL_AXES.min(centres.len()), control)?;
    let coordinates = projection.apply(Subset { matrix, rows: &all }, control)?;
    let axes = coordinates.len() / all.len();
    let term_group = |first: usize| {
        let of_row = |row: &[f32]| std::array::from_fn(|index| row.get(first + index).copied().unwrap_or(0.0));
        let terms = coordinates.chunks(axes).map(of_row).collect_in(control)?;
        Ok(standardized(terms, subset_size, |_, variance| variance.powf(AXIS_WEIGHT_EXPONENT) as f32))
    };
    (0..axes).step_by(TERMS_PER_GROUP).map(term_group).collect()
}

/// Returns one term, `−ln(1 − q)`, where q is the rank fraction of a row's total distance to its nearest landmarks.
pub fn isolation_terms(matrix: &Matrix, subset_size: usize, control: &Control) -> Result<DriftTerms> {
    let (lists, _) = nearest_landmarks(matrix, ISOLATION_K, control)?;
    let spacing = |row: usize| lists.pairs(row).map(|(distance2, _)| distance2.sqrt()).sum::<f64>();
    let fractions = rank_fractions(&(0..matrix.rows()).map(spacing).collect_in(control)?, control)?;
    let surprise = |fraction: &Option<f64>| [-(1.0 - fraction.unwrap_or(0.5)).ln() as f32, 0.0, 0.0, 0.0];
    Ok(standardized(fractions.iter().map(surprise).collect_in(control)?, subset_size, |_, _| 1.0))
}

/// Returns `rank / (n + 1)` for each of the n finite values, and `None` for the others. Ties get their mean rank.
fn rank_fractions(values: &[f64], control: &Control) -> Result<Buffer<Option<f64>>> {
    let mut order =
        values.iter().copied().zip(0..).filter(|(value, _): &(f64, usize)| value.is_finite()).collect_in(control)?;
    order.sort_unstable_by(|(a, _), (b, _)| a.total_cmp(b));
    let mut fractions = Buffer::filled(None, values.len(), control)?;
    let mut below = 0;
    for ties in order.chunk_by(|(a, _), (b, _)| a == b) {
        let fraction = (below as f64 + (ties.len() + 1) as f64 / 2.0) / (order.len() + 1) as f64;
        for &(_, row) in ties {
            fractions[row] = Some(fraction);
        }
        below += ties.len();
    }
    Ok(fractions)
}

/// Applies the formula in the module's documentation. `weight` is called with a term's index and its variance.
fn standardized(mut terms: DriftTerms, subset_size: usize, weight: impl Fn(usize, f64) -> f32) -> DriftTerms {
    let count = terms.len() as f64;
    for index in 0..TERMS_PER_GROUP {
        let values = || terms.iter().map(|row| f64::from(row[index]));
        let mean = values().sum::<f64>() / count;
        let squares = || values().map(|value| (value - mean).powi(2));
        let variance = squares().sum::<f64>() / count;
        let deviation =
            (subset_size as f64 * (1.0 - subset_size as f64 / count) * variance + squares().fold(0.0, f64::max)).sqrt();
        let factor = if deviation > MIN_DEVIATION { f64::from(weight(index, variance)) / deviation } else { 0.0 };
        for row in terms.iter_mut() {
            row[index] = ((f64::from(row[index]) - mean) * factor) as f32;
        }
    }
    terms
}
