//! A dataset's clusters, and the neighbour lists that they are found from.
//!
//! In order of preference, those are the lists of the density model, if it searched the same coordinates; the lists of
//! the neighbour graph; and a new search. Only a stored dataset searches its neighbour graph for this, because it keeps
//! the graph for other requests.

use std::sync::Arc;

use super::cache::ModelKey;
use super::fitted::{DEFAULT_DENSITY, Dataset, DefaultModel};
use super::revision::Revision;
use super::slice::Slice;
use crate::model::{Cloud, ClusterOptions, DensityModel, KnownLists, PAPER_K};
use crate::prelude::*;
use crate::similarity::KnnLists;

impl Dataset {
    /// The same rows, with their clusters as labels.
    pub(super) fn clustered(&self, options: ClusterOptions, control: &Control) -> Result<Arc<Self>> {
        self.check_density()?;
        self.models.get_or_build(ModelKey::Clusters(options), control, || {
            let whole = self.models.get::<DensityModel>(DEFAULT_DENSITY);
            let graph = match self.knn_lists() {
                Some(lists) if self.clusters_in_graph() => Some((lists, self.graph_space(control)?)),
                _ => None,
            };
            let known = graph.as_ref().map(|(lists, space)| KnownLists {
                nodes: space.nodes(),
                neighbors: &lists.neighbors,
                search: &lists.last_search.method,
                recall: lists.last_search.recall,
                intrinsic_dimension: lists.intrinsic_dimension,
            });
            let (labels, model) = DensityModel::fit_clusters(self.context(control), whole.as_deref(), known, options)?;
            control.limits.check_classes(labels.class_count())?;
            let cloud = Cloud { labels: Arc::new(labels), ..self.cloud.clone() };
            let model = Some(DefaultModel::Density(model));
            Ok(Self::with_model(cloud, self.options.clone(), self.warnings.clone(), model))
        })
    }

    /// Whether the neighbour graph has the lists that clusters need, and the density model does not.
    fn clusters_in_graph(&self) -> bool {
        let Some(points) = &self.cloud.points else { return false };
        let has_same_space = self.has_scaled_graph() || points.transform.density_scaling().is_none();
        let whole = self.models.get::<DensityModel>(DEFAULT_DENSITY);
        has_same_space
            && self.options.k.unwrap_or(PAPER_K) <= KnnLists::K
            && !whole.is_some_and(|whole| whole.has_lists_for_clusters())
            && self.check_density().is_ok()
    }
}

impl Revision {
    /// Gives a `slice` of all rows the lists of the neighbour graph, if its clusters are found from those.
    pub(super) fn prepare_clusters(&self, slice: &Slice, control: &Control) -> Result<()> {
        let dataset = &slice.dataset;
        if !dataset.clusters_in_graph() {
            return Ok(());
        }
        if Arc::ptr_eq(dataset, &self.base) {
            dataset.search_knn_lists(control)?;
        } else if self.if_fitted().is_some_and(|whole| Arc::ptr_eq(&whole.dataset, dataset)) {
            self.pass_on_lists(dataset, control)?;
        }
        Ok(())
    }
}
