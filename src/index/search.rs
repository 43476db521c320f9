//! The traits that every nearest-neighbour algorithm implements.

use super::neighbors::{Neighborhood, Neighbors};
use super::task::SearchTask;
use crate::linalg::Subset;
use crate::prelude::*;

/// An algorithm that builds the k-nearest-neighbour (kNN) graph of a set of points.
pub trait Search {
    /// The name under which responses report this algorithm.
    fn name(&self) -> &'static str;

    /// Whether the algorithm quantises the points. If such an algorithm exceeds the memory limit, the next one is
    /// tried.
    fn needs_codes(&self) -> bool {
        false
    }

    /// Finds the `k` nearest neighbours of every point. An approximate algorithm tunes itself on a sample of the
    /// points, and returns `None` if it cannot reach the target recall faster than an exact search.
    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>>;

    /// Builds an index for querying new points, if the algorithm supports that. `radii2` holds each point's squared
    /// radius: a point is a reverse neighbour of the queries within its radius.
    fn index(&self, _task: &mut SearchTask, _k: usize, _radii2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        Ok(None)
    }
}

/// An index over stored points that answers queries for new points.
pub trait Index: Send + Sync {
    /// Returns the neighbourhood of each query. `points` must be the points that the index was built on.
    fn search(&self, points: Subset, queries: Subset, k: usize, control: &Control) -> Result<Vec<Neighborhood>>;
}
