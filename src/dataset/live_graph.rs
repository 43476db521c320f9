//! Keeps the neighbour graph in step with a revision's changes, and carries it over to the next base.
//!
//! The graph has the base's nodes, followed by one node for each point that a change has brought, in their order of
//! arrival. A node whose row has since been deleted or replaced stays in the graph, and has no rows.

use std::sync::Arc;

use super::cache::ModelKey;
use super::fitted::Dataset;
use super::revision::{Arrival, Revision};
use crate::index::NONE;
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::similarity::{KnnLists, LiveGraph};
use crate::util::lazy::lock_unless_cancelled;

/// The number of points that are added to the graph in parallel.
const PLACEMENT_BATCH_SIZE: usize = 64;
/// A change that brings more points than this is not kept waiting for them to be added to the graph. If it also
/// replaces the dataset's file, the graph is searched again later.
const MAX_PLACEMENTS_IN_A_CHANGE: usize = 2000;

impl Revision {
    /// The graph with every point of this revision. It may also have nodes of later revisions, which have no rows here.
    ///
    /// The revisions of one base share their progress, so this must be called only on revisions that are committed.
    pub fn live_graph(&self, control: &Control) -> Result<LiveGraph> {
        if let Some(graph) = self.complete_graph() {
            return Ok(graph);
        }
        let _placing = lock_unless_cancelled(&self.shared_graph.placing, control)?;
        let mut graph = self.latest_graph(control)?;
        loop {
            *self.shared_graph.latest.lock() = Some(graph.clone());
            if graph.added_len() >= self.arrivals.len() {
                return Ok(graph);
            }
            self.place_next_batch(&mut graph, control)?;
        }
    }

    /// Places the new points now if the graph has been searched, so that no later request has to. Running out of memory
    /// is left for such a request to report.
    pub fn catch_up_graph(&self, control: &Control) -> Result<()> {
        if self.base.knn_lists().is_some() && self.unplaced_points() > 0 {
            unless_out_of_memory(self.live_graph(control))?;
        }
        Ok(())
    }

    /// The number of points that are not in the graph yet.
    pub fn unplaced_points(&self) -> usize {
        let placed = self.shared_graph.latest.lock().as_ref().map_or(0, LiveGraph::added_len);
        self.arrivals.len().saturating_sub(placed)
    }

    fn complete_graph(&self) -> Option<LiveGraph> {
        self.shared_graph.latest.lock().clone().filter(|graph| graph.added_len() >= self.arrivals.len())
    }

    fn latest_graph(&self, control: &Control) -> Result<LiveGraph> {
        let latest = self.shared_graph.latest.lock().clone();
        match latest {
            Some(graph) => Ok(graph),
            None => Ok(LiveGraph::new(self.base.neighbor_graph(control)?)),
        }
    }

    fn place_next_batch(&self, graph: &mut LiveGraph, control: &Control) -> Result<()> {
        let indexes = graph.added_len()..self.arrivals.len().min(graph.added_len() + PLACEMENT_BATCH_SIZE);
        let sources: Vec<_> = indexes.filter_map(|index| self.arrivals[index].point.features()).collect();
        let points = self.base.cloud.points()?.transform_new(Matrix::gathered(&sources, control)?, control)?;
        graph.add_points(&graph.base.space.embed(points, control)?, control)
    }

    pub(super) fn node_of(&self, row: u32, graph: &LiveGraph) -> u32 {
        match self.arrival_of(row) {
            Some(index) => (graph.base.len() + index) as u32,
            None => graph.base.space.nodes().of_row[row as usize],
        }
    }

    /// The rows whose points are on a `node` in this revision.
    pub(super) fn rows_on<'a>(&'a self, node: u32, graph: &'a LiveGraph) -> impl Iterator<Item = u32> + use<'a> {
        let arrival = (node as usize).checked_sub(graph.base.len());
        let rows = match arrival {
            Some(index) => self.arrivals.get(index).map_or(&[][..], |Arrival { row, .. }| std::slice::from_ref(row)),
            None => graph.base.rows_by_node.get(node as usize),
        };
        rows.iter().copied().filter(move |&row| !self.is_deleted(row) && self.arrival_of(row) == arrival)
    }

    /// A revision whose base has all changes of this one. It inherits the neighbour graph, if there is one.
    pub fn compacted(&self, control: &Control) -> Result<Self> {
        let whole = self.fitted(control)?;
        let dataset = &whole.dataset;
        self.pass_on_lists(dataset, control)?;
        let metadata = match self.edited_rows() {
            0 => self.base_metadata.clone(),
            _ => self.metadata_of(&whole.rows.rows, control)?.map(Arc::new),
        };
        Self::new(dataset.clone(), metadata, self.next_id, self.feedback.clone(), control)
    }

    /// Gives `dataset`, the fit of all rows of this revision, the base's neighbour lists with the changes applied, if
    /// the base has lists and that is quick.
    pub(super) fn pass_on_lists(&self, dataset: &Dataset, control: &Control) -> Result<()> {
        let keeps_space = match (&self.base.cloud.points, &dataset.cloud.points) {
            (Some(old), Some(new)) => old.transform.has_same_scaling_as(&new.transform),
            _ => false,
        };
        if keeps_space && self.base.knn_lists().is_some() && self.unplaced_points() <= MAX_PLACEMENTS_IN_A_CHANGE {
            let next_lists = || self.next_lists(dataset, control);
            unless_out_of_memory(dataset.models.get_or_build(ModelKey::KnnLists, control, next_lists))?;
        }
        Ok(())
    }

    fn next_lists(&self, dataset: &Dataset, control: &Control) -> Result<KnnLists> {
        // This revision may not be committed yet, so its progress is not shared.
        let mut graph = self.latest_graph(control)?;
        while graph.added_len() < self.arrivals.len() {
            self.place_next_batch(&mut graph, control)?;
        }
        let space = dataset.graph_space(control)?;
        let mut new_nodes = Buffer::filled(NONE, graph.len(), control)?;
        for (row, &new_node) in self.rows().zip(&space.nodes().of_row) {
            new_nodes[self.node_of(row, &graph) as usize] = new_node;
        }
        match graph.repaired_lists(&new_nodes, space.points(), control)? {
            Some(lists) => Ok(lists),
            None => KnnLists::search(space.points(), &dataset.options, control),
        }
    }
}

/// Ignores a failure for lack of memory, since a dataset's changes must be stored even if its graph does not fit.
fn unless_out_of_memory<T>(result: Result<T>) -> Result<()> {
    match result {
        Err(error) if !matches!(error.code, Code::TooLarge | Code::Busy) => Err(error),
        _ => Ok(()),
    }
}
