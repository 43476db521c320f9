//! The nearest neighbours of every node. They are the only part of the neighbour graph that is stored.

use crate::index::{SearchTask, all_neighbors};
use crate::linalg::Subset;
use crate::model::GraphOptions;
use crate::prelude::*;

/// The number of neighbours of each node. Results with 14 were slightly worse on `bench/run similar quality`.
pub(super) const K: usize = 20;

/// The algorithm of a search, and the recall that was measured for it.
#[derive(Clone)]
pub struct SearchRecord {
    pub method: String,
    pub recall: f64,
}

pub struct KnnLists {
    /// min([`K`], nodes − 1) other nodes for each node, nearest first.
    pub neighbors: Buffer<u32>,
    /// As estimated by the last full search. It is infinite if it could not be estimated.
    pub intrinsic_dimension: f64,
    /// The number of points that have been added or removed since the last full search.
    pub changes_since_search: usize,
    pub last_search: SearchRecord,
    k: usize,
}

impl KnnLists {
    /// The length of a full list.
    pub const K: usize = K;

    pub fn search(points: Subset, options: &GraphOptions, control: &Control) -> Result<Self> {
        let mut task = SearchTask::new(points, options.recall, control);
        let intrinsic_dimension = task.dimension()?;
        let found = all_neighbors(task, K, options.search)?;
        let last_search = SearchRecord { method: found.search, recall: found.recall };
        Self::new(found.neighbors.points, points.len(), intrinsic_dimension, 0, last_search)
            .ok_or_else(|| Code::Internal.because("the search left a list of neighbours short"))
    }

    /// Returns `None` unless `neighbors` has a full list for each of `nodes` nodes.
    pub fn new(
        neighbors: Buffer<u32>,
        nodes: usize,
        intrinsic_dimension: f64,
        changes_since_search: usize,
        last_search: SearchRecord,
    ) -> Option<Self> {
        let k = list_length(nodes);
        let is_valid = neighbors.len() == nodes * k && neighbors.iter().all(|&node| (node as usize) < nodes);
        is_valid.then_some(Self { neighbors, intrinsic_dimension, changes_since_search, last_search, k })
    }

    pub fn k(&self) -> usize {
        self.k
    }

    pub fn of(&self, node: u32) -> &[u32] {
        &self.neighbors[node as usize * self.k..][..self.k]
    }
}

pub(super) fn list_length(nodes: usize) -> usize {
    K.min(nodes.saturating_sub(1))
}
