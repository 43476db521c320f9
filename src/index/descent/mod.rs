//! The fast approximate search, on codes. Probing the nearest k-means cells gives a first graph. Rounds of NN-descent
//! (*joins*) and wider probes improve it in turn until a sample shows the recall, and exact distances rank its lists.

mod candidates;
mod code_index;
mod codes;
mod join;
mod probes;
mod tuning;

use candidates::{Candidates, CodeGraph, compare_all};
use code_index::CodeIndex;
use codes::{Codes, Encoder};
use join::join;
use parking_lot::Mutex;
use probes::ProbedCells;
use tuning::Tuning;

use crate::index::intrinsic_dimension::NEIGHBORS;
use crate::index::neighbors::Neighbors;
use crate::index::search::{Index, Search};
use crate::index::task::SearchTask;
use crate::index::top_k::Reranker;
use crate::prelude::*;
use crate::util::simd;

/// A join's cost grows as the square of the links that it follows, so above this k it follows only the nearest few.
pub const LARGE_K: usize = 100;
const JOIN_WIDTH_FOR_LARGE_K: usize = 32;
/// Codes cannot order neighbours that are fewer quantisation steps than this apart.
const MIN_STEPS: f64 = 12.0;
/// Shorter lists give a join too few pairs to try.
const MIN_LENGTH: usize = 16;
/// The cells that each point is first compared with.
const FIRST_PROBES: usize = 6;
/// Below this many points for each slot in a list, all pairs cost less than the usual rounds.
const MIN_POINTS_PER_SLOT: usize = 700;
/// Joins go on while each leaves at most this share of the misses.
const PAYING_JOIN: f64 = 0.55;
/// Each widening multiplies the probed pairs by the factor that the misses must fall by, within these bounds.
const MIN_WIDENING: f64 = 1.25;
const MAX_WIDENING: f64 = 4.0;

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
        if run.order.len() < MIN_POINTS_PER_SLOT * run.graph.lists.length {
            run.compare_all(task)?;
        } else if let Some(guess) = task.inherited.take() {
            run.start_from(&guess.lists, task.control)?;
        } else {
            run.probe(FIRST_PROBES, task)?;
        }
        run.finish(task)
    }

    fn index(&self, task: &mut SearchTask, k: usize, radii2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        if k > LARGE_K {
            return Ok(None);
        }
        let Some((encoder, codes, tuning)) = encode(task, k.max(NEIGHBORS))? else { return Ok(None) };
        Ok(Some(Box::new(CodeIndex::new(task, encoder, &codes, &tuning, radii2)?)))
    }
}

/// `None` if codes do not suit the cloud.
fn encode(task: &mut SearchTask, k: usize) -> Result<Option<(Encoder, Codes, Tuning)>> {
    let SearchTask { points, control, .. } = *task;
    if 8 * k > points.len() {
        return Ok(None);
    }
    let usual_distance = task.usual_kth_distance(k)?;
    control.begin(Step::Index, 1)?;
    let encoder = Encoder::fit(points, control)?;
    if usual_distance * encoder.scale < MIN_STEPS {
        return Ok(None);
    }
    let codes = encoder.encode(points, control)?;
    Ok(Tuning::new(task, &codes, k)?.map(|tuning| (encoder, codes, tuning)))
}

/// A search under way.
pub struct DescentRun {
    pub graph: CodeGraph,
    is_clipped: Buffer<bool>,
    /// The points: cell by cell once there are cells, which keeps near ones together.
    pub order: Buffer<u32>,
    cells: Option<ProbedCells>,
    tuning: Tuning,
    k: usize,
    has_all_pairs: bool,
}

impl DescentRun {
    /// With empty lists. `None` if codes do not suit the cloud.
    pub fn new(task: &mut SearchTask, k: usize) -> Result<Option<Self>> {
        let Some((_, codes, tuning)) = encode(task, k)? else { return Ok(None) };
        let lists = Candidates::new(task.points.len(), tuning.shortlist.max(MIN_LENGTH), task.control)?;
        let order = (0..task.points.len() as u32).collect_in(task.control)?;
        let graph = CodeGraph { codes: codes.matrix, lists };
        Ok(Some(Self { graph, is_clipped: codes.is_clipped, order, cells: None, tuning, k, has_all_pairs: false }))
    }

    pub fn offer(&self, one: u32, other: u32) {
        let distance2 = self.graph.codes.distance2(one, other) as f32;
        self.graph.lists.offer_one(one, distance2, other);
        self.graph.lists.offer_one(other, distance2, one);
    }

    /// Fills the lists with those of a `guess`.
    fn start_from(&mut self, guess: &Neighbors, control: &Control) -> Result<()> {
        // Under other units, two points may have become one, which the guess then has twice.
        if let Some(order) = guess.locality.as_ref().filter(|order| order.len() == self.order.len()) {
            self.order.copy_from_slice(order);
        }
        let CodeGraph { codes, lists } = &self.graph;
        self.order.par_chunks(256).try_for_each(|points| {
            for &point in points {
                let others = guess.of(point as usize).0;
                others.iter().for_each(|&other| codes.prefetch(other));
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

    /// Probes more cells, for when joins no longer pay. `excess` is the ratio of the misses to those allowed.
    fn widen(&mut self, excess: f64, task: &SearchTask) -> Result<()> {
        let Some(cells) = &mut self.cells else { return self.probe(FIRST_PROBES, task) };
        // Comparing all pairs costs half of the cloud for each point, and needs no joins afterwards.
        if cells.pairs * excess.max(MIN_WIDENING) > self.order.len() as f64 / 3.0 {
            return self.compare_all(task);
        }
        task.control.begin(Step::Search, self.order.len())?;
        cells.probe_wider(&self.graph, self.k, cells.pairs * excess.clamp(MIN_WIDENING, MAX_WIDENING), task.control)
    }

    fn compare_all(&mut self, task: &SearchTask) -> Result<()> {
        task.control.begin(Step::Search, self.order.len())?;
        self.has_all_pairs = true;
        compare_all(&self.graph, &self.order, task.control)
    }

    /// Improves the lists until they attain the recall. `None` if the codes cannot.
    pub fn finish(mut self, task: &mut SearchTask) -> Result<Option<Neighbors>> {
        // Aiming well below the allowed misses leaves room for the error of the sample.
        let mut allowed = 0.65 * (1.0 - task.recall);
        let mut shortlist = self.tuning.shortlist;
        let mut misses_before_join = None;
        // The first join, in which all links are new, costs most. So it follows only the nearest, which gain most.
        let mut width = self.k.max(NEIGHBORS) + 2;
        let most_width = if self.k > LARGE_K { JOIN_WIDTH_FOR_LARGE_K } else { self.graph.lists.length };
        loop {
            let misses = self.tuning.misses(task.points, &self.graph.lists, shortlist);
            tracing::debug!(misses, pairs = self.cells.as_ref().map(|cells| cells.pairs), "descent");
            if misses <= allowed || self.has_all_pairs {
                let mut found = self.rerank(task, shortlist)?;
                if task.accept(&mut found)? {
                    return Ok(Some(found));
                } else if (self.has_all_pairs || misses == 0.0) && shortlist >= self.graph.lists.length {
                    return Ok(None);
                }
                allowed = (0.7 * misses.min(allowed)).max(1e-9);
                shortlist = (shortlist + (shortlist / 4).max(1)).min(self.graph.lists.length);
                continue;
            }
            if misses_before_join.take().is_some_and(|before| misses > PAYING_JOIN * before) {
                self.widen(misses / allowed, task)?;
            } else {
                task.control.begin(Step::Search, self.order.len())?;
                join(&self.graph, width.min(most_width), &self.order, task.control)?;
                width = MIN_LENGTH.max(self.k + self.k / 2);
                misses_before_join = Some(misses);
            }
        }
    }

    /// The k nearest of each point's first candidates. A clipped point gets none, so its list is redone exactly.
    fn rerank(&self, task: &SearchTask, shortlist: usize) -> Result<Neighbors> {
        let points = task.points;
        let found = Mutex::new(Neighbors::empty(points.len(), self.k, task.control)?);
        self.order.par_chunks(128).try_for_each(|batch| {
            let nearest = |&point: &u32| {
                let mut reranker = Reranker::new(points.matrix, points.row_of(point), points, self.k);
                let count = if self.is_clipped[point as usize] { 0 } else { shortlist };
                reranker.rerank(simd::best(), self.graph.lists.first(point, count).iter().copied());
                reranker.nearest.take()
            };
            let lists: Vec<_> = batch.iter().map(nearest).collect();
            let mut found = found.lock();
            batch.iter().zip(lists).for_each(|(&point, list)| found.set(point as usize, list));
            task.control.check()
        })?;
        let found = found.into_inner();
        if self.order.is_sorted() { Ok(found) } else { found.with_locality(&self.order, task.control) }
    }
}
