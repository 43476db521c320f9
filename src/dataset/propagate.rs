//! Labels from a few examples: a dataset's suggested labels, the dataset that has them as its classes, and the rows to
//! label next.

use std::sync::Arc;

use super::cache::ModelKey;
use super::fitted::{DEFAULT_DENSITY, Dataset};
use super::plan::check_can_propagate;
use super::revision::Revision;
use crate::labeling::{Dendrogram, LabelSuggestion, Propagation, choose_nodes};
use crate::linalg::Matrix;
use crate::model::{Cloud, DensityModel, KnownLists, UniformModel, Weighting};
use crate::prelude::*;
use crate::similarity::{BaseGraph, LiveGraph};
use crate::table::Labels;

/// Up to this many distinct points, the propagated classes are searched for their neighbours, which takes little time.
/// Above it, their lists are derived from those of the neighbour graph.
const MAX_NODES_TO_SEARCH_CLASSES: usize = 5000;

/// The suggested labels of a dataset's rows.
pub struct SuggestedLabels {
    graph: Arc<BaseGraph>,
    propagation: Arc<Propagation>,
    given: Arc<Labels>,
}

impl SuggestedLabels {
    /// `None` for a row that has a given label.
    pub fn of_row(&self, row: u32) -> Option<LabelSuggestion> {
        self.given.class_of(row).is_none().then(|| self.propagation.by_node[self.graph.space.nodes().node_of(row)])
    }

    /// The given class of a row, or else the suggested one.
    pub fn class_of(&self, row: u32) -> Option<usize> {
        self.given.class_of(row).or_else(|| Some(self.of_row(row)?.class as usize))
    }

    /// Warns if there is only one class, which then has no rival.
    pub(super) fn warning(&self) -> Option<Warning> {
        let message = "all given labels are the same, so every point gets that one, and its `confidence` says only \
                       whether a label reaches it; `label_next` lists points that may be of other classes";
        (self.given.class_count() == 1).then(|| Warning::new("single_class", message))
    }
}

impl Dataset {
    /// The same rows with other `labels`.
    pub fn with_labels(&self, labels: Labels, control: &Control) -> Result<Self> {
        let same_rows = (0..self.cloud.len() as u32).collect_in(control)?;
        self.derived(Cloud { labels: Arc::new(labels), ..self.cloud.clone() }, &same_rows, control)
    }

    /// The neighbour graph, or an error that names the `option` that needs it.
    fn graph_for(&self, option: &'static str, control: &Control) -> Result<Arc<BaseGraph>> {
        if self.cloud.points.is_none() {
            refuse!([option], "`{option}` needs `points`, and this cloud came as `neighbors`");
        } else if self.is_on_torus() {
            refuse!([option, "period"], "`{option}` cannot be combined with `period`");
        } else if self.options.varies_by_point() {
            refuse!([option], "`{option}` cannot be combined with a `drift` or `shape` for each point");
        }
        self.neighbor_graph(control)
    }

    pub fn suggested_labels(&self, control: &Control) -> Result<SuggestedLabels> {
        let given = self.cloud.labels.clone();
        check_can_propagate(&given)?;
        let graph = self.graph_for("propagate", control)?;
        let propagate = || Propagation::new(&graph, &given, control);
        let propagation = self.models.get_or_build(ModelKey::Propagation, control, propagate)?;
        Ok(SuggestedLabels { graph, propagation, given })
    }

    /// The same rows and classes, with each unlabelled row in its suggested class. `weighting` is what it will be asked with.
    pub(super) fn propagated(&self, weighting: Weighting, control: &Control) -> Result<Arc<Self>> {
        let suggested = self.suggested_labels(control)?;
        let propagated = self.models.get_or_build(ModelKey::Propagated, control, || {
            let names = self.cloud.labels.names().iter().cloned().collect_deep_in(control)?;
            let classes = (0..self.cloud.len() as u32).map(|row| Some(suggested.class_of(row)? as u32));
            let labels = Labels::of_classes(names, classes.collect_in(control)?, control)?;
            let cloud = Cloud { labels: Arc::new(labels), ..self.cloud.clone() };
            let mut dataset = Self::with_model(cloud, self.options.clone(), Vec::new(), None);
            for key in [ModelKey::Uniform, ModelKey::Local { scaled: false }, ModelKey::Local { scaled: true }] {
                if let Some(model) = self.models.get::<UniformModel>(key) {
                    dataset.models.insert(key, model.relabelled());
                }
            }
            Ok(dataset)
        })?;
        if weighting == Weighting::Density && suggested.graph.len() > MAX_NODES_TO_SEARCH_CLASSES {
            let fit = || self.fit_classes_from_graph(&propagated, &suggested.graph, control);
            propagated.models.get_or_build(DEFAULT_DENSITY, control, fit)?;
        }
        Ok(propagated)
    }

    /// The density model of the `propagated` dataset, without a search if the lists of the `graph` will do.
    fn fit_classes_from_graph(&self, propagated: &Self, graph: &BaseGraph, control: &Control) -> Result<DensityModel> {
        let context = propagated.context(control);
        let lists = &graph.lists;
        let known = KnownLists {
            nodes: graph.space.nodes(),
            neighbors: &lists.neighbors,
            search: &lists.last_search.method,
            recall: lists.last_search.recall,
            intrinsic_dimension: lists.intrinsic_dimension,
        };
        let has_same_space = self.has_scaled_graph() || self.cloud.points()?.transform.density_scaling().is_none();
        let measure = || if has_same_space { DensityModel::pooled_neighbors(context, known) } else { Ok(None) };
        match &*self.models.get_or_build(ModelKey::PooledNeighbors, control, measure)? {
            Some(pooled) => DensityModel::fit_from_pooled(context, pooled),
            None => DensityModel::fit(context, true, None),
        }
    }

    /// Suggests a label for each new point whose entry of `classes` is `None`, and writes its class there.
    pub(super) fn suggest_for_new(
        &self,
        features: &Matrix,
        classes: &mut [Option<usize>],
        control: &Control,
    ) -> Result<Buffer<Option<LabelSuggestion>>> {
        let SuggestedLabels { graph, propagation, .. } = self.suggested_labels(control)?;
        let points = self.cloud.points()?.transform_new(features.try_clone(control)?, control)?;
        let points = graph.space.embed(points, control)?;
        let suggestions = propagation.suggest_new(&LiveGraph::new(graph), &points, control)?;
        let adopt = |(class, &suggestion): (&mut Option<usize>, &LabelSuggestion)| {
            let is_given = class.is_some();
            class.get_or_insert(suggestion.class as usize);
            (!is_given).then_some(suggestion)
        };
        classes.iter_mut().zip(&suggestions).map(adopt).collect_in(control)
    }

    /// Up to `count` unlabelled rows, most useful first. None of them equals another, or a labelled row.
    pub fn rows_to_label(&self, count: usize, control: &Control) -> Result<Buffer<u32>> {
        let graph = self.graph_for("label_next", control)?;
        let labels = &self.cloud.labels;
        let suggested = if labels.class_count() > 0 { Some(self.suggested_labels(control)?) } else { None };
        let build = || Dendrogram::new(&graph, &self.options, control);
        let dendrogram = self.models.get_or_build(ModelKey::Dendrogram, control, build)?;
        let propagation = suggested.as_ref().map(|suggested| &*suggested.propagation);
        let nodes = choose_nodes(&graph, &dendrogram, labels, propagation, count, control)?;
        nodes.iter().map(|&node| graph.rows_by_node.get(node as usize)[0]).collect_in(control)
    }
}

impl Revision {
    /// Spares a `dataset` the search of its neighbour graph, if it is the fit of all rows of this revision.
    pub(super) fn prepare_graph(&self, dataset: &Arc<Dataset>, control: &Control) -> Result<()> {
        if self.if_fitted().is_some_and(|whole| Arc::ptr_eq(&whole.dataset, dataset)) {
            self.pass_on_lists(dataset, control)?;
        }
        Ok(())
    }
}
