//! Encodes rows of features, which may include categories and missing values, as points with comparable dimensions.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::encoder::{Levels, Logarithm, NumberScale, StoredPrecision, rounding_tolerance};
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
/// The missing-value dimension is multiplied by this when whitening, so that a missing value alone does not isolate a
/// row.
const MISSING_WEIGHT_IN_SEARCH: f64 = 0.05;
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
            Ok(ColumnEncoder::fit(&mut sorted, kinds[column], is_scaled, precision))
        };
        let encoders: Vec<ColumnEncoder> = (0..features.columns()).into_par_iter().map(fit).collect::<Result<_>>()?;
        let mut fitted = Self {
            numbers: Vec::new(),
            categories: Vec::new(),
            has_missing_dimension: is_scaled && features.has_missing_values(),
            whitening: None,
            class_whitening: None,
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
            let rows = fitted.whitening_sample(features, labels, control)?;
            let values = rows.iter().flat_map(|&row| fitted.whitening_input(features, row)).collect_in(control)?;
            let classes: Vec<Option<usize>> = rows.iter().map(|&row| labels.class_of(row)).collect();
            fitted.whitening = Some(Whitening::fit(&values, width, control)?);
            fitted.class_whitening = Whitening::fit_within(&classes, &values, control)?;
        }
        Ok(fitted)
    }

    /// A row's values in the dimensions that are whitened. They are rounded to `f32` like encoded points, and missing
    /// values are NaN.
    fn whitening_input(&self, features: &Matrix, row: u32) -> impl Iterator<Item = f64> {
        let dimensions = self.whitened_dimensions();
        let mut point = vec![0.0; dimensions.end];
        self.write_unimputed(features, row, &mut point);
        point.into_iter().skip(dimensions.start).map(|value| f64::from(value as f32))
    }

    /// Samples rows by a hash of their scaled values, so that the sample depends neither on row order nor on the
    /// columns' units.
    fn whitening_sample(&self, features: &Matrix, labels: &Labels, control: &Control) -> Result<Vec<u32>> {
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
        Ok(evenly_spaced(order.len(), WHITENING_SAMPLE_SIZE).map(|index| order[index].row).collect())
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
        let mut variance =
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

    /// Whitens `point`, passes the result through `change`, and writes its number dimensions back. The category
    /// dimensions stay as they are.
    fn replace_numbers(&self, point: &mut [f64], change: impl Fn(&Whitening, Vec<f64>) -> Vec<f64>) {
        if let Some(whitening) = self.class_whitening.as_ref().or(self.whitening.as_ref()) {
            let changed = change(whitening, whitening.apply(&point[self.whitened_dimensions()]));
            point[self.number_dimensions()].copy_from_slice(&changed[changed.len() - self.numbers.len()..]);
        }
    }

    /// Whitens the numbers of `point`: each becomes its standardised residual given the categories and the preceding
    /// numbers.
    pub fn whiten_point(&self, point: &mut [f64]) {
        self.replace_numbers(point, |_, whitened| whitened);
    }

    /// Replaces each number of `point` by its standardised residual given all other columns.
    pub fn replace_with_residuals(&self, point: &mut [f64]) {
        self.replace_numbers(point, |whitening, whitened| whitening.residuals(&whitened));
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
