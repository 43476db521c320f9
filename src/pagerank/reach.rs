//! Forward push (Andersen, Chung and Lang, 2006): the personalised PageRank of one node. It touches only the nodes that
//! a walker from there is likely to visit, so its cost does not grow with the graph.

use std::collections::VecDeque;

use crate::graph::TwoWayEdges;
use crate::prelude::*;

/// The lower bound on a node's degree, which avoids dividing by zero at an isolated node.
const MIN_DEGREE: f64 = 1e-9;

/// Scratch space for forward pushes, which is reset after each run.
pub struct ForwardPush {
    /// For each node: its expected visits divided by its degree, and the residual that it has not yet pushed.
    states: Buffer<[f32; 2]>,
    touched: Buffer<u32>,
}

impl ForwardPush {
    pub fn new(graph: &TwoWayEdges, control: &Control) -> Result<Self> {
        Ok(Self { states: Buffer::zeroed(graph.len(), control)?, touched: Buffer::new(control) })
    }

    /// Returns the nodes near `start`, each with its *reach*: the probability that a walker from that node ever arrives
    /// at `start`, if it stops with probability `alpha` at each step. Pushing ends when no residual exceeds
    /// `max_residual`.
    pub fn reach(
        &mut self,
        graph: &TwoWayEdges,
        start: u32,
        alpha: f64,
        max_residual: f32,
        control: &Control,
    ) -> Result<Buffer<(u32, f32)>> {
        let mut queue = VecDeque::from([start]);
        let mut edges = Vec::new();
        self.states[start as usize] = [0.0, 1.0];
        self.touched.push(start)?;
        while let Some(node) = queue.pop_front() {
            control.check()?;
            graph.read(node, &mut edges);
            let degree = edges.iter().map(|&(_, weight)| weight).sum::<f64>().max(MIN_DEGREE);
            let [visits, residual] = &mut self.states[node as usize];
            let per_weight = f64::from(std::mem::take(residual)) / degree;
            *visits += per_weight as f32;
            for &(other, weight) in &edges {
                let [visits, residual] = &mut self.states[other as usize];
                let old_residual = *residual;
                *residual += ((1.0 - alpha) * per_weight * weight) as f32;
                if *visits + old_residual == 0.0 {
                    self.touched.push(other)?;
                }
                if old_residual <= max_residual && *residual > max_residual {
                    queue.push_back(other);
                }
            }
        }
        // The walk is reversible, so reach(x) = (visits(x) / degree(x)) / (visits(start) / degree(start)).
        let [start_visits, _] = self.states[start as usize];
        let take = |&node: &u32| {
            let [visits, _] = std::mem::take(&mut self.states[node as usize]);
            (node, visits / start_visits)
        };
        let reached = self.touched.iter().map(take).filter(|&(_, reach)| reach > 0.0).collect_in(control);
        self.touched.truncate(0);
        reached
    }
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
        let reached = ForwardPush::new(&edges, control).unwrap().reach(&edges, 100, 0.2, 1e-7, control).unwrap();
        // The probability q of ever getting one step closer solves q = 0.8 (1 + q²) / 2, so q = 0.5.
        assert!((30..60).contains(&reached.len()));
        assert!(reached.iter().all(|&(node, reach)| (reach - 0.5f32.powi(node.abs_diff(100) as i32)).abs() < 1e-5));
    }
}
