//! The data that a model is fitted on: points, with their ids and labels.

use std::sync::Arc;

use super::options::{GraphOptions, Summary, Weighting};
use crate::graph::Nodes;
use crate::linalg::{Matrix, Subset, Values};
use crate::prelude::*;
use crate::table::{Cell, ColumnRoles, FeatureKind, Features, Ids, Labels, LevelNames};
use crate::transform::{Metric, Scale, Transform, TransformOptions, normalize_as_by_factors};

#[derive(Clone)]
pub struct Cloud {
    pub ids: Arc<Ids>,
    pub labels: Arc<Labels>,
    /// `None` if the caller sent neighbours instead of points, or if there are no rows.
    pub points: Option<Arc<PointSet>>,
}

/// The arguments that every step of fitting, ranking and scoring needs.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub cloud: &'a Cloud,
    pub options: &'a GraphOptions,
    pub control: &'a Control,
}

/// The rows in the two spaces that [`crate::transform::MetricSpace`] describes.
pub struct PointSet {
    /// The rows in the metric space.
    pub matrix: Matrix,
    /// The rows in the feature space, if that differs from the metric space.
    features: Option<Matrix>,
    pub transform: Transform,
    pub nodes: Arc<Nodes>,
}

impl PointSet {
    /// Fits the transform and applies it. `weighting` is that of the one request that will use the points, or `None` if
    /// they are to be stored.
    pub fn fit(
        features: Features,
        labels: &Labels,
        options: &GraphOptions,
        weighting: Option<Weighting>,
        control: &Control,
    ) -> Result<Arc<Self>> {
        let GraphOptions { metric, scale, standardize, .. } = *options;
        let may_use_density_weighting = weighting != Some(Weighting::Uniform);
        let geometry = options.geometry.as_deref();
        let transform_options =
            TransformOptions { metric, scale, standardize, geometry, labels, may_use_density_weighting };
        let (transform, matrix, features) = Transform::fit(features, transform_options, weighting.is_none(), control)?;
        Self::new(matrix, features, transform, options, control)
    }

    /// Builds the points from rows that are already in the feature space of a fitted `transform`. `nodes_of` is given
    /// the rows in the metric space.
    pub fn from_features(
        features: Matrix,
        transform: Transform,
        nodes_of: impl FnOnce(&Matrix) -> Result<Arc<Nodes>>,
        control: &Control,
    ) -> Result<Arc<Self>> {
        let (matrix, features) = transform.to_metric_space(features, control)?;
        Ok(Arc::new(Self { nodes: nodes_of(&matrix)?, matrix, features, transform }))
    }

    /// Returns these points with the scaling of density weighting applied, or `None` if it has no scaling.
    pub fn density_scaled(&self, options: &GraphOptions, control: &Control) -> Result<Option<Arc<Self>>> {
        let Some(scaling) = self.transform.density_scaling() else { return Ok(None) };
        Self::new(scaling.encode(&self.matrix, control)?, None, self.transform.clone(), options, control).map(Some)
    }

    fn new(
        matrix: Matrix,
        features: Option<Matrix>,
        transform: Transform,
        options: &GraphOptions,
        control: &Control,
    ) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { nodes: Self::find_nodes(&matrix, options, control)?, matrix, features, transform }))
    }

    /// Merges the copies among the rows of a `matrix`, unless the geometry tells them apart.
    pub fn find_nodes(matrix: &Matrix, options: &GraphOptions, control: &Control) -> Result<Arc<Nodes>> {
        Ok(Arc::new(if options.varies_by_point() {
            Nodes::one_per_row(matrix.rows(), control)?
        } else {
            Nodes::merge_copies(matrix, control)?
        }))
    }

    /// The distinct points: one row for each node.
    pub fn distinct(&self) -> Subset<'_> {
        self.nodes.within(&self.matrix)
    }

    /// Whether the metric space is an encoding of the feature space.
    pub fn is_encoded(&self) -> bool {
        self.transform.is_encoded()
    }

    /// Whether the feature space has vectors at the lengths that they were sent with, under the cosine metric.
    pub fn keeps_lengths(&self) -> bool {
        self.features.is_some() && !self.is_encoded() && self.transform.metric == Metric::Cosine
    }

    /// The coordinates that answers show. They are those of the metric space, except that a place stays in degrees.
    pub fn shown(&self) -> &Matrix {
        if self.transform.metric == Metric::Haversine { self.features() } else { &self.matrix }
    }

    /// The rows in the feature space. These are what is stored.
    pub fn features(&self) -> &Matrix {
        self.features.as_ref().unwrap_or(&self.matrix)
    }

    /// The numbers by which the columns of the feature space were divided, if they were.
    fn feature_divisors(&self) -> Option<&[f64]> {
        if self.is_encoded() { None } else { self.transform.divisors.as_deref() }
    }

    /// Converts a `value` in a `column` of the feature space back to the caller's units, without visible rounding
    /// error.
    fn in_callers_units(&self, column: usize, mut value: f64) -> f64 {
        if let Some(divisors) = self.feature_divisors() {
            // Keeping 15 significant digits removes the error of dividing and multiplying again.
            value = format!("{:.14e}", value * divisors[column]).parse().unwrap_or(value);
        }
        let is_f32 = self.features().values().item_bytes() == size_of::<f32>() && f64::from(value as f32) == value;
        // An `f32` is shown by its shortest decimal form: 0.1, and not 0.10000000149.
        if is_f32 && value.fract() != 0.0 { (value as f32).to_string().parse().unwrap_or(value) } else { value }
    }

    /// Converts a `value` in a `column` of the feature space to the cell that the caller wrote. `levels` has the names of
    /// text levels.
    pub fn to_cell<'a>(&self, column: usize, kind: FeatureKind, value: f64, levels: &'a LevelNames) -> Cell<'a> {
        const NANOSECONDS_PER_MICROSECOND: i64 = 1000;
        let value = self.in_callers_units(column, value);
        let microseconds = (value * 1e6).round() as i64;
        match kind {
            _ if !value.is_finite() => Cell::Missing,
            FeatureKind::Number | FeatureKind::Amount => Cell::Number(value),
            FeatureKind::Boolean => Cell::Bool(value != 0.0),
            FeatureKind::Date(_) => Cell::time(microseconds, NANOSECONDS_PER_MICROSECOND),
            FeatureKind::Duration => Cell::duration(microseconds, NANOSECONDS_PER_MICROSECOND),
            FeatureKind::Binary | FeatureKind::Category => levels.of(value).map_or(Cell::Number(value), Cell::Text),
        }
    }

    /// Maps new rows, as they were read, into the feature space.
    pub fn to_feature_space(&self, features: &Matrix, control: &Control) -> Result<Matrix> {
        let features = features.try_clone(control)?.in_layout_of(self.features(), control)?;
        if self.features.is_some() { Ok(features) } else { self.transform.apply(features, control) }
    }

    /// Whether a new transform can be fitted on [`Self::features_of`]. Under the cosine metric, unencoded vectors may
    /// have been normalised, so that their lengths are lost.
    pub fn can_refit(&self) -> bool {
        self.is_encoded() || self.transform.metric != Metric::Cosine
    }

    /// Returns `rows` as they were read, up to rounding error.
    pub fn features_of(&self, rows: &[u32], control: &Control) -> Result<Matrix> {
        let stored = self.features();
        let features = Matrix::gathered(&rows.iter().map(|&row| (stored, row)).collect_in(control)?, control)?;
        let Some(divisors) = self.feature_divisors() else {
            return Ok(features);
        };
        let mut values = features.into_values().into_doubles(control)?;
        for (value, divisor) in values.iter_mut().zip(divisors.iter().cycle()) {
            *value *= divisor;
        }
        Matrix::with_missing_values(Values::Double(values.into()), divisors.len())
    }

    /// Maps new rows, as they were read, into the metric space.
    pub fn transform_new(&self, features: Matrix, control: &Control) -> Result<Matrix> {
        let features = features.in_layout_of(self.features(), control)?;
        if self.matrix.has_factors()
            && let Some(points) = normalize_as_by_factors(&features, control)?
        {
            return Ok(points);
        }
        self.transform.apply(features, control)
    }
}

impl Cloud {
    /// A cloud of `count` rows that have their numbers as ids.
    pub fn unlabelled(count: usize, points: Option<Arc<PointSet>>) -> Self {
        Self { ids: Arc::new(Ids::RowNumbers(count)), labels: Arc::default(), points }
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn dimensions(&self) -> Option<usize> {
        self.points.as_ref().map(|points| points.shown().columns())
    }

    /// The number of dimensions or, for sparse points, the mean number of non-zeros. It is 0 if there are no points.
    pub fn values_per_point(&self) -> usize {
        self.points.as_ref().map_or(0, |points| points.matrix.values_per_row())
    }

    /// The columns of the table that the cloud came from, with their roles.
    pub fn columns(&self) -> Arc<ColumnRoles> {
        self.points.as_ref().map(|points| points.transform.columns.clone()).unwrap_or_default()
    }

    /// The scale that the points have under `weighting`, which is `columns` or `none`.
    pub fn scale_under(&self, weighting: Weighting) -> Scale {
        self.points.as_ref().map_or(Scale::None, |points| points.transform.scale(weighting == Weighting::Density))
    }

    /// Whether density weighting takes the points as samples of surfaces. By default it does for the plain coordinates of a
    /// scan, unless the caller has specified the graph.
    pub fn is_surface(&self, options: &GraphOptions) -> bool {
        let is_plain_scan = |points: &Arc<PointSet>| {
            let transform = &points.transform;
            transform.columns.is_scan
                && transform.encoding().is_none()
                && transform.metric == Metric::Euclidean
                && matches!(points.matrix.columns(), 2 | 3)
        };
        options.surface.unwrap_or_else(|| !options.is_given() && self.points.as_ref().is_some_and(is_plain_scan))
    }

    /// Returns the points, or an error that says why there are none.
    pub fn points(&self) -> Result<&Arc<PointSet>> {
        let message = if self.is_empty() {
            "this dataset has no points yet to compare new ones with; add some first"
        } else {
            "this dataset was stored from `neighbors`, so it has no points to compare new ones with"
        };
        self.points.as_ref().ok_or_else(|| Code::InvalidData.because(message))
    }

    /// Returns a summary with only the size of the cloud filled in.
    pub fn blank_summary(&self) -> Summary {
        Summary { points: self.len(), dimensions: self.dimensions(), ..Summary::default() }
    }
}
