//! The main approximate search: NN-descent on scalar-quantised points (*codes*).
//!
//! 1. Each point probes its nearest k-means cells, as in an inverted file. That gives the initial graph.
//! 2. Rounds of NN-descent (*local joins*) improve the graph. When they stall, more cells are probed.
//! 3. Once a sample shows the target recall, the candidates are reranked by exact distance.

mod candidates;
mod code_index;
mod join;
mod probes;
mod tuning;

use candidates::{CandidateLists, CodeGraph, compare_all};
use code_index::CodeIndex;
use join::local_join;
use parking_lot::Mutex;
use probes::{MIN_PROBE_GROWTH, ProbedCells};
use tuning::{Misses, TuningSample};

use crate::index::codes::{Codes, ScalarQuantizer};
use crate::index::intrinsic_dimension::ESTIMATOR_K;
use crate::index::neighbors::Neighbors;
use crate::index::search::{Index, Search};
use crate::index::task::SearchTask;
use crate::index::top_k::Reranker;
use crate::prelude::*;
use crate::util::simd;

/// The cost of a local join is quadratic in the number of links for each point. Above this k, it uses only the nearest
/// `JOIN_WIDTH_FOR_LARGE_K` links.
pub const LARGE_K: usize = 100;
const JOIN_WIDTH_FOR_LARGE_K: usize = 32;
/// Codes cannot rank neighbours if the median k-th distance is less than this many quantisation steps.
const MIN_KTH_DISTANCE_IN_STEPS: f64 = 12.0;
/// Shorter candidate lists give a local join too few pairs to compare.
const MIN_LIST_CAPACITY: usize = 16;
/// The number of cells that each point probes for the initial graph (Faiss's `nprobe`).
const INITIAL_PROBES: usize = 6;
/// With fewer than `MIN_POINTS_PER_SLOT × list capacity` points, comparing all pairs is cheaper than NN-descent.
const MIN_POINTS_PER_SLOT: usize = 700;
/// Local joins continue while each one multiplies the miss rate by at most this, that is, cuts it by 45% or more.
const MAX_MISS_RATIO_PER_JOIN: f64 = 0.55;
/// The search aims at this fraction of the allowed miss rate, which leaves room for sampling error.
const SAFETY_FACTOR: f64 = 0.65;
/// After a result fails validation, the target miss rate is multiplied by this.
const RETRY_FACTOR: f64 = 0.7;

pub struct Descent;

impl Search for Descent {
    fn name(&self) -> &'static str {
        "cells"
    }

    fn needs_codes(&self) -> bool {
        true
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        let Some(mut run) = DescentRun::new(task, k)? else { return Ok(None) };
        task.control.begin(Step::Route, 1)?;
        if run.order.len() < MIN_POINTS_PER_SLOT * run.graph.lists.capacity {
            run.compare_all(task)?;
        } else if let Some(guess) = task.inherited.take() {
            run.warm_start(&guess.lists, task.control)?;
        } else {
            run.probe(INITIAL_PROBES, task)?;
        }
        run.finish(task)
    }

    fn index(&self, task: &mut SearchTask, k: usize, radii2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        if k > LARGE_K {
            return Ok(None);
        }
        let Some((quantizer, codes, tuning)) = encode(task, k.max(ESTIMATOR_K))? else { return Ok(None) };
        Ok(Some(Box::new(CodeIndex::new(task, quantizer, &codes, &tuning, radii2)?)))
    }
}

/// Quantises the points and draws the tuning sample. Returns `None` if the codes are too coarse for this cloud, or if k
/// is more than an eighth of the points.
fn encode(task: &mut SearchTask, k: usize) -> Result<Option<(ScalarQuantizer, Codes, TuningSample)>> {
    let SearchTask { points, control, .. } = *task;
    if 8 * k > points.len() {
        return Ok(None);
    }
    let kth_distance = task.median_kth_distance(k)?;
    control.begin(Step::Index, 1)?;
    let quantizer = ScalarQuantizer::fit(points, control)?;
    if kth_distance * quantizer.scale < MIN_KTH_DISTANCE_IN_STEPS {
        return Ok(None);
    }
    let codes = quantizer.encode(points, control)?;
    Ok(TuningSample::new(task, &codes, k)?.map(|tuning| (quantizer, codes, tuning)))
}

/// The state of one NN-descent search.
pub struct DescentRun {
    pub graph: CodeGraph,
    is_clipped: Buffer<bool>,
    /// The order in which points are visited. Once there are cells it is cell by cell, which keeps nearby points
    /// together.
    pub order: Buffer<u32>,
    cells: Option<ProbedCells>,
    tuning: TuningSample,
    k: usize,
    has_compared_all_pairs: bool,
}

impl DescentRun {
    /// Starts with empty candidate lists. Returns `None` if codes do not suit the cloud.
    pub fn new(task: &mut SearchTask, k: usize) -> Result<Option<Self>> {
        let Some((_, codes, tuning)) = encode(task, k)? else { return Ok(None) };
        let lists = CandidateLists::new(task.points.len(), tuning.shortlist_len.max(MIN_LIST_CAPACITY), task.control)?;
        let order = (0..task.points.len() as u32).collect_in(task.control)?;
        let graph = CodeGraph { codes: codes.matrix, lists };
        Ok(Some(Self {
            graph,
            is_clipped: codes.is_clipped,
            order,
            cells: None,
            tuning,
            k,
            has_compared_all_pairs: false,
        }))
    }

    /// Offers each of two points to the other's candidate list.
    pub fn offer(&self, one: u32, other: u32) {
        let distance2 = self.graph.codes.distance2(one, other) as f32;
        self.graph.lists.offer_one(one, distance2, other);
        self.graph.lists.offer_one(other, distance2, one);
    }

    /// Initialises the candidate lists with the neighbours in `guess`.
    fn warm_start(&mut self, guess: &Neighbors, control: &Control) -> Result<()> {
        // Rescaling may have merged two points into one, which then appears twice in the guess.
        if let Some(order) = guess.locality.as_ref().filter(|order| order.len() == self.order.len()) {
            self.order.copy_from_slice(order);
        }
        let CodeGraph { codes, lists } = &self.graph;
        self.order.par_chunks(256).par_try_for_each(|points| {
            for &point in points {
                let others = guess.points_of(point as usize);
                for &other in others {
                    codes.prefetch(other);
                }
                for &other in others.iter().filter(|&&other| other != point) {
                    lists.offer_one(point, codes.distance2(point, other) as f32, other);
                }
            }
            control.check()
        })
    }

    /// Compares each point with the members of its `probes` nearest cells.
    pub fn probe(&mut self, probes: usize, task: &SearchTask) -> Result<()> {
        let cells = self.cells.insert(ProbedCells::new(&self.graph, probes, &self.tuning, task.control)?);
        self.order.copy_from_slice(&cells.members.items);
        Ok(())
    }

    /// Probes more cells, after local joins have stalled.
    fn probe_more_cells(&mut self, misses: &Misses, target_miss_rate: f64, task: &SearchTask) -> Result<()> {
        let excess = misses.rate / target_miss_rate;
        let Some(cells) = &mut self.cells else { return self.probe(INITIAL_PROBES, task) };
        // Comparing all pairs takes n/2 comparisons per point but no further joins, so it is cheaper above about n/3.
        if cells.comparisons_per_point * excess.max(MIN_PROBE_GROWTH) > self.order.len() as f64 / 3.0 {
            return self.compare_all(task);
        }
        task.control.begin(Step::Search, self.order.len())?;
        cells.probe_more(&self.graph, self.k, &misses.pairs, excess.recip(), task.control)
    }

    fn compare_all(&mut self, task: &SearchTask) -> Result<()> {
        task.control.begin(Step::Search, self.order.len())?;
        self.has_compared_all_pairs = true;
        compare_all(&self.graph, &self.order, task.control)
    }

    /// Improves the lists until they reach the target recall. Returns `None` if the codes are too coarse for that.
    pub fn finish(mut self, task: &mut SearchTask) -> Result<Option<Neighbors>> {
        let mut target_miss_rate = SAFETY_FACTOR * (1.0 - task.recall);
        let mut shortlist_len = self.tuning.shortlist_len;
        let mut miss_rate_before_join = None;
        // The first join costs most, because all links are new. It therefore uses only the nearest, which gain most.
        let mut join_width = self.k.max(ESTIMATOR_K) + 2;
        let max_width = if self.k > LARGE_K { JOIN_WIDTH_FOR_LARGE_K } else { self.graph.lists.capacity };
        loop {
            let misses = self.tuning.misses(task.points, &self.graph.lists, shortlist_len);
            let miss_rate = misses.rate;
            tracing::debug!(
                miss_rate,
                comparisons_per_point = self.cells.as_ref().map(|cells| cells.comparisons_per_point),
                "descent"
            );
            if miss_rate <= target_miss_rate || self.has_compared_all_pairs {
                let mut found = self.rerank(task, shortlist_len)?;
                if task.accept(&mut found)? {
                    return Ok(Some(found));
                } else if (self.has_compared_all_pairs || miss_rate == 0.0)
                    && shortlist_len >= self.graph.lists.capacity
                {
                    return Ok(None);
                }
                target_miss_rate = (RETRY_FACTOR * miss_rate.min(target_miss_rate)).max(1e-9);
                shortlist_len = (shortlist_len + (shortlist_len / 4).max(1)).min(self.graph.lists.capacity);
                continue;
            }
            if miss_rate_before_join.take().is_some_and(|before| miss_rate > MAX_MISS_RATIO_PER_JOIN * before) {
                self.probe_more_cells(&misses, target_miss_rate, task)?;
            } else {
                task.control.begin(Step::Search, self.order.len())?;
                local_join(&self.graph, join_width.min(max_width), &self.order, task.control)?;
                join_width = MIN_LIST_CAPACITY.max(self.k + self.k / 2);
                miss_rate_before_join = Some(miss_rate);
            }
        }
    }

    /// Reranks each point's first `shortlist_len` candidates by exact distance, and keeps k. A clipped point gets an
    /// empty list, which [`SearchTask::accept`] fills by exact search.
    fn rerank(&self, task: &SearchTask, shortlist_len: usize) -> Result<Neighbors> {
        let points = task.points;
        let found = Mutex::new(Neighbors::empty(points.len(), self.k, task.control)?);
        self.order.par_chunks(128).par_try_for_each(|batch| {
            let nearest = |&point: &u32| {
                let mut reranker = Reranker::new(points.matrix, points.row_of(point), points, self.k);
                let count = if self.is_clipped[point as usize] { 0 } else { shortlist_len };
                reranker.rerank(simd::best(), self.graph.lists.nearest_points(point, count).iter().copied());
                reranker.nearest.take()
            };
            let lists: Vec<_> = batch.iter().map(nearest).collect();
            let mut found = found.lock();
            for (&point, list) in batch.iter().zip(lists) {
                found.set(point as usize, list);
            }
            task.control.check()
        })?;
        let found = found.into_inner();
        if self.order.is_sorted() { Ok(found) } else { found.with_locality(&self.order, task.control) }
    }
}
