//! The localized PageRank of one node, by the forward push of Andersen, Chung and Lang (2006). It touches only the nodes
//! that a walker from there is likely to meet, so its cost does not grow with the graph.

use std::collections::VecDeque;

use crate::graph::TwoWayEdges;
use crate::prelude::*;

/// Scratch space, which is clean again after each use.
pub struct ForwardPush {
    /// By node: its visits for each unit of its edges' weight, and the residual that it has yet to push.
    amounts: Buffer<[f32; 2]>,
    touched: Buffer<u32>,
}

impl ForwardPush {
    pub fn new(graph: &TwoWayEdges, control: &Control) -> Result<Self> {
        Ok(Self { amounts: Buffer::zeroed(graph.len(), control)?, touched: Buffer::new(control) })
    }

    /// The nodes near `start`, each with its *reach*: the chance that a walker from it, who stops at each step with the
    /// chance `alpha`, ever arrives at `start`. No node keeps a residual above `error`.
    pub fn reach(
        &mut self,
        graph: &TwoWayEdges,
        start: u32,
        alpha: f64,
        error: f32,
        control: &Control,
    ) -> Result<Buffer<(u32, f32)>> {
        let mut queue = VecDeque::from([start]);
        let mut edges = Vec::new();
        self.amounts[start as usize] = [0.0, 1.0];
        self.touched.push(start)?;
        while let Some(node) = queue.pop_front() {
            control.check()?;
            graph.read(node, &mut edges);
            let degree = edges.iter().map(|&(_, weight)| weight).sum::<f64>().max(1e-9);
            let [visits, residual] = &mut self.amounts[node as usize];
            let share = f64::from(std::mem::take(residual)) / degree;
            *visits += share as f32;
            for &(other, weight) in &edges {
                let [visits, residual] = &mut self.amounts[other as usize];
                let before = *residual;
                *residual += ((1.0 - alpha) * share * weight) as f32;
                if *visits + before == 0.0 {
                    self.touched.push(other)?;
                }
                if before <= error && *residual > error {
                    queue.push_back(other);
                }
            }
        }
        // The walk is reversible, so the visits from `start` to a node, over its degree, tell those in the other direction.
        let at_start = self.amounts[start as usize][0];
        let take = |&node: &u32| (node, std::mem::take(&mut self.amounts[node as usize])[0] / at_start);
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
    fn on_a_long_ring_the_reach_falls_as_in_the_gamblers_ruin() {
        let control = &Control::default();
        let mut neighbors = Neighbors::empty(200, 1, control).unwrap();
        (0..200).for_each(|node| neighbors.set(node, [(1.0, (node as u32 + 1) % 200)]));
        let links = KnnLinks { neighbors: &neighbors, k: &|_| 1, kernel: Kernel::Uniform, masses: None };
        let graph = graph::knn(&links, Arc::new(Nodes::one_per_row(200, control).unwrap()), control).unwrap();
        let edges = TwoWayEdges::new(&graph, links, control).unwrap();
        let reached = ForwardPush::new(&edges, control).unwrap().reach(&edges, 100, 0.2, 1e-7, control).unwrap();
        // The chance q of ever gaining one step solves q = 0.8 (1 + q²) / 2.
        assert!((30..60).contains(&reached.len()));
        assert!(reached.iter().all(|&(node, reach)| (reach - 0.5f32.powi(node.abs_diff(100) as i32)).abs() < 1e-5));
    }
}
