//! Turns a graph with added and removed points into the neighbour lists of the next base, without a full search.

use super::lists::{KnnLists, list_length};
use super::live::LiveGraph;
use super::search::NearNode;
use crate::index::{NONE, exact_knn};
use crate::linalg::Subset;
use crate::prelude::*;

/// Repairs are approximate, so their errors could add up. The lists are searched again once the changes since the last
/// full search exceed this fraction of the nodes, which keeps the amortised cost of a change constant.
const MAX_CHANGED_FRACTION: f64 = 0.25;
/// The width of the search that replaces the neighbours that a node has lost.
const REPAIR_WIDTH: usize = 40;

impl LiveGraph {
    /// The lists of the new `points`. `new_nodes` maps each node of this graph to its number among those, or to
    /// [`NONE`] if it was removed. Returns `None` if a full search is due.
    pub fn repaired_lists(&self, new_nodes: &[u32], points: Subset, control: &Control) -> Result<Option<KnnLists>> {
        let old_lists = &self.base.lists;
        let removed = new_nodes.iter().filter(|&&node| node == NONE).count();
        let changes = old_lists.changes_since_search + self.added_len() + removed;
        let k = list_length(points.len());
        if changes as f64 > MAX_CHANGED_FRACTION * points.len() as f64 || k == 0 || k != old_lists.k() {
            return Ok(None);
        }
        // Copies merge into one new node. The first of them has the edges, and the others are linked only to it.
        let mut old_nodes = Buffer::filled(NONE, points.len(), control)?;
        for (old, &new) in new_nodes.iter().enumerate().rev().filter(|&(_, &new)| new != NONE) {
            old_nodes[new as usize] = old as u32;
        }

        control.begin(Step::Search, points.len())?;
        let repair = Repair { graph: self, new_nodes, old_nodes: &old_nodes, k };
        let mut neighbors = Buffer::filled(NONE, points.len() * k, control)?;
        neighbors.par_chunks_mut(k).zip(&old_nodes[..]).with_min_len(256).par_try_for_each(|(list, &old)| {
            if old != NONE {
                repair.fill(list, old, control)?;
            }
            control.advance(1)
        })?;

        // A component that has shrunk to k nodes or fewer needs neighbours that its edges do not lead to.
        let short = (0..points.len() as u32).filter(|&node| neighbors[node as usize * k + k - 1] == NONE);
        let short = short.collect_in(control)?;
        if !short.is_empty() {
            let exact = exact_knn(points.with_rows(&points.rows_of(&short)), points, k, &control.quiet())?;
            for (index, &node) in short.iter().enumerate() {
                neighbors[node as usize * k..][..k].copy_from_slice(exact.points_of(index));
            }
        }
        Ok(KnnLists::new(
            neighbors,
            points.len(),
            old_lists.intrinsic_dimension,
            changes,
            old_lists.last_search.clone(),
        ))
    }
}

struct Repair<'a> {
    graph: &'a LiveGraph,
    new_nodes: &'a [u32],
    old_nodes: &'a [u32],
    k: usize,
}

impl Repair<'_> {
    /// Writes the new `list` of an `old` node, or as much of it as the graph leads to.
    fn fill(&self, list: &mut [u32], old: u32, control: &Control) -> Result<()> {
        let graph = self.graph;
        let is_candidate = |node: u32| node != old && self.is_kept(node);
        let base_list = graph.base_list(old);
        let added_edges = graph.added_edges(old);
        let is_intact = base_list.len() == self.k && base_list.iter().all(|&node| self.is_kept(node));
        if is_intact && added_edges.is_empty() {
            self.renumber(base_list.iter().copied(), list);
            return Ok(());
        }
        let nearest = if is_intact {
            let added = added_edges.iter().filter(|edge| is_candidate(edge.node)).take(self.k);
            let mut nearest: Vec<NearNode> = graph.measure(graph.point(old), base_list).collect();
            nearest.extend(added.map(|edge| NearNode { distance2: edge.distance2, node: edge.node }));
            nearest.sort_unstable();
            nearest
        } else {
            graph.nearest_to_node(old, REPAIR_WIDTH, is_candidate, control)?
        };
        self.renumber(nearest.iter().map(|near| near.node), list);
        Ok(())
    }

    /// Whether an old node is the one that represents a new node.
    fn is_kept(&self, old: u32) -> bool {
        self.old_nodes.get(self.new_nodes[old as usize] as usize) == Some(&old)
    }

    fn renumber(&self, old_nodes: impl Iterator<Item = u32>, list: &mut [u32]) {
        for (slot, old) in list.iter_mut().zip(old_nodes) {
            *slot = self.new_nodes[old as usize];
        }
    }
}
