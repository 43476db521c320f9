//! An undirected view of a kNN graph, which needs no second copy of its edges.

use super::weighted::{Graph, KnnLinks};
use crate::prelude::*;

/// Reads a node's outgoing edges from the neighbour lists, and its incoming edges from the transition matrix.
pub struct TwoWayEdges<'a> {
    graph: &'a Graph,
    links: KnnLinks<'a>,
    nodes_by_position: Buffer<u32>,
}

impl<'a> TwoWayEdges<'a> {
    /// `links` must be those that `graph` was built from.
    pub fn new(graph: &'a Graph, links: KnnLinks<'a>, control: &Control) -> Result<Self> {
        Ok(Self { graph, links, nodes_by_position: graph.transitions.nodes_by_position(control)? })
    }

    /// Overwrites `edges` with the other endpoint and the weight of each edge from or to `node`, except self-loops.
    /// The weights are without the masses of the targets.
    pub fn read(&self, node: u32, edges: &mut Vec<(u32, f64)>) {
        let Graph { transitions, nodes, kth_distances2, .. } = self.graph;
        edges.clear();
        self.links.each_link(nodes, node as usize, |target, distance2, multiplicity| {
            let weight = self.links.kernel.weight_within(distance2, kth_distances2[node as usize]);
            edges.push((target, multiplicity as f64 * weight));
        });
        let outgoing_count = edges.len();
        let mass = self.links.masses.map_or(1.0, |masses| masses[node as usize]);
        for edge in transitions.edges(transitions.positions[node as usize] as usize) {
            let source = self.nodes_by_position[transitions.sources()[edge] as usize];
            edges.push((source, transitions.probabilities()[edge] * transitions.degrees[source as usize] / mass));
        }
        // Positions depend on how the neighbours were found, and the order of the edges affects a push's approximation.
        edges[outgoing_count..].sort_unstable_by_key(|&(source, _)| source);
        edges.retain(|&(other, _)| other != node);
    }
}
