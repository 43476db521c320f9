//! Turns rows of features, with their categories and gaps, into points whose dimensions are comparable.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::encoder::{Levels, NumberScale, rounding_error};
use super::whitening::Whitening;
use crate::linalg::{Matrix, Values, write_rows};
use crate::prelude::*;
use crate::table::{FeatureKind, Labels};
use crate::util::sampling::{evenly_spaced, quantile_in_order};

/// With more dimensions than this, their relations cost too much to fit and to apply.
const MAX_WHITENED: usize = 128;
/// Whitening makes every direction count alike. With more numbers than this, a search then takes nearly all pairs,
/// which only a small table can afford.
const FEW_NUMBERS: usize = 7;
const MAX_ROWS_OF_MANY_NUMBERS: usize = 20_000;
const WHITENING_SAMPLE: usize = 8192;
/// The dimension of gaps is shrunk by this for the search, so that a gap alone does not isolate a row.
const GAP_WEIGHT_IN_SEARCH: f64 = 0.05;
/// Up to this many rows, a measurement may show only two values by chance.
const FEW_ROWS: usize = 8;

/// A point has the dimensions of the categories, then one for each number, and last one for its gaps.
#[derive(Clone, Serialize, Deserialize)]
pub struct TableEncoding {
    /// Each with its column in the matrix of features.
    numbers: Vec<(usize, Number)>,
    categories: Vec<(usize, Levels)>,
    /// Whether there is a last dimension, with the deviation that is expected in a row's missing cells. Without it a
    /// row of gaps would be the most typical of all.
    marks_gaps: bool,
    /// The relations over all rows, which fill gaps.
    whitening: Option<Whitening>,
    /// The relations within classes. Where there are such they whiten instead, since a column that sets the classes
    /// far apart would otherwise hardly count within each.
    class_whitening: Option<Whitening>,
    /// Whether neighbours are to be sought among the whitened points, and not the scaled ones.
    pub searches_whitened: bool,
    /// Whether the numbers get units of their own.
    pub is_scaled: bool,
    /// The number of rows that it was fitted on.
    pub rows: usize,
}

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
    /// `kinds` has one for each column of `features`.
    pub fn fit(
        features: &Matrix,
        kinds: &[FeatureKind],
        labels: &Labels,
        is_scaled: bool,
        control: &Control,
    ) -> Result<Self> {
        let fit = |column: usize| {
            control.check()?;
            let mut sorted = Buffer::with_capacity(features.rows(), control)?;
            let values = (0..features.rows() as u32).map(|row| features.get(row, column) + 0.0);
            sorted.extend(values.filter(|value| value.is_finite()))?;
            sorted.sort_unstable_by(f64::total_cmp);
            Ok(ColumnEncoder::fit(&mut sorted, kinds[column], is_scaled, features.values().item_bytes() == 4))
        };
        let encoders: Vec<ColumnEncoder> = (0..features.columns()).into_par_iter().map(fit).collect::<Result<_>>()?;
        let mut fitted = Self {
            numbers: Vec::new(),
            categories: Vec::new(),
            marks_gaps: is_scaled && features.has_gaps(),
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
        control.limits.check_shape(features.rows(), fitted.dimensions().div_ceil(4))?;
        fitted.searches_whitened = fitted.numbers.len() <= FEW_NUMBERS || fitted.rows <= MAX_ROWS_OF_MANY_NUMBERS;
        let related = fitted.related();
        if is_scaled && !fitted.numbers.is_empty() && (2..=MAX_WHITENED).contains(&related.len()) {
            let rows = fitted.sample(features, labels, control)?;
            let sample = rows.iter().flat_map(|&row| fitted.related_values(features, row)).collect_in(control)?;
            let classes: Vec<Option<usize>> = rows.iter().map(|&row| labels.class_of(row)).collect();
            fitted.whitening = Some(Whitening::fit(&sample, related.len(), control)?);
            fitted.class_whitening = Whitening::fit_within(&classes, &sample, control)?;
        }
        Ok(fitted)
    }

    /// Rounded as encoded points are, and NaN for a gap.
    fn related_values(&self, features: &Matrix, row: u32) -> impl Iterator<Item = f64> {
        let related = self.related();
        let mut point = vec![0.0; related.end];
        self.write_with_gaps(features, row, &mut point);
        point.into_iter().skip(related.start).map(|value| f64::from(value as f32))
    }

    /// Rows that are drawn by a checksum of their values, so that neither row order nor a column's unit can change them.
    fn sample(&self, features: &Matrix, labels: &Labels, control: &Control) -> Result<Vec<u32>> {
        // A constant column is left out of the checksum, so that adding one changes nothing.
        let categories = self.categories.iter().flat_map(|(_, levels)| vec![levels.variance() > 0.0; levels.width()]);
        let varies: Vec<bool> = categories.chain(vec![true; self.numbers.len()]).skip(self.related().start).collect();
        let keyed = |row: u32| {
            let values = self.related_values(features, row).zip(&varies).filter(|(_, varies)| **varies);
            let bits = values.map(|(value, _)| if value.is_nan() { 1 } else { (value as f32).to_bits() });
            let checksum = bits.fold(0, |key, bits| fastrand::Rng::with_seed(key ^ u64::from(bits)).u64(..));
            (checksum, labels.class_of(row).unwrap_or(0) as u32, row)
        };
        let mut order = (0..features.rows() as u32).into_par_iter().map(keyed).par_collect_in(control)?;
        order.par_sort_unstable();
        Ok(evenly_spaced(order.len(), WHITENING_SAMPLE).map(|at| order[at].2).collect())
    }

    /// Writes all dimensions but that of the gaps, with NaN for those of a missing cell.
    fn write_with_gaps(&self, features: &Matrix, row: u32, mut point: &mut [f64]) {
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

    pub fn columns(&self) -> usize {
        self.numbers.len() + self.categories.len()
    }

    /// The dimensions that are numbers.
    pub fn number_dimensions(&self) -> Range<usize> {
        let start = self.categories.iter().map(|(_, levels)| levels.width()).sum();
        start..start + self.numbers.len()
    }

    /// The dimensions whose relations are fitted. Those of the categories take part if there is room, so that a price
    /// is judged against its product's.
    fn related(&self) -> Range<usize> {
        let numbers = self.number_dimensions();
        if numbers.end <= MAX_WHITENED { 0..numbers.end } else { numbers }
    }

    fn dimensions(&self) -> usize {
        self.number_dimensions().end + usize::from(self.marks_gaps)
    }

    /// The column behind each dimension, but for that of the gaps.
    pub fn each_dimension(&self) -> impl Iterator<Item = usize> {
        let categories =
            self.categories.iter().flat_map(|(column, levels)| std::iter::repeat_n(*column, levels.width()));
        categories.chain(self.numbers.iter().map(|(column, _)| *column))
    }

    pub fn encode(&self, features: &Matrix, control: &Control) -> Result<Matrix> {
        let write = |row: u32, point: &mut [f64]| {
            let (known, gaps) = point.split_at_mut(self.number_dimensions().end);
            self.write_with_gaps(features, row, known);
            gaps.fill(self.fill_gaps(known).sqrt());
        };
        let values = match self.is_scaled {
            true => Values::Single(
                write_rows(features.rows(), self.dimensions(), |value| value as f32, write, control)?.into(),
            ),
            false => {
                Values::Double(write_rows(features.rows(), self.dimensions(), |value| value, write, control)?.into())
            }
        };
        Matrix::new(values, self.dimensions())
    }

    /// Fills the gaps in a `point` with their expected values, and returns the variance that is left in them.
    fn fill_gaps(&self, point: &mut [f64]) -> f64 {
        let mut variance =
            self.whitening.as_ref().map_or(0.0, |whitening| whitening.fill_gaps(&mut point[self.related()]));
        let mut rest = point;
        for (_, levels) in &self.categories {
            if let Some(own) = rest.split_off_mut(..levels.width()).filter(|own| own[0].is_nan()) {
                own.copy_from_slice(&levels.mean);
                variance += levels.variance();
            }
        }
        for number in rest.iter_mut().filter(|number| number.is_nan()) {
            *number = 0.0;
            variance += 1.0;
        }
        variance
    }

    /// The `features` with each gap replaced by the value that is expected there.
    pub fn without_gaps(&self, features: &Matrix, control: &Control) -> Result<Matrix> {
        let write = |row: u32, cells: &mut [f64]| {
            features.read_row(row, cells);
            let numbers = self.scaled_row(features, row).split_off(self.number_dimensions().start);
            let numbers = self.numbers.iter().zip(numbers).map(|((column, number), value)| match number {
                Number::Scaled(scale) => (*column, scale.invert(value)),
                Number::Unscaled { .. } => (*column, value),
            });
            for (column, expected) in
                numbers.chain(self.categories.iter().map(|(column, levels)| (*column, levels.commonest)))
            {
                cells[column] = if cells[column].is_finite() { cells[column] } else { expected };
            }
        };
        let values = write_rows(features.rows(), self.columns(), |value| value, write, control)?;
        Matrix::new(Values::Double(values.into()), self.columns())
    }

    /// A row's point, without the dimension of gaps.
    pub fn scaled_row(&self, features: &Matrix, row: u32) -> Vec<f64> {
        let mut point = vec![0.0; self.number_dimensions().end];
        self.write_with_gaps(features, row, &mut point);
        self.fill_gaps(&mut point);
        point
    }

    /// Replaces the numbers of a `point` by the last of what `change` makes of its whitened dimensions.
    fn replace_numbers(&self, point: &mut [f64], change: impl Fn(&Whitening, Vec<f64>) -> Vec<f64>) {
        if let Some(whitening) = self.class_whitening.as_ref().or(self.whitening.as_ref()) {
            let changed = change(whitening, whitening.apply(&point[self.related()]));
            point[self.number_dimensions()].copy_from_slice(&changed[changed.len() - self.numbers.len()..]);
        }
    }

    /// Replaces each number of a `point` by what the categories and the earlier numbers do not explain of it.
    pub fn whiten_point(&self, point: &mut [f64]) {
        self.replace_numbers(point, |_, whitened| whitened);
    }

    /// Replaces each number of a `point` by what all other columns do not explain of it.
    pub fn keep_unexplained(&self, point: &mut [f64]) {
        self.replace_numbers(point, |whitening, whitened| whitening.unexplained(&whitened));
    }

    pub fn whiten(&self, points: &Matrix, control: &Control) -> Result<Matrix> {
        let write = |row: u32, point: &mut [f64]| {
            points.read_row(row, point);
            self.whiten_point(point);
            if let Some(gaps) = point.last_mut().filter(|_| self.marks_gaps) {
                *gaps *= GAP_WEIGHT_IN_SEARCH;
            }
        };
        let values = write_rows(points.rows(), points.columns(), |value| value as f32, write, control)?;
        Matrix::new(Values::Single(values.into()), points.columns())
    }
}

impl ColumnEncoder {
    fn fit(sorted: &mut [f64], kind: FeatureKind, is_scaled: bool, is_single: bool) -> Self {
        if kind == FeatureKind::Category || sorted.is_empty() {
            Self::Category(Levels::fit(sorted))
        } else if !is_scaled {
            Self::Number(Number::Unscaled { median: quantile_in_order(sorted, 0.5) })
        } else if let Some(tolerance) = rounding_error(sorted, is_single) {
            Self::Category(Levels::constant(quantile_in_order(sorted, 0.5), tolerance))
        } else if sorted.chunk_by(PartialEq::eq).nth(2).is_none() && sorted.len() > FEW_ROWS {
            Self::Category(Levels::fit(sorted))
        } else {
            // A date has no natural zero for a logarithm to start from.
            Self::Number(Number::Scaled(NumberScale::fit(sorted, !matches!(kind, FeatureKind::Date(_)))))
        }
    }
}
