//! Carries a cloud's neighbour lists across a change, so that they can be updated without a new search.

use super::cloud::Cloud;
use super::options::Summary;
use crate::graph::{Graph, Nodes};
use crate::index::{InheritedLists, NONE, Neighbors, nearer_first};
use crate::linalg::Subset;
use crate::linalg::distance::{distance2, prefetch_row};
use crate::prelude::*;
use crate::util::simd;

pub struct Inheritance<'a> {
    pub old: &'a Cloud,
    pub new: &'a Cloud,
    /// By old row: its new row, or [`NONE`] if its point was deleted or replaced.
    pub new_rows: &'a [u32],
    /// Whether both clouds give a row the same point.
    pub keeps_units: bool,
}

impl Inheritance<'_> {
    /// The old class with the label of a new `class`. A cloud without labels is one class.
    pub fn old_class(&self, class: usize) -> Option<usize> {
        match (self.old.labels.class_count(), self.new.labels.class_count()) {
            // Each new class costs a pass over all old lists.
            (0, ..=64) => Some(0),
            (_, 0) => None,
            _ => self.old.labels.names().binary_search(self.new.labels.name(class)).ok(),
        }
    }

    /// Renumbers the `old` lists for the new `nodes`. If these cover one class, `classes` has its old and new number.
    pub fn lists(
        &self,
        old: (&Neighbors, &Nodes, &Summary),
        nodes: &Nodes,
        classes: Option<[usize; 2]>,
        control: &Control,
    ) -> Result<InheritedLists> {
        let (lists, old_nodes, summary) = old;
        let mut new_of_old = Buffer::filled(NONE, old_nodes.len(), control)?;
        let [old_class, new_class] = classes.map_or([None; 2], |classes| classes.map(Some));
        let old_members =
            old_class.filter(|_| self.old.labels.class_count() > 0).map(|class| self.old.labels.members(class));
        let new_members =
            new_class.filter(|_| self.new.labels.class_count() > 0).map(|class| self.new.labels.members(class));
        for (index, &old_node) in old_nodes.of_row.iter().enumerate() {
            let row = self.new_rows[old_members.map_or(index, |members| members[index] as usize)];
            let index = new_members.map_or(Some(row as usize), |members| members.binary_search(&row).ok());
            if let Some(&node) = index.and_then(|index| nodes.of_row.get(index)) {
                new_of_old[old_node as usize] = node;
            }
        }
        let recall = summary.recall.unwrap_or(1.0);
        let inherited = InheritedLists::new(lists, &new_of_old, nodes.len(), &summary.search, recall, control)?;
        Ok(if self.keeps_units { inherited } else { inherited.in_other_units() })
    }
}

/// Recovers the neighbour lists of a kNN graph on `points`. A list is shorter than `k` where copies made up the rest.
pub fn lists_of(graph: &Graph, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    let targets = graph.targets(control)?;
    let mut lists = Neighbors::empty(points.len(), k, control)?;
    let arch = simd::best();
    let order = graph.transitions.nodes_by_position(control)?;
    for nodes in order.chunks(((1 << 16) / k.max(1)).max(1)) {
        let measure = |&node: &u32| {
            let own = points.row_of(node);
            let others = targets.get(node as usize).iter();
            others.clone().for_each(|&other| prefetch_row(points.matrix, points.row_of(other)));
            let mut list: Vec<(f64, u32)> = others
                .map(|&other| (distance2(arch, points.matrix, own, points.matrix, points.row_of(other)), other))
                .collect();
            list.sort_unstable_by(nearer_first);
            list
        };
        let measured: Vec<_> = nodes.par_iter().map(measure).collect();
        nodes.iter().zip(measured).for_each(|(&node, list)| lists.set(node as usize, list));
        control.check()?;
    }
    lists.with_locality(&order, control)
}
