//! The paper's graph: every point linked to its k nearest.

use std::sync::Arc;

use super::model::{Linker, Model, Walk};
use super::nearest_links::NearestLinker;
use crate::cloud::Space;
use crate::control::Control;
use crate::depth::choose_k::{self, Cohort, PAPER_K};
use crate::depth::input::GraphOptions;
use crate::depth::summary::Summary;
use crate::error::Result;
use crate::graph::{self, Graph, KnnLinks};
use crate::index::{self, SearchTask};

pub struct Knn {
    pub(super) walk: Walk,
    pub(super) space: Arc<Space>,
}

impl Knn {
    pub(super) fn build(
        space: &Arc<Space>,
        task: SearchTask,
        cohorts: &[Cohort],
        options: &GraphOptions,
        mut summary: Summary,
    ) -> Result<Self> {
        let (control, kernel) = (task.control, options.kernel);
        let found = index::all_neighbors(task, choose_k::k_range(cohorts)[1], options.search)?;
        choose_k::describe(cohorts, &mut summary);
        summary.note_search(&found, found.recall, options);
        let k = choose_k::by_site(cohorts, cohorts.iter().map(|cohort| cohort.k), &space.sites);
        let links = KnnLinks { neighbors: &found.neighbors, k: &|site| k[site] as usize, kernel, masses: None };
        let graph = graph::knn(&links, space.sites.clone(), control)?;
        Ok(Self { walk: Walk::new(graph, summary), space: space.clone() })
    }

    /// A graph of short steps. A `known` one over all points is used if it has the right k.
    pub fn local(
        space: &Arc<Space>,
        options: &GraphOptions,
        known: Option<(&Arc<Graph>, &Summary)>,
        control: &Control,
    ) -> Result<Self> {
        let points = space.matrix.rows();
        let k_for = |dimension: f64| choose_k::for_short_steps(points, dimension).min(points - 1);
        let suits = |summary: &Summary| summary.k == Some(k_for(summary.intrinsic_dimension.unwrap_or(f64::INFINITY)));
        if let Some((graph, summary)) = known.filter(|known| suits(known.1)) {
            return Ok(Self { walk: Walk::new(graph.clone(), summary.clone()), space: space.clone() });
        }
        let (_cohorts, mut task) =
            (control.lease(8 * points)?, SearchTask::new(space.distinct(), options.recall, control));
        let mut summary = Summary { points, dimensions: Some(space.matrix.columns()), ..Summary::default() };
        let dimension = task.dimension()?;
        summary.intrinsic_dimension = dimension.is_finite().then_some(dimension);
        summary.reduce_k(PAPER_K, points - 1, "other points");
        Self::build(
            space,
            task,
            &[Cohort { rows: (0..points as u32).collect(), k: k_for(dimension) }],
            options,
            summary,
        )
    }
}

impl Model for Knn {
    fn walk(&self) -> &Walk {
        &self.walk
    }

    fn linker(&self, options: &GraphOptions, control: &Control) -> Result<Box<dyn Linker>> {
        let k = self.walk.summary.k.unwrap_or(PAPER_K);
        Ok(Box::new(NearestLinker::new(&self.space, &self.walk.graph, k, options, control)?))
    }
}
