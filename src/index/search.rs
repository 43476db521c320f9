//! What every way of finding nearest neighbours offers.

use super::neighbors::{Neighborhood, Neighbors};
use super::task::SearchTask;
use crate::linalg::Subset;
use crate::prelude::*;

pub trait Search {
    /// The name that answers give for this search.
    fn name(&self) -> &'static str;

    /// If so, and the memory limit refuses it, the next search is tried.
    fn needs_codes(&self) -> bool {
        false
    }

    /// Each point's `k` nearest others. An approximate search tunes itself by the task's sample, and gives `None`
    /// if it cannot attain the recall faster than an exact one.
    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>>;

    /// An index for new points, if this search has one. `radii2` has each point's squared radius.
    fn index(&self, _task: &mut SearchTask, _k: usize, _radii2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        Ok(None)
    }
}

pub trait Index: Send + Sync {
    /// The neighbourhood of each of a batch of `queries`. `points` are those that it was built for.
    fn search(&self, points: Subset, queries: Subset, k: usize, control: &Control) -> Result<Vec<Neighborhood>>;
}
