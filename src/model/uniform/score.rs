//! The depth that new points would have in a stored cloud, under uniform weighting.
//!
//! A new point's score is the right-hand side of the PageRank equation at that point: its class's teleport share, plus
//! what its reverse neighbours would send it.

use std::cmp::Ordering;
use std::sync::Arc;

use super::walk::Walk;
use crate::graph::Graph;
use crate::index::{Geometry, Index, Neighborhood, SearchChoice};
use crate::linalg::{Matrix, Subset};
use crate::model::cloud::{Context, PointSet};
use crate::model::options::{GraphOptions, PAPER_K};
use crate::model::ranking::{RankSpec, Scope, Scored, SortKey, TeleportSet, score_in_batches};
use crate::pagerank::SolverOptions;
use crate::prelude::*;
use crate::table::Labels;

pub struct UniformScorer {
    /// The scores in each class, or without labels those of all points.
    classes: Vec<ClassScores>,
    /// The rows of each node of the cloud, and those of each node of the graph. They differ if there are landmarks.
    rows_of_node: Lists,
    rows_of_graph_node: Lists,
    linker: Linker,
}

struct ClassScores {
    /// What each node of the graph sends along an edge of weight 1.
    rates: Buffer<f64>,
    /// The members in the order of their rows, and deepest first.
    by_row: Buffer<SortKey>,
    by_depth: Buffer<SortKey>,
}

impl UniformScorer {
    pub fn fit(context: Context, walk: &Arc<Walk>) -> Result<Self> {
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
        };
        let (classes, _) = walk.solve(context, &spec, false, |scores| {
            let by_row = scores.teleport.shares(cloud).map(|(row, _)| scores.key(row)).collect_in(control)?;
            let mut by_depth = Buffer::copied(&by_row, control)?;
            by_depth.par_sort_unstable_by(SortKey::compare_depth);
            Ok(ClassScores { rates: (scores.rates)()?, by_row, by_depth })
        })?;
        let mut rows_of_graph_node = walk.graph.nodes.rows_by_node(control)?;
        if let Some(landmarks) = &walk.landmarks {
            rows_of_graph_node.items.iter_mut().for_each(|index| *index = landmarks.rows[*index as usize]);
        }
        Ok(Self { classes, rows_of_node: points.nodes.rows_by_node(control)?, rows_of_graph_node, linker })
    }

    pub fn score(&self, context: Context, points: &Matrix, classes: &[Option<usize>]) -> Result<Buffer<Scored>> {
        let Context { cloud, control, .. } = context;
        score_in_batches(points, control, |queries, scored| {
            self.linker.each(queries, control, |query, links| {
                let row = queries.rows[query];
                scored[query] = self.score_one(&cloud.labels, &points.row(row), classes[row as usize], &links);
            })
        })
    }

    /// A point that equals a stored one gets that one's class and score.
    fn score_one(&self, labels: &Labels, point: &[f64], class: Option<usize>, links: &Links) -> Scored {
        let stored = &self.linker.points;
        let compare = |&row: &u32| stored.matrix.row(row).as_slice().partial_cmp(point).unwrap_or(Ordering::Less);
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

    /// The label with most weight on the point's edges, both ways. If all those lead to unlabelled points, the class
    /// with the highest rates at their other ends.
    fn best_class(&self, labels: &Labels, links: &Links) -> Option<usize> {
        let mut votes = vec![0.0; labels.class_count()];
        let edges = || links.outgoing.iter().chain(&links.incoming);
        for &(node, weight) in edges() {
            let classes = self.rows_of_graph_node.get(node as usize).iter().filter_map(|&row| labels.class_of(row));
            classes.for_each(|class| votes[class] += weight);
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
    walk: Arc<Walk>,
    options: GraphOptions,
    index: Box<dyn Index>,
    k: usize,
}

/// A new point's edges to and from nodes of the graph, with their weights.
struct Links {
    outgoing: Vec<(u32, f64)>,
    incoming: Vec<(u32, f64)>,
    kth_distance2: f64,
}

impl Linker {
    fn new(points: &Arc<PointSet>, walk: &Arc<Walk>, options: &GraphOptions, control: &Control) -> Result<Self> {
        let mut options = options.clone();
        let nodes = walk.graph.nodes.within(&points.matrix);
        let mut k =
            walk.landmarks.as_ref().map_or(walk.summary.k.unwrap_or(PAPER_K), |landmarks| landmarks.k[0] as usize);
        // For a geometric graph: the squared radius of a ball around each node that holds its neighbourhood.
        let mut ball_radii2 = Buffer::new(control);
        if let Some(geometry) = &options.geometry {
            ball_radii2.extend(nodes.rows.iter().map(|&row| geometry.farthest2(row, nodes.columns())))?;
            k = 1;
        }
        if options.geometry.is_some() || walk.landmarks.is_some() {
            options.search = SearchChoice::Exact;
        }
        let radii2 = if options.geometry.is_some() { &ball_radii2 } else { &walk.graph.kth_distances2 };
        let index = options.index(nodes, k, radii2, control)?;
        Ok(Self { points: points.clone(), walk: walk.clone(), options, index, k: k.max(1) })
    }

    /// Gives `consume` the index and the links of each of `queries`.
    fn each(&self, queries: Subset, control: &Control, mut consume: impl FnMut(usize, Links)) -> Result<()> {
        let nodes = self.walk.graph.nodes.within(&self.points.matrix);
        let Some(geometry) = &self.options.geometry else {
            // The lists of a batch: k nearest and about as many reverse neighbours, in vectors that grow by doubling.
            let _memory = control.lease(queries.len() * 6 * self.k * size_of::<(f64, u32)>())?;
            let found = self.index.search(nodes, queries, self.k.min(nodes.len()), control)?;
            found.into_iter().enumerate().for_each(|(query, found)| consume(query, self.to_nearest(found)));
            return Ok(());
        };
        // One at a time, since a ball may hold the whole cloud.
        let _memory = control.lease(nodes.len() * 3 * size_of::<(f64, u32)>())?;
        for (query, &row) in queries.rows.iter().enumerate() {
            let found = self.index.search(nodes, queries.with_rows(&[row]), 1, control)?;
            consume(query, self.within_radius(geometry, &queries.matrix.row(row), &found[0]));
        }
        Ok(())
    }

    fn to_nearest(&self, Neighborhood { mut nearest, reverse }: Neighborhood) -> Links {
        let Graph { nodes, kth_distances2, .. } = &*self.walk.graph;
        let mut nearer_points = 0;
        nearest.retain(|&(_, node)| {
            let is_among_k = nearer_points < self.k;
            nearer_points += nodes.copies[node as usize] as usize;
            is_among_k
        });
        let edge = |&(distance2, node): &(f64, u32), kth_distance2| {
            (node, self.options.kernel.weight_within(distance2, kth_distance2))
        };
        let targets = &nearest[..nearest.len().min(PAPER_K)];
        let outgoing = targets.iter().map(|link| edge(link, targets[targets.len() - 1].0)).collect();
        let others = reverse.iter().filter(|link| link.0 > 0.0);
        let incoming = others.map(|link| edge(link, kth_distances2[link.1 as usize])).collect();
        // With landmarks, stored points take their k-th distance from their reverse neighbours, so new ones do too.
        let borrowed = reverse.iter().map(|&(_, node)| kth_distances2[node as usize]).reduce(f64::min);
        let kth_distance2 = borrowed.filter(|_| self.walk.landmarks.is_some()).unwrap_or(nearest[nearest.len() - 1].0);
        Links { outgoing, incoming, kth_distance2 }
    }

    fn within_radius(&self, geometry: &Geometry, point: &[f64], found: &Neighborhood) -> Links {
        let PointSet { matrix, nodes, .. } = &*self.points;
        let edge = |&(_, node): &(f64, u32)| {
            Some((node, self.options.kernel.weight(geometry.within(matrix, nodes.rows[node as usize], point)?)))
        };
        let incoming: Vec<(u32, f64)> = found.reverse.iter().filter_map(edge).collect();
        // The point has no drift or shape of its own, so its incoming weights stand in for its degree.
        let degree: f64 = incoming.iter().map(|&(node, weight)| weight * f64::from(nodes.copies[node as usize])).sum();
        let kth_distance2 = if degree > 0.0 { (1.0 + degree).recip() } else { f64::MAX };
        Links { outgoing: Vec::new(), incoming, kth_distance2 }
    }
}
