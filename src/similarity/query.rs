//! Ranks the nodes by their similarity to the seeds.
//!
//! Two orders are fused by rank, as in reciprocal rank fusion (Cormack, Clarke and Büttcher, 2009). One is by
//! pagerank(x) / degree(x), for the walk that restarts at the seeds, and follows the shape of the data. The other is by
//! distance from the seeds, and is more precise among the very nearest points. With both ranks counted from 0,
//!
//! ```text
//! score(x) = (1 + walk_rank(x) / 60)⁻¹ · (1 + distance_rank(x) / 60)^−w.
//! ```
//!
//! The nearest candidate scores 1 whatever its walk rank, so a near-copy of a seed always comes first.
//!
//! The results are found in [`STAGES`], each with a longer walk and a smaller w than the one before. A stage keeps
//! the results of the earlier ones, so a page does not depend on how many results are asked for, and a short page is quick.

use super::live::LiveGraph;
use super::search::NearNode;
use super::seeds::{GraphSeed, SeededWalk, Seeds};
use super::selection::{ResultList, ScoredNode, SimilarRow};
use super::space::PointRef;
use crate::pagerank::LocalPush;
use crate::prelude::*;

/// Long walks measure best. This value, the next one and the [`STAGES`] were chosen on `bench/run similar quality`.
pub const DEFAULT_TELEPORT_PROBABILITY: f64 = 0.01;
/// The 60 of the score.
const RANK_SCALE: f64 = 60.0;

pub const MAX_RESULTS: usize = 10_000;
/// Diversity compares results with each other, which takes quadratic time.
pub const MAX_DIVERSE_RESULTS: usize = 1000;

struct QueryStage {
    /// The number of results after this stage.
    results: usize,
    /// The total work of the walk.
    edge_visits: usize,
    /// The number of nodes with the highest walk scores whose distances are measured.
    candidates: usize,
    /// The w of the score, for a query with one seed and for one with several.
    distance_weights: (f64, f64),
}

const STAGES: [QueryStage; 4] = [
    QueryStage { results: 10, edge_visits: 5000, candidates: 150, distance_weights: (1.0, 3.0) },
    QueryStage { results: 100, edge_visits: 250_000, candidates: 1000, distance_weights: (0.6, 0.6) },
    QueryStage { results: 1000, edge_visits: 1_000_000, candidates: 4000, distance_weights: (0.25, 0.25) },
    QueryStage { results: MAX_RESULTS, edge_visits: 4_000_000, candidates: 20_000, distance_weights: (0.25, 0.25) },
];
/// The work that is added for each positive seed, so that every one is followed.
const EDGE_VISITS_PER_SEED: usize = 1000;
/// If a filter leaves too few candidates, the walk's work is multiplied by this factor, up to the maximum. Beyond that,
/// a scan of all nodes is cheaper.
const EXTENSION_FACTOR: usize = 4;
const MAX_EXTENDED_EDGE_VISITS: usize = 1_500_000;

pub struct WalkOptions {
    /// The number of results to find, at most [`MAX_RESULTS`].
    pub count: usize,
    pub teleport_probability: f64,
    pub diversity: f64,
}

/// The most similar rows, best first. `rows_of` gives the rows on a node that may be listed. `positive` must not be empty.
pub fn find_similar<R: Iterator<Item = u32>>(
    graph: &LiveGraph,
    positive: &[GraphSeed],
    negative: &[GraphSeed],
    rows_of: impl Fn(u32) -> R + Sync,
    options: &WalkOptions,
    control: &Control,
) -> Result<Buffer<SimilarRow>> {
    let seeds = &Seeds::new(graph, positive, negative, control)?;
    let teleport = seeds.teleport.iter().copied();
    let push = LocalPush::new(SeededWalk { graph, seeds }, teleport, options.teleport_probability, control)?;
    let mut search = CandidateSearch { graph, seeds, push, rows_of: &rows_of, scanned: None, control };
    let mut selection = ResultList::new(graph, options.diversity, control);
    for stage in &STAGES {
        // Diversity needs a choice among many more nodes than it lists.
        let min_candidates = if options.diversity > 0.0 { stage.candidates } else { stage.results };
        let candidates = search.candidates(stage, min_candidates)?;
        selection.extend(&candidates, &rows_of, stage.results.min(options.count))?;
        if selection.len() == options.count || selection.len() < stage.results {
            break;
        }
    }
    Ok(selection.into_rows())
}

struct CandidateSearch<'a, F> {
    graph: &'a LiveGraph,
    seeds: &'a Seeds<'a>,
    push: LocalPush<SeededWalk<'a>>,
    rows_of: &'a F,
    /// The listable nodes that are nearest to the seeds' mean, once the walk has failed to reach enough.
    scanned: Option<Buffer<NearNode>>,
    control: &'a Control,
}

impl<R: Iterator<Item = u32>, F: Fn(u32) -> R + Sync> CandidateSearch<'_, F> {
    /// The candidates of a `stage`, best first. There are at least `min_count`, if that many nodes are listable.
    fn candidates(&mut self, stage: &QueryStage, min_count: usize) -> Result<Buffer<ScoredNode>> {
        let mut edge_visits = stage.edge_visits + EDGE_VISITS_PER_SEED * self.seeds.positive.len();
        self.push.refine(edge_visits, self.control)?;
        let mut nodes = self.reached(stage.candidates)?;
        while nodes.len() < min_count && self.scanned.is_none() {
            edge_visits *= EXTENSION_FACTOR;
            let reached_before = self.push.nodes().len();
            if edge_visits <= MAX_EXTENDED_EDGE_VISITS && reached_before < self.graph.len() {
                self.push.refine(edge_visits, self.control)?;
            }
            if self.push.nodes().len() > reached_before {
                nodes = self.reached(stage.candidates)?;
            } else {
                self.scanned = Some(self.scan()?);
            }
        }
        if nodes.len() < min_count
            && let Some(scanned) = &self.scanned
        {
            let reached: foldhash::HashSet<u32> = nodes.iter().map(|candidate| candidate.node).collect();
            let others = scanned.iter().filter(|near| !reached.contains(&near.node)).take(stage.candidates);
            nodes.extend(others.map(|near| ScoredNode { node: near.node, score: 0.0 }))?;
        }
        let (for_one, for_several) = stage.distance_weights;
        let seed_count = self.seeds.positive.len() + self.seeds.negative.len();
        self.fuse(&nodes, if seed_count == 1 { for_one } else { for_several })
    }

    /// Up to `count` listable nodes that the walk has reached, with the highest walk scores.
    fn reached(&self, count: usize) -> Result<Buffer<ScoredNode>> {
        let scored =
            self.push.nodes().iter().map(|node| ScoredNode { node: node.node, score: node.visits() / node.scale });
        let mut scored = scored.filter(|candidate| candidate.score > 0.0).collect_in(self.control)?;
        let is_listable = |candidate: &ScoredNode| (self.rows_of)(candidate.node).next().is_some();
        let mut listable = Buffer::with_capacity(count.min(scored.len()), self.control)?;
        // Usually the best nodes are listable, so only as many are selected and checked as can be needed.
        let mut unchecked = &mut scored[..];
        let mut batch_size = count;
        while listable.len() < count && !unchecked.is_empty() {
            if batch_size < unchecked.len() {
                unchecked.select_nth_unstable_by(batch_size, ScoredNode::best_first);
            }
            let (best, rest) = unchecked.split_at_mut(batch_size.min(unchecked.len()));
            best.sort_unstable_by(ScoredNode::best_first);
            listable.extend(best.iter().copied().filter(is_listable).take(count - listable.len()))?;
            unchecked = rest;
            batch_size *= 2;
        }
        Ok(listable)
    }

    /// Finds the listable nodes that the walk cannot: those in other components, or far away behind a filter.
    fn scan(&self) -> Result<Buffer<NearNode>> {
        let &Self { graph, rows_of, control, .. } = self;
        let mean = self.seeds.mean();
        let measure = |node: u32| {
            let is_listable = control.check().is_ok() && rows_of(node).next().is_some();
            let distance2 = if is_listable { PointRef::first_of(&mean).distance2(graph.point(node)) } else { f64::NAN };
            NearNode { distance2, node }
        };
        let mut nearest = (0..graph.len() as u32).into_par_iter().map(measure).par_collect_in(control)?;
        control.check()?;
        nearest.retain(|near| !near.distance2.is_nan());
        let max_count = 2 * STAGES[STAGES.len() - 1].candidates;
        if nearest.len() > max_count {
            nearest.select_nth_unstable(max_count);
            nearest.truncate(max_count);
        }
        nearest.sort_unstable();
        Ok(nearest)
    }

    /// Replaces the walk scores of the `nodes` by their fused scores, and sorts by those.
    fn fuse(&self, nodes: &[ScoredNode], distance_weight: f64) -> Result<Buffer<ScoredNode>> {
        let control = self.control;
        let mut by_distance = Buffer::with_capacity(nodes.len(), control)?;
        for (index, &candidate) in nodes.iter().enumerate() {
            control.check()?;
            if let Some(next) = nodes.get(index + 1) {
                self.graph.point(next.node).prefetch();
            }
            by_distance.push((self.seeds.log_distance(self.graph.point(candidate.node)), candidate))?;
        }
        by_distance.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        let mut by_walk = by_distance.iter().map(|&(_, candidate)| candidate).enumerate().collect_in(control)?;
        // The sort is stable, so nodes that the walk has not reached are in the order of their distances.
        by_walk.sort_by(|(_, a), (_, b)| b.score.total_cmp(&a.score));

        let discount = |rank: usize| (1.0 + rank as f64 / RANK_SCALE).recip();
        let fused = by_walk.iter().enumerate().map(|(walk_rank, &(distance_rank, ScoredNode { node, .. }))| {
            let walk_rank = if distance_rank == 0 { 0 } else { walk_rank };
            ScoredNode { node, score: discount(walk_rank) * discount(distance_rank).powf(distance_weight) }
        });
        let mut fused = fused.collect_in(control)?;
        fused.sort_unstable_by(ScoredNode::best_first);
        Ok(fused)
    }
}
