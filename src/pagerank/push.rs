//! The local PageRank solver: the push algorithm of Andersen, Chung and Lang (2006).
//!
//! Each node has a `pushed` amount p and a `residual` r, and r starts as the teleport distribution v. Pushing a node adds
//! its residual to its p, and passes the fraction 1 − α of it on along its edges. This keeps the invariant
//!
//! ```text
//! pagerank(v) = α p + pagerank(r),
//! ```
//!
//! so α p is the solution up to an error that the residuals bound. Only nodes with a residual above a threshold are
//! pushed, so the time and the memory depend on that threshold and not on the size of the graph.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::graph::Transitions;
use crate::prelude::*;

/// [`LocalPush::refine`] multiplies the threshold by this factor after each round.
const THRESHOLD_DECAY: f64 = 0.7;
/// Below this threshold, the residuals are smaller than the rounding error of the largest scores.
const MIN_THRESHOLD: f64 = 1e-15;
/// The memory of a node in the hash table and the queue, which is leased for this many nodes at a time.
const INDEX_BYTES_PER_NODE: usize = 32;
const NODES_PER_LEASE: usize = 1024;
/// How far ahead in the queue a node's edges are prefetched.
const PREFETCH_DISTANCE: usize = 2;

pub trait PushGraph {
    /// Calls `pass` with each node that receives a part of the residual of `node`, and with the fraction that it gets.
    fn spread(&mut self, node: u32, pass: impl FnMut(u32, f64));

    /// Starts to load what [`Self::spread`] will read for this node.
    fn prefetch(&self, _node: u32) {}

    /// A node is pushed while its residual exceeds the threshold times this scale.
    fn threshold_scale(&self, _node: u32) -> f64 {
        1.0
    }
}

/// Pushing along the rows of Pᵀ, against the edges, is the reverse push of Andersen et al. (2007). Nodes are positions.
/// For each x it solves for Σ v(target) · pagerank_x(target), where pagerank_x restarts at x.
impl PushGraph for &Transitions {
    fn spread(&mut self, position: u32, mut pass: impl FnMut(u32, f64)) {
        let edges = self.edges(position as usize);
        for (&source, &probability) in self.sources()[edges.clone()].iter().zip(&self.probabilities()[edges]) {
            pass(source, probability);
        }
    }
}

#[derive(Clone, Copy)]
pub struct PushedNode {
    pub node: u32,
    pub pushed: f64,
    pub residual: f64,
    /// The node's [`PushGraph::threshold_scale`].
    pub scale: f64,
}

impl PushedNode {
    /// A lower bound on the expected number of visits by a walker that stops with probability α at each step. The
    /// PageRank is α times the visits.
    pub fn visits(&self) -> f64 {
        self.pushed + self.residual
    }
}

pub struct LocalPush<G> {
    pub graph: G,
    alpha: f64,
    /// The nodes that have received any residual, in the order in which they first did.
    nodes: Buffer<PushedNode>,
    /// The index of each of those in `nodes`.
    indexes: HashMap<u32, u32>,
    index_memory: Lease,
    edge_visits: usize,
}

impl<G: PushGraph> LocalPush<G> {
    /// `teleport` has nodes with their weights. A node may appear more than once.
    pub fn new(
        graph: G,
        teleport: impl IntoIterator<Item = (u32, f64)>,
        alpha: f64,
        control: &Control,
    ) -> Result<Self> {
        let mut push = Self {
            graph,
            alpha,
            nodes: Buffer::new(control),
            indexes: HashMap::default(),
            index_memory: control.empty_lease(),
            edge_visits: 0,
        };
        for (node, weight) in teleport {
            let index = push.index_of(node)?;
            push.nodes[index].residual += weight;
        }
        Ok(push)
    }

    pub fn nodes(&self) -> &[PushedNode] {
        &self.nodes
    }

    /// Pushes until no residual exceeds `threshold` times its node's scale.
    pub fn run(&mut self, threshold: f64, control: &Control) -> Result<()> {
        self.run_within(threshold, usize::MAX, control)
    }

    /// Lowers the threshold step by step, until the pushes have visited `edge_visits` edges in total.
    pub fn refine(&mut self, edge_visits: usize, control: &Control) -> Result<()> {
        let mut threshold = self.nodes.iter().map(|node| node.residual / node.scale).fold(0.0, f64::max);
        while self.edge_visits < edge_visits && threshold > MIN_THRESHOLD {
            threshold *= THRESHOLD_DECAY;
            self.run_within(threshold, edge_visits, control)?;
        }
        Ok(())
    }

    fn run_within(&mut self, threshold: f64, max_edge_visits: usize, control: &Control) -> Result<()> {
        let is_above = |&index: &u32| {
            let node = &self.nodes[index as usize];
            node.residual > threshold * node.scale
        };
        let mut queue: VecDeque<u32> = (0..self.nodes.len() as u32).filter(is_above).collect();
        let mut edges = Vec::new();
        while self.edge_visits < max_edge_visits
            && let Some(index) = queue.pop_front()
        {
            control.check()?;
            if let Some(&upcoming) = queue.get(PREFETCH_DISTANCE) {
                self.graph.prefetch(self.nodes[upcoming as usize].node);
            }
            let source = &mut self.nodes[index as usize];
            let residual = std::mem::take(&mut source.residual);
            source.pushed += residual;
            edges.clear();
            self.graph.spread(source.node, |target, fraction| edges.push((target, fraction)));
            self.edge_visits += edges.len();
            for &(target, fraction) in &edges {
                let index = self.index_of(target)?;
                let target = &mut self.nodes[index];
                let limit = threshold * target.scale;
                let was_below = target.residual <= limit;
                target.residual += (1.0 - self.alpha) * fraction * residual;
                if was_below && target.residual > limit {
                    queue.push_back(index as u32);
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn index_of(&mut self, node: u32) -> Result<usize> {
        match self.indexes.get(&node) {
            Some(&index) => Ok(index as usize),
            None => self.insert(node),
        }
    }

    fn insert(&mut self, node: u32) -> Result<usize> {
        let index = self.nodes.len();
        if index.is_multiple_of(NODES_PER_LEASE) {
            self.index_memory.grow(NODES_PER_LEASE * INDEX_BYTES_PER_NODE)?;
            self.indexes.reserve(NODES_PER_LEASE);
        }
        self.nodes.push(PushedNode { node, pushed: 0.0, residual: 0.0, scale: self.graph.threshold_scale(node) })?;
        self.indexes.insert(node, index as u32);
        Ok(index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A ring in which each node links to the `reach` nodes on either side, with weights 1, 1/2, 1/3 and so on.
    #[derive(Clone, Copy)]
    struct Ring {
        len: u32,
        reach: u32,
    }

    impl PushGraph for Ring {
        fn spread(&mut self, node: u32, mut pass: impl FnMut(u32, f64)) {
            let degree: f64 = (1..=self.reach).map(|step| 2.0 / f64::from(step)).sum();
            for step in 1..=self.reach {
                pass((node + step) % self.len, 1.0 / f64::from(step) / degree);
                pass((node + self.len - step) % self.len, 1.0 / f64::from(step) / degree);
            }
        }
    }

    fn exact_pagerank(mut ring: Ring, teleport: &[(u32, f64)], alpha: f64) -> Vec<f64> {
        let mut scores = vec![0.0; ring.len as usize];
        for _ in 0..1000 {
            let mut next = vec![0.0; scores.len()];
            for &(node, weight) in teleport {
                next[node as usize] += alpha * weight;
            }
            for (node, score) in (0..).zip(&scores) {
                ring.spread(node, |target, fraction| next[target as usize] += (1.0 - alpha) * fraction * score);
            }
            scores = next;
        }
        scores
    }

    #[test]
    fn the_error_against_an_exact_solve_is_within_the_threshold() {
        let control = &Control::default();
        let ring = Ring { len: 300, reach: 4 };
        let teleport = [(10, 0.5), (200, 0.25), (10, 0.25)];
        let exact = exact_pagerank(ring, &teleport, 0.05);
        for threshold in [1e-3, 1e-6, 1e-12] {
            let mut push = LocalPush::new(ring, teleport, 0.05, control).unwrap();
            push.run(threshold, control).unwrap();
            let mut errors = exact.clone();
            for node in push.nodes() {
                errors[node.node as usize] -= 0.05 * node.visits();
            }
            // All degrees are equal, so the PageRank of the residuals is nowhere above the largest of them.
            assert!(errors.iter().all(|error| (-1e-15..=threshold).contains(error)), "{threshold}");
        }
    }

    #[test]
    fn more_work_converges_on_the_exact_solve() {
        let control = &Control::default();
        let ring = Ring { len: 300, reach: 4 };
        let exact = exact_pagerank(ring, &[(0, 1.0)], 0.05);
        let mut push = LocalPush::new(ring, [(0, 1.0)], 0.05, control).unwrap();
        let errors = [1_000, 10_000, 1_000_000].map(|edge_visits| {
            push.refine(edge_visits, control).unwrap();
            assert!(push.edge_visits < edge_visits + 8);
            push.nodes().iter().map(|node| exact[node.node as usize] - 0.05 * node.visits()).fold(0.0, f64::max)
        });
        assert!(errors.is_sorted_by(|a, b| a > b) && errors[2] < 1e-12, "{errors:?}");
    }

    #[test]
    fn the_work_does_not_depend_on_the_size_of_the_graph() {
        let control = &Control::default();
        let work = [10_000, 1_000_000_000].map(|len| {
            let mut push = LocalPush::new(Ring { len, reach: 4 }, [(5000, 1.0)], 0.05, control).unwrap();
            push.run(1e-6, control).unwrap();
            (push.edge_visits, push.nodes().len())
        });
        assert_eq!(work[0], work[1]);
    }
}
