//! A dataset's neighbour graph over all points: built once, and stored with the dataset.

use std::sync::Arc;

use super::cache::ModelKey;
use super::fitted::{DEFAULT_DENSITY, Dataset};
use crate::model::Weighting;
use crate::prelude::*;
use crate::similarity::{BaseGraph, GraphSpace, KnnLists};

impl Dataset {
    /// Refuses a dataset whose distances are not Euclidean ones between points.
    pub fn check_has_neighbor_graph(&self) -> Result<()> {
        const ADVICE: &str = "rank it with a `teleport` of ids instead";
        if self.cloud.is_empty() {
            refuse!(InvalidData, "this dataset has no points yet to find similar ones among; add some first");
        } else if self.cloud.points.is_none() {
            refuse!(InvalidData, "this dataset was stored from `neighbors`, so it has no points to compare; {ADVICE}");
        } else if self.is_on_torus() {
            refuse!(
                InvalidData,
                "similar points cannot be found on a torus, which `period` made this dataset; {ADVICE}"
            );
        }
        Ok(())
    }

    pub(super) fn has_scaled_graph(&self) -> bool {
        self.local_key(self.weighting()) == ModelKey::Local { scaled: true }
    }

    /// Whether the neighbours that a look-up lists are those of the graph. They are the nearest points in the metric
    /// space, unless the caller has said which points are linked.
    pub(super) fn looks_up_in_graph(&self) -> bool {
        self.weighting() == Weighting::Density && !self.has_scaled_graph()
    }

    pub(super) fn graph_space(&self, control: &Control) -> Result<GraphSpace> {
        if self.has_scaled_graph() {
            Ok(GraphSpace::Scaled(self.density(DEFAULT_DENSITY, control)?.space.clone()))
        } else {
            Ok(GraphSpace::Metric(self.cloud.points()?.clone()))
        }
    }

    /// The lists to store, if they have been searched.
    pub fn knn_lists(&self) -> Option<Arc<KnnLists>> {
        self.models.get(ModelKey::KnnLists)
    }

    /// The lists, which are searched if they have not been.
    pub(super) fn search_knn_lists(&self, control: &Control) -> Result<Arc<KnnLists>> {
        let search = || KnnLists::search(self.graph_space(control)?.points(), &self.options, control);
        self.models.get_or_build(ModelKey::KnnLists, control, search)
    }

    /// Adopts stored lists. `read` is given the number of nodes that they must have.
    pub fn restore_knn_lists(&mut self, read: impl FnOnce(usize) -> Result<KnnLists>, control: &Control) -> Result<()> {
        let lists = read(self.graph_space(control)?.nodes().len())?;
        self.models.insert(ModelKey::KnnLists, lists);
        Ok(())
    }

    pub fn neighbor_graph(&self, control: &Control) -> Result<Arc<BaseGraph>> {
        self.models.get_or_build(ModelKey::NeighborGraph, control, || {
            BaseGraph::new(self.graph_space(control)?, self.search_knn_lists(control)?, control)
        })
    }

    pub fn has_neighbor_graph(&self) -> bool {
        self.models.contains(ModelKey::NeighborGraph)
    }
}
