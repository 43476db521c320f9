//! The given labels, by node of the graph.

use crate::graph::Nodes;
use crate::prelude::*;
use crate::table::Labels;

/// The labelled rows of one class on one node.
#[derive(Clone, Copy)]
pub struct NodeLabel {
    pub node: u32,
    pub class: u32,
    /// The number of those rows.
    pub count: u32,
    /// Their fraction of the node's labelled rows. So a node counts as one example, however many copies it has.
    pub share: f32,
}

pub struct GivenLabels {
    /// Sorted by node, and then by class.
    entries: Buffer<NodeLabel>,
    /// m_c, the sum of the shares of each class.
    pub class_totals: Buffer<f32>,
}

impl GivenLabels {
    pub fn new(labels: &Labels, nodes: &Nodes, control: &Control) -> Result<Self> {
        let labelled = (0..).zip(&nodes.of_row).filter_map(|(row, &node)| Some((node, labels.class_of(row)? as u32)));
        let mut labelled = labelled.collect_in(control)?;
        labelled.par_sort_unstable();
        let mut entries = Buffer::new(control);
        let mut class_totals = Buffer::zeroed(labels.class_count(), control)?;
        for on_node in labelled.chunk_by(|(node, _), (other, _)| node == other) {
            for copies in on_node.chunk_by(PartialEq::eq) {
                let (node, class) = copies[0];
                let share = copies.len() as f32 / on_node.len() as f32;
                entries.push(NodeLabel { node, class, count: copies.len() as u32, share })?;
                class_totals[class as usize] += share;
            }
        }
        Ok(Self { entries, class_totals })
    }

    pub fn class_count(&self) -> usize {
        self.class_totals.len()
    }

    pub fn entries(&self) -> &[NodeLabel] {
        &self.entries
    }

    /// The entries of each labelled node, in node order.
    pub fn by_node(&self) -> impl Iterator<Item = &[NodeLabel]> {
        self.entries.chunk_by(|a, b| a.node == b.node)
    }

    /// The most frequent label of each labelled node, in node order.
    pub fn majorities(&self) -> impl Iterator<Item = NodeLabel> {
        self.by_node().filter_map(|entries| entries.iter().copied().max_by_key(|entry| entry.count))
    }
}
