//! Encodes rows of features, which may include categories and missing values, as points with comparable dimensions.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::encoder::{Levels, Logarithm, NumberScale, StoredPrecision, count_anomalies, rounding_tolerance};
use super::level_effects::{LevelEffects, LevelGroups, signature};
use super::whitening::Whitening;
use crate::linalg::{Matrix, Values, write_rows};
use crate::prelude::*;
use crate::table::{FeatureKind, Labels};
use crate::util::sampling::{evenly_spaced, quantile_of_sorted};

/// The maximum number of dimensions to whiten. The cost for each row is quadratic in this number.
const MAX_WHITENED_DIMENSIONS: usize = 128;
/// Whitening gives every direction the same variance, so with many numeric columns a neighbour search must compare
/// nearly all pairs. The search uses whitened points only if the table is within one of these two limits.
const MAX_NUMBERS_FOR_WHITENED_SEARCH: usize = 7;
const MAX_ROWS_FOR_WHITENED_SEARCH: usize = 20_000;
/// The maximum number of rows that the covariance is estimated from.
const WHITENING_SAMPLE_SIZE: usize = 8192;
/// The covariance is estimated from the mostly filled rows alone if their fraction is in this range.
const FILLED_FRACTIONS: Range<f64> = 0.1..0.9;
/// The maximum number of rows that the effects of levels are estimated from.
const LEVEL_SAMPLE_SIZE: usize = 65_536;
/// The missing-value dimension is multiplied by this when whitening, so that a missing value alone does not isolate a
/// row.
const MISSING_WEIGHT_IN_SEARCH: f64 = 0.05;
/// If all categories together have more levels that occur once than this fraction of the rows, such levels are normal in the
/// table, as in one of rare symptoms.
const MAX_ANOMALY_FRACTION: f64 = 0.05;
/// The minimum number of values for a numeric column with two distinct values to count as a category. In a smaller
/// sample a real measurement may take only two values by chance.
const MIN_ROWS_FOR_BINARY: usize = 9;

/// The fitted map from a table's features to points. Its serialised field names are part of the stored format.
///
/// A point has the dimensions of the categories first, then one for each number, and last the optional missing-value
/// dimension.
#[derive(Clone, Serialize, Deserialize)]
pub struct TableEncoding {
    /// The encoders of the numeric features, each with its column in the feature matrix.
    numbers: Vec<(usize, Number)>,
    /// The encoders of the categorical features, likewise.
    categories: Vec<(usize, Levels)>,
    /// Whether points have the missing-value dimension, which holds √(total variance of the row's imputed values).
    /// Without it, a row with every value missing would be imputed to the centre and rank as the most typical.
    #[serde(rename = "marks_gaps")]
    has_missing_dimension: bool,
    /// Fitted on the covariance of all rows. It imputes missing values, and whitens unless `class_whitening` is
    /// present.
    whitening: Option<Whitening>,
    /// Fitted on the within-class covariance. Under the overall covariance, a column that separates the classes widely
    /// would have almost no weight within a class.
    class_whitening: Option<Whitening>,
    /// They standardise some of the whitened numbers once more.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    level_effects: Vec<LevelEffects>,
    /// The effects on the same numbers before whitening, which impute them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    imputing_effects: Vec<LevelEffects>,
    /// Whether the neighbour search uses the whitened points instead of the scaled ones.
    pub searches_whitened: bool,
    /// Whether numeric columns are scaled, or keep the caller's units.
    pub is_scaled: bool,
    /// The number of rows that the encoding was fitted on.
    pub rows: usize,
}

/// The encoder of a numeric column. An unscaled one only replaces missing values by the median.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Number {
    Scaled(NumberScale),
    Unscaled { median: f64 },
}

enum ColumnEncoder {
    Number(Number),
    Category(Levels),
}

impl TableEncoding {
    /// Fits an encoder for each column of `features`, and then the whitening. `kinds` has one entry for each column.
    pub fn fit(
        features: &Matrix,
        kinds: &[FeatureKind],
        labels: &Labels,
        is_scaled: bool,
        control: &Control,
    ) -> Result<Self> {
        let precision =
            if features.values().item_bytes() == 4 { StoredPrecision::Single } else { StoredPrecision::Double };
        let fit = |column: usize| {
            control.check()?;
            let mut sorted = Buffer::with_capacity(features.rows(), control)?;
            // Adding 0 turns -0 into 0.
            let values = (0..features.rows() as u32).map(|row| features.get(row, column) + 0.0);
            sorted.extend(values.filter(|value| value.is_finite()))?;
            sorted.sort_unstable_by(f64::total_cmp);
            let anomalies =
                if is_scaled && kinds[column] == FeatureKind::Category { count_anomalies(&sorted) } else { 0 };
            let without_anomalies =
                if anomalies > 0 { Some((anomalies, Levels::fit_without_singletons(&sorted))) } else { None };
            Ok((ColumnEncoder::fit(&mut sorted, kinds[column], is_scaled, precision), without_anomalies))
        };
        let (mut encoders, alternatives): (Vec<ColumnEncoder>, Vec<_>) =
            (0..features.columns()).into_par_iter().map(fit).par_try_collect()?.into_iter().unzip();
        let anomaly_count: usize = alternatives.iter().flatten().map(|(count, _)| count).sum();
        if anomaly_count as f64 <= MAX_ANOMALY_FRACTION * features.rows() as f64 {
            for (encoder, alternative) in encoders.iter_mut().zip(alternatives) {
                if let Some((_, levels)) = alternative {
                    *encoder = ColumnEncoder::Category(levels);
                }
            }
        }
        let mut fitted = Self {
            numbers: Vec::new(),
            categories: Vec::new(),
            has_missing_dimension: is_scaled && features.has_missing_values(),
            whitening: None,
            class_whitening: None,
            level_effects: Vec::new(),
            imputing_effects: Vec::new(),
            searches_whitened: false,
            is_scaled,
            rows: features.rows(),
        };
        for (column, encoder) in encoders.into_iter().enumerate() {
            match encoder {
                ColumnEncoder::Number(number) => fitted.numbers.push((column, number)),
                ColumnEncoder::Category(levels) => fitted.categories.push((column, levels)),
            }
        }
        // Encoding may widen the table to four times the limit on dimensions.
        control.limits.check_shape(features.rows(), fitted.dimensions().div_ceil(4))?;
        fitted.searches_whitened =
            fitted.numbers.len() <= MAX_NUMBERS_FOR_WHITENED_SEARCH || fitted.rows <= MAX_ROWS_FOR_WHITENED_SEARCH;
        let width = fitted.whitened_dimensions().len();
        if is_scaled && !fitted.numbers.is_empty() && (2..=MAX_WHITENED_DIMENSIONS).contains(&width) {
            fitted.fit_whitening(features, labels, control)?;
        }
        Ok(fitted)
    }

    fn fit_whitening(&mut self, features: &Matrix, labels: &Labels, control: &Control) -> Result<()> {
        let order = self.sampling_order(features, labels, control)?;
        let sample = |size| evenly_spaced(order.len(), size).map(|index| order[index]).collect::<Vec<u32>>();
        let rows = without_many_empty_rows(features, sample(WHITENING_SAMPLE_SIZE));
        let width = self.whitened_dimensions().len();
        let values = rows.iter().flat_map(|&row| self.whitening_input(features, row)).collect_in(control)?;
        let classes: Vec<Option<usize>> = rows.iter().map(|&row| labels.class_of(row)).collect();
        self.whitening = Some(Whitening::fit(&values, width, control)?);
        self.class_whitening = Whitening::fit_within(&classes, &values, control)?;
        if self.categories.iter().any(|(_, levels)| levels.are_hashed()) {
            self.fit_level_effects(features, &sample(LEVEL_SAMPLE_SIZE), control)?;
        }
        Ok(())
    }

    fn fit_level_effects(&mut self, features: &Matrix, rows: &[u32], control: &Control) -> Result<()> {
        let mut categories = Vec::new();
        let mut memory = control.empty_lease();
        let mut dimension = 0;
        for (column, levels) in &self.categories {
            if levels.are_hashed() {
                memory.grow(2 * rows.len() * size_of::<usize>())?;
                let mut point = vec![0.0; levels.width()];
                let signature_of = |&row: &u32| {
                    levels.write(features.get(row, *column), &mut point);
                    signature(&point)
                };
                categories.push(LevelGroups::new(dimension, rows.iter().map(signature_of)));
            }
            dimension += levels.width();
        }
        let write = |index: u32, numbers: &mut [f64]| {
            let mut point = self.scaled_row(features, rows[index as usize]);
            self.whiten_point(&mut point);
            numbers.copy_from_slice(&point[dimension..]);
        };
        let whitened = write_rows(rows.len(), self.numbers.len(), |value| value as f32, write, control)?;
        for (index, (column, number)) in self.numbers.iter().enumerate() {
            let Number::Scaled(scale) = number else { continue };
            let scaled: Vec<f64> = rows.iter().map(|&row| scale.apply(features.get(row, *column))).collect();
            let unless_missing =
                |(scaled, numbers): (&f64, &[f32])| if scaled.is_nan() { f64::NAN } else { numbers[index].into() };
            let values: Vec<f64> = scaled.iter().zip(whitened.chunks(self.numbers.len())).map(unless_missing).collect();
            if let Some(effects) = LevelEffects::fit(dimension + index, &values, &categories) {
                self.level_effects.push(effects);
                self.imputing_effects.extend(LevelEffects::fit(dimension + index, &scaled, &categories));
            }
            control.check()?;
        }
        Ok(())
    }

    /// A row's values in the dimensions that are whitened. They are rounded to `f32` like encoded points, and missing
    /// values are NaN.
    fn whitening_input(&self, features: &Matrix, row: u32) -> impl Iterator<Item = f64> {
        let dimensions = self.whitened_dimensions();
        let mut point = vec![0.0; dimensions.end];
        self.write_unimputed(features, row, &mut point);
        point.into_iter().skip(dimensions.start).map(|value| f64::from(value as f32))
    }

    /// Orders the rows by a hash of their scaled values, so that an evenly spaced sample depends neither on row order nor on the
    /// columns' units.
    fn sampling_order(&self, features: &Matrix, labels: &Labels, control: &Control) -> Result<Buffer<u32>> {
        #[derive(PartialEq, Eq, PartialOrd, Ord)]
        struct SortKey {
            checksum: u64,
            class: u32,
            row: u32,
        }
        // Constant columns are left out of the hash, so that adding one does not change the sample.
        let categories = self.categories.iter().flat_map(|(_, levels)| vec![levels.variance() > 0.0; levels.width()]);
        let varies: Vec<bool> =
            categories.chain(vec![true; self.numbers.len()]).skip(self.whitened_dimensions().start).collect();
        let keyed = |row: u32| {
            let values = self.whitening_input(features, row).zip(&varies).filter(|(_, varies)| **varies);
            let bits = values.map(|(value, _)| if value.is_nan() { 1 } else { (value as f32).to_bits() });
            let checksum = bits.fold(0, |key, bits| fastrand::Rng::with_seed(key ^ u64::from(bits)).u64(..));
            SortKey { checksum, class: labels.class_of(row).unwrap_or(0) as u32, row }
        };
        let mut order = (0..features.rows() as u32).into_par_iter().map(keyed).par_collect_in(control)?;
        order.par_sort_unstable();
        order.iter().map(|key| key.row).collect_in(control)
    }

    /// Writes a row's category and number dimensions. Those of a missing value are NaN, except that an unscaled number
    /// gets its median.
    fn write_unimputed(&self, features: &Matrix, row: u32, mut point: &mut [f64]) {
        for (column, levels) in &self.categories {
            levels.write(features.get(row, *column), point.split_off_mut(..levels.width()).unwrap_or_default());
        }
        for (out, (column, number)) in point.iter_mut().zip(&self.numbers) {
            *out = match (number, features.get(row, *column)) {
                (Number::Scaled(scale), value) => scale.apply(value),
                (Number::Unscaled { .. }, value) if value.is_finite() => value,
                (Number::Unscaled { median }, _) => *median,
            };
        }
    }

    /// The number of columns in the feature matrix.
    pub fn columns(&self) -> usize {
        self.numbers.len() + self.categories.len()
    }

    /// The dimensions that encode numeric columns.
    pub fn number_dimensions(&self) -> Range<usize> {
        let start = self.categories.iter().map(|(_, levels)| levels.width()).sum();
        start..start + self.numbers.len()
    }

    /// The dimensions that the covariance is fitted on. They include the categories if those fit within the limit, so
    /// that, for example, a price is compared with other prices of the same product.
    fn whitened_dimensions(&self) -> Range<usize> {
        let numbers = self.number_dimensions();
        if numbers.end <= MAX_WHITENED_DIMENSIONS { 0..numbers.end } else { numbers }
    }

    fn dimensions(&self) -> usize {
        self.number_dimensions().end + usize::from(self.has_missing_dimension)
    }

    /// The index of the missing-value dimension, if points have it.
    pub fn missing_dimension(&self) -> Option<usize> {
        self.has_missing_dimension.then(|| self.number_dimensions().end)
    }

    /// The variance that a row without any cell has, if no column predicts another.
    pub fn total_variance(&self) -> f64 {
        self.categories.iter().map(|(_, levels)| levels.variance()).sum::<f64>() + self.numbers.len() as f64
    }

    /// The feature column that each dimension encodes. The missing-value dimension is not included.
    pub fn dimension_columns(&self) -> impl Iterator<Item = usize> {
        let categories =
            self.categories.iter().flat_map(|(column, levels)| std::iter::repeat_n(*column, levels.width()));
        categories.chain(self.numbers.iter().map(|(column, _)| *column))
    }

    /// Encodes every row, imputing its missing values. The points are not whitened.
    pub fn encode(&self, features: &Matrix, control: &Control) -> Result<Matrix> {
        let write = |row: u32, point: &mut [f64]| {
            let (values, missing_dimension) = point.split_at_mut(self.number_dimensions().end);
            self.write_unimputed(features, row, values);
            missing_dimension.fill(self.impute_point(values).sqrt());
        };
        let values = if self.is_scaled {
            Values::Single(write_rows(features.rows(), self.dimensions(), |value| value as f32, write, control)?.into())
        } else {
            Values::Double(write_rows(features.rows(), self.dimensions(), |value| value, write, control)?.into())
        };
        Matrix::new(values, self.dimensions())
    }

    /// Replaces the NaNs in `point` by their expected values, and returns the total variance of those estimates.
    ///
    /// Whitened dimensions get their conditional mean. Any other category gets its mean point, and any other number
    /// gets 0, the scaled median, with variance 1.
    fn impute_point(&self, point: &mut [f64]) -> f64 {
        let mut variance: f64 = self.imputing_effects.iter().map(|effects| effects.impute(point)).sum();
        variance +=
            self.whitening.as_ref().map_or(0.0, |whitening| whitening.impute(&mut point[self.whitened_dimensions()]));
        let mut rest = point;
        for (_, levels) in &self.categories {
            if let Some(category) = rest.split_off_mut(..levels.width())
                && category[0].is_nan()
            {
                category.copy_from_slice(&levels.mean);
                variance += levels.variance();
            }
        }
        for number in rest.iter_mut().filter(|number| number.is_nan()) {
            *number = 0.0;
            variance += 1.0;
        }
        variance
    }

    /// Returns `features` in their original units, with each missing number replaced by its expected value and each
    /// missing category by its most frequent level.
    pub fn impute(&self, features: &Matrix, control: &Control) -> Result<Matrix> {
        let write = |row: u32, cells: &mut [f64]| {
            features.read_row(row, cells);
            let numbers = self.scaled_row(features, row).split_off(self.number_dimensions().start);
            let numbers = self.numbers.iter().zip(numbers).map(|((column, number), value)| match number {
                Number::Scaled(scale) => (*column, scale.invert(value)),
                Number::Unscaled { .. } => (*column, value),
            });
            let modes = self.categories.iter().map(|(column, levels)| (*column, levels.mode));
            for (column, expected) in numbers.chain(modes) {
                if !cells[column].is_finite() {
                    cells[column] = expected;
                }
            }
        };
        let values = write_rows(features.rows(), self.columns(), |value| value, write, control)?;
        Matrix::new(Values::Double(values.into()), self.columns())
    }

    /// Encodes one row, without the missing-value dimension.
    pub fn scaled_row(&self, features: &Matrix, row: u32) -> Vec<f64> {
        let mut point = vec![0.0; self.number_dimensions().end];
        self.write_unimputed(features, row, &mut point);
        self.impute_point(&mut point);
        point
    }

    /// Whitens the numbers of `point`: each becomes its standardised residual given the categories and the preceding
    /// numbers. The category dimensions stay as they are. Returns the whitened values of all whitened dimensions.
    pub fn whiten_point(&self, point: &mut [f64]) -> Vec<f64> {
        let Some(whitening) = self.class_whitening.as_ref().or(self.whitening.as_ref()) else { return Vec::new() };
        let mut whitened = whitening.apply(&point[self.whitened_dimensions()]);
        let first_number = whitened.len() - self.numbers.len();
        point[self.number_dimensions()].copy_from_slice(&whitened[first_number..]);
        self.level_effects.iter().for_each(|effects| effects.adjust(point));
        whitened[first_number..].copy_from_slice(&point[self.number_dimensions()]);
        whitened
    }

    /// Replaces each number of `point` by its standardised residual given all other columns or, if it has level effects, given
    /// its level.
    pub fn replace_with_residuals(&self, point: &mut [f64]) {
        let Some(whitening) = self.class_whitening.as_ref().or(self.whitening.as_ref()) else { return };
        let residuals = whitening.residuals(&self.whiten_point(point));
        for (dimension, &residual) in self.number_dimensions().zip(&residuals[residuals.len() - self.numbers.len()..]) {
            if !self.level_effects.iter().any(|effects| effects.number == dimension) {
                point[dimension] = residual;
            }
        }
    }

    /// Whitens every row of the encoded `points`.
    pub fn whiten(&self, points: &Matrix, control: &Control) -> Result<Matrix> {
        let write = |row: u32, point: &mut [f64]| {
            points.read_row(row, point);
            self.whiten_point(point);
            if self.has_missing_dimension
                && let Some(missing_dimension) = point.last_mut()
            {
                *missing_dimension *= MISSING_WEIGHT_IN_SEARCH;
            }
        };
        let values = write_rows(points.rows(), points.columns(), |value| value as f32, write, control)?;
        Matrix::new(Values::Single(values.into()), points.columns())
    }
}

/// Leaves out the `rows` that lack at least half of their cells, if those are neither a few nor nearly all. Imputed values have
/// no variance, so they would shrink the covariance.
fn without_many_empty_rows(features: &Matrix, rows: Vec<u32>) -> Vec<u32> {
    let filled_count =
        |row: u32| (0..features.columns()).filter(|&column| features.get(row, column).is_finite()).count();
    let filled: Vec<u32> = rows.iter().copied().filter(|&row| 2 * filled_count(row) > features.columns()).collect();
    if FILLED_FRACTIONS.contains(&(filled.len() as f64 / rows.len() as f64)) { filled } else { rows }
}

impl ColumnEncoder {
    /// Chooses and fits the encoder for a column, given its `sorted` finite values.
    fn fit(sorted: &mut [f64], kind: FeatureKind, is_scaled: bool, precision: StoredPrecision) -> Self {
        if kind == FeatureKind::Category || sorted.is_empty() {
            Self::Category(Levels::fit(sorted))
        } else if !is_scaled {
            Self::Number(Number::Unscaled { median: quantile_of_sorted(sorted, 0.5) })
        } else if let Some(tolerance) = rounding_tolerance(sorted, precision) {
            Self::Category(Levels::constant(quantile_of_sorted(sorted, 0.5), tolerance))
        } else if sorted.chunk_by(PartialEq::eq).nth(2).is_none() && sorted.len() >= MIN_ROWS_FOR_BINARY {
            Self::Category(Levels::fit(sorted))
        } else {
            // A date has no natural zero, so its logarithm would be meaningless.
            let logarithm = if matches!(kind, FeatureKind::Date(_)) { Logarithm::Never } else { Logarithm::IfSkewed };
            Self::Number(Number::Scaled(NumberScale::fit(sorted, logarithm)))
        }
    }
}
