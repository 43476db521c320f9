//! Maps a table's features to the points that distances are measured on, so that plain Euclidean distance there is the
//! one that was asked for. A transform is fitted once, stored with its dataset, and applied to new rows.

mod deviations;
mod encoder;
mod encoding;
mod whitening;

use std::sync::Arc;

use deviations::{deviations, dominant_dimensions, extreme_unit, have_one_unit};
pub use encoding::TableEncoding;

use crate::index::Geometry;
use crate::linalg::{Matrix, Subset, Values};
use crate::prelude::*;
use crate::table::{ColumnRoles, FeatureKind, Features, IF_MISSING, Labels, LevelNames};
use crate::util::sampling::draw;

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Metric {
    #[default]
    Euclidean,
    Cosine,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Scale {
    #[default]
    Auto,
    Columns,
    None,
}

#[derive(Clone, Copy)]
pub struct TransformOptions<'a> {
    pub metric: Metric,
    pub scale: Scale,
    pub standardize: bool,
    pub geometry: Option<&'a Geometry>,
    pub labels: &'a Labels,
    /// False if only uniform weighting will see the points.
    pub may_weigh_density: bool,
}

/// Coordinates are clamped to this, so that a sum of squared differences stays finite. Anything so far out is equally
/// far from every ordinary point in `f64` anyway.
const LARGEST_COORDINATE: f64 = 1e140;

/// How the *metric space*, in which distances are measured and reported, follows from the *feature space*, which has one
/// column for each feature and is what a dataset stores.
#[derive(Clone)]
pub enum MetricSpace {
    /// Plain numbers keep the caller's units, so the two spaces are the same. Only density weighting applies `scaling`.
    Features { scaling: Option<Arc<TableEncoding>> },
    /// Categories, dates and missing values have no units of their own, so distances are measured on their encoding.
    Encoded(Arc<TableEncoding>),
}

/// The steps from features to points, in the order of the fields.
#[derive(Clone)]
pub struct Transform {
    /// The columns of the table that it was fitted on.
    pub columns: Arc<ColumnRoles>,
    pub levels: Arc<LevelNames>,
    pub metric_space: MetricSpace,
    /// What each dimension is divided by.
    pub divisors: Option<Vec<f64>>,
    /// Under cosine, each row is scaled to length 1.
    pub metric: Metric,
    /// The sides of a torus to wrap the points onto.
    pub period: Option<Vec<f64>>,
}

impl Transform {
    /// Also returns the points, and the features if the metric space is encoded. `allows_factors` lets the points have a
    /// factor for each row.
    pub fn fit(
        features: Features,
        options: TransformOptions,
        allows_factors: bool,
        control: &Control,
    ) -> Result<(Self, Matrix, Option<Matrix>)> {
        let TransformOptions { metric, scale, standardize, geometry, labels, .. } = options;
        let Features { mut matrix, columns, levels } = features;
        let is_mixed = columns.kinds.iter().any(|kind| matches!(kind, FeatureKind::Category | FeatureKind::Date(_)))
            || matrix.has_gaps();
        let is_encoded = is_mixed || scale == Scale::Columns;
        if is_encoded && geometry.is_some() {
            refuse!(
                InvalidOption,
                "`radius` is in the points' own units, so it needs plain numbers without gaps, and no `scale`"
            );
        }
        let suits_columns = || standardize || !are_vectors(&matrix, &columns);
        let may_scale = metric == Metric::Euclidean && geometry.is_none() && (is_mixed || options.may_weigh_density);
        let is_scaled = scale == Scale::Columns || scale == Scale::Auto && may_scale && suits_columns();
        let period = geometry.and_then(|geometry| geometry.period.clone());
        let metric_space = MetricSpace::Features { scaling: None };
        let mut fitted = Self { columns, levels: Arc::new(levels), metric_space, divisors: None, metric, period };
        let mut kept_features = None;
        if is_encoded {
            let encoding = TableEncoding::fit(&matrix, &fitted.kinds(matrix.columns()), labels, is_scaled, control)?;
            let encoded = encoding.encode(&matrix, control)?;
            kept_features = Some(std::mem::replace(&mut matrix, encoded));
            fitted.metric_space = MetricSpace::Encoded(Arc::new(encoding));
        }
        fitted.divisors = match metric {
            _ if is_encoded && is_scaled => None,
            _ if standardize => Some(deviations(&matrix)),
            // A radius is in the caller's units, however extreme.
            Metric::Euclidean if geometry.is_none() => extreme_unit(&matrix).map(|unit| vec![unit; matrix.columns()]),
            _ => None,
        };
        let points = if allows_factors {
            fitted.normalize_keeping_singles(matrix, control)
        } else {
            fitted.normalize(matrix, control)
        }?;
        if is_scaled && !is_encoded {
            fitted.fit_encoding(&points, labels, control)?;
        }
        Ok((fitted, points, kept_features))
    }

    fn fit_encoding(&mut self, unencoded: &Matrix, labels: &Labels, control: &Control) -> Result<()> {
        let encoding = TableEncoding::fit(unencoded, &self.kinds(unencoded.columns()), labels, true, control)?;
        match &mut self.metric_space {
            MetricSpace::Features { scaling } => *scaling = Some(Arc::new(encoding)),
            MetricSpace::Encoded(own) => *own = Arc::new(encoding),
        }
        Ok(())
    }

    /// This transform with an encoding that is fitted on other `unencoded` rows.
    pub fn with_encoding_of(mut self, unencoded: &Matrix, labels: &Labels, control: &Control) -> Result<Self> {
        self.fit_encoding(unencoded, labels, control).map(|()| self)
    }

    pub fn kinds(&self, count: usize) -> Vec<FeatureKind> {
        self.columns.kinds_by_column(count)
    }

    /// The points of new `features`.
    pub fn apply(&self, features: Matrix, control: &Control) -> Result<Matrix> {
        match &self.metric_space {
            MetricSpace::Encoded(encoding) => self.normalize(encoding.encode(&features, control)?, control),
            MetricSpace::Features { .. } if !features.has_gaps() => self.normalize(features, control),
            MetricSpace::Features { scaling: Some(scaling) } => {
                scaling.without_gaps(&self.normalize(features, control)?, control)
            }
            MetricSpace::Features { scaling: None } => features.without_gaps().map_err(|error| {
                Code::InvalidData.because(format!(
                    "{}, since this dataset takes its numbers as they are: {IF_MISSING}",
                    error.detail
                ))
            }),
        }
    }

    /// The points of rows in the feature space, or `None` if that is the metric space too.
    pub fn encoded_points(&self, features: &Matrix, control: &Control) -> Result<Option<Matrix>> {
        match &self.metric_space {
            MetricSpace::Features { .. } => Ok(None),
            MetricSpace::Encoded(encoding) => self.normalize(encoding.encode(features, control)?, control).map(Some),
        }
    }

    /// The fitted encoding, whether it defines the metric space or only scales the features for density weighting.
    pub fn encoding(&self) -> Option<&Arc<TableEncoding>> {
        match &self.metric_space {
            MetricSpace::Features { scaling } => scaling.as_ref(),
            MetricSpace::Encoded(encoding) => Some(encoding),
        }
    }

    /// The encoding that density weighting applies on top of the metric space.
    pub fn density_scaling(&self) -> Option<&TableEncoding> {
        match &self.metric_space {
            MetricSpace::Features { .. } => self.table_encoding(),
            MetricSpace::Encoded(_) => None,
        }
    }

    /// The encoding, if density weighting is to treat the points as a table's rows.
    pub fn table_encoding(&self) -> Option<&TableEncoding> {
        self.encoding().map(Arc::as_ref).filter(|encoding| encoding.is_scaled && self.metric == Metric::Euclidean)
    }

    /// An encoding of the `unencoded` rows in which their columns can be compared, even if the ranking took them as they
    /// are. `None` for vectors.
    pub fn column_encoding(&self, unencoded: &Matrix, control: &Control) -> Result<Option<Arc<TableEncoding>>> {
        if self.table_encoding().is_some() {
            return Ok(self.encoding().cloned());
        } else if self.metric == Metric::Cosine || are_vectors(unencoded, &self.columns) {
            return Ok(None);
        }
        let kinds = self.kinds(unencoded.columns());
        TableEncoding::fit(unencoded, &kinds, &Labels::default(), true, control)
            .map(|encoding| Some(Arc::new(encoding)))
    }

    /// The transformed `points` of a table with each column in its own unit, and then whitened as well.
    pub fn scaled_and_whitened(&self, points: &Matrix, control: &Control) -> Result<Option<[Matrix; 2]>> {
        let Some(encoding) = self.table_encoding() else { return Ok(None) };
        let scaled = match self.density_scaling() {
            Some(scaling) => scaling.encode(points, control)?,
            None => points.try_clone(control)?,
        };
        let whitened = encoding.whiten(&scaled, control)?;
        Ok(Some([scaled, whitened]))
    }

    /// Whether both give a row the same point.
    pub fn has_units_of(&self, other: &Self) -> bool {
        self.encoding().map(Arc::as_ptr) == other.encoding().map(Arc::as_ptr) && self.divisors == other.divisors
    }

    pub fn scale(&self, weighs_density: bool) -> Scale {
        match &self.metric_space {
            MetricSpace::Encoded(encoding) if encoding.is_scaled => Scale::Columns,
            MetricSpace::Features { scaling: Some(scaling) } if scaling.is_scaled && weighs_density => Scale::Columns,
            _ => Scale::None,
        }
    }

    /// Like [`Self::normalize`], but under cosine `f32` embeddings stay as they are, with a factor for each row. That
    /// halves their memory. So would rounding the unit vectors to `f32`, but it changes which points get sampled.
    fn normalize_keeping_singles(&self, matrix: Matrix, control: &Control) -> Result<Matrix> {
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
        self.normalize(matrix, control)
    }

    /// The steps after the encoding. Works in place on `f64`, and returns `matrix` untouched if there is nothing to do.
    fn normalize(&self, matrix: Matrix, control: &Control) -> Result<Matrix> {
        if self.metric == Metric::Euclidean && self.divisors.is_none() && self.period.is_none() && is_in_range(&matrix)
        {
            return Ok(matrix);
        }
        let columns = matrix.columns();
        let mut values = matrix.into_values().into_doubles(control)?;
        let fails = |(index, row): (usize, &mut [f64])| (!self.apply_to_row(row)).then_some(index);
        if let Some(row) = values.par_chunks_mut(columns).enumerate().find_map_first(fails) {
            let row = control.input_row(row);
            refuse!(
                InvalidData,
                "row {row} is all zeros, which has no direction under `metric` cosine; `missing=skip` leaves out failed embeddings"
            );
        }
        Matrix::with_gaps(Values::Double(values.into()), columns)
    }

    /// Returns false for a row of zeros under cosine.
    fn apply_to_row(&self, row: &mut [f64]) -> bool {
        // An infinity is a gap, and must not be clamped into a number.
        row.iter_mut().filter(|value| value.is_infinite()).for_each(|value| *value = f64::NAN);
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

    /// The name of the column behind a dimension.
    fn column_of(&self, dimension: usize) -> String {
        let column = match &self.metric_space {
            MetricSpace::Features { .. } => dimension,
            MetricSpace::Encoded(encoding) => encoding.each_dimension().nth(dimension).unwrap_or(dimension),
        };
        self.columns.name_of(column)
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
        let advice = "if the columns are in different units, set `scale` to columns";
        let message = format!("{subject} {:.1}% of the variance, so the others hardly count; {advice}", 100.0 * share);
        Some(Warning::new("dominant_column", message))
    }
}

fn are_vectors(features: &Matrix, columns: &ColumnRoles) -> bool {
    columns.has_one_unit || have_one_unit(features, columns)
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
