//! A large k made cheap. The walk runs on a sample of *landmarks* at the same ratio k/n, and every point then gets the
//! inflow that the landmarks would send it.

mod inflow;

use std::ops::Range;
use std::sync::Arc;

use inflow::{Receivers, Senders};

use super::choose_k::{self, Cohort, k_range};
use crate::graph::{self, Graph, Kernel, KnnLinks, Nodes};
use crate::index::{SearchChoice, exact_among};
use crate::linalg::bisect::{bisect_to_length, radial_sample};
use crate::linalg::{Matrix, Subset};
use crate::model::cloud::{Cloud, Context, PointSet};
use crate::model::options::{PAPER_K, Summary};
use crate::model::ranking::{RankSpec, TeleportSet};
use crate::pagerank::Teleport;
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;

/// A teleport on more points than this takes its first step from a sample of them.
const MAX_SEEDS: usize = 2048;

pub struct Landmarks {
    /// Its nodes are the distinct landmarks, and its rows are indices into `rows`.
    pub graph: Arc<Graph>,
    pub points: Arc<PointSet>,
    /// Each landmark's row in the cloud, and how many points it stands for.
    pub rows: Buffer<u32>,
    masses: Buffer<f64>,
    /// For each node of the cloud: its k among the landmarks, and its estimated squared k-th distance.
    pub k: Buffer<u32>,
    pub kth_distances2: Buffer<f64>,
    /// For each node of the graph: the sum of its weights to all points of the cloud.
    pub degrees: Buffer<f64>,
    receivers: Receivers,
    kernel: Kernel,
}

impl Landmarks {
    pub fn build(context: Context, mut cohorts: Vec<Cohort>, summary: &mut Summary) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let points = cloud.points()?.clone();
        let kernel = options.kernel;
        let chosen = select(cloud, &mut cohorts, control)?;
        let k = choose_k::by_node(context, &cohorts, chosen.iter().map(|chosen| chosen.k))?;
        let rows = chosen.iter().flat_map(|chosen| &chosen.rows).copied().collect_in(control)?;
        let masses = chosen.iter().flat_map(|chosen| chosen.rows.iter().map(|_| chosen.mass)).collect_in(control)?;

        let nodes = Arc::new(points.nodes.among(&rows, control)?);
        let mut mean_masses = Buffer::filled(0.0, nodes.len(), control)?;
        for (&node, mass) in nodes.of_row.iter().zip(&masses) {
            mean_masses[node as usize] += mass / f64::from(nodes.copies[node as usize]);
        }
        let k_of = |node: usize| k[points.nodes.node_of(nodes.rows[node])] as usize;
        let most = (0..nodes.len()).map(k_of).max().unwrap_or(0).min(nodes.len() - 1);
        control.begin(Step::Search, nodes.len())?;
        let neighbors = exact_among(nodes.within(&points.matrix), nodes.within(&points.matrix), most, control)?;
        let links = KnnLinks { neighbors: &neighbors, k: &k_of, kernel, masses: Some(&mean_masses) };
        let graph = Arc::new(graph::knn(&links, nodes.clone(), control)?);
        drop(neighbors);

        choose_k::describe(&cohorts, summary);
        summary.note_exact_search();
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
        landmarks.measure_unlinked(control).map(|()| landmarks)
    }

    /// Points that no landmark links to tie at the lowest score, so their own k-th distance matters.
    fn measure_unlinked(&mut self, control: &Control) -> Result<()> {
        let is_unlinked = |&node: &u32| self.kth_distances2[node as usize].is_infinite();
        let unlinked = (0..self.points.nodes.len() as u32).filter(is_unlinked).collect_in(control)?;
        for nodes in unlinked.chunks(MAX_SEEDS) {
            for (&node, list) in nodes.iter().zip(&self.nearest(&self.points.distinct().rows_of(nodes), control)?) {
                self.kth_distances2[node as usize] = list.last().map_or(0.0, |last| last.0);
            }
        }
        Ok(())
    }

    /// The nodes of the graph that each of `rows` would link to, as pairs of squared distance and node.
    fn nearest(&self, rows: &[u32], control: &Control) -> Result<Buffer<Vec<(f64, u32)>>> {
        let PointSet { matrix, nodes, .. } = &*self.points;
        let k_of = |row: u32| self.k[nodes.node_of(row)] as usize;
        let most = rows.iter().map(|&row| k_of(row)).max().unwrap_or(0);
        let found = exact_among(Subset { matrix, rows }, self.graph.nodes.within(matrix), most, control)?;
        let list = |(query, &row): (usize, &u32)| found.pairs(query).take(k_of(row)).collect();
        rows.iter().enumerate().map(list).collect_deep_in(control)
    }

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
        let seeds =
            thinned(shares.iter().map(|&(row, share)| (nodes.of_row[row as usize], share)).collect_in(control)?);
        let rows: Vec<u32> = seeds.iter().map(|&(node, _)| nodes.rows[node as usize]).collect();
        let masses = self.graph.nodes.sum_by_node(&self.masses, control)?;

        let mut landing = Buffer::new(control);
        let mut kth_distances2 = Vec::new();
        for (list, (_, share)) in self.nearest(&rows, control)?.iter().zip(&seeds) {
            let last = list.last().map_or(0.0, |last| last.0);
            let weight =
                |&(distance2, node): &(f64, u32)| masses[node as usize] * self.kernel.weight_within(distance2, last);
            let degree: f64 = list.iter().map(weight).sum();
            landing.extend(list.iter().map(|link| (link.1, weight(link) / degree * share)))?;
            kth_distances2.push(last);
        }
        let has_copies = seeds.iter().map(|&(node, _)| nodes.copies[node as usize] > 1).collect();
        let senders =
            Senders::new(self.points.distinct().with_rows(&rows), kth_distances2, has_copies, self.kernel, control)?;
        let shares = seeds.iter().map(|&(_, share)| share).collect_in(control)?;
        let rates = to_rates(shares, &self.receivers.survey(&senders, control)?.0, alpha * (1.0 - alpha));
        let mut inflows = Buffer::filled(0.0, nodes.len(), control)?;
        self.receivers.spread(&senders, &[rates], None, std::slice::from_mut(&mut inflows), control)?;
        Ok(FirstStep { landing, inflows })
    }
}

/// Given rows need not be landmarks, so their walkers' first step is computed separately. With β = 1 − α,
/// r = α v + α β Pᵀ v + β² Pᵀ pagerank(Pᵀ v).
struct FirstStep {
    /// Pᵀ v on the landmarks: where the first step ends.
    landing: Teleport,
    /// α β Pᵀ v, for each node of the cloud.
    inflows: Buffer<f64>,
}

/// Carries one request's teleport sets onto the landmarks, and their scores back to all points.
pub struct LandmarkSolves<'a> {
    landmarks: &'a Landmarks,
    context: Context<'a>,
    spec: &'a RankSpec,
    first_step: Option<FirstStep>,
    senders: Senders<'a>,
}

impl LandmarkSolves<'_> {
    pub fn teleport(&self, solve: usize) -> Result<Teleport> {
        let Context { cloud, control, .. } = self.context;
        if let Some(step) = &self.first_step {
            return Buffer::copied(&step.landing, control);
        }
        let Landmarks { rows, masses, graph, .. } = self.landmarks;
        let class = self.spec.teleports[solve].class();
        let members = (0..rows.len()).filter(|&at| class.is_none() || cloud.labels.class_of(rows[at]) == class);
        members.map(|at| (graph.nodes.of_row[at], masses[at])).collect_in(control).map(normalized)
    }

    /// For each solve of a `block`, the inflow of each node of the cloud. `rates` is [`to_rates`] of a solve's scores.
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

        // If only the classes' own members are ranked, the other nodes can be skipped.
        let members: Option<Vec<_>> =
            spec.teleports[block].iter().map(|set| spec.members(set, &cloud.labels)).collect();
        let mut is_wanted = Buffer::filled(false, nodes.len(), control)?;
        for rows in members.iter().flatten() {
            rows.iter().for_each(|&row| is_wanted[nodes.node_of(row)] = true);
        }
        landmarks.receivers.spread(&self.senders, &rates, members.and(Some(&is_wanted[..])), &mut inflows, control)?;
        Ok(inflows)
    }
}

fn senders<'a>(graph: &'a Graph, matrix: &'a Matrix, kernel: Kernel, control: &Control) -> Result<Senders<'a>> {
    let Graph { transitions, nodes, kth_distances2, .. } = graph;
    // A landmark stands for the points around it, so it sends to its own point too. One that nothing links to does
    // not, or it would outrank its equally isolated neighbours.
    let is_linked = transitions.positions.iter().map(|&position| !transitions.edges(position as usize).is_empty());
    Senders::new(nodes.within(matrix), kth_distances2.to_vec(), is_linked.collect(), kernel, control)
}

/// Turns each sender's score into what it sends along an edge of weight 1, times `factor`.
pub fn to_rates(mut scores: Buffer<f64>, degrees: &[f64], factor: f64) -> Buffer<f64> {
    for (score, &degree) in scores.iter_mut().zip(degrees) {
        *score = if degree > 0.0 { *score * factor / degree } else { 0.0 };
    }
    scores
}

fn normalized(mut shares: Teleport) -> Teleport {
    let total: f64 = shares.iter().map(|share| share.1).sum();
    shares.iter_mut().for_each(|share| share.1 /= total);
    shares
}

/// At most [`MAX_SEEDS`] of the nodes, by systematic sampling in proportion to their shares.
fn thinned(mut shares: Teleport) -> Teleport {
    shares.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    if shares.len() <= MAX_SEEDS {
        return shares;
    }
    let mut passed = 0.0;
    for (_, share) in shares.iter_mut() {
        let before = f64::round(passed);
        passed += *share * MAX_SEEDS as f64;
        *share = passed.round() - before;
    }
    shares.retain(|&(_, hits)| hits > 0.0);
    normalized(shares)
}

/// A graph over all points may have this many edges, or twice as many as the paper's.
const AFFORDABLE_EDGES: usize = 1 << 20;
/// More neighbours among the landmarks no longer make the scores smoother.
const MAX_NEIGHBORS: f64 = 192.0;
/// The cap for each cohort, since in many dimensions every point is compared with nearly every landmark.
const MAX_LANDMARKS: f64 = 4096.0;
/// The floor for each cohort, however many cohorts share the edges. Fewer landmarks cannot show a class's shape.
const MIN_LANDMARKS: f64 = 160.0;
/// Landmarks are spread evenly over a sample this many times as large.
const OVERSAMPLING: usize = 16;

pub fn needs_landmarks(cohorts: &[Cohort], nodes: &Nodes) -> bool {
    let k = k_range(cohorts)[1].min(nodes.len());
    k > 2 * PAPER_K && k * nodes.len() > AFFORDABLE_EDGES
}

/// The landmarks of one cohort.
pub struct Selection {
    pub rows: Vec<u32>,
    /// Their number of neighbours among each other.
    pub k: usize,
    /// How many points each stands for.
    pub mass: f64,
}

/// Selects each cohort's landmarks, and changes its k to the one that they stand for.
pub fn select(cloud: &Cloud, cohorts: &mut [Cohort], control: &Control) -> Result<Vec<Selection>> {
    let points = cloud.points()?;
    let edges_per_cohort = AFFORDABLE_EDGES.max(PAPER_K * points.nodes.len() / 2) as f64 / cohorts.len() as f64;
    let choose = |cohort: &mut Cohort| {
        let size = cohort.size as f64;
        let share = cohort.k as f64 / cohort.size as f64;
        let affordable = (edges_per_cohort / share).sqrt().max(PAPER_K as f64 / share).max(MIN_LANDMARKS);
        let count = affordable.min(MAX_NEIGHBORS / share).min(MAX_LANDMARKS).min(size).round();
        let k = (share * count).round().max(PAPER_K as f64);
        cohort.k = (k * size / count).round() as usize;
        let rows = spread_evenly(points, cohort.rows(cloud).collect_in(control)?, count as usize, control)?;
        Ok(Selection { rows, k: k as usize, mass: size / count })
    };
    cohorts.par_iter_mut().map(choose).collect()
}

/// Picks `count` of `rows`, following their density more closely than a random sample would. The choice
/// rests on distances alone, so it moves and turns with the cloud.
fn spread_evenly(points: &PointSet, mut rows: Buffer<u32>, count: usize, control: &Control) -> Result<Vec<u32>> {
    if count == rows.len() {
        return Ok(rows.to_vec());
    }
    let PointSet { matrix, nodes, .. } = points;
    rows.sort_unstable_by_key(|&row| nodes.of_row[row as usize]);
    let mut sample = radial_sample(Subset { matrix, rows: &rows }, OVERSAMPLING * count, control)?;
    let run = (sample.len() / count / 2).max(1);
    bisect_to_length(matrix, &mut sample, run, control)?;
    Ok(evenly_spaced(sample.len(), count).map(|at| sample[at]).collect())
}
