//! A cloud as the caller sent it, and how its graphs are to be built.

use std::sync::Arc;

use crate::cloud::{Ids, Labels, Matrix, Metric, Subset, TableShape};
use crate::control::Control;
use crate::error::{Result, Warning};
use crate::graph::Kernel;
use crate::index::{Geometry, Index, SearchChoice, SearchTask, index_for_new_points};
use crate::linalg::distance::distance2;
use crate::simd;

/// The ids and labels are as many as the points.
pub struct Input {
    pub source: Source,
    pub ids: Ids,
    pub labels: Labels,
    pub shape: Arc<TableShape>,
    pub options: GraphOptions,
    /// About how it was read.
    pub warnings: Vec<Warning>,
}

impl Input {
    pub fn unnamed(points: Matrix, options: GraphOptions) -> Self {
        let (ids, labels) = (Ids::RowNumbers(points.rows()), Labels::default());
        Self { source: Source::Points(points), ids, labels, shape: Arc::default(), options, warnings: Vec::new() }
    }

    pub fn bytes(&self) -> usize {
        let indices =
            if let Source::Neighbors { indices: Some(indices), .. } = &self.source { indices.bytes() } else { 0 };
        let geometry = self.options.geometry.as_deref().map_or(0, Geometry::bytes);
        self.source.matrix().bytes() + indices + geometry + self.shape.bytes() + self.ids.bytes() + self.labels.bytes()
    }
}

pub enum Source {
    Points(Matrix),
    /// The result of the caller's own search.
    Neighbors {
        /// Absent if the distances are those between all points.
        indices: Option<Matrix>,
        distances: Matrix,
    },
}

impl Source {
    /// The points, or the distances to their neighbours: one row a point either way.
    pub fn matrix(&self) -> &Matrix {
        let (Self::Points(matrix) | Self::Neighbors { distances: matrix, .. }) = self;
        matrix
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct GraphOptions {
    /// `None` chooses it from the data.
    pub k: Option<usize>,
    pub metric: Metric,
    pub standardize: bool,
    pub kernel: Kernel,
    pub search: SearchChoice,
    pub recall: f64,
    /// The geometric graph, instead of nearest neighbours.
    pub geometry: Option<Arc<Geometry>>,
}

impl GraphOptions {
    /// An index for a new point's `k` nearest among `points`, each of which reaches as far as `kth_distances2` says.
    pub(super) fn index(
        &self,
        points: Subset,
        k: usize,
        kth_distances2: &[f64],
        control: &Control,
    ) -> Result<Box<dyn Index>> {
        index_for_new_points(SearchTask::new(points, self.recall, control), k, kth_distances2, self.search)
    }

    /// Between two rows, by the shortest way if they lie on a torus.
    pub(super) fn distance(&self, matrix: &Matrix, one: u32, other: u32) -> f64 {
        let on_torus = self.geometry.as_ref().and_then(|geometry| geometry.torus_distance(matrix, one, other));
        on_torus.unwrap_or_else(|| distance2(simd::best(), matrix, one, matrix, other).sqrt())
    }

    /// Whether the caller has said which points are linked.
    pub fn is_given(&self) -> bool {
        self.k.is_some() || self.geometry.is_some()
    }
}

impl Default for GraphOptions {
    fn default() -> Self {
        Self {
            k: None,
            metric: Metric::default(),
            standardize: false,
            kernel: Kernel::default(),
            search: SearchChoice::default(),
            recall: 0.99,
            geometry: None,
        }
    }
}
