//! How likely a walker is to arrive at one node, from each of the nodes near it.

use super::push::{LocalPush, PushGraph};
use crate::graph::TwoWayEdges;
use crate::prelude::*;

/// The lower bound on a node's degree, which avoids dividing by zero at an isolated node.
const MIN_DEGREE: f64 = 1e-9;

struct TwoWayWalk<'a> {
    graph: &'a TwoWayEdges<'a>,
    /// The edges of the node that was read last.
    edges: Vec<(u32, f64)>,
}

impl TwoWayWalk<'_> {
    /// Reads the edges of a `node`, and returns its degree.
    fn read(&mut self, node: u32) -> f64 {
        self.graph.read(node, &mut self.edges);
        self.edges.iter().map(|&(_, weight)| weight).sum::<f64>().max(MIN_DEGREE)
    }
}

impl PushGraph for TwoWayWalk<'_> {
    fn spread(&mut self, node: u32, mut pass: impl FnMut(u32, f64)) {
        let degree = self.read(node);
        for &(other, weight) in &self.edges {
            pass(other, weight / degree);
        }
    }
}

/// Returns the nodes near `start`, each with its *reach*: the probability that a walker from that node ever arrives at
/// `start`, if it stops with probability `alpha` at each step. Pushing ends when no residual exceeds `max_residual`.
pub fn reach(
    graph: &TwoWayEdges,
    start: u32,
    alpha: f64,
    max_residual: f64,
    control: &Control,
) -> Result<Buffer<(u32, f32)>> {
    let walk = || TwoWayWalk { graph, edges: Vec::new() };
    let mut push = LocalPush::new(walk(), [(start, 1.0)], alpha, control)?;
    push.run(max_residual, control)?;
    // The walk is reversible, so reach(x) = (visits(x) / degree(x)) / (visits(start) / degree(start)).
    let mut walk = walk();
    let at_start = push.nodes()[0].pushed / walk.read(start);
    let pushed = push.nodes().iter().filter(|node| node.pushed > 0.0);
    pushed.map(|node| (node.node, (node.pushed / walk.read(node.node) / at_start) as f32)).collect_in(control)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::graph::{self, Kernel, KnnLinks, Nodes};
    use crate::index::Neighbors;

    #[test]
    fn reach_on_a_long_ring_matches_the_gamblers_ruin() {
        let control = &Control::default();
        let mut neighbors = Neighbors::empty(200, 1, control).unwrap();
        for node in 0..200 {
            neighbors.set(node, [(1.0, (node as u32 + 1) % 200)]);
        }
        let links = KnnLinks { neighbors: &neighbors, k: &|_| 1, kernel: Kernel::Uniform, masses: None };
        let graph = graph::knn(&links, Arc::new(Nodes::one_per_row(200, control).unwrap()), control).unwrap();
        let edges = TwoWayEdges::new(&graph, links, control).unwrap();
        let reached = reach(&edges, 100, 0.2, 1e-7, control).unwrap();
        // The probability q of ever getting one step closer solves q = 0.8 (1 + q²) / 2, so q = 0.5.
        assert!((30..60).contains(&reached.len()));
        assert!(reached.iter().all(|&(node, reach)| (reach - 0.5f32.powi(node.abs_diff(100) as i32)).abs() < 1e-5));
    }
}
