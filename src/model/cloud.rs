//! What a model is fitted on: points, with their ids and labels.

use std::sync::Arc;

use super::options::{GraphOptions, Summary, Weighting};
use crate::graph::Nodes;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::table::{ColumnRoles, Features, Ids, Labels};
use crate::transform::{Scale, Transform, TransformOptions};

pub struct Cloud {
    pub ids: Ids,
    pub labels: Labels,
    /// Absent if the caller sent neighbours instead of points.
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
    pub transform: Transform,
    pub nodes: Arc<Nodes>,
}

impl PointSet {
    /// Fits the transform, and applies it. `weighting` is that of the only request, or `None` if the points are stored.
    pub fn fit(
        features: Features,
        options: &GraphOptions,
        weighting: Option<Weighting>,
        control: &Control,
    ) -> Result<Arc<Self>> {
        let GraphOptions { metric, scale, standardize, .. } = *options;
        let may_weigh_density = weighting != Some(Weighting::Uniform);
        let wanted =
            TransformOptions { metric, scale, standardize, geometry: options.geometry.as_deref(), may_weigh_density };
        // The stored format has no row factors.
        let (transform, matrix) = Transform::fit(features, wanted, weighting.is_some(), control)?;
        Self::new(matrix, transform, options, control)
    }

    /// `matrix` is transformed already.
    pub fn new(matrix: Matrix, transform: Transform, options: &GraphOptions, control: &Control) -> Result<Arc<Self>> {
        let nodes = match options.varies_by_point() {
            true => Nodes::one_per_row(matrix.rows(), control)?,
            false => Nodes::merge_copies(&matrix, control)?,
        };
        Ok(Arc::new(Self { matrix, transform, nodes: Arc::new(nodes) }))
    }

    /// One row for each node.
    pub fn distinct(&self) -> Subset<'_> {
        self.nodes.within(&self.matrix)
    }

    pub fn transform_new(&self, new: Matrix, control: &Control) -> Result<Matrix> {
        let columns = self.transform.encoding.as_ref().map_or(self.matrix.columns(), |encoding| encoding.columns());
        if new.columns() != columns {
            refuse!(InvalidData, "`points` have {} columns, but the dataset has {columns}", new.columns());
        }
        self.transform.apply(new, control)
    }
}

impl Cloud {
    pub fn len(&self) -> usize {
        self.ids.len()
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
        let absent = "this dataset was stored from `neighbors`, so it has no points to compare new ones with";
        self.points.as_ref().ok_or_else(|| Code::InvalidData.because(absent))
    }

    pub fn blank_summary(&self) -> Summary {
        Summary { points: self.len(), dimensions: self.dimensions(), ..Summary::default() }
    }
}
