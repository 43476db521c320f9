//! The undirected, weighted graph that follows from the stored neighbour lists.

use std::sync::Arc;

use super::forest::PivotForest;
use super::lists::KnnLists;
use super::space::{GraphSpace, PointRef};
use crate::prelude::*;
use crate::util::lists::csr_offsets;

/// The weight of a one-way edge relative to a mutual one, and the largest rank at which it counts. One-way edges only
/// have to keep the graph connected. They are weak so that hubs, which are near everything, draw few walkers. Both
/// values were chosen on `bench/run similar quality`, where the results change little around them.
const ONE_WAY_WEIGHT: f32 = 0.05;
const MAX_ONE_WAY_RANK: u8 = 8;

/// The place of one node in another's list of neighbours, from 1. `None` if it is not in the list.
pub(super) type ListRank = Option<u8>;

/// w = 1 / √(r r′) + 0.05 (1 / r + 1 / r′), where r and r′ are the two nodes' ranks in each other's lists. The first
/// term needs both ranks, and each of the others a rank of at most 8.
pub(super) fn edge_weight(forward: ListRank, backward: ListRank) -> f32 {
    let one_way = |rank: ListRank| match rank {
        Some(rank @ ..=MAX_ONE_WAY_RANK) => ONE_WAY_WEIGHT / f32::from(rank),
        _ => 0.0,
    };
    let mutual = match (forward, backward) {
        (Some(forward), Some(backward)) => (f32::from(forward) * f32::from(backward)).sqrt().recip(),
        _ => 0.0,
    };
    mutual + (one_way(forward) + one_way(backward))
}

#[derive(Clone, Copy, Default)]
pub struct Edge {
    pub node: u32,
    pub weight: f32,
}

pub struct BaseGraph {
    pub space: GraphSpace,
    pub lists: Arc<KnnLists>,
    pub rows_by_node: Lists,
    pub(super) forest: PivotForest,
    /// The edges in CSR form. Each is listed at both its ends.
    offsets: Buffer<usize>,
    edges: Buffer<Edge>,
    /// The sum of the weights of each node's edges.
    degrees: Buffer<f32>,
}

impl BaseGraph {
    pub fn new(space: GraphSpace, lists: Arc<KnnLists>, control: &Control) -> Result<Self> {
        let count = space.nodes().len();
        control.begin(Step::Link, count)?;
        let backward_ranks = backward_ranks(&lists, control)?;
        let directed_edges = (0..count as u32).flat_map(|node| {
            let ranks = &backward_ranks[node as usize * lists.k()..];
            lists.of(node).iter().zip(ranks).zip(1..).flat_map(move |((&other, &backward), forward)| {
                let weight = edge_weight(Some(forward), backward);
                // The other end of a mutual edge lists it in its own turn.
                let ends = if weight == 0.0 { 0 } else { 1 + usize::from(backward.is_none()) };
                [(node, Edge { node: other, weight }), (other, Edge { node, weight })].into_iter().take(ends)
            })
        });
        let offsets = csr_offsets(count, directed_edges.clone().map(|(source, _)| source), control)?;
        control.check()?;
        let mut next = Buffer::copied(&offsets, control)?;
        let mut edges = Buffer::filled(Edge::default(), offsets[count], control)?;
        let mut degrees = Buffer::zeroed(count, control)?;
        directed_edges.for_each(|(source, edge)| {
            let source = source as usize;
            edges[next[source]] = edge;
            next[source] += 1;
            degrees[source] += edge.weight;
        });
        drop((next, backward_ranks));
        let forest = PivotForest::new(space.points(), control)?;
        let rows_by_node = space.nodes().rows_by_node(control)?;
        Ok(Self { space, lists, rows_by_node, forest, offsets, edges, degrees })
    }

    pub fn len(&self) -> usize {
        self.degrees.len()
    }

    #[inline(always)]
    pub fn edges(&self, node: u32) -> &[Edge] {
        &self.edges[self.offsets[node as usize]..self.offsets[node as usize + 1]]
    }

    #[inline(always)]
    pub fn degree(&self, node: u32) -> f32 {
        self.degrees[node as usize]
    }

    /// The squared distance from `node` to the last neighbour in its list, or 0 if it is the only node.
    pub fn radius2(&self, node: u32) -> f64 {
        let point = |node| PointRef::in_subset(self.space.points(), node);
        self.lists.of(node).last().map_or(0.0, |&last| point(node).distance2(point(last)))
    }
}

/// For each entry of the `lists`, the rank of the list's owner in that neighbour's list.
fn backward_ranks(lists: &KnnLists, control: &Control) -> Result<Buffer<ListRank>> {
    let mut ranks = Buffer::filled(None, lists.neighbors.len(), control)?;
    ranks.par_chunks_mut(lists.k().max(1)).enumerate().with_min_len(1024).par_try_for_each(|(node, ranks)| {
        for (rank, &other) in ranks.iter_mut().zip(lists.of(node as u32)) {
            *rank = lists.of(other).iter().position(|&back| back as usize == node).map(|index| index as u8 + 1);
        }
        control.check()
    })?;
    Ok(ranks)
}
