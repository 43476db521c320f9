//! What every way of finding nearest neighbours offers.

use super::neighbors::Neighbors;
use super::task::SearchTask;
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;

pub trait Search {
    /// As answers name it.
    fn name(&self) -> &'static str;

    /// The memory that [`Self::all_neighbors`] needs throughout, besides its lists. Batches lease their own.
    fn bytes(&self, points: Subset, k: usize) -> usize;

    /// Each point's `k` nearest others. An approximate search tunes itself by the task's sample, and gives `None`
    /// where it would be no faster than an exact one.
    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>>;

    /// Something to keep for new points, if this search has a way of its own. `kth_distances2` says how
    /// far each point reaches.
    fn index(&self, _task: &mut SearchTask, _k: usize, _kth_distances2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        Ok(None)
    }
}

/// Finds the neighbours of new points.
pub trait Index: Send + Sync {
    /// What lies around each of a batch of `queries`. `points` and `kth_distances2` are those that it was made for.
    fn around(
        &self,
        points: Subset,
        kth_distances2: &[f64],
        queries: Subset,
        k: usize,
        control: &Control,
    ) -> Result<Vec<Around>>;
}

/// Stored points with their squared distances from a new one.
pub struct Around {
    /// Nearest first.
    pub nearest: Vec<(f64, u32)>,
    /// Those that have it within their own k-th distance.
    pub reaching: Vec<(f64, u32)>,
}
