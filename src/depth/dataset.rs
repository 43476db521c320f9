//! A cloud and its options. Its graphs follow from those: each is built when a question first needs
//! it, and kept.

use std::sync::Arc;

use super::choose_k::PAPER_K;
use super::input::{GraphOptions, Input, Source};
use super::models::{self, Given, Knn, Model};
use super::new_points::{Scored, Scorer};
use super::summary::Summary;
use crate::cloud::{Cloud, Matrix, Scaling, Sites, Space};
use crate::control::{Control, Step};
use crate::error::{Result, Warning, refuse};
use crate::graph::{self, Graph};
use crate::index::Geometry;
use crate::lazy::Lazy;
use crate::memory::Lease;

pub struct Dataset {
    pub cloud: Cloud,
    pub options: GraphOptions,
    /// About the input. Those about a graph are in its summary.
    pub warnings: Vec<Warning>,
    model: Lazy<Arc<dyn Model>>,
    /// A graph over all points, where the model has none.
    local: Lazy<Knn>,
    scorer: Lazy<Scorer>,
    _memory: Lease,
}

/// The graphs that are worth storing with a dataset.
pub struct StoredGraphs<G> {
    pub paper: Option<G>,
}

impl Dataset {
    pub fn new(input: Input, control: &Control) -> Result<Self> {
        control.begin(Step::Prepare, 1)?;
        let mut memory = control.settle(input.bytes())?;
        let Input { source, ids, labels, columns, options, mut warnings } = input;
        let (mut cloud, mut model) = (Cloud { ids, labels, columns, space: None }, Lazy::default());
        match source {
            Source::Neighbors { indices, distances } => {
                let neighbors = graph::from_lists(&indices, &distances, control)?;
                drop((indices, distances));
                memory.shrink_to(cloud.bytes());
                model =
                    Lazy::built(Arc::new(Given::build(&neighbors, cloud.len(), &options, control)?) as Arc<dyn Model>);
            }
            Source::Points(matrix) => {
                let space = prepare(matrix, &options, &mut memory, control)?;
                if options.geometry.is_none() {
                    warnings.extend(space.scaling.dominant_column(&space.matrix, &space.sites.rows));
                }
                cloud.space = Some(Arc::new(space));
            }
        }
        Ok(Self { cloud, options, warnings, model, local: Lazy::default(), scorer: Lazy::default(), _memory: memory })
    }

    /// `summary` describes the graph that was stored.
    pub fn restore(
        cloud: Cloud,
        options: GraphOptions,
        warnings: Vec<Warning>,
        graphs: StoredGraphs<Graph>,
        summary: &Summary,
        control: &Control,
    ) -> Result<Self> {
        let _memory = control.lease(cloud.bytes() + options.geometry.as_deref().map_or(0, Geometry::bytes))?;
        let restore = |graph| Lazy::built(models::restore(&cloud, &options, graph, summary.clone()));
        let model = graphs.paper.map_or_else(Lazy::default, restore);
        Ok(Self { cloud, options, warnings, model, local: Lazy::default(), scorer: Lazy::default(), _memory })
    }

    /// Builds the graph of the default ranking, and describes it.
    pub fn build_default(&self, control: &Control) -> Result<(StoredGraphs<&Graph>, &Summary)> {
        let model = self.model(control)?;
        Ok((StoredGraphs { paper: model.whole_graph() }, model.summary()))
    }

    pub(super) fn model(&self, control: &Control) -> Result<&Arc<dyn Model>> {
        self.model.get_or_build(control, || models::build(&self.cloud, &self.options, control))
    }

    /// A graph with a node for every site.
    pub(super) fn whole_graph(&self, control: &Control) -> Result<&Graph> {
        if let Some(graph) = self.model(control)?.whole_graph() {
            return Ok(graph);
        }
        let build = || Knn::with_k(self.cloud.points()?, PAPER_K, &self.options, control);
        Ok(&self.local.get_or_build(control, build)?.walk().graph)
    }

    /// Whether a ranking, with or without suspects, finds its graphs built.
    pub fn is_ready_to_rank(&self, suspects: bool) -> bool {
        self.model.get().is_some_and(|model| !suspects || model.whole_graph().is_some() || self.local.get().is_some())
    }

    pub fn is_ready_to_score(&self) -> bool {
        self.scorer.get().is_some()
    }

    /// Each new point's depth within its entry of `classes`, or else within the class that fits best.
    pub fn score(&self, points: Matrix, classes: &[Option<usize>], control: &Control) -> Result<Vec<Scored>> {
        let space = self.cloud.points()?;
        let (given, stored) = (points.columns(), space.matrix.columns());
        if given != stored {
            refuse!(InvalidData, "`points` have {given} columns, but the dataset has {stored}");
        }
        let mut memory = control.lease(points.bytes())?;
        let points = space.scaling.apply(points, &mut memory)?;
        let points =
            self.options.geometry.iter().try_fold(points, |points, geometry| geometry.wrap(points, &mut memory))?;
        let scorer =
            self.scorer.get_or_build(control, || Scorer::fit(&self.cloud, &**self.model(control)?, control))?;
        scorer.score(&self.cloud, &points, classes, control)
    }
}

/// Scales the points and merges their copies.
fn prepare(matrix: Matrix, options: &GraphOptions, memory: &mut Lease, control: &Control) -> Result<Space> {
    let geometry = options.geometry.as_deref();
    let scaling = match geometry {
        // The radius is in the caller's units, however extreme.
        Some(_) if !options.standardize => Scaling { metric: options.metric, divisors: None },
        _ => Scaling::fit(&matrix, options.metric, options.standardize),
    };
    let matrix = scaling.apply(matrix, memory)?;
    let matrix = geometry.iter().try_fold(matrix, |matrix, geometry| geometry.wrap(matrix, memory))?;
    let sites = match geometry {
        Some(geometry) if geometry.varies_by_point() => Sites::one_per_row(matrix.rows(), control),
        _ => Sites::merge_copies(&matrix, control),
    };
    Ok(Space { matrix, scaling, sites: Arc::new(sites?) })
}
