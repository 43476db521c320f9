//! Carries a cloud's neighbour lists over to a changed cloud, so that they can be updated without a new search.

use super::cloud::Cloud;
use super::options::Summary;
use crate::graph::{Graph, Nodes};
use crate::index::{InheritedLists, NONE, Neighbors, nearer_first};
use crate::linalg::Subset;
use crate::linalg::distance::{distance2, prefetch_row};
use crate::prelude::*;
use crate::util::simd;

/// When an unlabelled cloud gains labels, at most this many classes inherit its lists, since each costs a pass over all
/// of them. It is a round bound on time, with no recorded tuning.
const MAX_INHERITING_CLASSES: usize = 64;
/// Lists are recovered in batches of about this many edges. It is a round value that affects only speed and memory.
const EDGES_PER_BATCH: usize = 1 << 16;

/// The correspondence between a cloud before and after a change.
pub struct Inheritance<'a> {
    pub old: &'a Cloud,
    pub new: &'a Cloud,
    /// For each old row, its new row, or [`NONE`] if its point was deleted or replaced.
    pub new_rows: &'a [u32],
    /// Whether both clouds map the same features to the same point.
    pub keeps_units: bool,
}

impl Inheritance<'_> {
    /// Returns the old class that has the same label as a new `class`. A cloud without labels counts as one class.
    pub fn old_class(&self, class: usize) -> Option<usize> {
        match (self.old.labels.class_count(), self.new.labels.class_count()) {
            (0, ..=MAX_INHERITING_CLASSES) => Some(0),
            (_, 0) => None,
            _ => self.old.labels.names().binary_search(self.new.labels.name(class)).ok(),
        }
    }

    /// Returns the old class that has exactly the points of a new `class`, in the same order.
    pub fn identical_class(&self, class: usize) -> Option<usize> {
        if !self.keeps_units || self.old.labels.class_count() == 0 {
            return None;
        }
        let old_class = self.old_class(class)?;
        let moved_members = self.old.labels.members(old_class).iter().map(|&row| self.new_rows[row as usize]);
        moved_members.eq(self.new.labels.members(class).iter().copied()).then_some(old_class)
    }

    /// Renumbers the `old` lists for the new `nodes`. If those belong to one class, `classes` holds its old and its new
    /// number.
    pub fn lists(
        &self,
        old: (&Neighbors, &Nodes, &Summary),
        nodes: &Nodes,
        classes: Option<[usize; 2]>,
        control: &Control,
    ) -> Result<InheritedLists> {
        let (lists, old_nodes, summary) = old;
        let mut new_of_old = Buffer::filled(NONE, old_nodes.len(), control)?;
        let mut old_members = None;
        let mut new_members = None;
        if let Some([old_class, new_class]) = classes {
            if self.old.labels.class_count() > 0 {
                old_members = Some(self.old.labels.members(old_class));
            }
            if self.new.labels.class_count() > 0 {
                new_members = Some(self.new.labels.members(new_class));
            }
        }
        for (index, &old_node) in old_nodes.of_row.iter().enumerate() {
            let row = self.new_rows[old_members.map_or(index, |members| members[index] as usize)];
            let index = new_members.map_or(Some(row as usize), |members| members.binary_search(&row).ok());
            if let Some(&node) = index.and_then(|index| nodes.of_row.get(index)) {
                new_of_old[old_node as usize] = node;
            }
        }
        let recall = summary.recall.unwrap_or(1.0);
        let inherited = InheritedLists::new(lists, &new_of_old, nodes.len(), &summary.search, recall, control)?;
        Ok(if self.keeps_units { inherited } else { inherited.mark_rescaled() })
    }
}

/// Recovers the neighbour lists from a kNN graph on `points`. A list is shorter than `k` if copies filled the other
/// places.
pub fn lists_of(graph: &Graph, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    let targets = graph.targets(control)?;
    let mut lists = Neighbors::empty(points.len(), k, control)?;
    let arch = simd::best();
    let order = graph.transitions.nodes_by_position(control)?;
    for nodes in order.chunks((EDGES_PER_BATCH / k.max(1)).max(1)) {
        let measure = |&node: &u32| {
            let row = points.row_of(node);
            let others = targets.get(node as usize).iter();
            for &other in others.clone() {
                prefetch_row(points.matrix, points.row_of(other));
            }
            let mut list: Vec<(f64, u32)> = others
                .map(|&other| (distance2(arch, points.matrix, row, points.matrix, points.row_of(other)), other))
                .collect();
            list.sort_unstable_by(nearer_first);
            list
        };
        let measured: Vec<_> = nodes.par_iter().map(measure).par_collect();
        for (&node, list) in nodes.iter().zip(measured) {
            lists.set(node as usize, list);
        }
        control.check()?;
    }
    lists.with_locality(&order, control)
}
