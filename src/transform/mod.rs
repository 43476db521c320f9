//! Maps a table's features to points, such that Euclidean distance between the points is the distance that the caller
//! asked for. A transform is fitted once, stored with its dataset, and applied to new rows.

mod deviations;
mod dominance;
mod encoder;
mod encoding;
mod level_effects;
mod normalization;
mod options;
mod sphere;
mod vectors;
mod whitening;

use std::sync::Arc;

use deviations::{deviations, extreme_unit};
pub use encoder::singletons_are_anomalies;
pub use encoding::TableEncoding;
use normalization::Normalization;
pub use normalization::normalize_as_by_factors;
pub use options::{Metric, Scale, TransformOptions};
pub use sphere::{date_line_warning, latitude_and_longitude};
use vectors::are_vectors;

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::table::{ColumnRoles, FeatureKind, Features, Labels, LevelNames, MISSING_VALUE_ADVICE};

/// How the *metric space*, in which distances are measured and reported, follows from the *feature space*, which has
/// one column for each feature and is what a dataset stores.
#[derive(Clone)]
pub enum MetricSpace {
    /// Plain numbers keep the caller's units, so the two spaces are the same. Only density weighting applies `scaling`.
    Features { scaling: Option<Arc<TableEncoding>> },
    /// Categories, dates and missing values have no units of their own, so distances are measured on their encoding.
    Encoded(Arc<TableEncoding>),
}

/// The fitted steps from features to points. They are applied in the order of the fields.
#[derive(Clone)]
pub struct Transform {
    /// The roles and kinds of the columns that the transform was fitted on.
    pub columns: Arc<ColumnRoles>,
    /// The names of the categorical columns' levels.
    pub levels: Arc<LevelNames>,
    pub metric_space: MetricSpace,
    /// A divisor for each dimension, from `standardize` or because the values have an extreme magnitude.
    pub divisors: Option<Vec<f64>>,
    /// Under the cosine metric, each row is scaled to unit length. Under the haversine metric, it is mapped to a sphere.
    pub metric: Metric,
    /// The side lengths of a torus. Each coordinate is reduced modulo its side.
    pub period: Option<Vec<f64>>,
}

impl Transform {
    /// Fits a transform. Returns it with the points and, if the two spaces differ, the features.
    ///
    /// Unless the points are to be `stored`, the features are kept only if the metric space is encoded.
    pub fn fit(
        features: Features,
        options: TransformOptions,
        stored: bool,
        control: &Control,
    ) -> Result<(Self, Matrix, Option<Matrix>)> {
        let TransformOptions { metric, scale, standardize, geometry, labels, .. } = options;
        let Features { mut matrix, columns, levels } = features;
        options.check(matrix.is_sparse())?;
        let is_mixed = metric != Metric::Haversine
            && (columns.kinds.iter().any(|kind| matches!(kind, FeatureKind::Category | FeatureKind::Date(_)))
                || matrix.has_missing_values());
        let is_encoded = is_mixed || scale == Scale::Columns;
        if is_encoded && geometry.is_some() {
            refuse!(
                InvalidOption,
                "`radius` is in the points' own units, so it needs plain numbers without gaps, and no `scale`"
            );
        }
        let suits_columns = || standardize || !are_vectors(&matrix, &columns);
        let may_scale =
            metric == Metric::Euclidean && geometry.is_none() && (is_mixed || options.may_use_density_weighting);
        let is_scaled = scale == Scale::Columns || scale == Scale::Auto && may_scale && suits_columns();
        let period = geometry.and_then(|geometry| geometry.period.clone());
        let metric_space = MetricSpace::Features { scaling: None };
        let mut fitted = Self { columns, levels: Arc::new(levels), metric_space, divisors: None, metric, period };
        if metric == Metric::Haversine {
            let (points, features) = fitted.to_metric_space(matrix, control)?;
            return Ok((fitted, points, features));
        }
        let mut original_features = None;
        if is_encoded {
            let encoding = TableEncoding::fit(&matrix, &fitted.kinds(matrix.columns()), labels, is_scaled, control)?;
            let encoded = encoding.encode(&matrix, control)?;
            original_features = Some(std::mem::replace(&mut matrix, encoded));
            fitted.metric_space = MetricSpace::Encoded(Arc::new(encoding));
        }
        fitted.divisors = match metric {
            _ if is_encoded && is_scaled => None,
            _ if standardize => Some(deviations(&matrix)),
            // A radius is in the caller's units, however extreme.
            Metric::Euclidean if geometry.is_none() => extreme_unit(&matrix).map(|unit| vec![unit; matrix.columns()]),
            _ => None,
        };
        if stored && fitted.keeps_lengths_of(&matrix) {
            let [features, same] = matrix.into_pair();
            original_features = Some(features);
            matrix = same;
        }
        let points = if stored && is_encoded {
            fitted.normalization().apply(matrix, control)?
        } else {
            fitted.normalization().apply_with_row_factors(matrix, control)?
        };
        if is_scaled && !is_encoded {
            fitted.fit_encoding(&points, labels, control)?;
        }
        Ok((fitted, points, original_features))
    }

    fn fit_encoding(&mut self, unencoded: &Matrix, labels: &Labels, control: &Control) -> Result<()> {
        let encoding = TableEncoding::fit(unencoded, &self.kinds(unencoded.columns()), labels, true, control)?;
        match &mut self.metric_space {
            MetricSpace::Features { scaling } => *scaling = Some(Arc::new(encoding)),
            MetricSpace::Encoded(current) => *current = Arc::new(encoding),
        }
        Ok(())
    }

    /// Returns this transform with its encoding refitted on the `unencoded` rows.
    pub fn with_encoding_refitted(mut self, unencoded: &Matrix, labels: &Labels, control: &Control) -> Result<Self> {
        self.fit_encoding(unencoded, labels, control)?;
        Ok(self)
    }

    /// The kind of each of the `count` columns of the feature matrix.
    pub fn kinds(&self, count: usize) -> Vec<FeatureKind> {
        self.columns.kinds_by_column(count)
    }

    /// Maps new `features` to points.
    pub fn apply(&self, features: Matrix, control: &Control) -> Result<Matrix> {
        match &self.metric_space {
            _ if self.metric == Metric::Haversine => sphere::embed(&features, &self.columns, control),
            MetricSpace::Encoded(encoding) => self.normalization().apply(encoding.encode(&features, control)?, control),
            MetricSpace::Features { .. } if !features.has_missing_values() => {
                self.normalization().apply(features, control)
            }
            MetricSpace::Features { scaling: Some(scaling) } => {
                scaling.impute(&self.normalization().apply(features, control)?, control)
            }
            MetricSpace::Features { scaling: None } => features.require_finite().map_err(|error| {
                let detail =
                    format!("{error}, since this dataset takes its numbers as they are: {MISSING_VALUE_ADVICE}");
                Code::InvalidData.because(detail).suggesting(SKIP_MISSING)
            }),
        }
    }

    /// Maps rows of the feature space to the metric space. Also returns the `features`, if the two spaces differ.
    pub fn to_metric_space(&self, features: Matrix, control: &Control) -> Result<(Matrix, Option<Matrix>)> {
        if let MetricSpace::Encoded(encoding) = &self.metric_space {
            Ok((self.normalization().apply(encoding.encode(&features, control)?, control)?, Some(features)))
        } else if self.metric == Metric::Haversine {
            Ok((sphere::embed(&features, &self.columns, control)?, Some(features)))
        } else if self.keeps_lengths_of(&features) {
            let [features, same] = features.into_pair();
            Ok((self.normalization().apply_with_row_factors(same, control)?, Some(features)))
        } else {
            Ok((features, None))
        }
    }

    /// Under the cosine metric, bytes and `f32` are stored as they were sent, because their unit vectors would need `f64`.
    fn keeps_lengths_of(&self, features: &Matrix) -> bool {
        !self.is_encoded()
            && self.normalization().only_scales_rows()
            && features.values().item_bytes() < size_of::<f64>()
    }

    /// Whether the metric space is an encoding of the feature space.
    pub fn is_encoded(&self) -> bool {
        matches!(self.metric_space, MetricSpace::Encoded(_))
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

    /// The encoding, if density weighting should score the points as rows of a table, and not as vectors.
    pub fn table_encoding(&self) -> Option<&TableEncoding> {
        self.encoding().map(Arc::as_ref).filter(|encoding| encoding.is_scaled && self.metric == Metric::Euclidean)
    }

    /// Returns a scaled encoding, in which columns can be compared with each other. If the ranking did not scale them,
    /// one is fitted on the `unencoded` rows. Returns `None` for vectors.
    pub fn column_encoding(&self, unencoded: &Matrix, control: &Control) -> Result<Option<Arc<TableEncoding>>> {
        if self.table_encoding().is_some() {
            return Ok(self.encoding().cloned());
        } else if self.metric != Metric::Euclidean || are_vectors(unencoded, &self.columns) {
            return Ok(None);
        }
        let kinds = self.kinds(unencoded.columns());
        let encoding = TableEncoding::fit(unencoded, &kinds, &Labels::default(), true, control)?;
        Ok(Some(Arc::new(encoding)))
    }

    /// Whether the `features` are the named columns of a table, as opposed to the components of vectors.
    pub fn has_named_columns(&self, features: &Matrix) -> bool {
        self.columns.has_header && !features.is_sparse() && !are_vectors(features, &self.columns)
    }

    /// Returns a table's `points` with each column scaled, and the same points whitened. Returns `None` for vectors.
    pub fn scaled_and_whitened(&self, points: &Matrix, control: &Control) -> Result<Option<[Matrix; 2]>> {
        let Some(encoding) = self.table_encoding() else { return Ok(None) };
        let scaled = match self.density_scaling() {
            Some(scaling) => scaling.encode(points, control)?,
            None => points.try_clone(control)?,
        };
        let whitened = encoding.whiten(&scaled, control)?;
        Ok(Some([scaled, whitened]))
    }

    /// Whether both transforms map a row to the same point.
    pub fn has_same_scaling_as(&self, other: &Self) -> bool {
        self.encoding().map(Arc::as_ptr) == other.encoding().map(Arc::as_ptr) && self.divisors == other.divisors
    }

    /// The scaling that is in effect. `weighs_density` says whether the ranking uses density weighting.
    pub fn scale(&self, weighs_density: bool) -> Scale {
        match &self.metric_space {
            MetricSpace::Encoded(encoding) if encoding.is_scaled => Scale::Columns,
            MetricSpace::Features { scaling: Some(scaling) } if scaling.is_scaled && weighs_density => Scale::Columns,
            _ => Scale::None,
        }
    }

    fn normalization(&self) -> Normalization<'_> {
        Normalization { divisors: self.divisors.as_deref(), metric: self.metric, period: self.period.as_deref() }
    }

    /// The name of the column that a dimension encodes.
    fn column_of(&self, dimension: usize) -> String {
        let column = match &self.metric_space {
            MetricSpace::Features { .. } => dimension,
            MetricSpace::Encoded(encoding) => encoding.dimension_columns().nth(dimension).unwrap_or(dimension),
        };
        self.columns.name_of(column)
    }

    /// Returns a warning if one or a few unscaled columns determine nearly all of the distances between the `points`.
    pub fn dominance_warning(&self, points: Subset) -> Option<Warning> {
        if self.divisors.is_some() || self.metric != Metric::Euclidean || points.matrix.is_sparse() {
            return None;
        }
        dominance::warning(points, |dimension| {
            let name = self.column_of(dimension);
            if self.columns.has_header { quoted(&name) } else { name }
        })
    }
}
