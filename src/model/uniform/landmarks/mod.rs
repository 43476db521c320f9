//! Approximates a walk with a large k. The walk runs on a sample of *landmarks* with the same ratio k/n, and every
//! point of the cloud then gets the inflow that the landmarks would send it.
//!
//! A cohort of n points with the ratio f = k/n gets L landmarks, each with k_L neighbours:
//!
//! ```text
//! E   = max(EDGE_BUDGET, PAPER_K · nodes / 2) / number of cohorts
//! L   = min(max(√(E / f), PAPER_K / f, MIN_LANDMARKS), MAX_LANDMARK_K / f, MAX_LANDMARKS, n)
//! k_L = max(f · L, PAPER_K)
//! ```
//!
//! The term √(E / f) is the L at which the cohort's L · k_L edges use up its budget E.

mod inflow;

use std::ops::Range;
use std::sync::Arc;

use inflow::{Receivers, Senders};

use super::choose_k::{self, Cohort, k_range};
use crate::graph::{self, Graph, Kernel, KnnLinks, Nodes};
use crate::index::{SearchChoice, exact_knn};
use crate::linalg::bisect::{bisect_to_length, radial_sample};
use crate::linalg::{Matrix, Subset};
use crate::model::cloud::{Cloud, Context, PointSet};
use crate::model::options::{PAPER_K, Summary};
use crate::model::ranking::{RankSpec, TeleportSet};
use crate::pagerank::Teleport;
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

/// A teleport distribution on more points than this takes its first step from a sample of this size. It is a round
/// bound on time, with no recorded tuning.
const MAX_SEEDS: usize = 2048;
/// The number of edges that is cheap to solve on. It enters E above, and [`needs_landmarks`]. It is a round bound on
/// time and memory, with no recorded tuning.
const EDGE_BUDGET: usize = 1 << 20;
/// The upper bound on k_L. More neighbours among the landmarks no longer make the scores smoother. It is a heuristic
/// value with no recorded tuning.
const MAX_LANDMARK_K: f64 = 192.0;
/// The upper bound on L, since in high dimensions every point is compared with nearly every landmark. It is a round
/// bound on time, with no recorded tuning.
const MAX_LANDMARKS: f64 = 4096.0;
/// The lower bound on L, however many cohorts share the budget, since fewer landmarks cannot represent the shape of a
/// small class. It is a heuristic value with no recorded tuning.
const MIN_LANDMARKS: f64 = 160.0;
/// The landmarks are picked from a sample of `OVERSAMPLING` · L points. It is a round value with no recorded tuning.
const OVERSAMPLING: usize = 16;

pub struct Landmarks {
    /// The graph on the landmarks. Its nodes are the distinct landmarks, and its rows are indices into `rows`.
    pub graph: Arc<Graph>,
    pub points: Arc<PointSet>,
    /// Each landmark's row in the cloud.
    pub rows: Buffer<u32>,
    /// The number of points that each landmark represents.
    masses: Buffer<f64>,
    /// For each node of the cloud, its number of neighbours among the landmarks.
    pub k: Buffer<u32>,
    /// For each node of the cloud, an estimate of its squared k-th distance.
    pub kth_distances2: Buffer<f64>,
    /// For each node of the graph, the sum of its edge weights to all points of the cloud.
    pub degrees: Buffer<f64>,
    receivers: Receivers,
    kernel: Kernel,
}

impl Landmarks {
    pub fn build(context: Context, mut cohorts: Vec<Cohort>, summary: &mut Summary) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let points = cloud.points()?.clone();
        let kernel = options.kernel;
        let selections = select(cloud, &mut cohorts, control)?;
        let k = choose_k::by_node(context, &cohorts, selections.iter().map(|selection| selection.k))?;
        let rows = selections.iter().flat_map(|selection| &selection.rows).copied().collect_in(control)?;
        let masses = selections
            .iter()
            .flat_map(|selection| selection.rows.iter().map(|_| selection.mass))
            .collect_in(control)?;

        let nodes = Arc::new(points.nodes.among(&rows, control)?);
        let mut mean_masses = Buffer::filled(0.0, nodes.len(), control)?;
        for (&node, mass) in nodes.of_row.iter().zip(&masses) {
            mean_masses[node as usize] += mass / f64::from(nodes.copies[node as usize]);
        }
        let k_of = |node: usize| k[points.nodes.node_of(nodes.rows[node])] as usize;
        let max_k = (0..nodes.len()).map(k_of).max().unwrap_or(0).min(nodes.len() - 1);
        control.begin(Step::Search, nodes.len())?;
        let neighbors = exact_knn(nodes.within(&points.matrix), nodes.within(&points.matrix), max_k, control)?;
        let links = KnnLinks { neighbors: &neighbors, k: &k_of, kernel, masses: Some(&mean_masses) };
        let graph = Arc::new(graph::knn(&links, nodes.clone(), control)?);
        drop(neighbors);

        choose_k::describe(&cohorts, summary);
        summary.record_exact_search();
        summary.landmarks = Some(rows.len());
        if options.search == SearchChoice::Hnsw {
            let message = "the walk ran on a sample of landmarks, whose neighbours are always found exactly; \
                           give `k` to have `search` hnsw run on all points";
            summary.warnings.push(Warning::new("search_not_used", message));
        }
        let receivers = Receivers::new(&points.matrix, &points.nodes, control)?;
        let (degrees, kth_distances2) =
            receivers.survey(&senders(&graph, &points.matrix, kernel, control)?, control)?;
        let mut landmarks = Self { graph, points, rows, masses, k, kth_distances2, degrees, receivers, kernel };
        landmarks.fill_missing_kth_distances(control)?;
        Ok(landmarks)
    }

    /// Computes the k-th distance of the points that no landmark links to. They all tie at the lowest score, so that
    /// distance decides their order.
    fn fill_missing_kth_distances(&mut self, control: &Control) -> Result<()> {
        let is_unlinked = |&node: &u32| self.kth_distances2[node as usize].is_infinite();
        let unlinked = (0..self.points.nodes.len() as u32).filter(is_unlinked).collect_in(control)?;
        for nodes in unlinked.chunks(MAX_SEEDS) {
            for (&node, list) in nodes.iter().zip(&self.nearest(&self.points.distinct().rows_of(nodes), control)?) {
                self.kth_distances2[node as usize] = list.last().map_or(0.0, |&(distance2, _)| distance2);
            }
        }
        Ok(())
    }

    /// Returns the nodes of the graph that each of `rows` would link to, as pairs of squared distance and node.
    fn nearest(&self, rows: &[u32], control: &Control) -> Result<Buffer<Vec<(f64, u32)>>> {
        let PointSet { matrix, nodes, .. } = &*self.points;
        let k_of = |row: u32| self.k[nodes.node_of(row)] as usize;
        let max_k = rows.iter().map(|&row| k_of(row)).max().unwrap_or(0);
        let found = exact_knn(Subset { matrix, rows }, self.graph.nodes.within(matrix), max_k, control)?;
        let list = |(query, &row): (usize, &u32)| found.pairs(query).take(k_of(row)).collect();
        rows.iter().enumerate().map(list).collect_deep_in(control)
    }

    /// Does the work that all solves of one request share.
    pub fn prepare<'a>(&'a self, context: Context<'a>, spec: &'a RankSpec) -> Result<LandmarkSolves<'a>> {
        let first_step = match &spec.teleports[..] {
            [TeleportSet::Rows(shares)] => Some(self.first_step(shares, spec.solver.alpha, context.control)?),
            _ => None,
        };
        let senders = senders(&self.graph, &self.points.matrix, self.kernel, context.control)?;
        Ok(LandmarkSolves { landmarks: self, context, spec, first_step, senders })
    }

    fn first_step(&self, shares: &[(u32, f64)], alpha: f64, control: &Control) -> Result<FirstStep> {
        let nodes = &self.points.nodes;
        let seeds = subsample_seeds(
            shares.iter().map(|&(row, share)| (nodes.of_row[row as usize], share)).collect_in(control)?,
        );
        let rows: Vec<u32> = seeds.iter().map(|&(node, _)| nodes.rows[node as usize]).collect();
        let masses = self.graph.nodes.sum_by_node(&self.masses, control)?;

        let mut destinations = Buffer::new(control);
        let mut kth_distances2 = Vec::new();
        for (list, (_, share)) in self.nearest(&rows, control)?.iter().zip(&seeds) {
            let kth_distance2 = list.last().map_or(0.0, |&(distance2, _)| distance2);
            let weight =
                |distance2: f64, node: u32| masses[node as usize] * self.kernel.weight_within(distance2, kth_distance2);
            let degree: f64 = list.iter().map(|&(distance2, node)| weight(distance2, node)).sum();
            destinations
                .extend(list.iter().map(|&(distance2, node)| (node, weight(distance2, node) / degree * share)))?;
            kth_distances2.push(kth_distance2);
        }
        let has_copies = seeds.iter().map(|&(node, _)| nodes.copies[node as usize] > 1).collect();
        let senders =
            Senders::new(self.points.distinct().with_rows(&rows), kth_distances2, has_copies, self.kernel, control)?;
        let shares = seeds.iter().map(|&(_, share)| share).collect_in(control)?;
        let (degrees, _) = self.receivers.survey(&senders, control)?;
        let rates = to_rates(shares, &degrees, alpha * (1.0 - alpha));
        let mut inflows = Buffer::filled(0.0, nodes.len(), control)?;
        self.receivers.spread(&senders, &[rates], None, std::slice::from_mut(&mut inflows), control)?;
        Ok(FirstStep { destinations, inflows })
    }
}

/// The first step of the walk from a teleport distribution v on given rows, which need not be landmarks.
///
/// With β = 1 − α, the scores are `r = α v + α β Pᵀ v + β² Pᵀ pagerank(Pᵀ v)`, so only `Pᵀ v` has to be solved for.
struct FirstStep {
    /// Pᵀ v on the landmarks: the distribution of the walkers after their first step.
    destinations: Teleport,
    /// α β Pᵀ v, for each node of the cloud.
    inflows: Buffer<f64>,
}

/// Maps one request's teleport sets onto the landmarks, and the landmarks' scores back to all points.
pub struct LandmarkSolves<'a> {
    landmarks: &'a Landmarks,
    context: Context<'a>,
    spec: &'a RankSpec,
    first_step: Option<FirstStep>,
    senders: Senders<'a>,
}

impl LandmarkSolves<'_> {
    /// Returns the teleport distribution of one solve, on the nodes of the landmarks' graph.
    pub fn teleport(&self, solve: usize) -> Result<Teleport> {
        let Context { cloud, control, .. } = self.context;
        if let Some(step) = &self.first_step {
            return Buffer::copied(&step.destinations, control);
        }
        let Landmarks { rows, masses, graph, .. } = self.landmarks;
        let class = self.spec.teleports[solve].class();
        let members = (0..rows.len()).filter(|&index| class.is_none() || cloud.labels.class_of(rows[index]) == class);
        members.map(|index| (graph.nodes.of_row[index], masses[index])).collect_in(control).map(normalized)
    }

    /// Returns the inflow of each node of the cloud, for each solve of a `block`. `rates(solve, factor)` must return
    /// [`to_rates`] of that solve's scores.
    pub fn inflows(
        &self,
        block: Range<usize>,
        rates: &dyn Fn(usize, f64) -> Result<Buffer<f64>>,
    ) -> Result<Vec<Buffer<f64>>> {
        let Self { landmarks, spec, .. } = *self;
        let Context { cloud, control, .. } = self.context;
        let nodes = &landmarks.points.nodes;
        let beta = 1.0 - spec.solver.alpha;
        let factor = if self.first_step.is_some() { beta * beta } else { beta };
        let rates: Vec<_> = block.clone().map(|solve| rates(solve, factor)).collect::<Result<_>>()?;
        let start = |_| match &self.first_step {
            Some(step) => Buffer::copied(&step.inflows, control),
            None => Buffer::filled(0.0, nodes.len(), control),
        };
        let mut inflows: Vec<_> = block.clone().map(start).collect::<Result<_>>()?;

        // If each class ranks only its members, the other nodes can be skipped.
        let members: Option<Vec<_>> =
            spec.teleports[block].iter().map(|set| spec.members(set, &cloud.labels)).collect();
        let mut is_needed = Buffer::filled(false, nodes.len(), control)?;
        for rows in members.iter().flatten() {
            for &row in *rows {
                is_needed[nodes.node_of(row)] = true;
            }
        }
        let filter = if members.is_some() { Some(&is_needed[..]) } else { None };
        landmarks.receivers.spread(&self.senders, &rates, filter, &mut inflows, control)?;
        Ok(inflows)
    }
}

fn senders<'a>(graph: &'a Graph, matrix: &'a Matrix, kernel: Kernel, control: &Control) -> Result<Senders<'a>> {
    let Graph { transitions, nodes, kth_distances2, .. } = graph;
    // A landmark represents the points around it, so it also sends to its own point. A landmark without incoming edges
    // does not, or it would outrank its equally isolated neighbours.
    let is_linked = transitions.positions.iter().map(|&position| !transitions.edges(position as usize).is_empty());
    Senders::new(nodes.within(matrix), kth_distances2.to_vec(), is_linked.collect(), kernel, control)
}

/// Converts each sender's score to `factor · score / degree`, which is what it sends along an edge of weight 1.
pub fn to_rates(mut scores: Buffer<f64>, degrees: &[f64], factor: f64) -> Buffer<f64> {
    for (score, &degree) in scores.iter_mut().zip(degrees) {
        *score = if degree > 0.0 { *score * factor / degree } else { 0.0 };
    }
    scores
}

fn normalized(mut shares: Teleport) -> Teleport {
    let total: f64 = shares.iter().map(|&(_, share)| share).sum();
    for (_, share) in shares.iter_mut() {
        *share /= total;
    }
    shares
}

/// Reduces a teleport distribution to at most [`MAX_SEEDS`] nodes, by systematic sampling in proportion to their
/// probabilities.
fn subsample_seeds(mut shares: Teleport) -> Teleport {
    shares.sort_unstable_by(|(node_a, share_a), (node_b, share_b)| node_a.cmp(node_b).then(share_a.total_cmp(share_b)));
    if shares.len() <= MAX_SEEDS {
        return shares;
    }
    let mut cumulative = 0.0;
    for (_, share) in shares.iter_mut() {
        let before = f64::round(cumulative);
        cumulative += *share * MAX_SEEDS as f64;
        *share = cumulative.round() - before;
    }
    shares.retain(|&(_, hits)| hits > 0.0);
    normalized(shares)
}

/// Whether the graph over all points would exceed both [`EDGE_BUDGET`] and twice the edges of the paper's graph.
pub fn needs_landmarks(cohorts: &[Cohort], nodes: &Nodes) -> bool {
    let k = nodes.len().min(*k_range(cohorts).end());
    k > 2 * PAPER_K && k * nodes.len() > EDGE_BUDGET
}

/// The landmarks of one cohort.
pub struct CohortLandmarks {
    pub rows: Vec<u32>,
    /// k_L, the number of neighbours of each landmark among the landmarks.
    pub k: usize,
    /// n / L, the number of points that each landmark represents.
    pub mass: f64,
}

/// Selects each cohort's landmarks, and sets the cohort's k to the equivalent on all its points, k_L · n / L.
pub fn select(cloud: &Cloud, cohorts: &mut [Cohort], control: &Control) -> Result<Vec<CohortLandmarks>> {
    let points = cloud.points()?;
    let edges_per_cohort = EDGE_BUDGET.max(PAPER_K * points.nodes.len() / 2) as f64 / cohorts.len() as f64;
    let choose = |cohort: &mut Cohort| {
        let size = cohort.size as f64;
        let fraction = cohort.k as f64 / cohort.size as f64;
        let affordable = (edges_per_cohort / fraction).sqrt().max(PAPER_K as f64 / fraction).max(MIN_LANDMARKS);
        let count = affordable.min(MAX_LANDMARK_K / fraction).min(MAX_LANDMARKS).min(size).round();
        let k = (fraction * count).round().max(PAPER_K as f64);
        cohort.k = (k * size / count).round() as usize;
        let rows = spread_evenly(points, cohort.rows(cloud).collect_in(control)?, count as usize, control)?;
        Ok(CohortLandmarks { rows, k: k as usize, mass: size / count })
    };
    cohorts.par_iter_mut().map(choose).par_try_collect()
}

/// Picks `count` of `rows` by stratified sampling, which follows their density more closely than a random sample. The
/// choice depends only on distances, so it is invariant under translation and rotation of the cloud.
fn spread_evenly(points: &PointSet, mut rows: Buffer<u32>, count: usize, control: &Control) -> Result<Vec<u32>> {
    if count == rows.len() {
        return Ok(rows.to_vec());
    }
    let PointSet { matrix, nodes, .. } = points;
    rows.sort_unstable_by_key(|&row| nodes.of_row[row as usize]);
    let mut sample = radial_sample(Subset { matrix, rows: &rows }, OVERSAMPLING * count, control)?;
    let stratum_len = (sample.len() / count / 2).max(1);
    bisect_to_length(matrix, &mut sample, stratum_len, control)?;
    Ok(evenly_spaced(sample.len(), count).map(|index| sample[index]).collect())
}
