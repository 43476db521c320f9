//! What a model is fitted on: points, with their ids and labels.

use std::sync::Arc;

use super::options::{GraphOptions, Summary, Weighting};
use crate::graph::Nodes;
use crate::linalg::{Matrix, Subset, Values};
use crate::prelude::*;
use crate::table::{ColumnRoles, Features, Ids, Labels};
use crate::transform::{Metric, Scale, Transform, TransformOptions};

pub struct Cloud {
    pub ids: Ids,
    pub labels: Labels,
    /// Absent if the caller sent neighbours instead of points, or there are no rows.
    pub points: Option<Arc<PointSet>>,
}

/// What every step of fitting, ranking and scoring works with.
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
    /// The rows in the feature space, where that is a different one.
    encoded_features: Option<Matrix>,
    pub transform: Transform,
    pub nodes: Arc<Nodes>,
}

impl PointSet {
    /// Fits the transform, and applies it. `weighting` is that of the only request, or `None` if the points are stored.
    pub fn fit(
        features: Features,
        labels: &Labels,
        options: &GraphOptions,
        weighting: Option<Weighting>,
        control: &Control,
    ) -> Result<Arc<Self>> {
        let GraphOptions { metric, scale, standardize, .. } = *options;
        let may_weigh_density = weighting != Some(Weighting::Uniform);
        let geometry = options.geometry.as_deref();
        let wanted = TransformOptions { metric, scale, standardize, geometry, labels, may_weigh_density };
        // The stored format has no row factors.
        let (transform, matrix, features) = Transform::fit(features, wanted, weighting.is_some(), control)?;
        Self::new(matrix, features, transform, options, control)
    }

    /// The points of rows that are in the feature space of a fitted `transform`.
    pub fn from_features(
        features: Matrix,
        transform: Transform,
        options: &GraphOptions,
        control: &Control,
    ) -> Result<Arc<Self>> {
        match transform.encoded_points(&features, control)? {
            Some(points) => Self::new(points, Some(features), transform, options, control),
            None => Self::new(features, None, transform, options, control),
        }
    }

    /// Like [`Self::from_features`], for rows whose `nodes` were stored with them.
    pub fn restore(features: Matrix, transform: Transform, nodes: Arc<Nodes>, control: &Control) -> Result<Self> {
        Ok(match transform.encoded_points(&features, control)? {
            Some(matrix) => Self { matrix, encoded_features: Some(features), transform, nodes },
            None => Self { matrix: features, encoded_features: None, transform, nodes },
        })
    }

    /// These points with the scaling of density weighting applied, or `None` if it applies none.
    pub fn density_scaled(&self, options: &GraphOptions, control: &Control) -> Result<Option<Arc<Self>>> {
        let Some(scaling) = self.transform.density_scaling() else { return Ok(None) };
        Self::new(scaling.encode(&self.matrix, control)?, None, self.transform.clone(), options, control).map(Some)
    }

    fn new(
        matrix: Matrix,
        encoded_features: Option<Matrix>,
        transform: Transform,
        options: &GraphOptions,
        control: &Control,
    ) -> Result<Arc<Self>> {
        let nodes = match options.varies_by_point() {
            true => Nodes::one_per_row(matrix.rows(), control)?,
            false => Nodes::merge_copies(&matrix, control)?,
        };
        Ok(Arc::new(Self { matrix, encoded_features, transform, nodes: Arc::new(nodes) }))
    }

    /// One row for each node.
    pub fn distinct(&self) -> Subset<'_> {
        self.nodes.within(&self.matrix)
    }

    /// Whether the metric space is an encoding of the feature space.
    pub fn is_encoded(&self) -> bool {
        self.encoded_features.is_some()
    }

    /// The rows in the feature space. These are what is stored.
    pub fn features(&self) -> &Matrix {
        self.encoded_features.as_ref().unwrap_or(&self.matrix)
    }

    /// A `value` of an unencoded `column` as the caller would write it: without any scaling, or the noise of rounding.
    pub fn in_callers_units(&self, column: usize, value: f64) -> f64 {
        let divisors = self.transform.divisors.as_ref().filter(|_| !self.is_encoded());
        let value =
            divisors.map_or(value, |divisors| format!("{:.14e}", value * divisors[column]).parse().unwrap_or(value));
        let is_single = self.features().values().item_bytes() == 4 && f64::from(value as f32) == value;
        if is_single && value.fract() != 0.0 { (value as f32).to_string().parse().unwrap_or(value) } else { value }
    }

    /// New `features` in the feature space.
    pub fn to_feature_space(&self, features: &Matrix, control: &Control) -> Result<Matrix> {
        let features = self.of_same_width(features.try_clone(control)?)?;
        if self.is_encoded() { Ok(features) } else { self.transform.apply(features, control) }
    }

    /// Whether [`Self::features_of`] can be fitted on. Under cosine, plain numbers have lost their lengths.
    pub fn can_be_fitted_again(&self) -> bool {
        self.is_encoded() || self.transform.metric != Metric::Cosine
    }

    /// These `rows` as they were read, but for rounding.
    pub fn features_of(&self, rows: &[u32], control: &Control) -> Result<Matrix> {
        let unencoded = self.features();
        let rows = rows.iter().map(|&row| (unencoded, row));
        let features = Matrix::gathered(rows, unencoded.columns(), unencoded.values().item_bytes(), control)?;
        let Some(divisors) = self.transform.divisors.as_ref().filter(|_| !self.is_encoded()) else {
            return Ok(features);
        };
        let mut values = features.into_values().into_doubles(control)?;
        values.iter_mut().zip(divisors.iter().cycle()).for_each(|(value, divisor)| *value *= divisor);
        Matrix::with_gaps(Values::Double(values.into()), divisors.len())
    }

    pub fn transform_new(&self, features: Matrix, control: &Control) -> Result<Matrix> {
        self.transform.apply(self.of_same_width(features)?, control)
    }

    fn of_same_width(&self, new: Matrix) -> Result<Matrix> {
        let columns = self.features().columns();
        if new.columns() != columns {
            refuse!(InvalidData, "`points` have {} columns, but the dataset has {columns}", new.columns());
        }
        Ok(new)
    }
}

impl Cloud {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn dimensions(&self) -> Option<usize> {
        self.points.as_ref().map(|points| points.matrix.columns())
    }

    /// The columns of the table that the cloud came from, with their roles.
    pub fn columns(&self) -> Arc<ColumnRoles> {
        self.points.as_ref().map(|points| points.transform.columns.clone()).unwrap_or_default()
    }

    /// The scale that the points have under a `weighting`: `columns` or `none`.
    pub fn scale_under(&self, weighting: Weighting) -> Scale {
        self.points.as_ref().map_or(Scale::None, |points| points.transform.scale(weighting == Weighting::Density))
    }

    pub fn points(&self) -> Result<&Arc<PointSet>> {
        let absent = match self.is_empty() {
            true => "this dataset has no points yet to compare new ones with; add some first",
            false => "this dataset was stored from `neighbors`, so it has no points to compare new ones with",
        };
        self.points.as_ref().ok_or_else(|| Code::InvalidData.because(absent))
    }

    pub fn blank_summary(&self) -> Summary {
        Summary { points: self.len(), dimensions: self.dimensions(), ..Summary::default() }
    }
}
