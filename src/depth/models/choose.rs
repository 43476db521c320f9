//! Which kind of graph a dataset's options call for. A new kind is added here.

use std::sync::Arc;

use super::geometric::Geometric;
use super::given::Given;
use super::knn::Knn;
use super::landmarks::{self, Landmarks};
use super::model::{Model, Walk};
use crate::cloud::Cloud;
use crate::control::Control;
use crate::depth::choose_k;
use crate::depth::input::GraphOptions;
use crate::depth::summary::Summary;
use crate::error::Result;
use crate::graph::Graph;
use crate::index::{Earlier, SearchTask};

/// For a cloud of points. One of given neighbours comes with its graph. `earlier` has the lists and the
/// intrinsic dimension from before a change.
pub fn build(
    cloud: &Cloud,
    options: &GraphOptions,
    earlier: (Option<Earlier>, Option<f64>),
    control: &Control,
) -> Result<Arc<dyn Model>> {
    let space = cloud.points()?;
    let mut summary = Summary { points: cloud.len(), dimensions: cloud.dimensions(), ..Summary::default() };
    if let Some(geometry) = &options.geometry {
        return Ok(Arc::new(Geometric::build(space, geometry, options.kernel, summary, control)?));
    }
    let _cohorts = control.lease(12 * cloud.len())?;
    let mut task = SearchTask::new(space.distinct(), options.recall, control).after(earlier.0, earlier.1);
    let cohorts = choose_k::choose(options.k, &cloud.labels, task.dimension()?, &mut summary);
    if options.k.is_none() && landmarks::are_needed(&cohorts, &space.sites) {
        drop(task);
        return Ok(Arc::new(Landmarks::build(space, cohorts, options, summary, control)?));
    }
    Ok(Arc::new(Knn::build(space, task, &cohorts, options, summary)?))
}

/// The model of a stored graph over all points.
pub fn restore(cloud: &Cloud, options: &GraphOptions, graph: Graph, summary: Summary) -> Arc<dyn Model> {
    let walk = Walk::new(graph, summary);
    match (cloud.space.clone(), options.geometry.clone()) {
        (None, _) => Arc::new(Given(walk)),
        (Some(space), Some(geometry)) => Arc::new(Geometric { walk, space, geometry }),
        (Some(space), None) => Arc::new(Knn { walk, space }),
    }
}
