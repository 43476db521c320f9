//! The points to search, and the state that the algorithms share: the intrinsic dimension, a k-d tree if one was built,
//! and a validation sample with exact neighbours. Recall is measured on that sample, so no algorithm is tuned on it.

use super::exact::{brute_force, has_few_columns};
use super::intrinsic_dimension::{ESTIMATOR_K, estimate_dimension, estimate_ignoring_jumps, has_near_copies};
use super::kdtree::KdTree;
use super::neighbors::Neighbors;
use super::update::InheritedLists;
use crate::linalg::Subset;
use crate::prelude::*;
use crate::util::sampling::{draw, median};

/// Up to this number of points, the intrinsic dimension is estimated from all of them.
const MAX_FULLY_SAMPLED_POINTS: usize = 2048;
/// The default number of queries in a sample.
const SAMPLE_SIZE: usize = 512;
/// A validation sample is large enough that a search at exactly the target recall is expected to miss this many of its
/// neighbours. With fewer misses the estimate of recall is too noisy.
const MIN_VALIDATION_MISSES: f64 = 12.8;
/// A tuning sample is sized for `k` times this many expected misses, which is about 50 at k = 10.
const MIN_TUNING_MISSES: f64 = 5.12;
/// The minimum number of queries in a tuning or validation sample.
const MIN_SAMPLE_SIZE: usize = 64;
/// At or above this intrinsic dimension, the choice of k no longer depends on it.
const HIGH_DIMENSION: f64 = 12.0;
/// Above this number of coordinates (points × columns), the dimension is first estimated from half of the sample.
const LARGE_CLOUD_VALUES: usize = 1 << 22;
/// An estimate above this dimension may be due to noise, and is checked on a subsample of `SUBSAMPLE_SIZE` points.
const MAX_UNCHECKED_DIMENSION: f64 = 4.0;
const SUBSAMPLE_SIZE: usize = 1024;

/// Squared distances within this relative tolerance count as equal. Distances between encoded categories often differ
/// only by rounding.
pub(super) const TIE_TOLERANCE: f64 = 1e-6;
/// A list is *tied* if its first and last squared distances are within this relative tolerance.
const TIED_LIST_TOLERANCE: f64 = 1e-5;
/// If more than this fraction of the lists are tied, the ties come from the data and not from an imprecise search.
const MAX_TIED_FRACTION: f64 = 0.02;

/// One search problem: the points, the target recall, and what has been computed about them so far.
pub struct SearchTask<'a> {
    pub points: Subset<'a>,
    /// The target recall, which an approximate search must reach.
    pub recall: f64,
    pub control: &'a Control,
    pub(super) inherited: Option<InheritedLists>,
    tree: Option<KdTree>,
    /// The current validation sample.
    sample: Option<GroundTruth>,
    dimension: Option<f64>,
    /// The number of validation samples on which a result has missed the target recall.
    failed_sample_count: u64,
    /// Those samples, concatenated.
    failed_samples: Option<GroundTruth>,
    /// The recall of the last result that was passed to [`Self::accept`].
    pub(super) measured_recall: f64,
}

impl<'a> SearchTask<'a> {
    pub fn new(points: Subset<'a>, recall: f64, control: &'a Control) -> Self {
        Self {
            points,
            recall,
            control,
            inherited: None,
            tree: None,
            sample: None,
            dimension: None,
            failed_sample_count: 0,
            failed_samples: None,
            measured_recall: 1.0,
        }
    }

    /// A task for a part of the points, which is assumed to have the intrinsic dimension of the whole.
    pub(super) fn for_part<'b>(&self, points: Subset<'b>, recall: f64, control: &'b Control) -> SearchTask<'b> {
        SearchTask { dimension: self.dimension, ..SearchTask::new(points, recall, control) }
    }

    /// Reuses the neighbour lists and the intrinsic dimension of a previous version of the cloud, where they are given.
    pub fn with_previous(self, inherited: Option<InheritedLists>, dimension: Option<f64>) -> Self {
        // In a small cloud, even a few changed points can change the dimension.
        let keeps_dimension =
            !self.is_sampled_in_full() && inherited.as_ref().is_some_and(InheritedLists::has_few_changes);
        let dimension = if keeps_dimension { dimension } else { None };
        Self { inherited, dimension, ..self }
    }

    pub(super) fn is_sampled_in_full(&self) -> bool {
        self.points.len() <= MAX_FULLY_SAMPLED_POINTS
    }

    /// Estimates the intrinsic dimension. Returns infinity if there are too few points for an estimate.
    pub fn dimension(&mut self) -> Result<f64> {
        if self.points.len() <= ESTIMATOR_K {
            return Ok(f64::INFINITY);
        }
        if let Some(known) = self.dimension {
            return Ok(known);
        }
        let sample_size = if self.is_sampled_in_full() { MAX_FULLY_SAMPLED_POINTS } else { SAMPLE_SIZE };
        let queries = draw(self.points.len(), sample_size, 0);
        // In a large cloud, the second half of the sample is searched only if the first half gives a low dimension.
        let is_large =
            self.points.len() * self.points.matrix.values_per_row() > LARGE_CLOUD_VALUES && !self.is_sampled_in_full();
        let stride = if is_large { 2 } else { 1 };
        let mut sample = self.ground_truth(queries.iter().copied().step_by(stride).collect(), ESTIMATOR_K)?;
        if stride > 1 && estimate_dimension(&sample.neighbors) < HIGH_DIMENSION {
            let other_half = self.ground_truth(queries.into_iter().skip(1).step_by(2).collect(), ESTIMATOR_K)?;
            sample = sample.concat(&other_half, self.control)?;
        }
        let mut dimension = estimate_dimension(&sample.neighbors);
        self.sample = Some(sample);
        if !self.is_sampled_in_full() && dimension > MAX_UNCHECKED_DIMENSION {
            // At small scales, a noisy manifold has the dimension of the whole space. Neighbours in a subsample are
            // farther apart than the noise, and so show the dimension of the manifold.
            let rows = self.points.rows_of(&draw(self.points.len(), SUBSAMPLE_SIZE, 1));
            let subsample = self.points.with_rows(&rows);
            let queries: Vec<u32> = rows.iter().step_by(4).copied().collect();
            let neighbors = brute_force(subsample.with_rows(&queries), subsample, ESTIMATOR_K, self.control)?;
            let large_scale_dimension = estimate_ignoring_jumps(&neighbors);
            if large_scale_dimension < dimension / 2.0 {
                dimension = large_scale_dimension;
            }
        }
        Ok(*self.dimension.insert(dimension.min(self.points.columns() as f64)))
    }

    /// The dimension that determines the cost of a k-d tree search. Near-copies lower [`Self::dimension`], but do not
    /// make that search any faster.
    pub(super) fn dimension_ignoring_near_copies(&mut self) -> Result<f64> {
        let dimension = self.dimension()?;
        if let Some(GroundTruth { neighbors, .. }) = &self.sample
            && neighbors.k == ESTIMATOR_K
            && has_near_copies(neighbors)
        {
            return Ok(dimension.max(estimate_ignoring_jumps(neighbors)));
        }
        Ok(dimension)
    }

    /// The number of queries to tune a search on: `MIN_TUNING_MISSES / (1 − recall)`, limited to 1/32 of the points so
    /// that tuning stays cheap.
    pub(super) fn tuning_sample_size(&self) -> usize {
        let size = (MIN_TUNING_MISSES / (1.0 - self.recall)) as usize;
        size.max(SAMPLE_SIZE).min(self.points.len() / 32).max(MIN_SAMPLE_SIZE)
    }

    /// Draws a sample to tune a search on, and finds its exact neighbours.
    pub(super) fn tuning_ground_truth(&mut self, k: usize) -> Result<GroundTruth> {
        self.ground_truth(draw(self.points.len(), self.tuning_sample_size().max(SAMPLE_SIZE), 9), k)
    }

    /// Returns the current validation sample, or draws one if there is none for this `k`.
    pub(super) fn validation_sample(&mut self, k: usize) -> Result<&GroundTruth> {
        let sample = match self.sample.take().filter(|sample| sample.neighbors.k == k) {
            Some(sample) => sample,
            None => {
                let min_size = (MIN_VALIDATION_MISSES / (1.0 - self.recall)) as usize / k;
                let min_size = min_size.clamp(MIN_SAMPLE_SIZE, MAX_FULLY_SAMPLED_POINTS);
                let size = if self.points.len() <= SAMPLE_SIZE {
                    SAMPLE_SIZE
                } else {
                    (self.tuning_sample_size() / 2).max(min_size)
                };
                self.ground_truth(draw(self.points.len(), size, 100 + self.failed_sample_count), k)?
            }
        };
        Ok(self.sample.insert(sample))
    }

    fn ground_truth(&mut self, queries: Vec<u32>, k: usize) -> Result<GroundTruth> {
        Ok(GroundTruth { neighbors: self.exact_neighbors(&queries, k, Step::Sample)?, queries })
    }

    /// The median distance from a point to its k-th neighbour, over the validation sample.
    pub(super) fn median_kth_distance(&mut self, k: usize) -> Result<f64> {
        let sample = self.validation_sample(k)?;
        let mut distances2: Vec<f64> = (0..sample.queries.len()).map(|index| sample.kth_distance2(index)).collect();
        Ok(median(&mut distances2).unwrap_or(0.0).sqrt())
    }

    /// If the validation sample covers every point, takes its lists, which are then the exact kNN graph.
    pub(super) fn take_complete_sample(&mut self, k: usize) -> Option<Neighbors> {
        let sample = self.sample.take_if(|sample| sample.queries.len() == self.points.len() && sample.neighbors.k == k);
        Some(sample?.neighbors)
    }

    /// Returns whether `neighbors` reach the target recall on the validation sample.
    ///
    /// After a failure the search continues because of that sample, so the next result is measured on a new one. It
    /// must also pass all samples that failed before, or the same lists could be accepted on a lucky draw.
    pub(super) fn accept(&mut self, neighbors: &mut Neighbors) -> Result<bool> {
        self.repair_unreliable_lists(neighbors)?;
        self.measured_recall = self.failed_samples.as_ref().map_or(1.0, |failed| failed.recall_of(neighbors));
        if self.measured_recall < self.recall {
            return Ok(false);
        }
        self.measured_recall = self.validation_sample(neighbors.k)?.recall_of(neighbors);
        tracing::debug!(recall = self.measured_recall, "measured");
        if self.measured_recall < self.recall
            && let Some(sample) = self.sample.take()
        {
            self.failed_sample_count += 1;
            self.failed_samples = Some(match &self.failed_samples {
                Some(earlier) => earlier.concat(&sample, self.control)?,
                None => sample,
            });
        }
        Ok(self.measured_recall >= self.recall)
    }

    /// Recomputes unreliable lists by exact search. A list is unreliable if it has fewer than k neighbours, or if they
    /// are so nearly equidistant that an approximate search cannot have ordered them.
    fn repair_unreliable_lists(&mut self, neighbors: &mut Neighbors) -> Result<()> {
        let is_short = |&point: &u32| neighbors.points_of(point as usize).len() < neighbors.k;
        let is_tied = |&point: &u32| match neighbors.distances2_of(point as usize) {
            [first, _, .., last] => *last <= first * (1.0 + TIED_LIST_TOLERANCE),
            _ => false,
        };
        let points = 0..self.points.len() as u32;
        let are_ties_rare = points.clone().filter(is_tied).count() as f64 <= MAX_TIED_FRACTION * points.len() as f64;
        let unreliable =
            points.filter(|point| is_short(point) || (are_ties_rare && is_tied(point))).collect_in(self.control)?;
        if !unreliable.is_empty() {
            let exact = self.exact_neighbors(&unreliable, neighbors.k, Step::Search)?;
            neighbors.fill_from(unreliable.iter().copied(), &exact);
        }
        Ok(())
    }

    /// Returns the k-d tree of the points, which is built on first use.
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

    fn exact_neighbors(&mut self, queries: &[u32], k: usize, step: Step) -> Result<Neighbors> {
        let Self { points, control, .. } = *self;
        let rows = points.rows_of(queries);
        let tree = if has_few_columns(points) { Some(self.tree()?) } else { None };
        control.begin(step, rows.len())?;
        match tree {
            Some(tree) => tree.search(points, points.with_rows(&rows), None, k, control),
            None => brute_force(points.with_rows(&rows), points, k, control),
        }
    }
}

/// A sample of points with their exact neighbours, on which approximate searches are tuned and validated.
pub struct GroundTruth {
    pub queries: Vec<u32>,
    pub neighbors: Neighbors,
}

impl GroundTruth {
    fn concat(&self, other: &Self, control: &Control) -> Result<Self> {
        let queries = [&self.queries[..], &other.queries].concat();
        let mut neighbors = Neighbors::empty(queries.len(), self.neighbors.k, control)?;
        neighbors.fill_from(0..self.queries.len() as u32, &self.neighbors);
        neighbors.fill_from(self.queries.len() as u32..queries.len() as u32, &other.neighbors);
        Ok(Self { queries, neighbors })
    }

    /// The fraction of the sample's true neighbours that are in `found`. To allow for ties, any point that is no
    /// farther than the true k-th neighbour counts as a hit.
    fn recall_of(&self, found: &Neighbors) -> f64 {
        let mut hits = 0;
        for (index, &query) in self.queries.iter().enumerate() {
            let threshold = self.kth_distance2(index) * (1.0 + TIE_TOLERANCE);
            hits += found.distances2_of(query as usize).iter().filter(|&&distance2| distance2 <= threshold).count();
        }
        hits as f64 / self.neighbors.points.len() as f64
    }

    /// The squared distance from the query at `index` to its k-th true neighbour.
    pub(super) fn kth_distance2(&self, index: usize) -> f64 {
        self.neighbors.distances2_of(index).last().copied().unwrap_or(0.0)
    }
}
