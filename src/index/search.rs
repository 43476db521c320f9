//! What every way of finding nearest neighbours offers.

use super::neighbors::Neighbors;
use super::task::SearchTask;
use crate::linalg::distance::{distance2, prefetch_row};
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::simd;

pub trait Search {
    /// As answers name it.
    fn name(&self) -> &'static str;

    /// Each point's `k` nearest others. An approximate search tunes itself by the task's sample, and gives `None`
    /// if it cannot reach the recall faster than an exact one.
    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>>;

    /// An index for new points, if this search has one. `radii2` has each point's squared radius.
    fn index(&self, _task: &mut SearchTask, _k: usize, _radii2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        Ok(None)
    }
}

pub trait Index: Send + Sync {
    /// The neighbourhood of each of a batch of `queries`. `points` and `radii2` are those that it was built for.
    fn search(
        &self,
        points: Subset,
        radii2: &[f64],
        queries: Subset,
        k: usize,
        control: &Control,
    ) -> Result<Vec<Neighborhood>>;
}

/// Stored points, after their squared distances from a new one.
pub struct Neighborhood {
    /// Nearest first.
    pub nearest: Vec<(f64, u32)>,
    /// The reverse neighbours: those that have the new point within their own radius, in the order of their numbers.
    pub reverse: Vec<(f64, u32)>,
}

impl Neighborhood {
    /// For the `row` of `matrix`. Keeps those of the `candidates` that are reverse neighbours by true distance.
    pub(super) fn new(
        nearest: impl Iterator<Item = (f64, u32)>,
        mut candidates: Vec<u32>,
        matrix: &Matrix,
        row: u32,
        points: Subset,
        radii2: &[f64],
    ) -> Self {
        candidates.sort_unstable();
        candidates.iter().for_each(|&point| prefetch_row(points.matrix, points.row_of(point)));
        let measure = |point| (distance2(simd::best(), matrix, row, points.matrix, points.row_of(point)), point);
        let reverse =
            candidates.into_iter().map(measure).filter(|&(distance2, point)| distance2 <= radii2[point as usize]);
        Self { nearest: nearest.collect(), reverse: reverse.collect() }
    }
}
