//! Each class on a graph of its own points, with its remoteness.

use std::sync::Arc;

use rayon::prelude::*;

use super::remoteness::Yardstick;
use super::weights::Weights;
use crate::cloud::{Cloud, Sites, Space};
use crate::control::{Control, Step};
use crate::depth::choose_k::PAPER_K;
use crate::depth::inherit::Inheritance;
use crate::depth::input::GraphOptions;
use crate::depth::summary::Summary;
use crate::error::Result;
use crate::graph::{self, Graph, KnnLinks};
use crate::index::{self, Neighbors, SearchTask};
use crate::memory::Held;

pub struct ClassGraph {
    /// Its sites go by place among the class's members.
    pub graph: Arc<Graph>,
    pub neighbors: Neighbors,
    pub k: usize,
    pub yardstick: Yardstick,
    /// The logarithm of each node's remoteness.
    pub logs: Held<Vec<f64>>,
    pub weights: Weights,
}

pub struct ClassGraphs {
    /// By class, or a single one for all points.
    pub classes: Vec<ClassGraph>,
    pub summary: Summary,
}

impl ClassGraphs {
    /// With `by_class` false, or without labels, all points are one class. The lists of `earlier`
    /// graphs are brought up to date where that is cheaper than a search.
    pub fn build(
        cloud: &Cloud,
        by_class: bool,
        options: &GraphOptions,
        earlier: Option<(&Self, &Inheritance)>,
        control: &Control,
    ) -> Result<Self> {
        let (space, sites) = (cloud.points()?, sites_of_classes(cloud, by_class, control)?);
        let mut summary = Summary { points: cloud.len(), dimensions: cloud.dimensions(), ..Summary::default() };
        let k = summary.reduce_k(options.k.unwrap_or(PAPER_K), cloud.len() - 1, "other points");
        let largest = (0..sites.len()).rev().max_by_key(|&class| sites[class].len()).unwrap_or(0);
        let search = |class: usize, control: &Control| {
            let inherited = earlier.and_then(|(graphs, inheritance)| {
                let old_class = inheritance.old_class(class)?;
                let old = &graphs.classes[old_class];
                Some(inheritance.lists(
                    (&old.neighbors, &old.graph.sites),
                    &sites[class],
                    Some([old_class, class]),
                    control,
                ))
            });
            let mut task = SearchTask::new(sites[class].within(&space.matrix), options.recall, control).after(
                inherited.transpose()?,
                earlier.and_then(|(graphs, _)| graphs.summary.intrinsic_dimension).filter(|_| class == largest),
            );
            let dimension = (class == largest).then(|| task.dimension()).transpose()?;
            Ok((index::all_neighbors(task, k, options.search)?, dimension))
        };
        let found = each_class(&sites, Step::Search, control, search)?;

        let missed: f64 =
            found.iter().zip(&sites).map(|(found, sites)| (1.0 - found.0.recall) * sites.len() as f64).sum();
        let recall = 1.0 - missed / sites.iter().map(|sites| sites.len()).sum::<usize>() as f64;
        summary.note_search(&found[largest].0, recall, options);
        summary.intrinsic_dimension = found[largest].1.filter(|dimension| dimension.is_finite());
        let lists = found.into_iter().map(|found| found.0.neighbors).collect();
        Self::link(space, sites, lists, options, summary, control)
    }

    /// From the lists of an earlier [`Self::build`] by class.
    pub fn restore(
        cloud: &Cloud,
        lists: impl FnOnce(&[usize]) -> Result<Vec<Neighbors>>,
        options: &GraphOptions,
        summary: Summary,
        control: &Control,
    ) -> Result<Self> {
        let sites = sites_of_classes(cloud, true, control)?;
        let lists = lists(&sites.iter().map(|sites| sites.len()).collect::<Vec<_>>())?;
        Self::link(cloud.points()?, sites, lists, options, summary, control)
    }

    fn link(
        space: &Space,
        sites: Vec<Arc<Sites>>,
        lists: Vec<Neighbors>,
        options: &GraphOptions,
        mut summary: Summary,
        control: &Control,
    ) -> Result<Self> {
        let k_of = |class: usize| options.k.unwrap_or(PAPER_K).min(sites[class].of_row.len() - 1);
        let link = |class: usize, control: &Control| {
            let links =
                KnnLinks { neighbors: &lists[class], k: &|_| k_of(class), kernel: options.kernel, masses: None };
            let graph = graph::knn(&links, sites[class].clone(), control)?;
            let (memory, _scratch) = (control.lease(8 * graph.sites.len())?, control.lease(24 * graph.sites.len())?);
            let (yardstick, logs) =
                Yardstick::fit(&space.matrix, &graph.sites, &lists[class], sites.len() == 1, control)?;
            Ok((Weights::fit(&graph, &logs), Arc::new(graph), yardstick, memory.holding(logs)))
        };
        let linked = each_class(&sites, Step::Link, control, link)?.into_iter().zip(lists).enumerate();
        let classes: Vec<ClassGraph> = linked
            .map(|(class, ((weights, graph, yardstick, logs), neighbors))| ClassGraph {
                graph,
                neighbors,
                k: k_of(class),
                yardstick,
                logs,
                weights,
            })
            .collect();
        let [least, most] =
            classes.iter().fold([usize::MAX, 0], |[least, most], class| [least.min(class.k), most.max(class.k)]);
        (summary.k, summary.k_range) = (Some(most), (least < most).then_some([least, most]));
        summary.edges = classes.iter().map(|class| class.graph.edges).sum();
        Ok(Self { classes, summary })
    }
}

fn sites_of_classes(cloud: &Cloud, by_class: bool, control: &Control) -> Result<Vec<Arc<Sites>>> {
    let (all, labels) = (&cloud.points()?.sites, &cloud.labels);
    if !by_class || labels.class_count() == 0 {
        return Ok(vec![all.clone()]);
    }
    (0..labels.class_count())
        .into_par_iter()
        .map(|class| all.among(labels.members(class), control).map(Arc::new))
        .collect()
}

/// A single class reports its own progress; several run side by side as one `step`.
fn each_class<T: Send>(
    sites: &[Arc<Sites>],
    step: Step,
    control: &Control,
    work: impl Fn(usize, &Control) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    if sites.len() == 1 {
        return Ok(vec![work(0, control)?]);
    }
    control.begin(step, sites.iter().map(|sites| sites.len()).sum())?;
    let one = |class: usize| {
        work(class, &control.quiet()).and_then(|done| control.advance(sites[class].len()).map(|()| done))
    };
    (0..sites.len()).into_par_iter().with_max_len(1).map(one).collect()
}
