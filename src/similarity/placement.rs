//! Finds the edges that a new point has in the graph, for a point that is added and for a seed that is not stored.

use super::base::{ListRank, edge_weight};
use super::lists::K;
use super::live::{AddedEdge, LiveGraph};
use super::search::NearNode;
use super::space::PointRef;
use crate::linalg::Matrix;
use crate::prelude::*;

/// The number of nearest nodes that are found for a new point, which is HNSW's `ef`. It is well above k both for the
/// recall, and because those beyond the k-th may have the new point among their own k nearest.
const SEARCH_WIDTH: usize = 80;

impl LiveGraph {
    /// Adds a node for each of a few `points`, which are in the graph's space. The searches run in parallel, so they
    /// cannot find each other's points, and those are compared directly.
    pub fn add_points(&mut self, points: &Matrix, control: &Control) -> Result<()> {
        let point = |row: u32| PointRef { matrix: points, row };
        let search = |row| self.nearest_to_point(point(row), SEARCH_WIDTH, control);
        let found: Vec<_> = (0..points.rows() as u32).into_par_iter().map(search).par_try_collect()?;
        let mut new_nodes = Vec::new();
        for (row, mut nearest) in (0..).zip(found) {
            nearest.extend(self.measure(point(row), &new_nodes));
            nearest.sort_unstable();
            nearest.truncate(SEARCH_WIDTH);
            new_nodes.push(self.len() as u32);
            self.add_node(point(row).to_matrix(control)?, &self.edges_to(&nearest), control)?;
        }
        Ok(())
    }

    /// The edges that a node at this `point` would have, nearest first.
    pub fn edges_of_point(&self, point: PointRef, control: &Control) -> Result<Vec<AddedEdge>> {
        Ok(self.edges_to(&self.nearest_to_point(point, SEARCH_WIDTH, control)?))
    }

    fn edges_to(&self, nearest: &[NearNode]) -> Vec<AddedEdge> {
        // A copy of a node is linked to that node alone, so that many copies do not crowd out other neighbours.
        if let [NearNode { distance2: 0.0, node }, ..] = *nearest {
            return vec![AddedEdge { node, weight: edge_weight(Some(1), Some(1)), distance2: 0.0 }];
        }
        let mut edges = Vec::new();
        for (index, &NearNode { distance2, node }) in nearest.iter().enumerate() {
            let forward = rank_after(index);
            let backward = self.rank_among_neighbors(node, distance2);
            if forward.is_some() || backward.is_some() {
                edges.push(AddedEdge { node, weight: edge_weight(forward, backward), distance2 });
            }
        }
        edges
    }

    /// The rank that a new point at this squared distance from `node` would have in its list.
    fn rank_among_neighbors(&self, node: u32, distance2: f64) -> ListRank {
        let point = self.point(node);
        let is_nearer = |&other: &u32| point.distance2(self.point(other)) <= distance2;
        let list = self.base_list(node);
        // Most candidates are rejected by this one distance.
        if list.len() == K && list.last().is_some_and(is_nearer) {
            return None;
        }
        let nearer_added = self.added_edges(node).partition_point(|edge| edge.distance2 <= distance2);
        rank_after(list.partition_point(is_nearer) + nearer_added)
    }
}

fn rank_after(nearer_nodes: usize) -> ListRank {
    (nearer_nodes < K).then(|| nearer_nodes as u8 + 1)
}
