//! A cloud to search, and what its searches share: the intrinsic dimension, a k-d tree if one was
//! built, and the true neighbours of a sample that is held out, so that no search is tuned on it.

use super::exact::{brute_force, few_columns};
use super::intrinsic_dimension::{NEIGHBORS, estimate_dimension, estimate_ignoring_jumps, has_near_copies};
use super::kdtree::KdTree;
use super::neighbors::Neighbors;
use super::update::InheritedLists;
use crate::linalg::Subset;
use crate::prelude::*;
use crate::util::sampling::{draw, median};

/// Up to this many points the sample is the whole cloud.
const SAMPLE_ALL: usize = 2048;
const SAMPLE: usize = 512;
/// A held-out sample says little unless a search that just attains the recall misses this many of its neighbours.
const MIN_MISSES: f64 = 12.8;
/// From this intrinsic dimension on, the choice of k no longer depends on it.
const MANY_DIMENSIONS: f64 = 12.0;

/// Squared distances that differ by less than this share are equal, as those between encoded categories are but for rounding.
pub(super) const TIE: f64 = 1e-6;
/// If a greater share of the lists is all ties, those are the data's own, and no sign of a coarse search.
const MAX_TIED_SHARE: f64 = 0.02;

pub struct SearchTask<'a> {
    pub points: Subset<'a>,
    /// The recall that an approximate search must attain.
    pub recall: f64,
    pub control: &'a Control,
    pub(super) inherited: Option<InheritedLists>,
    tree: Option<KdTree>,
    /// The present held-out sample.
    truth: Option<GroundTruth>,
    dimension: Option<f64>,
    /// How many held-out samples have been used up.
    spent_samples: u64,
    /// All the held-out samples on which lists fell short of the recall.
    failed: Option<GroundTruth>,
    /// The recall of the last lists that were offered.
    pub(super) measured: f64,
}

impl<'a> SearchTask<'a> {
    pub fn new(points: Subset<'a>, recall: f64, control: &'a Control) -> Self {
        Self {
            points,
            recall,
            control,
            inherited: None,
            tree: None,
            truth: None,
            dimension: None,
            spent_samples: 0,
            failed: None,
            measured: 1.0,
        }
    }

    /// Passes on the lists, and perhaps the intrinsic dimension, of the cloud before a change.
    pub fn after(self, inherited: Option<InheritedLists>, dimension: Option<f64>) -> Self {
        // A few points can change the dimension of a small cloud.
        let dimension = dimension
            .filter(|_| self.points.len() > SAMPLE_ALL && inherited.as_ref().is_some_and(InheritedLists::is_recent));
        Self { inherited, dimension, ..self }
    }

    pub(super) fn samples_all(&self) -> bool {
        self.points.len() <= SAMPLE_ALL
    }

    /// The intrinsic dimension: infinite where it cannot be told.
    pub fn dimension(&mut self) -> Result<f64> {
        if self.points.len() <= NEIGHBORS {
            return Ok(f64::INFINITY);
        }
        if let Some(known) = self.dimension {
            return Ok(known);
        }
        // In a large cloud, the second half of the sample is searched only if the first shows few dimensions.
        let queries = draw(self.points.len(), if self.samples_all() { SAMPLE_ALL } else { SAMPLE }, 0);
        let stride = if self.points.len() * self.points.columns() > 1 << 22 && !self.samples_all() { 2 } else { 1 };
        let mut truth = self.ground_truth(queries.iter().copied().step_by(stride).collect(), NEIGHBORS)?;
        if stride > 1 && estimate_dimension(&truth.neighbors) < MANY_DIMENSIONS {
            let other_half = self.ground_truth(queries.into_iter().skip(1).step_by(2).collect(), NEIGHBORS)?;
            truth = truth.joined(&other_half, self.control)?;
        }
        let mut dimension = estimate_dimension(&truth.neighbors);
        self.truth = Some(truth);
        if !self.samples_all() && dimension > 4.0 {
            // Close up, a noisy sheet fills its whole space; in a thin sample it is a sheet again.
            let rows = self.points.rows_of(&draw(self.points.len(), 1024, 1));
            let thin = self.points.with_rows(&rows);
            let queries: Vec<u32> = rows.iter().step_by(4).copied().collect();
            let from_afar =
                estimate_ignoring_jumps(&brute_force(thin.with_rows(&queries), thin, NEIGHBORS, self.control)?);
            if from_afar < dimension / 2.0 {
                dimension = from_afar;
            }
        }
        Ok(*self.dimension.insert(dimension.min(self.points.columns() as f64)))
    }

    /// The dimension that a tree has to cope with: near copies lower the estimate, but not the tree's work.
    pub(super) fn dimension_beyond_near_copies(&mut self) -> Result<f64> {
        let dimension = self.dimension()?;
        let sample = self.truth.as_ref().map(|truth| &truth.neighbors);
        let with_copies = sample.filter(|lists| lists.k == NEIGHBORS && has_near_copies(lists));
        Ok(with_copies.map_or(dimension, |lists| dimension.max(estimate_ignoring_jumps(lists))))
    }

    /// The number of queries to tune a search on: enough that a search which just attains the recall
    /// misses some fifty of their neighbours, if the cloud can afford that.
    pub(super) fn tuning_size(&self) -> usize {
        ((5.12 / (1.0 - self.recall)) as usize).max(SAMPLE).min(self.points.len() / 32).max(64)
    }

    /// True neighbours to tune a search on.
    pub(super) fn tuning_truth(&mut self, k: usize) -> Result<GroundTruth> {
        self.ground_truth(draw(self.points.len(), self.tuning_size().max(SAMPLE), 9), k)
    }

    pub(super) fn held_out(&mut self, k: usize) -> Result<&GroundTruth> {
        let truth = match self.truth.take().filter(|truth| truth.neighbors.k == k) {
            Some(truth) => truth,
            None => {
                let least = ((MIN_MISSES / (1.0 - self.recall)) as usize / k).clamp(64, SAMPLE_ALL);
                let size = if self.points.len() <= SAMPLE { SAMPLE } else { (self.tuning_size() / 2).max(least) };
                self.ground_truth(draw(self.points.len(), size, 100 + self.spent_samples), k)?
            }
        };
        Ok(self.truth.insert(truth))
    }

    fn ground_truth(&mut self, queries: Vec<u32>, k: usize) -> Result<GroundTruth> {
        Ok(GroundTruth { neighbors: self.exact(&queries, k, Step::Sample)?, queries })
    }

    pub(super) fn usual_kth_distance(&mut self, k: usize) -> Result<f64> {
        let truth = self.held_out(k)?;
        let mut distances2: Vec<f64> = (0..truth.queries.len()).map(|index| truth.kth_distance2(index)).collect();
        Ok(median(&mut distances2).unwrap_or(0.0).sqrt())
    }

    /// The sample's lists, if they are those of all points.
    pub(super) fn take_complete_sample(&mut self, k: usize) -> Option<Neighbors> {
        let truth = self.truth.take_if(|truth| truth.queries.len() == self.points.len() && truth.neighbors.k == k);
        Some(truth?.neighbors)
    }

    /// Whether `neighbors` attain the recall on the held-out sample. If not, the search will go on because
    /// of that sample, so the next lists are measured on another. They must first pass the samples that
    /// failed, or a lucky draw would let the same lists through.
    pub(super) fn accept(&mut self, neighbors: &mut Neighbors) -> Result<bool> {
        self.complete(neighbors)?;
        self.measured = self.failed.as_ref().map_or(1.0, |failed| failed.recall_of(neighbors));
        if self.measured < self.recall {
            return Ok(false);
        }
        self.measured = self.held_out(neighbors.k)?.recall_of(neighbors);
        tracing::debug!(recall = self.measured, "measured");
        if let Some(spent) = self.truth.take_if(|_| self.measured < self.recall) {
            self.spent_samples += 1;
            self.failed = Some(match &self.failed {
                Some(failed) => failed.joined(&spent, self.control)?,
                None => spent,
            });
        }
        Ok(self.measured >= self.recall)
    }

    /// Redoes doubtful lists exactly. A list is doubtful if it is short, or if its points are so nearly
    /// equidistant that the search could not tell them apart.
    fn complete(&mut self, neighbors: &mut Neighbors) -> Result<()> {
        let is_short = |&point: &u32| neighbors.of(point as usize).1.len() < neighbors.k;
        let is_tied = |&point: &u32| matches!(neighbors.of(point as usize).1, [first, _, .., last] if *last <= first * (1.0 + 1e-5));
        let all = 0..self.points.len() as u32;
        let are_ties_few = all.clone().filter(is_tied).count() as f64 <= MAX_TIED_SHARE * all.len() as f64;
        let doubtful =
            all.filter(|point| is_short(point) || are_ties_few && is_tied(point)).collect_in(self.control)?;
        if !doubtful.is_empty() {
            let completed = self.exact(&doubtful, neighbors.k, Step::Search)?;
            neighbors.fill_from(doubtful.iter().copied(), &completed);
        }
        Ok(())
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
        let Self { points, control, .. } = *self;
        let rows = points.rows_of(queries);
        let tree = if few_columns(points) { Some(self.tree()?) } else { None };
        control.begin(step, rows.len())?;
        match tree {
            Some(tree) => tree.search(points, points.with_rows(&rows), None, k, control),
            None => brute_force(points.with_rows(&rows), points, k, control),
        }
    }
}

/// Some points with their true neighbours, which approximate searches are tuned and measured on.
pub struct GroundTruth {
    pub queries: Vec<u32>,
    pub neighbors: Neighbors,
}

impl GroundTruth {
    fn joined(&self, other: &Self, control: &Control) -> Result<Self> {
        let queries = [&self.queries[..], &other.queries].concat();
        let mut neighbors = Neighbors::empty(queries.len(), self.neighbors.k, control)?;
        neighbors.fill_from(0..self.queries.len() as u32, &self.neighbors);
        neighbors.fill_from(self.queries.len() as u32..queries.len() as u32, &other.neighbors);
        Ok(Self { queries, neighbors })
    }

    /// The share of the sample's true neighbours in `found`. One counts if it is no farther than the true last one.
    fn recall_of(&self, found: &Neighbors) -> f64 {
        let right = |(index, &query): (usize, &u32)| {
            let limit = self.kth_distance2(index) * (1.0 + TIE);
            found.of(query as usize).1.iter().filter(|&&distance2| distance2 <= limit).count()
        };
        self.queries.iter().enumerate().map(right).sum::<usize>() as f64 / self.neighbors.points.len() as f64
    }

    /// The squared distance from a query to its last true neighbour.
    pub(super) fn kth_distance2(&self, index: usize) -> f64 {
        self.neighbors.of(index).1.last().copied().unwrap_or(0.0)
    }
}
