//! A weighted, directed graph on the nodes of a cloud.

use std::sync::Arc;

use super::nodes::Nodes;
use super::transitions::Transitions;
use crate::lists::starts_of;
use crate::prelude::*;

/// A random walk among the nodes of a cloud.
pub struct Graph {
    pub transitions: Transitions,
    pub nodes: Arc<Nodes>,
    /// Breaks ties of score, smaller first. On a geometric graph, the inverse of a node's degree stands in.
    pub kth_distances2: Buffer<f64>,
    /// Counted between points, not between nodes.
    pub edges: u64,
}

impl Graph {
    /// The other nodes that each node links to, in no order.
    pub fn targets(&self, control: &Control) -> Result<Lists> {
        let node_at = &self.transitions.nodes_by_position(control)?;
        let edges_into = |position: usize| {
            let sources = self.transitions.sources_of(position).iter();
            sources.map(move |&source| (node_at[source as usize], node_at[position])).filter(|(from, to)| from != to)
        };
        Lists::grouped(self.nodes.len(), (0..self.nodes.len()).flat_map(edges_into), control)
    }
}

/// The walk on `W + Wᵀ`, where `W` holds the graph's weights before normalising.
pub fn symmetrize(graph: &Graph, control: &Control) -> Result<Transitions> {
    let Graph { transitions, nodes, .. } = graph;
    let node_at = transitions.nodes_by_position(control)?;
    // The transpose: for each position, its target nodes and the probabilities of stepping to them.
    let positions = 0..transitions.len() as u32;
    let edges = positions.flat_map(|target| transitions.edges(target as usize).map(move |edge| (edge, target)));
    let mut next = starts_of(transitions.len(), transitions.sources.iter().copied(), control)?;
    let starts = Buffer::copied(&next, control)?;
    let mut outgoing = Buffer::filled((0, 0.0), transitions.sources.len(), control)?;
    for (edge, target) in edges {
        let at = &mut next[transitions.sources[edge] as usize];
        outgoing[*at] = (node_at[target as usize], transitions.probabilities[edge]);
        *at += 1;
    }
    let degree = |node: u32| transitions.degrees[node as usize] * f64::from(nodes.copies[node as usize]);
    let both_ways = |node: usize| {
        let position = transitions.positions[node] as usize;
        let mut edges = outgoing[starts[position]..starts[position + 1]].to_vec();
        edges.iter_mut().for_each(|edge| edge.1 *= degree(node as u32));
        for edge in transitions.edges(position) {
            let source = node_at[transitions.sources[edge] as usize];
            edges.push((source, transitions.probabilities[edge] * degree(source)));
        }
        edges.sort_unstable_by_key(|edge| edge.0);
        edges.dedup_by(|next, kept| {
            kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
            next.0 == kept.0
        });
        edges.into_iter()
    };
    let links = Lists::collect(transitions.len(), 256, control, |mut nodes, links| {
        nodes.try_for_each(|node| links.push(both_ways(node).map(|edge| edge.0)))
    })?;
    let weigh = |node, weights: &mut Vec<f64>| weights.extend(both_ways(node).map(|edge| edge.1));
    Transitions::new(&links, Some(&node_at), weigh, control)
}
