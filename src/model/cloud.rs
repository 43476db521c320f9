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

/// A point for each row, after the transform.
pub struct PointSet {
    pub matrix: Matrix,
    /// The rows as they were read, if they were encoded first. The points do not tell which cells those had.
    pub features: Option<Matrix>,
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

    /// `matrix` is transformed already.
    pub fn new(
        matrix: Matrix,
        features: Option<Matrix>,
        transform: Transform,
        options: &GraphOptions,
        control: &Control,
    ) -> Result<Arc<Self>> {
        let nodes = match options.varies_by_point() {
            true => Nodes::one_per_row(matrix.rows(), control)?,
            false => Nodes::merge_copies(&matrix, control)?,
        };
        Ok(Arc::new(Self { matrix, features, transform, nodes: Arc::new(nodes) }))
    }

    /// One row for each node.
    pub fn distinct(&self) -> Subset<'_> {
        self.nodes.within(&self.matrix)
    }

    /// The rows before any encoding. These are what is stored.
    pub fn unencoded(&self) -> &Matrix {
        self.features.as_ref().unwrap_or(&self.matrix)
    }

    /// A `value` of an unencoded `column` as the caller would write it: without any scaling, or the noise of rounding.
    pub fn in_callers_units(&self, column: usize, value: f64) -> f64 {
        let divisors = self.transform.divisors.as_ref().filter(|_| self.features.is_none());
        let value =
            divisors.map_or(value, |divisors| format!("{:.14e}", value * divisors[column]).parse().unwrap_or(value));
        let is_single = self.unencoded().values().item_bytes() == 4 && f64::from(value as f32) == value;
        if is_single && value.fract() != 0.0 { (value as f32).to_string().parse().unwrap_or(value) } else { value }
    }

    /// New `features` in the form of [`Self::unencoded`].
    pub fn unencoded_new(&self, features: &Matrix, control: &Control) -> Result<Matrix> {
        let features = self.of_same_width(features.try_clone(control)?)?;
        if self.features.is_some() { Ok(features) } else { self.transform.apply(features, control) }
    }

    /// Whether [`Self::features_of`] can be fitted on. Under cosine, plain numbers have lost their lengths.
    pub fn can_be_fitted_again(&self) -> bool {
        self.features.is_some() || self.transform.metric != Metric::Cosine
    }

    /// These `rows` as they were read, but for rounding.
    pub fn features_of(&self, rows: &[u32], control: &Control) -> Result<Matrix> {
        let unencoded = self.unencoded();
        let rows = rows.iter().map(|&row| (unencoded, row));
        let features = Matrix::gathered(rows, unencoded.columns(), unencoded.values().item_bytes(), control)?;
        let Some(divisors) = self.transform.divisors.as_ref().filter(|_| self.features.is_none()) else {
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
        let columns = self.unencoded().columns();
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
