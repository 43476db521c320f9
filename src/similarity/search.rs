//! Best-first search of the neighbour graph, as in the lowest layer of HNSW (Malkov and Yashunin, 2018).

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use foldhash::{HashSet, HashSetExt};

use super::live::LiveGraph;
use super::space::PointRef;
use crate::prelude::*;

/// A hub may be linked to most of the graph, so a search follows at most this many of a node's edges of each kind.
const MAX_FOLLOWED_EDGES: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub struct NearNode {
    pub distance2: f64,
    pub node: u32,
}

impl Eq for NearNode {}

impl Ord for NearNode {
    fn cmp(&self, other: &Self) -> Ordering {
        self.distance2.total_cmp(&other.distance2).then(self.node.cmp(&other.node))
    }
}

impl PartialOrd for NearNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl LiveGraph {
    /// Approximately the `width` nearest nodes to any `point`, nearest first.
    pub(super) fn nearest_to_point(&self, point: PointRef, width: usize, control: &Control) -> Result<Vec<NearNode>> {
        let starts = self.base.forest.nodes_near(self.base.space.points(), point);
        self.search(point, starts, width, |_| true, control)
    }

    /// Approximately the `width` nearest nodes to `node` among those that `is_wanted`, nearest first. The node itself is
    /// one of them if it is wanted. There are fewer if its component of the graph has no more.
    pub fn nearest_to_node(
        &self,
        node: u32,
        width: usize,
        is_wanted: impl Fn(u32) -> bool,
        control: &Control,
    ) -> Result<Vec<NearNode>> {
        self.search(self.point(node), [node], width, is_wanted, control)
    }

    /// The `nodes` with their distances from a `point`.
    pub(super) fn measure<'a>(&'a self, point: PointRef<'a>, nodes: &'a [u32]) -> impl Iterator<Item = NearNode> {
        for &node in nodes {
            self.point(node).prefetch();
        }
        nodes.iter().map(move |&node| NearNode { distance2: point.distance2(self.point(node)), node })
    }

    fn search(
        &self,
        point: PointRef,
        starts: impl IntoIterator<Item = u32>,
        width: usize,
        is_wanted: impl Fn(u32) -> bool,
        control: &Control,
    ) -> Result<Vec<NearNode>> {
        let mut visited = HashSet::with_capacity(32 * width);
        let mut unmeasured: Vec<u32> = starts.into_iter().filter(|&node| visited.insert(node)).collect();
        let mut frontier = BinaryHeap::new();
        let mut nearest = BinaryHeap::with_capacity(width + 1);
        let is_too_far = |nearest: &BinaryHeap<NearNode>, candidate: NearNode| {
            nearest.len() == width && nearest.peek().is_some_and(|&farthest| candidate > farthest)
        };
        loop {
            control.check()?;
            for candidate in self.measure(point, &unmeasured) {
                if is_too_far(&nearest, candidate) {
                    continue;
                }
                frontier.push(Reverse(candidate));
                if is_wanted(candidate.node) {
                    nearest.push(candidate);
                }
                if nearest.len() > width {
                    nearest.pop();
                }
            }
            match frontier.pop() {
                Some(Reverse(next)) if !is_too_far(&nearest, next) => {
                    unmeasured.clear();
                    unmeasured.extend(self.linked_nodes(next.node).filter(|&node| visited.insert(node)));
                }
                _ => return Ok(nearest.into_sorted_vec()),
            }
        }
    }

    /// The nodes that a search goes on to from `node`. One may appear twice.
    fn linked_nodes(&self, node: u32) -> impl Iterator<Item = u32> {
        let in_base = self.base_edges(node).iter().take(MAX_FOLLOWED_EDGES).map(|edge| edge.node);
        let added = self.added_edges(node).iter().take(MAX_FOLLOWED_EDGES).map(|edge| edge.node);
        self.base_list(node).iter().copied().chain(in_base).chain(added)
    }
}
