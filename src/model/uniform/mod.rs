//! The paper's model: PageRank on one graph over all points, with a uniform teleport distribution on each teleport set.
//!
//! The graph links each point to its k nearest neighbours, to all points within a radius, or to the neighbours that the
//! caller sent. If the k that the cloud needs would give too many edges, the walk runs on a sample of landmarks
//! instead.

mod choose_k;
mod landmarks;
mod score;
mod seeds;
mod walk;

use std::sync::Arc;

use choose_k::Cohort;
pub use choose_k::{has_automatic_k, local_k};
use landmarks::{Landmarks, needs_landmarks};
use score::UniformScorer;
use seeds::order_by_hops;
use walk::{RowsToScore, UniformWalk};

use super::cloud::Context;
use super::inherit::{Inheritance, lists_of};
use super::options::{PAPER_K, Summary};
use super::ranking::{RankSpec, Ranking, Scope, Scored, order};
use crate::graph::{Graph, KnnLinks, Nodes};
use crate::index::{SearchTask, estimate_dimension};
use crate::linalg::Matrix;
use crate::pagerank::Convergence;
use crate::prelude::*;
use crate::util::lazy::Lazy;
use crate::{graph, index};

/// When k is chosen for a full distance matrix of n points, k ≤ `MAX_GIVEN_EDGES` / n. It is a round bound on time and
/// memory, with no recorded tuning.
const MAX_GIVEN_EDGES: usize = 1 << 23;
/// The minimum number of sort keys that one parallel task computes. It is a round value that affects only speed.
const MIN_KEYS_PER_TASK: usize = 4096;

/// A fitted graph, and a scorer for new points that is built on first use.
pub struct UniformModel {
    walk: Arc<UniformWalk>,
    scorer: Lazy<UniformScorer>,
}

impl UniformModel {
    /// Wraps an existing `graph`, which must have a node for every distinct point.
    pub fn on_graph(graph: Arc<Graph>, summary: Summary) -> Self {
        Self::new(graph, None, summary)
    }

    fn new(graph: Arc<Graph>, landmarks: Option<Landmarks>, summary: Summary) -> Self {
        let summary = Summary { edges: graph.edges, ..summary };
        let walk = UniformWalk { graph, landmarks, summary };
        Self { walk: Arc::new(walk), scorer: Lazy::default() }
    }

    /// Builds the graph. The neighbour lists of a `previous` model are updated if that is cheaper than a new search.
    pub fn fit(context: Context, previous: Option<(&Self, &Inheritance)>) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let points = cloud.points()?;
        let mut summary = cloud.blank_summary();
        if let Some(geometry) = &options.geometry {
            let graph = graph::geometric(&points.matrix, points.nodes.clone(), geometry, options.kernel, control)?;
            summary.radius = options.reported_radius();
            summary.record_exact_search();
            summary.warnings.extend(warn_of_isolated_points(&graph));
            return Ok(Self::on_graph(Arc::new(graph), summary));
        }
        let mut task = SearchTask::new(points.distinct(), options.recall, control);
        if let Some((model, inheritance)) = previous {
            let old = inheritance.old.points()?;
            let k = model.summary().k.unwrap_or(0).min(old.nodes.len() - 1);
            let lists = lists_of(model.graph(), old.distinct(), k, control)?;
            let inherited = inheritance.lists((&lists, &old.nodes, model.summary()), &points.nodes, None, control)?;
            task = task.with_previous(Some(inherited), model.summary().intrinsic_dimension);
        }
        let mut cohorts = choose_k::choose(options.k, &cloud.labels, task.dimension()?, &mut summary);
        let is_too_large = options.k.is_none() && needs_landmarks(&cohorts, &points.nodes);
        if is_too_large && points.matrix.is_sparse() {
            // Landmarks need a k-d tree, so sparse points get the k of a high dimension instead.
            cohorts = choose_k::choose(None, &cloud.labels, f64::INFINITY, &mut summary);
        } else if is_too_large {
            drop(task);
            let landmarks = Landmarks::build(context, cohorts, &mut summary)?;
            return Ok(Self::new(landmarks.graph.clone(), Some(landmarks), summary));
        }
        Self::on_knn_graph(context, task, &cohorts, summary)
    }

    /// Fits on a local graph, whose k is just large enough to keep the cloud connected. A `known` graph over all points
    /// is reused if it has that k.
    pub fn fit_local(context: Context, known: Option<(&Arc<Graph>, &Summary)>) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let k_for = |dimension: f64| choose_k::local_k(cloud.len(), dimension).min(cloud.len() - 1);
        let has_local_k =
            |summary: &Summary| summary.k == Some(k_for(summary.intrinsic_dimension.unwrap_or(f64::INFINITY)));
        if let Some((graph, summary)) = known.filter(|(_, summary)| has_local_k(summary)) {
            return Ok(Self::on_graph(graph.clone(), summary.clone()));
        }
        let mut task = SearchTask::new(cloud.points()?.distinct(), options.recall, control);
        let dimension = task.dimension()?;
        let mut summary =
            Summary { intrinsic_dimension: dimension.is_finite().then_some(dimension), ..cloud.blank_summary() };
        summary.reduce_k(PAPER_K, cloud.len() - 1, "other points");
        Self::on_knn_graph(context, task, &[Cohort::of_all(cloud.len(), k_for(dimension))], summary)
    }

    fn on_knn_graph(context: Context, task: SearchTask, cohorts: &[Cohort], mut summary: Summary) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let found = index::all_neighbors(task, *choose_k::k_range(cohorts).end(), options.search)?;
        choose_k::describe(cohorts, &mut summary);
        summary.record_search(&found.search, &found.neighbors, found.recall, options);
        let k = choose_k::by_node(context, cohorts, cohorts.iter().map(|cohort| cohort.k))?;
        let links =
            KnnLinks { neighbors: &found.neighbors, k: &|node| k[node] as usize, kernel: options.kernel, masses: None };
        Ok(Self::on_graph(Arc::new(graph::knn(&links, cloud.points()?.nodes.clone(), control)?), summary))
    }

    /// Fits on the neighbours that the caller sent. Without `indices`, `distances` is the full matrix of pairwise
    /// distances, and only each row's nearest entries are kept: `k` if it is given, or else the recommended k, limited
    /// by [`MAX_GIVEN_EDGES`].
    pub fn fit_given(context: Context, indices: Option<Matrix>, distances: Matrix) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let count = cloud.len();
        let nearest = |max_neighbors| graph::from_lists(indices.as_ref(), &distances, max_neighbors, control);
        let neighbors = &nearest(match options.k {
            Some(k) => k.max(PAPER_K),
            None if indices.is_some() => usize::MAX,
            None => {
                let recommended_k =
                    choose_k::recommended_k(count, &cloud.labels, estimate_dimension(&nearest(PAPER_K)?));
                recommended_k.min(MAX_GIVEN_EDGES / count).max(PAPER_K)
            }
        })?;
        drop((indices, distances));
        let mut summary = Summary { search: "given".into(), ..cloud.blank_summary() };
        let k = summary.reduce_k(options.k.unwrap_or(neighbors.k), neighbors.k, "other points in the longest list");
        summary.k = Some(k);
        summary.warnings.extend(choose_k::warn_if_given_lists_too_short(
            k,
            count,
            &cloud.labels,
            estimate_dimension(neighbors),
        ));
        let links = KnnLinks { neighbors, k: &|_| k, kernel: options.kernel, masses: None };
        let mut graph = graph::knn(&links, Arc::new(Nodes::one_per_row(count, control)?), control)?;
        let nodes = graph.kth_distances2.iter().zip(&graph.transitions.degrees);
        let kth_distances2 = nodes.map(|(&distance2, &degree)| if degree == 0.0 { f64::INFINITY } else { distance2 });
        graph.kth_distances2 = Arc::new(kth_distances2.collect_in(control)?);
        Ok(Self::on_graph(Arc::new(graph), summary))
    }

    /// Returns a model for the same points with different labels, which shares this one's graph.
    pub fn relabelled(&self) -> Self {
        Self { walk: self.walk.clone(), scorer: Lazy::default() }
    }

    pub fn graph(&self) -> &Graph {
        &self.walk.graph
    }

    pub fn summary(&self) -> &Summary {
        &self.walk.summary
    }

    /// Computes a ranking for each teleport set. If `is_seeded`, points whose scores are below the solver's error are
    /// ordered by their hops to the others.
    pub fn rank(&self, context: Context, spec: &RankSpec, is_seeded: bool) -> Result<(Vec<Ranking>, Convergence)> {
        let Context { cloud, control, .. } = context;
        let rows_to_score = if spec.scope == Scope::Members { RowsToScore::Members } else { RowsToScore::All };
        self.walk.solve(context, spec, rows_to_score, |scores| {
            let members = spec.members(scores.teleport, &cloud.labels);
            let key = |index: usize| scores.key(members.map_or(index as u32, |members| members[index]));
            let size = members.map_or(cloud.len(), <[u32]>::len);
            let mut keys =
                (0..size).into_par_iter().with_min_len(MIN_KEYS_PER_TASK).map(key).par_collect_in(control)?;
            if is_seeded {
                order_by_hops(&mut keys, cloud.points()?, self.graph(), control)?;
            }
            spec.remove_hidden(&mut keys);
            order(scores.teleport.class(), keys, spec, control)
        })
    }

    /// Scores new `points`, which are in the metric space. Each is scored in its entry of `classes`, or in the
    /// best-fitting class if that is `None`.
    pub fn score(&self, context: Context, points: &Matrix, classes: &[Option<usize>]) -> Result<Buffer<Scored>> {
        let scorer = self.scorer.get_or_build(context.control, || UniformScorer::fit(context, &self.walk))?;
        scorer.score(context, points, classes)
    }

    pub fn is_ready_to_score(&self) -> bool {
        self.scorer.get().is_some()
    }
}

fn warn_of_isolated_points(Graph { transitions, nodes, .. }: &Graph) -> Option<Warning> {
    let is_alone = |&node: &usize| {
        let position = transitions.positions[node];
        transitions.sources_of(position as usize) == [position] && nodes.copies[node] == 1
    };
    let alone = (0..nodes.len()).filter(is_alone).count();
    if alone == 0 || nodes.of_row.len() <= 1 {
        return None;
    }
    let message = format!(
        "{alone} points lie within `radius` of no other; each keeps the walkers that teleport to it, so its score does not show that it is outlying"
    );
    Some(Warning::new("isolated_points", message))
}
