//! Maps a table's features to the points that distances are measured on, so that plain Euclidean distance there is the
//! one that was asked for. A transform is fitted once, stored with its dataset, and applied to new rows.

mod deviations;

use std::sync::Arc;

use deviations::{deviations, dominant_dimensions, extreme_unit};

use crate::index::Geometry;
use crate::linalg::{Matrix, Subset, Values};
use crate::prelude::*;
use crate::sampling::draw;
use crate::table::{ColumnRoles, Features};

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Metric {
    #[default]
    Euclidean,
    Cosine,
}

/// Coordinates are clamped to this, so that a sum of squared differences stays finite. Anything so far out is equally
/// far from every ordinary point in `f64` anyway.
const LARGEST_COORDINATE: f64 = 1e140;

/// Its steps run in the order of its fields.
#[derive(Clone)]
pub struct Transform {
    /// The columns of the table that it was fitted on.
    pub columns: Arc<ColumnRoles>,
    /// What each dimension is divided by.
    pub divisors: Option<Vec<f64>>,
    /// Under cosine, each row is scaled to length 1.
    pub metric: Metric,
    /// The sides of a torus to wrap the points onto.
    pub period: Option<Vec<f64>>,
}

impl Transform {
    pub fn fit(features: &Features, metric: Metric, standardize: bool, geometry: Option<&Geometry>) -> Self {
        let matrix = &features.matrix;
        let divisors = match metric {
            _ if standardize => Some(deviations(matrix)),
            // A radius is in the caller's units, however extreme.
            Metric::Euclidean if geometry.is_none() => extreme_unit(matrix).map(|unit| vec![unit; matrix.columns()]),
            _ => None,
        };
        let period = geometry.and_then(|geometry| geometry.period.clone());
        Self { columns: features.columns.clone(), divisors, metric, period }
    }

    /// Like [`Self::apply`], but under cosine `f32` embeddings stay as they are, with a factor for each row. That
    /// halves their memory. So would rounding the unit vectors to `f32`, but it changes which points get sampled.
    pub fn apply_keeping_singles(&self, matrix: Matrix, control: &Control) -> Result<Matrix> {
        let only_normalizes = self.metric == Metric::Cosine && self.divisors.is_none() && self.period.is_none();
        if let Values::Single(values) = matrix.values()
            && only_normalizes
            && are_mostly_distinct(values)
        {
            let inverse_length =
                |row: &[f32]| row.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt().recip();
            let factors = values.par_chunks(matrix.columns()).map(inverse_length).par_collect_in(control)?;
            if factors.iter().all(|factor| factor.is_finite()) {
                return Ok(matrix.with_factors(factors));
            }
        }
        self.apply(matrix, control)
    }

    /// Works in place on `f64`, and returns `matrix` untouched if there is nothing to do.
    pub fn apply(&self, matrix: Matrix, control: &Control) -> Result<Matrix> {
        if self.metric == Metric::Euclidean && self.divisors.is_none() && self.period.is_none() && is_in_range(&matrix)
        {
            return Ok(matrix);
        }
        let columns = matrix.columns();
        let mut values = matrix.into_values().into_doubles(control)?;
        let fails = |(index, row): (usize, &mut [f64])| (!self.apply_to_row(row)).then_some(index);
        if let Some(row) = values.par_chunks_mut(columns).enumerate().find_map_first(fails) {
            refuse!(InvalidData, "row {row} is all zeros, which has no direction under `metric` cosine");
        }
        Matrix::new(Values::Double(values), columns)
    }

    /// Returns false for a row of zeros under cosine.
    fn apply_to_row(&self, row: &mut [f64]) -> bool {
        for (value, divisor) in row.iter_mut().zip(self.divisors.iter().flatten()) {
            *value = (*value / divisor).clamp(f64::MIN, f64::MAX);
        }
        if self.metric == Metric::Cosine {
            let largest = row.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
            if largest == 0.0 {
                return false;
            }
            // Dividing by the largest entry first turns exact multiples of a vector into copies of it.
            row.iter_mut().for_each(|value| *value /= largest);
            let length = row.iter().map(|value| value * value).sum::<f64>().sqrt();
            row.iter_mut().for_each(|value| *value /= length);
        }
        row.iter_mut().for_each(|value| *value = value.clamp(-LARGEST_COORDINATE, LARGEST_COORDINATE));
        row.iter_mut().zip(self.period.iter().flatten()).for_each(|(value, side)| *value = value.rem_euclid(*side));
        true
    }

    /// The column behind a dimension, such as `price` or `embedding[3]`. An array's columns go by their numbers.
    pub fn column_of(&self, dimension: usize) -> String {
        let mut rest = dimension;
        for (name, width) in &self.columns.features {
            match rest.checked_sub(*width) {
                Some(beyond) => rest = beyond,
                None if *width == 1 => return name.clone(),
                None => return format!("{name}[{rest}]"),
            }
        }
        dimension.to_string()
    }

    /// A warning if distances among the transformed `points` are in effect those along one or a few columns.
    pub fn dominance_warning(&self, points: Subset) -> Option<Warning> {
        let is_unscaled = self.divisors.is_none() && self.metric == Metric::Euclidean;
        let (dimensions, share) = is_unscaled.then(|| dominant_dimensions(points))??;
        let name = |&dimension: &usize| match self.column_of(dimension) {
            name if self.columns.has_header => quoted(&name),
            number => number,
        };
        let names = dimensions.iter().map(name).collect::<Vec<_>>().join(" and ");
        let subject =
            if dimensions.len() == 1 { format!("column {names} carries") } else { format!("columns {names} carry") };
        let advice = "if the columns are in different units, set `standardize`";
        let message = format!("{subject} {:.1}% of the variance, so the others hardly count; {advice}", 100.0 * share);
        Some(Warning::new("dominant_column", message))
    }
}

fn is_in_range(matrix: &Matrix) -> bool {
    let Values::Double(values) = matrix.values() else { return true };
    values.par_iter().all(|value| value.abs() <= LARGEST_COORDINATE)
}

/// Tells embeddings from counts. Counts repeat their values, and so have tied distances that rounding would reorder.
fn are_mostly_distinct(values: &[f32]) -> bool {
    let sample = draw(values.len(), 1024, 0);
    let distinct: foldhash::HashSet<u32> = sample.iter().map(|&at| values[at as usize].to_bits()).collect();
    4 * distinct.len() > 3 * sample.len()
}
