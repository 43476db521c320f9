//! The neighbour graph of a changing dataset: a base graph, and the points that have been added since.
//!
//! Adding a point only adds edges. A deleted point keeps its node, so walks and searches still pass through it, and the
//! caller leaves it out of the results. [`LiveGraph::repaired_lists`] makes the lists of the next base from both.

use std::sync::Arc;

use rpds::{HashTrieMapSync, VectorSync};

use super::base::{BaseGraph, Edge};
use super::space::PointRef;
use crate::linalg::Matrix;
use crate::prelude::*;

/// An upper bound on the memory of an added edge at both its ends, with its share of the map.
const BYTES_PER_ADDED_EDGE: usize = 128;

/// An edge that an added point brought. Its weight is 0 if the two nodes are neighbours, but too distant for the walk.
#[derive(Clone, Copy)]
pub struct AddedEdge {
    pub node: u32,
    pub weight: f32,
    pub distance2: f64,
}

#[derive(Clone, Default)]
struct AddedEdges {
    /// Nearest first.
    edges: Vec<AddedEdge>,
    degree: f32,
}

struct AddedNode {
    point: Matrix,
    _edge_memory: Lease,
}

/// The collections are persistent, so a clone is a cheap snapshot. Added nodes are numbered on from those of the base.
#[derive(Clone)]
pub struct LiveGraph {
    pub base: Arc<BaseGraph>,
    added_nodes: VectorSync<AddedNode>,
    added_edges: HashTrieMapSync<u32, AddedEdges>,
}

impl LiveGraph {
    pub fn new(base: Arc<BaseGraph>) -> Self {
        Self { base, added_nodes: VectorSync::default(), added_edges: HashTrieMapSync::default() }
    }

    pub fn len(&self) -> usize {
        self.base.len() + self.added_len()
    }

    pub fn added_len(&self) -> usize {
        self.added_nodes.len()
    }

    pub(super) fn point(&self, node: u32) -> PointRef<'_> {
        match (node as usize).checked_sub(self.base.len()) {
            Some(index) => PointRef::first_of(&self.added_nodes[index].point),
            None => PointRef::in_subset(self.base.space.points(), node),
        }
    }

    /// The node's stored neighbours, nearest first. An added node has none.
    pub(super) fn base_list(&self, node: u32) -> &[u32] {
        if self.is_in_base(node) { self.base.lists.of(node) } else { &[] }
    }

    pub(super) fn base_edges(&self, node: u32) -> &[Edge] {
        if self.is_in_base(node) { self.base.edges(node) } else { &[] }
    }

    /// Nearest first.
    pub(super) fn added_edges(&self, node: u32) -> &[AddedEdge] {
        self.added_to(node).map_or(&[], |added| &added.edges)
    }

    /// The sum of the weights of the node's edges.
    pub(super) fn degree(&self, node: u32) -> f32 {
        let in_base = if self.is_in_base(node) { self.base.degree(node) } else { 0.0 };
        in_base + self.added_to(node).map_or(0.0, |added| added.degree)
    }

    /// Adds a node at `point` with these `edges`.
    pub(super) fn add_node(&mut self, point: Matrix, edges: &[AddedEdge], control: &Control) -> Result<()> {
        let node = self.len() as u32;
        let _edge_memory = control.lease(edges.len() * BYTES_PER_ADDED_EDGE)?;
        self.added_nodes.push_back_mut(AddedNode { point, _edge_memory });
        for &edge in edges {
            self.add_edge(node, edge);
            self.add_edge(edge.node, AddedEdge { node, ..edge });
        }
        Ok(())
    }

    fn add_edge(&mut self, source: u32, edge: AddedEdge) {
        match self.added_edges.get_mut(&source) {
            Some(added) => {
                added.edges.insert(added.edges.partition_point(|other| other.distance2 <= edge.distance2), edge);
                added.degree += edge.weight;
            }
            None => self.added_edges.insert_mut(source, AddedEdges { edges: vec![edge], degree: edge.weight }),
        }
    }

    fn added_to(&self, node: u32) -> Option<&AddedEdges> {
        if self.added_nodes.is_empty() { None } else { self.added_edges.get(&node) }
    }

    fn is_in_base(&self, node: u32) -> bool {
        (node as usize) < self.base.len()
    }
}
