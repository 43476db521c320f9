//! A cloud as the caller sent it, before anything is fitted.

use crate::linalg::Matrix;
use crate::model::{GraphOptions, Weighting};
use crate::prelude::*;
use crate::table::{Features, Ids, Labels};

/// There is one id for each row, and at most one label.
pub struct Input {
    pub source: Source,
    pub ids: Ids,
    pub labels: Labels,
    pub options: GraphOptions,
    /// The warnings from reading the input.
    pub warnings: Vec<Warning>,
}

pub enum Source {
    /// The points, before the transform.
    Features(Features),
    /// The result of the caller's own search. Without `indices`, the distances are those between all points.
    Neighbors { indices: Option<Matrix>, distances: Matrix },
}

impl Input {
    /// The weighting of a request that gives neither a weighting nor a teleport.
    pub fn weighting(&self) -> Weighting {
        Weighting::default_for(matches!(self.source, Source::Features(_)), &self.options)
    }
}

impl Source {
    /// The features, or the distances to the neighbours. Both have one row for each point.
    pub fn matrix(&self) -> &Matrix {
        match self {
            Self::Features(features) => &features.matrix,
            Self::Neighbors { distances, .. } => distances,
        }
    }
}
