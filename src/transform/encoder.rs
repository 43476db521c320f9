//! Encodes a single feature: a number as one scaled dimension, and a category as one or more dimensions.
//!
//! Logarithms come from `libm`, so that a stored dataset gives the same points on every machine. The field names of the
//! serialised types are part of the stored format.

use serde::{Deserialize, Serialize};

use crate::util::sampling::quantile_of_sorted;

/// The distance between two levels of a category, in the units of a scaled number.
const LEVEL_DISTANCE: f64 = 2.5;
/// The distance from the origin of a level that did not occur in the fitted rows.
const UNSEEN_DISTANCE: f64 = 20.0;
/// The maximum number of dimensions for one category. With more levels than this, they are hashed instead of one-hot
/// encoded.
pub const MAX_CATEGORY_DIMENSIONS: usize = 16;
/// A level with at least this number of rows is common.
const MIN_COMMON_LEVEL_ROWS: usize = 10;
/// A level that occurs once is an anomaly only if the common levels leave at most this fraction of the rows, or a single row.
const MAX_UNCOMMON_FRACTION: f64 = 0.02;
/// It also needs this number of rows in the category.
const MIN_ROWS_FOR_ANOMALY: usize = 30;
/// S in the formula of [`NumberScale`]. A scaled value is nearly linear up to S and logarithmic beyond, so that one
/// extreme cell cannot dominate every distance.
const SOFT_LIMIT: f64 = 5.0;
/// The cap on absolute deviations is at most this multiple of the median non-zero deviation.
const MAX_DEVIATION_RATIO: f64 = 20.0;
/// The sum of deviations is divided as if at least this fraction of them were non-zero. Otherwise a nearly constant
/// column would get a tiny unit, and its few other values would outweigh all other columns.
const MIN_NONZERO_FRACTION: f64 = 0.3;
/// Values are clamped to this magnitude, so that their differences stay finite.
const MAX_MAGNITUDE: f64 = 1e300;
/// The minimum number of distinct values for a logarithm. Ratings and similar short scales stay linear.
const MIN_DISTINCT_FOR_LOG: usize = 11;
/// The amount by which a logarithm must reduce the quantile skewness to be used.
const MIN_SKEW_REDUCTION: f64 = 0.1;

/// Whether a column may be log-transformed.
#[derive(Clone, Copy, PartialEq)]
pub enum Logarithm {
    IfSkewed,
    Never,
}

/// The floating-point type that a column was stored in.
#[derive(Clone, Copy, PartialEq)]
pub enum StoredPrecision {
    Single,
    Double,
}

/// Robust scaling of a numeric column:
///
/// ```text
/// t(x)      = asinh(x / log_unit) for a skewed column, and x otherwise
/// scaled(x) = S · asinh((t(x) − centre) / (S · unit)),  with S = SOFT_LIMIT
/// ```
#[derive(Clone, Serialize, Deserialize)]
pub struct NumberScale {
    /// Present for a skewed column. asinh acts as a logarithm above this value, but is also defined at 0 and below.
    log_unit: Option<f64>,
    /// t(median).
    centre: f64,
    /// A winsorised mean absolute deviation. For n values with deviations dᵢ = |t(xᵢ) − centre|, of which m are
    /// non-zero, unit = Σ min(dᵢ, cap) / min(n, m / MIN_NONZERO_FRACTION).
    unit: f64,
}
impl NumberScale {
    /// Fits on a column's `sorted` values, which must not all be equal. The slice is overwritten.
    pub fn fit(sorted: &mut [f64], logarithm: Logarithm) -> Self {
        let log_unit = if logarithm == Logarithm::IfSkewed { log_unit(sorted) } else { None };
        let mut scale = Self { log_unit, centre: 0.0, unit: 1.0 };
        scale.centre = scale.transformed(quantile_of_sorted(sorted, 0.5));
        let deviations = sorted;
        for value in deviations.iter_mut() {
            *value = (scale.transformed(*value) - scale.centre).abs();
        }
        // The deviations fall and then rise. A stable sort merges those two runs in one pass.
        deviations.sort_by(f64::total_cmp);

        let nonzero = &deviations[deviations.partition_point(|&deviation| deviation == 0.0)..];
        if nonzero.is_empty() {
            return scale;
        }
        let median_deviation = nonzero[(nonzero.len() - 1) / 2];
        // The cap is the 98th percentile of the deviations, within bounds, so that outliers do not set the unit.
        let cap = deviations[(deviations.len() - 1) * 49 / 50]
            .clamp(median_deviation, MAX_DEVIATION_RATIO * median_deviation);
        let divisor = (deviations.len() as f64).min(nonzero.len() as f64 / MIN_NONZERO_FRACTION);
        scale.unit = nonzero.iter().map(|deviation| deviation.min(cap) / divisor).sum::<f64>().max(f64::MIN_POSITIVE);
        scale
    }

    /// t(x).
    fn transformed(&self, value: f64) -> f64 {
        let value = value.clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE);
        self.log_unit.map_or(value, |unit| libm::asinh((value / unit).clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE)))
    }

    /// Returns scaled(x), or NaN for a missing value.
    pub fn apply(&self, value: f64) -> f64 {
        if !value.is_finite() {
            return f64::NAN;
        }
        let units = ((self.transformed(value) - self.centre) / self.unit).clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE);
        SOFT_LIMIT * libm::asinh(units / SOFT_LIMIT)
    }

    /// The inverse of [`Self::apply`].
    pub fn invert(&self, scaled: f64) -> f64 {
        let transformed = self.centre + self.unit * SOFT_LIMIT * libm::sinh(scaled / SOFT_LIMIT);
        self.log_unit.map_or(transformed, |unit| unit * libm::sinh(transformed)).clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE)
    }
}

/// Returns the unit u of the transform asinh(x / u), or `None` if the column should stay linear.
///
/// u is the 5th percentile of the positive values. The transform is used if it clearly reduces the quantile skewness,
/// |Q(0.95) + Q(0.05) − 2·Q(0.5)| / (Q(0.95) − Q(0.05)).
fn log_unit(sorted: &[f64]) -> Option<f64> {
    let positive = &sorted[sorted.partition_point(|&value| value <= 0.0)..];
    // Up to 1% of negative values are tolerated, since they may be sign errors or a code such as -999 for "unknown".
    let has_negatives = quantile_of_sorted(sorted, 0.01) < 0.0;
    let has_few_values = sorted.chunk_by(PartialEq::eq).nth(MIN_DISTINCT_FOR_LOG - 1).is_none();
    if has_negatives || has_few_values || positive.is_empty() {
        return None;
    }
    let unit = quantile_of_sorted(positive, 0.05);
    // In a small sample the 95th percentile would be the outlier itself, so the quantiles move inwards.
    let tail = f64::max(0.05, 1.5 / sorted.len() as f64);
    let quantiles = [tail, 0.5, 1.0 - tail].map(|fraction| quantile_of_sorted(sorted, fraction) / unit);
    let skew = |[low, middle, high]: [f64; 3]| (high + low - 2.0 * middle).abs() / (high - low);
    (skew(quantiles.map(libm::asinh)) < skew(quantiles) - MIN_SKEW_REDUCTION).then_some(unit)
}

/// Whether a level that occurs once is an anomaly, given the `counts` of all levels. It is if a few common levels hold nearly
/// all rows. In a category with a long tail of rare levels, one more is normal.
pub fn singletons_are_anomalies(counts: impl Iterator<Item = usize> + Clone) -> bool {
    let total: usize = counts.clone().sum();
    let common = counts.filter(|&count| count >= MIN_COMMON_LEVEL_ROWS);
    let uncommon_rows = total - common.clone().sum::<usize>();
    total >= MIN_ROWS_FOR_ANOMALY
        && common.count() <= MAX_CATEGORY_DIMENSIONS
        && uncommon_rows as f64 <= (MAX_UNCOMMON_FRACTION * total as f64).max(1.0)
}

/// The number of a category's `sorted` values that occur once and are anomalies.
pub fn count_anomalies(sorted: &[f64]) -> usize {
    let counts = sorted.chunk_by(PartialEq::eq).map(<[f64]>::len);
    // Beyond one-hot encoding, a new level is not far out.
    let is_one_hot = counts.clone().filter(|&count| count > 1).count() <= MAX_CATEGORY_DIMENSIONS;
    if is_one_hot && singletons_are_anomalies(counts.clone()) { counts.filter(|&count| count == 1).count() } else { 0 }
}

/// Maps the levels of a category to points that are about D = [`LEVEL_DISTANCE`] apart.
///
/// | Levels | Dimensions | Point |
/// |---|---|---|
/// | 1 or 2 | 1 | 0 or D |
/// | Up to w = [`MAX_CATEGORY_DIMENSIONS`] | One for each level | One-hot, with the value D / √2 |
/// | More | w | ±D / √(2w) in each dimension, with signs from a hash of the level |
#[derive(Clone, Serialize, Deserialize)]
pub struct Levels {
    /// The distinct values, in ascending order.
    levels: Vec<f64>,
    /// The most frequent level.
    #[serde(rename = "commonest")]
    pub mode: f64,
    /// The mean point of the fitted rows.
    pub mean: Vec<f64>,
    /// The maximum difference between a value and the level that it is matched to.
    tolerance: f64,
}

impl Levels {
    /// Like [`Self::fit`], but leaves out the levels that occur once. They are then as far out as a level that first occurs in
    /// a new row.
    pub fn fit_without_singletons(sorted: &[f64]) -> Self {
        Self::with_min_count(sorted, 2)
    }

    pub fn fit(sorted: &[f64]) -> Self {
        Self::with_min_count(sorted, 1)
    }

    fn with_min_count(sorted: &[f64], min_count: usize) -> Self {
        let runs = || sorted.chunk_by(PartialEq::eq).filter(|run| run.len() >= min_count);
        let count: usize = runs().map(<[f64]>::len).sum();
        let levels: Vec<f64> = runs().map(|run| run[0]).collect();
        let width = if levels.len() <= 2 { 1 } else { levels.len().min(MAX_CATEGORY_DIMENSIONS) };
        let mode = runs().max_by_key(|run| run.len()).map_or(0.0, |run| run[0]);
        let mut fitted = Self { levels, mode, mean: vec![0.0; width], tolerance: 0.0 };
        let mut point = vec![0.0; width];
        for run in runs() {
            fitted.write(run[0], &mut point);
            let fraction = run.len() as f64 / count as f64;
            for (mean, coordinate) in fitted.mean.iter_mut().zip(&point) {
                *mean += fraction * coordinate;
            }
        }
        fitted
    }

    /// The single level of a column that is constant, apart from rounding errors of up to `tolerance`.
    pub fn constant(value: f64, tolerance: f64) -> Self {
        Self { tolerance, ..Self::fit(&[value]) }
    }

    /// The number of dimensions.
    pub fn width(&self) -> usize {
        self.mean.len()
    }

    /// Whether the levels are too many for one dimension each.
    pub fn are_hashed(&self) -> bool {
        self.levels.len() > MAX_CATEGORY_DIMENSIONS
    }

    /// The mean squared distance of the L levels' points from their centroid: D² / 2 · (1 − 1 / L).
    pub fn variance(&self) -> f64 {
        LEVEL_DISTANCE.powi(2) / 2.0 * (1.0 - 1.0 / self.levels.len().max(1) as f64)
    }

    /// Writes the point of the level `value`. A missing value gives NaN in every dimension.
    pub fn write(&self, value: f64, point: &mut [f64]) {
        let find = |tolerance: f64| {
            let index = self.levels.partition_point(|&level| level < value - tolerance);
            self.levels.get(index).is_some_and(|&level| level <= value + tolerance).then_some(index)
        };
        // A fraction is the same level in single and in double precision.
        let rounding = if value.fract() == 0.0 { 0.0 } else { value.abs() * f64::from(f32::EPSILON) };
        let found = find(self.tolerance).or_else(|| find(rounding));
        let index = found.unwrap_or(0);
        let width = self.width() as f64;
        point.fill(0.0);
        match self.levels.len() {
            0 => {}
            _ if !value.is_finite() => point.fill(f64::NAN),
            // With many levels a new one is expected, so it is hashed like the others. Adding 0 turns -0 into 0.
            _ if self.are_hashed() => {
                let bits =
                    fastrand::Rng::with_seed((found.map_or(value, |index| self.levels[index]) + 0.0).to_bits()).u64(..);
                let sign = |dimension: usize| if bits >> dimension & 1 == 1 { 1.0 } else { -1.0 };
                let size = hashed_coordinate();
                for (dimension, coordinate) in point.iter_mut().enumerate() {
                    *coordinate = size * sign(dimension);
                }
            }
            _ if found.is_none() => point.fill(-UNSEEN_DISTANCE / width.sqrt()),
            1 | 2 => point[0] = LEVEL_DISTANCE * index as f64,
            _ => point[index] = LEVEL_DISTANCE / 2f64.sqrt(),
        }
    }
}

/// The magnitude of each coordinate of a hashed level.
pub fn hashed_coordinate() -> f64 {
    LEVEL_DISTANCE / (2.0 * MAX_CATEGORY_DIMENSIONS as f64).sqrt()
}

/// A value below this magnitude that has few significant bits is taken for the residue of a sum that should be 0.
pub const MAX_RESIDUE: f64 = 1e-12;

/// Whether only the top 8 bits of the mantissa are in use, as is typical after cancellation.
pub fn has_few_bits(value: f64) -> bool {
    value.to_bits() << 20 == 0
}

/// If the `sorted` values differ only by rounding errors, returns a bound on those. Scaling such a column would give
/// its noise the weight of a real feature.
pub fn rounding_tolerance(sorted: &[f64], precision: StoredPrecision) -> Option<f64> {
    let magnitude = sorted[0].abs().max(sorted[sorted.len() - 1].abs());
    if magnitude > 0.0 && magnitude < MAX_RESIDUE && sorted.iter().copied().all(has_few_bits) {
        return Some(MAX_RESIDUE);
    }
    let range = sorted[sorted.len() - 1] - sorted[0];
    let relative_tolerance = if precision == StoredPrecision::Single { 1e-6 } else { 1e-11 };
    let tolerance = magnitude * relative_tolerance;
    // Large integers, such as timestamps, are exact however close together they are.
    let are_integers = || sorted.iter().all(|value| value.fract() == 0.0);
    let is_constant = range == 0.0 || range <= tolerance && !are_integers();
    is_constant.then_some(tolerance.max(magnitude * f64::from(f32::EPSILON)))
}
