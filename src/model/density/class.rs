//! The model of one class: the graph of its points, their remoteness and their teleport weights.

use std::iter::repeat_n;
use std::sync::Arc;

use super::outlyingness::Outlyingness;
use super::remoteness::{Grouping, NearestNodes, Queries, Remoteness};
use super::space::DensitySpace;
use super::surface::{SurfaceFit, SurfaceRemoteness};
use super::tables::TableRemoteness;
use super::teleport::TeleportWeights;
use super::vectors::VectorRemoteness;
use super::vote::{VotePenalty, Voters};
use crate::graph::{self, Graph, KnnLinks, Nodes};
use crate::index::Neighbors;
use crate::model::options::{GraphOptions, PAPER_K};
use crate::prelude::*;

/// The memory of a class's small parts, such as the sorting networks of its bulks. Hand-set, as an estimate; it changes no
/// score.
const BYTES_PER_CLASS: usize = 3000;

/// The models of all classes, with the parts that they share.
#[derive(Clone, Copy)]
pub struct ClassModels<'a> {
    pub classes: &'a [ClassModel],
    pub space: &'a DensitySpace,
    pub voters: Option<&'a Voters>,
}

/// The fitted model of one class. A clone shares its arrays.
#[derive(Clone)]
pub struct ClassModel {
    /// The k-nearest-neighbour graph. Its `nodes.of_row` is indexed by a row's index among the members of the class.
    pub graph: Arc<Graph>,
    /// The nearest other nodes of each node.
    pub neighbors: Arc<Neighbors>,
    pub k: usize,
    /// Computes L₀ for new points.
    pub remoteness: Arc<dyn Remoteness>,
    /// Computes L − L₀ for new points.
    pub vote_penalty: VotePenalty,
    /// L₀(x) for each node of `graph`.
    pub log_remoteness_before_vote: Arc<Buffer<f64>>,
    /// L(x) for each node of `graph`.
    pub log_remoteness: Arc<Buffer<f64>>,
    /// Each node that lacks cells, with the lower bound on its L₀.
    pub bounded_nodes: Arc<Buffer<(u32, f64)>>,
    pub weights: TeleportWeights,
    /// Whether each edge's weight is multiplied by w(y) of its target y, before the vote. On a surface an outlier may lie next to the deepest
    /// points, and would otherwise get enough of their walkers to rank above the ordinary points at the rim.
    pub weighs_targets: bool,
    /// Covers the parts that are too small for a lease of their own.
    _memory: Arc<Lease>,
}

/// The inputs that the fits of all classes share.
#[derive(Clone, Copy)]
pub struct ClassFitter<'a> {
    pub space: &'a DensitySpace,
    pub voters: Option<&'a Voters>,
    pub options: &'a GraphOptions,
    pub grouping: Grouping,
    /// Whether the points sample surfaces.
    pub is_surface: bool,
}

impl ClassFitter<'_> {
    /// Builds the graph of one class, and computes L₀, the teleport weights and L = L₀ + penalty, in that order.
    pub fn fit(
        self,
        class: usize,
        nodes: &Arc<Nodes>,
        neighbors: Arc<Neighbors>,
        control: &Control,
    ) -> Result<ClassModel> {
        let Self { space, options, grouping, is_surface, .. } = self;
        let k = options.k.unwrap_or(PAPER_K).min(nodes.of_row.len() - 1);
        let build_graph = |masses: Option<&[f64]>| {
            let links = KnnLinks { neighbors: &neighbors, k: &|_| k, kernel: options.kernel, masses };
            graph::knn(&links, nodes.clone(), control).map(Arc::new)
        };

        let stored = space.coordinates();
        let nearest_of = &|node| NearestNodes {
            neighbors: neighbors.pairs(node).take(PAPER_K).collect(),
            other_copies: nodes.copies[node] - 1,
        };
        let queries = Queries { coordinates: stored, rows: &nodes.rows, nearest_of, stored, nodes, control };
        let (graph, remoteness, log_remoteness, weights) = if is_surface {
            let SurfaceFit { remoteness, log_remoteness, weights } = SurfaceRemoteness::fit(queries, &neighbors)?;
            let graph = build_graph(Some(&weights.of_each(&log_remoteness, control)?))?;
            (graph, Arc::new(remoteness) as Arc<dyn Remoteness>, log_remoteness, weights)
        } else {
            let mut graph = build_graph(None)?;
            let (remoteness, log_remoteness) = fit_remoteness(space, queries, grouping)?;
            // The weights are fitted before the vote, whose jumps between neighbours would lower their exponent.
            let weights = TeleportWeights::fit(&graph, &log_remoteness, control)?;
            if remoteness.has_outliers_among_deep_points() {
                graph = build_graph(Some(&weights.of_each(&log_remoteness, control)?))?;
            }
            (graph, remoteness, log_remoteness, weights)
        };
        let log_remoteness = Arc::new(log_remoteness);
        let weighs_targets = is_surface || remoteness.has_outliers_among_deep_points();
        let bounded = |(&row, node): (&u32, u32)| Some((node, remoteness.lower_bound(stored.scaled, row)?));
        let bounded_nodes = Arc::new(nodes.rows.iter().zip(0..).filter_map(bounded).collect_in(control)?);
        let before_vote = ClassModel {
            bounded_nodes,
            graph,
            neighbors,
            k,
            remoteness,
            vote_penalty: VotePenalty::default(),
            log_remoteness_before_vote: log_remoteness.clone(),
            log_remoteness,
            weights,
            weighs_targets,
            _memory: Arc::new(control.lease(BYTES_PER_CLASS)?),
        };
        self.apply_vote(class, before_vote, control)
    }

    /// Computes L = L₀ + penalty with the current voters.
    pub fn apply_vote(self, class: usize, model: ClassModel, control: &Control) -> Result<ClassModel> {
        let before_vote = model.log_remoteness_before_vote.clone();
        let Some(voters) = self.voters else {
            return Ok(ClassModel { vote_penalty: VotePenalty::default(), log_remoteness: before_vote, ..model });
        };
        let supports = voters.supports(model.graph.nodes.within(self.space.coordinates().scaled), class, control)?;
        let vote_penalty = VotePenalty::fit(voters.fraction_in(class), &supports, &before_vote, control)?;
        let mut log_remoteness = Buffer::copied(&before_vote, control)?;
        vote_penalty.add_to(&mut log_remoteness, &supports);
        Ok(ClassModel { vote_penalty, log_remoteness: Arc::new(log_remoteness), ..model })
    }
}

/// Fits the remoteness of a table's rows or of vectors. Also returns L₀ for each node.
fn fit_remoteness(
    space: &DensitySpace,
    class: Queries,
    grouping: Grouping,
) -> Result<(Arc<dyn Remoteness>, Buffer<f64>)> {
    if let Some(encoding) = space.points.transform.table_encoding() {
        let (fitted, log_remoteness) = TableRemoteness::fit(class, encoding, grouping)?;
        return Ok((Arc::new(fitted), log_remoteness));
    }
    let (fitted, log_remoteness) = VectorRemoteness::fit(class, grouping)?;
    Ok((Arc::new(fitted), log_remoteness))
}

impl ClassModel {
    /// The same model in a cloud where its points have other row numbers, which `nodes` gives.
    pub fn on_rows(&self, nodes: &Arc<Nodes>) -> Self {
        Self { graph: Arc::new(Graph { nodes: nodes.clone(), ..Graph::clone(&self.graph) }), ..self.clone() }
    }

    /// L(x) of the member with this index in the class.
    pub fn log_remoteness_of(&self, member: usize) -> f64 {
        self.log_remoteness[self.graph.nodes.of_row[member] as usize]
    }

    /// Fits the outlyingness scale on all members of the class.
    pub fn outlyingness(&self, control: &Control) -> Result<Outlyingness> {
        let members = 0..self.graph.nodes.of_row.len();
        let log_remoteness = members.map(|member| self.log_remoteness_of(member)).collect_in(control)?;
        Ok(Outlyingness::fit(log_remoteness, self.remoteness.tail_model()))
    }

    /// The rows whose remoteness is below the outlier threshold, in node order. A node's row is repeated for each copy.
    pub fn inlier_rows(&self, control: &Control) -> Result<Buffer<u32>> {
        let scale = self.outlyingness(control)?;
        let nodes = &self.graph.nodes;
        let inliers = (0..nodes.len()).filter(|&node| !scale.is_outlier(self.log_remoteness[node]));
        inliers.flat_map(|node| repeat_n(nodes.rows[node], nodes.copies[node] as usize)).collect_in(control)
    }
}
