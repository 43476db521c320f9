//! The default model: PageRank whose walkers restart mostly where the points are dense.
//!
//! Each class gets a kNN graph of its own points. Each point gets a *remoteness*, an inverse of density, and its
//! teleport weight falls as a power of that. docs/method.md has the formulas, and what each term is for.

mod bulk;
mod class;
mod rank;
mod remoteness;
mod score;

use std::sync::Arc;

use class::{ClassModel, Weights};
use rank::rank_within_classes;
pub use rank::{DENSITY_SOLVER, rank_on_graph};
use remoteness::Remoteness;
use score::DensityScorer;

use super::cloud::Cloud;
use super::inherit::Inheritance;
use super::options::{GraphOptions, PAPER_K, Summary};
use super::ranking::{RankSpec, Ranking, Scored};
use crate::graph::{Graph, KnnLinks, Nodes};
use crate::index::{Neighbors, SearchTask};
use crate::lazy::Lazy;
use crate::linalg::Matrix;
use crate::pagerank::Convergence;
use crate::prelude::*;
use crate::{graph, index};

pub struct DensityModel {
    /// By class, or a single one for all points.
    pub classes: Vec<ClassModel>,
    pub summary: Summary,
    scorer: Lazy<DensityScorer>,
}

impl DensityModel {
    /// With `by_class` false, or without labels, all points are one class. The neighbours of a `previous` model are
    /// updated where that is cheaper than a search.
    pub fn fit(
        cloud: &Cloud,
        by_class: bool,
        options: &GraphOptions,
        previous: Option<(&Self, &Inheritance)>,
        control: &Control,
    ) -> Result<Self> {
        let matrix = &cloud.points()?.matrix;
        let nodes = nodes_of_classes(cloud, by_class, control)?;
        let mut summary = cloud.blank_summary();
        let k = summary.reduce_k(options.k.unwrap_or(PAPER_K), cloud.len() - 1, "other points");
        let largest = (0..nodes.len()).rev().max_by_key(|&class| nodes[class].len()).unwrap_or(0);
        let search = |class: usize, control: &Control| {
            let inherited = previous.and_then(|(model, inheritance)| {
                let old_class = inheritance.old_class(class)?;
                let ClassModel { neighbors, graph, .. } = &model.classes[old_class];
                Some(inheritance.lists(
                    (neighbors, &graph.nodes, &model.summary),
                    &nodes[class],
                    Some([old_class, class]),
                    control,
                ))
            });
            let dimension =
                previous.and_then(|(model, _)| model.summary.intrinsic_dimension).filter(|_| class == largest);
            let mut task = SearchTask::new(nodes[class].within(matrix), options.recall, control)
                .after(inherited.transpose()?, dimension);
            let dimension = (class == largest).then(|| task.dimension()).transpose()?;
            Ok((index::all_neighbors(task, k, options.search)?, dimension))
        };
        let (found, dimensions): (Vec<_>, Vec<_>) =
            each_class(&nodes, Step::Search, control, search)?.into_iter().unzip();
        let missed: f64 =
            found.iter().zip(&nodes).map(|(found, nodes)| (1.0 - found.recall) * nodes.len() as f64).sum();
        let recall = 1.0 - missed / nodes.iter().map(|nodes| nodes.len()).sum::<usize>() as f64;
        summary.note_search(&found[largest], recall, options);
        summary.intrinsic_dimension = dimensions[largest].filter(|dimension| dimension.is_finite());
        let lists = found.into_iter().map(|found| found.neighbors).collect();
        Self::from_lists(matrix, nodes, lists, options, summary, control)
    }

    /// From stored neighbours. `read_lists` is told how many nodes each class has.
    pub fn restore(
        cloud: &Cloud,
        read_lists: impl FnOnce(&[usize]) -> Result<Vec<Neighbors>>,
        options: &GraphOptions,
        summary: Summary,
        control: &Control,
    ) -> Result<Self> {
        let nodes = nodes_of_classes(cloud, true, control)?;
        let lists = read_lists(&nodes.iter().map(|nodes| nodes.len()).collect::<Vec<_>>())?;
        Self::from_lists(&cloud.points()?.matrix, nodes, lists, options, summary, control)
    }

    fn from_lists(
        matrix: &Matrix,
        nodes: Vec<Arc<Nodes>>,
        lists: Vec<Neighbors>,
        options: &GraphOptions,
        mut summary: Summary,
        control: &Control,
    ) -> Result<Self> {
        let k_of = |class: usize| options.k.unwrap_or(PAPER_K).min(nodes[class].of_row.len() - 1);
        let fit = |class: usize, control: &Control| {
            let neighbors = &lists[class];
            let links = KnnLinks { neighbors, k: &|_| k_of(class), kernel: options.kernel, masses: None };
            let graph = graph::knn(&links, nodes[class].clone(), control)?;
            let (remoteness, logs) = Remoteness::fit(matrix, &graph.nodes, neighbors, nodes.len() == 1, control)?;
            Ok((Weights::fit(&graph, &logs, control)?, Arc::new(graph), remoteness, logs))
        };
        let mut classes = Vec::new();
        for ((weights, graph, remoteness, log_remoteness), neighbors) in
            each_class(&nodes, Step::Link, control, fit)?.into_iter().zip(lists)
        {
            classes.push(ClassModel { graph, neighbors, k: k_of(classes.len()), remoteness, log_remoteness, weights });
        }
        summary.k = classes.iter().map(|class| class.k).max();
        summary.k_range = classes
            .iter()
            .map(|class| class.k)
            .min()
            .zip(summary.k)
            .map(<[_; 2]>::from)
            .filter(|[least, most]| least < most);
        summary.edges = classes.iter().map(|class| class.graph.edges).sum();
        Ok(Self { classes, summary, scorer: Lazy::default() })
    }

    /// Ranks each class on its own graph, or all points on `graph` if that is given.
    pub fn rank(
        &self,
        cloud: &Cloud,
        graph: Option<&Graph>,
        spec: &RankSpec,
        control: &Control,
    ) -> Result<(Vec<Ranking>, Convergence)> {
        match graph {
            Some(graph) => rank_on_graph(cloud, graph, Some(&self.classes), spec, control),
            None => rank_within_classes(cloud, &self.classes, spec, control),
        }
    }

    /// Each of the transformed `points` within its entry of `classes`, or else within the class that fits it best.
    pub fn score(
        &self,
        cloud: &Cloud,
        options: &GraphOptions,
        points: &Matrix,
        classes: &[Option<usize>],
        control: &Control,
    ) -> Result<Buffer<Scored>> {
        let scorer =
            self.scorer.get_or_build(control, || DensityScorer::fit(cloud, &self.classes, options, control))?;
        scorer.score(cloud, &self.classes, points, classes, options, control)
    }

    pub fn is_ready_to_score(&self) -> bool {
        self.scorer.get().is_some()
    }
}

fn nodes_of_classes(cloud: &Cloud, by_class: bool, control: &Control) -> Result<Vec<Arc<Nodes>>> {
    let all = &cloud.points()?.nodes;
    if !by_class || cloud.labels.class_count() == 0 {
        return Ok(vec![all.clone()]);
    }
    let of_class = |class| all.among(cloud.labels.members(class), control).map(Arc::new);
    (0..cloud.labels.class_count()).into_par_iter().map(of_class).collect()
}

/// A single class reports its own progress; several run side by side as one `step`.
fn each_class<T: Send>(
    nodes: &[Arc<Nodes>],
    step: Step,
    control: &Control,
    work: impl Fn(usize, &Control) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    if nodes.len() == 1 {
        return Ok(vec![work(0, control)?]);
    }
    control.begin(step, nodes.iter().map(|nodes| nodes.len()).sum())?;
    let one = |class: usize| {
        let done = work(class, &control.quiet())?;
        control.advance(nodes[class].len()).map(|()| done)
    };
    (0..nodes.len()).into_par_iter().with_max_len(1).map(one).collect()
}
