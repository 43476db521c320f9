//! A cloud to search, and what its searches share: a sample with its true neighbours, the intrinsic
//! dimension, and a k-d tree if one was built.

use std::sync::Arc;

use super::kdtree::KdTree;
use super::neighbors::Neighbors;
use super::recall::GroundTruth;
use super::{brute_force, intrinsic_dimension};
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::sampling::draw;

/// Up to this many points the sample is the whole cloud.
const SAMPLE_ALL: usize = 2048;

pub struct SearchTask<'a> {
    pub points: Subset<'a>,
    /// What an approximate search must reach.
    pub recall: f64,
    pub control: &'a Control,
    tree: Option<KdTree>,
    truth: Option<Arc<GroundTruth>>,
    dimension: Option<f64>,
}

impl<'a> SearchTask<'a> {
    pub fn new(points: Subset<'a>, recall: f64, control: &'a Control) -> Self {
        Self { points, recall, control, tree: None, truth: None, dimension: None }
    }

    pub(super) fn samples_all(&self) -> bool {
        self.points.len() <= SAMPLE_ALL
    }

    /// The intrinsic dimension: infinite where it cannot be told.
    pub fn dimension(&mut self) -> Result<f64> {
        use intrinsic_dimension::{NEIGHBORS, estimate, estimate_ignoring_jumps};
        if self.points.len() <= NEIGHBORS {
            return Ok(f64::INFINITY);
        }
        if let Some(known) = self.dimension {
            return Ok(known);
        }
        let mut dimension = estimate(&self.truth(NEIGHBORS)?.neighbors);
        if !self.samples_all() && dimension > 4.0 {
            // Close up, a noisy sheet fills its whole space; in a thin sample it is a sheet again.
            let rows = self.points.rows_of(&draw(self.points.len(), 1024, 1));
            let thin = self.points.with_rows(&rows);
            let queries: Vec<u32> = rows.iter().step_by(4).copied().collect();
            let from_afar =
                estimate_ignoring_jumps(&brute_force::search(thin.with_rows(&queries), thin, NEIGHBORS, self.control)?);
            if from_afar < dimension / 2.0 {
                dimension = from_afar;
            }
        }
        Ok(*self.dimension.insert(dimension.min(self.points.columns() as f64)))
    }

    pub(super) fn truth(&mut self, k: usize) -> Result<Arc<GroundTruth>> {
        if let Some(truth) = self.truth.as_ref().filter(|truth| truth.neighbors.k == k) {
            return Ok(truth.clone());
        }
        let count = self.points.len();
        let size = if self.samples_all() { count } else { GroundTruth::size(self.recall).min(count / 8).max(512) };
        let queries = draw(count, size, 0);
        let neighbors = self.exact(&queries, k, Step::Sample)?;
        Ok(self.truth.insert(Arc::new(GroundTruth { queries, neighbors })).clone())
    }

    /// The sample's lists, if they are those of all points.
    pub(super) fn take_complete_sample(&mut self, k: usize) -> Option<Neighbors> {
        let truth = self.truth.take_if(|truth| truth.queries.len() == self.points.len() && truth.neighbors.k == k);
        Some(Arc::into_inner(truth?)?.neighbors)
    }

    /// Redoes doubtful lists exactly, then measures the recall. A list is doubtful if it is short,
    /// or if its points are all so equally far that the search had nothing to steer by.
    pub(super) fn complete(&mut self, neighbors: &mut Neighbors) -> Result<f64> {
        let is_doubtful = |&point: &u32| match neighbors.of(point as usize).1 {
            list if list.len() < neighbors.k => true,
            [first, _, .., last] => *last <= first * (1.0 + 1e-5),
            _ => false,
        };
        let doubtful: Vec<u32> = (0..self.points.len() as u32).filter(is_doubtful).collect();
        if !doubtful.is_empty() {
            let completed = self.exact(&doubtful, neighbors.k, Step::Search)?;
            neighbors.fill_from(doubtful, &completed);
        }
        let recall = self.truth(neighbors.k)?.recall_of(neighbors);
        tracing::debug!(recall, "measured");
        Ok(recall)
    }

    /// A sample must show more than is asked for, to leave room for its own error.
    pub(super) fn is_enough(&self, recall: f64) -> bool {
        recall >= self.recall + if self.samples_all() { 0.0 } else { 0.15 * (1.0 - self.recall) }
    }

    pub(super) fn tree(&mut self) -> Result<&KdTree> {
        let tree = match self.tree.take() {
            Some(tree) => tree,
            None => {
                self.control.begin(Step::Index, self.points.len())?;
                KdTree::new(self.points, self.control)?
            }
        };
        Ok(self.tree.insert(tree))
    }

    fn exact(&mut self, queries: &[u32], k: usize, step: Step) -> Result<Neighbors> {
        let (points, control, rows) = (self.points, self.control, self.points.rows_of(queries));
        let tree = if few_columns(points) { Some(self.tree()?) } else { None };
        control.begin(step, rows.len())?;
        match tree {
            Some(tree) => tree.search(points, points.with_rows(&rows), None, k, control),
            None => brute_force::search(points.with_rows(&rows), points, k, control),
        }
    }
}

pub fn few_columns(points: Subset) -> bool {
    points.columns() <= 6
}

/// The `k` nearest of `points` to each of `queries`, exactly. A row is never its own neighbour.
pub fn exact_among(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    if few_columns(points) && queries.len() >= 256 {
        return KdTree::new(points, control)?.search(points, queries, None, k, control);
    }
    brute_force::search(queries, points, k, control)
}
