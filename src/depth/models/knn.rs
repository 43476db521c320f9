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
use crate::graph::{self, Kernel, KnnLinks};
use crate::index::{self, SearchTask};

pub struct Knn {
    pub(super) walk: Walk,
    pub(super) space: Arc<Space>,
    pub(super) kernel: Kernel,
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
        summary.note_search(found.search, found.recall, options.recall);
        let k = choose_k::by_site(cohorts, cohorts.iter().map(|cohort| cohort.k), &space.sites);
        let links = KnnLinks { neighbors: &found.neighbors, k: &|site| k[site] as usize, kernel, masses: None };
        let graph = graph::knn(&links, space.sites.clone(), control)?;
        Ok(Self { walk: Walk::new(graph, summary), space: space.clone(), kernel })
    }

    /// With the same `k` for every point, or all others if there are fewer.
    pub fn with_k(space: &Arc<Space>, k: usize, options: &GraphOptions, control: &Control) -> Result<Self> {
        let (points, dimensions) = (space.matrix.rows(), Some(space.matrix.columns()));
        let _cohorts = control.lease(8 * points)?;
        let everyone = Cohort { rows: (0..points as u32).collect(), k: k.min(points - 1) };
        let task = SearchTask::new(space.distinct(), options.recall, control);
        Self::build(space, task, &[everyone], options, Summary { points, dimensions, ..Summary::default() })
    }
}

impl Model for Knn {
    fn walk(&self) -> &Walk {
        &self.walk
    }

    fn linker(&self, control: &Control) -> Result<Box<dyn Linker>> {
        let k = self.walk.summary.k.unwrap_or(PAPER_K);
        Ok(Box::new(NearestLinker::new(&self.space, &self.walk.graph, k, self.kernel, control)?))
    }
}
