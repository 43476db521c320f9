//! Scores new points against a stored cloud, under uniform weighting.
//!
//! The score of a new point x is the right-hand side of the PageRank equation at x:
//!
//! ```text
//! score(x) = α / n + (1 − α) Σ weight(y → x) · score(y) / degree(y)
//! ```
//!
//! Here n is the size of the class, and y runs over the reverse neighbours of x. The depth of x is the fraction of the
//! class's stored points that are no deeper.

use std::sync::Arc;

use super::walk::{RowsToScore, UniformWalk};
use crate::graph::Graph;
use crate::index::{Geometry, Index, Neighborhood, SearchChoice};
use crate::linalg::{Matrix, Subset};
use crate::model::cloud::{Context, PointSet};
use crate::model::options::{GraphOptions, PAPER_K};
use crate::model::ranking::{RankSpec, Scope, Scored, SortKey, TeleportSet, score_in_batches};
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::table::Labels;

/// A search leases `LIST_ENTRIES_PER_K` · k entries for each query. It is an estimate: k nearest and about as many
/// reverse neighbours, in vectors that grow by doubling.
const LIST_ENTRIES_PER_K: usize = 6;
/// A range search leases `BALL_ENTRIES_PER_NODE` · nodes entries. It is an estimate for a ball that holds every node,
/// in a vector that grows by doubling.
const BALL_ENTRIES_PER_NODE: usize = 3;

pub struct UniformScorer {
    /// The scores of each class. A cloud without labels has one entry, for all points.
    classes: Vec<ClassScores>,
    /// The rows of each node of the cloud.
    rows_of_node: Lists,
    /// The rows of each node of the graph. This differs from `rows_of_node` if the graph is on landmarks.
    rows_of_graph_node: Lists,
    linker: Linker,
}

struct ClassScores {
    /// score / degree for each node of the graph: what the node sends along an edge of weight 1.
    rates: Buffer<f64>,
    /// The class's members, sorted by row.
    by_row: Buffer<SortKey>,
    /// The class's members, deepest first.
    by_depth: Buffer<SortKey>,
}

impl UniformScorer {
    pub fn fit(context: Context, walk: &Arc<UniformWalk>) -> Result<Self> {
        let Context { cloud, options, control } = context;
        control.begin(Step::Index, 1)?;
        let points = cloud.points()?;
        let linker = Linker::new(points, walk, options, &control.quiet())?;
        let teleports = TeleportSet::defaults(cloud.labels.class_count());
        let spec = RankSpec {
            teleports,
            scope: Scope::Members,
            solver: SolverOptions::default(),
            top: None,
            bottom: None,
            contamination: None,
            hidden: Default::default(),
        };
        let (classes, _) = walk.solve(context, &spec, RowsToScore::All, |scores| {
            let by_row = scores.teleport.shares(cloud).map(|(row, _)| scores.key(row)).collect_in(control)?;
            let mut by_depth = Buffer::copied(&by_row, control)?;
            by_depth.par_sort_unstable_by(SortKey::compare_depth);
            Ok(ClassScores { rates: (scores.rates)()?, by_row, by_depth })
        })?;
        let mut rows_of_graph_node = walk.graph.nodes.rows_by_node(control)?;
        if let Some(landmarks) = &walk.landmarks {
            for index in rows_of_graph_node.items.iter_mut() {
                *index = landmarks.rows[*index as usize];
            }
        }
        Ok(Self { classes, rows_of_node: points.nodes.rows_by_node(control)?, rows_of_graph_node, linker })
    }

    pub fn score(&self, context: Context, points: &Matrix, classes: &[Option<usize>]) -> Result<Buffer<Scored>> {
        let Context { cloud, control, .. } = context;
        score_in_batches(points, control, |queries, scored| {
            self.linker.each(queries, control, |query, links| {
                let row = queries.rows[query];
                scored[query] = self.score_one(&cloud.labels, (points, row), classes[row as usize], &links);
            })
        })
    }

    /// Scores one point. If it equals a stored point, it gets that point's class and score.
    fn score_one(
        &self,
        labels: &Labels,
        (matrix, point): (&Matrix, u32),
        class: Option<usize>,
        links: &Links,
    ) -> Scored {
        let stored = &self.linker.points;
        let compare = |&row: &u32| stored.matrix.compare_with(row, matrix, point);
        let equal_rows =
            stored.nodes.rows.binary_search_by(compare).map_or(&[][..], |node| self.rows_of_node.get(node));
        let class = class.or_else(|| equal_rows.iter().find_map(|&row| labels.class_of(row)));
        let class = class.or_else(|| self.best_class(labels, links));
        let ClassScores { rates, by_row, by_depth } = &self.classes[class.unwrap_or(0)];
        let key = match equal_rows.iter().find_map(|row| by_row.binary_search_by_key(row, |key| key.row).ok()) {
            Some(member) => by_row[member],
            None => {
                let SolverOptions { alpha, tolerance } = SolverOptions::default();
                let inflow: f64 = links.incoming.iter().map(|&(node, weight)| weight * rates[node as usize]).sum();
                let score = alpha * (1.0 / by_row.len() as f64) + (1.0 - alpha) * inflow;
                SortKey::new(0, score, links.kth_distance2, alpha * tolerance)
            }
        };
        let deeper = by_depth.partition_point(|member| member.compare_depth(&key).is_lt());
        let depth = (by_depth.len() - deeper) as f64 / by_depth.len() as f64;
        Scored { class, score: key.score, depth, ..Scored::default() }
    }

    /// Returns the class with the largest total weight on the point's outgoing and incoming edges. If all those edges
    /// lead to unlabelled points, it returns the class with the largest `Σ weight · rate` over them. Ties go to the
    /// first class.
    fn best_class(&self, labels: &Labels, links: &Links) -> Option<usize> {
        let mut votes = vec![0.0; labels.class_count()];
        let edges = || links.outgoing.iter().chain(&links.incoming);
        for &(node, weight) in edges() {
            let classes = self.rows_of_graph_node.get(node as usize).iter().filter_map(|&row| labels.class_of(row));
            for class in classes {
                votes[class] += weight;
            }
        }
        if votes.iter().all(|&vote| vote == 0.0) {
            for (vote, class) in votes.iter_mut().zip(&self.classes) {
                *vote = edges().map(|&(node, weight)| weight * class.rates[node as usize]).sum();
            }
        }
        (0..votes.len()).rev().max_by(|&a, &b| votes[a].total_cmp(&votes[b]))
    }
}

/// Finds the edges that a new point would have in the graph.
struct Linker {
    points: Arc<PointSet>,
    walk: Arc<UniformWalk>,
    options: GraphOptions,
    index: Box<dyn Index>,
    k: usize,
}

/// A new point's edges to and from the graph, as pairs of node and weight.
struct Links {
    outgoing: Vec<(u32, f64)>,
    incoming: Vec<(u32, f64)>,
    kth_distance2: f64,
}

impl Linker {
    fn new(points: &Arc<PointSet>, walk: &Arc<UniformWalk>, options: &GraphOptions, control: &Control) -> Result<Self> {
        let mut options = options.clone();
        let nodes = walk.graph.nodes.within(&points.matrix);
        let mut k =
            walk.landmarks.as_ref().map_or(walk.summary.k.unwrap_or(PAPER_K), |landmarks| landmarks.k[0] as usize);
        // For a geometric graph, the squared radius of a ball around each node that contains its neighbourhood.
        let mut ball_radii2 = Buffer::new(control);
        if let Some(geometry) = &options.geometry {
            ball_radii2.extend(nodes.rows.iter().map(|&row| geometry.max_distance2(row, nodes.columns())))?;
            k = 1;
        }
        if options.geometry.is_some() || walk.landmarks.is_some() {
            options.search = SearchChoice::Exact;
        }
        let radii2 = if options.geometry.is_some() { &ball_radii2 } else { &walk.graph.kth_distances2 };
        let index = options.index(nodes, k, radii2, control)?;
        Ok(Self { points: points.clone(), walk: walk.clone(), options, index, k: k.max(1) })
    }

    /// Calls `consume` with the index and the links of each of `queries`.
    fn each(&self, queries: Subset, control: &Control, mut consume: impl FnMut(usize, Links)) -> Result<()> {
        let nodes = self.walk.graph.nodes.within(&self.points.matrix);
        let Some(geometry) = &self.options.geometry else {
            let _memory = control.lease(queries.len() * LIST_ENTRIES_PER_K * self.k * size_of::<(f64, u32)>())?;
            let found = self.index.search(nodes, queries, self.k.min(nodes.len()), control)?;
            for (query, neighborhood) in found.into_iter().enumerate() {
                consume(query, self.knn_links(neighborhood));
            }
            return Ok(());
        };
        // Queries run one at a time, because a ball may contain the whole cloud.
        let _memory = control.lease(nodes.len() * BALL_ENTRIES_PER_NODE * size_of::<(f64, u32)>())?;
        for (query, &row) in queries.rows.iter().enumerate() {
            let found = self.index.search(nodes, queries.with_rows(&[row]), 1, control)?;
            consume(query, self.geometric_links(geometry, &queries.matrix.row(row), &found[0]));
        }
        Ok(())
    }

    fn knn_links(&self, Neighborhood { mut nearest, reverse }: Neighborhood) -> Links {
        let Graph { nodes, kth_distances2, .. } = &*self.walk.graph;
        let mut nearer_points = 0;
        nearest.retain(|&(_, node)| {
            let is_among_k = nearer_points < self.k;
            nearer_points += nodes.copies[node as usize] as usize;
            is_among_k
        });
        let kernel = self.options.kernel;
        let (mut kth_distance2, _) = nearest[nearest.len() - 1];

        let targets = &nearest[..nearest.len().min(PAPER_K)];
        let (last_distance2, _) = targets[targets.len() - 1];
        let outgoing =
            targets.iter().map(|&(distance2, node)| (node, kernel.weight_within(distance2, last_distance2))).collect();

        let sources = reverse.iter().filter(|&&(distance2, _)| distance2 > 0.0);
        let incoming = sources
            .map(|&(distance2, node)| (node, kernel.weight_within(distance2, kth_distances2[node as usize])))
            .collect();

        // With landmarks, a stored point takes the smallest k-th distance of its reverse neighbours, so a new one does
        // too.
        if self.walk.landmarks.is_some() {
            let of_reverse_neighbors = reverse.iter().map(|&(_, node)| kth_distances2[node as usize]);
            kth_distance2 = of_reverse_neighbors.reduce(f64::min).unwrap_or(kth_distance2);
        }
        Links { outgoing, incoming, kth_distance2 }
    }

    fn geometric_links(&self, geometry: &Geometry, point: &[f64], found: &Neighborhood) -> Links {
        let PointSet { matrix, nodes, .. } = &*self.points;
        let edge = |&(_, node): &(f64, u32)| {
            Some((node, self.options.kernel.weight(geometry.within(matrix, nodes.rows[node as usize], point)?)))
        };
        let incoming: Vec<(u32, f64)> = found.reverse.iter().filter_map(edge).collect();
        // A new point has no drift or shape, so its degree is estimated from its incoming weights, plus 1 for its
        // self-loop.
        let degree: f64 = incoming.iter().map(|&(node, weight)| weight * f64::from(nodes.copies[node as usize])).sum();
        let kth_distance2 = if degree > 0.0 { (1.0 + degree).recip() } else { f64::MAX };
        Links { outgoing: Vec::new(), incoming, kth_distance2 }
    }
}
