//! The coordinates that the neighbour graph is built in.

use std::sync::Arc;

use crate::graph::Nodes;
use crate::linalg::distance::{distance2, prefetch_row};
use crate::linalg::{Matrix, Subset};
use crate::model::{DensitySpace, PointSet};
use crate::prelude::*;
use crate::util::simd;

/// The space of the dataset's default ranking, so that no column of a table counts more because of its unit.
#[derive(Clone)]
pub enum GraphSpace {
    Metric(Arc<PointSet>),
    /// Plain numbers, after the scaling of density weighting.
    Scaled(Arc<DensitySpace>),
}

impl GraphSpace {
    pub fn nodes(&self) -> &Nodes {
        match self {
            Self::Metric(points) => &points.nodes,
            Self::Scaled(space) => &space.nodes,
        }
    }

    /// One point for each node.
    pub fn points(&self) -> Subset<'_> {
        match self {
            Self::Metric(points) => points.distinct(),
            Self::Scaled(space) => space.nodes.within(space.coordinates().scaled),
        }
    }

    /// Maps `points` from the metric space into this one.
    pub fn embed(&self, points: Matrix, control: &Control) -> Result<Matrix> {
        match self {
            Self::Scaled(space) if let Some(scaling) = space.points.transform.density_scaling() => {
                scaling.encode(&points, control)
            }
            _ => Ok(points),
        }
    }
}

/// One row of a matrix.
#[derive(Clone, Copy)]
pub struct PointRef<'a> {
    pub matrix: &'a Matrix,
    pub row: u32,
}

impl<'a> PointRef<'a> {
    pub fn first_of(matrix: &'a Matrix) -> Self {
        Self { matrix, row: 0 }
    }

    pub fn in_subset(points: Subset<'a>, point: u32) -> Self {
        Self { matrix: points.matrix, row: points.row_of(point) }
    }

    pub fn distance2(self, other: PointRef) -> f64 {
        distance2(simd::best(), self.matrix, self.row, other.matrix, other.row)
    }

    pub fn prefetch(self) {
        prefetch_row(self.matrix, self.row);
    }

    /// Copies the point into a matrix of its own.
    pub fn to_matrix(self, control: &Control) -> Result<Matrix> {
        Matrix::gathered(&[(self.matrix, self.row)], control)
    }
}
