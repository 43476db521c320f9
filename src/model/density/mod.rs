//! The default model: PageRank whose walkers restart mostly where the points are dense.
//!
//! Each class gets a kNN graph of its own points. Each point gets a *remoteness*, an inverse of density, and its
//! teleport weight falls as a power of that. docs/method.md has the formulas, and what each term is for.

mod bulk;
mod class;
mod class_units;
mod normal_scores;
mod outlyingness;
mod rank;
mod remote_clumps;
mod remoteness;
mod score;
mod space;
mod tables;
mod vectors;
mod vote;

use std::sync::Arc;

use class::{ClassModel, ClassModels, Weights};
pub use outlyingness::OUTLIER;
pub use rank::{DENSITY_SOLVER, rank_on_graph, rank_within_classes};
use remoteness::{Nearest, Queries, Remoteness};
use score::DensityScorer;
use space::Space;
use tables::TableRemoteness;
use vectors::VectorRemoteness;
use vote::{Dissent, Voters};

use super::cloud::{Cloud, Context};
use super::inherit::Inheritance;
use super::options::{PAPER_K, Summary};
use super::ranking::Scored;
use crate::graph::{KnnLinks, Nodes};
use crate::index::{Neighbors, SearchTask};
use crate::lazy::Lazy;
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::{graph, index};

pub struct DensityModel {
    /// A model for each class, or a single model of all points.
    pub classes: Vec<ClassModel>,
    pub summary: Summary,
    pub space: Space,
    voters: Option<Voters>,
    scorer: Lazy<DensityScorer>,
}

impl DensityModel {
    /// With `by_class` false, or without labels, all points are one class. The neighbours of a `previous` model are
    /// updated where that is cheaper than a search.
    pub fn fit(context: Context, by_class: bool, previous: Option<(&Self, &Inheritance)>) -> Result<Self> {
        let Context { cloud, options, control } = context;
        let space = Space::new(cloud.points()?, control)?;
        let matrix = space.coordinates().searched;
        let nodes = nodes_of_classes(cloud, &space, by_class, control)?;
        let mut summary = cloud.blank_summary();
        let k = summary.reduce_k(options.k.unwrap_or(PAPER_K), cloud.len() - 1, "other points");
        let largest = (0..nodes.len()).rev().max_by_key(|&class| nodes[class].len()).unwrap_or(0);
        let search = |class: usize, control: &Control| {
            let mut task = SearchTask::new(nodes[class].within(matrix), options.recall, control);
            if let Some((model, inheritance)) = previous
                && let Some(old_class) = inheritance.old_class(class)
            {
                let ClassModel { neighbors, graph, .. } = &model.classes[old_class];
                let classes = Some([old_class, class]);
                let inherited =
                    inheritance.lists((neighbors, &graph.nodes, &model.summary), &nodes[class], classes, control)?;
                task = task.after(Some(inherited), model.summary.intrinsic_dimension.filter(|_| class == largest));
            }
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
        Self::from_lists(context, space, nodes, lists, summary)
    }

    /// Rebuilds the model from stored neighbour lists. `read` is told how many nodes each class has.
    pub fn restore(
        context: Context,
        read: &dyn Fn(&[usize]) -> Result<Vec<Neighbors>>,
        summary: Summary,
    ) -> Result<Self> {
        let space = Space::new(context.cloud.points()?, context.control)?;
        let nodes = nodes_of_classes(context.cloud, &space, true, context.control)?;
        let lists = read(&nodes.iter().map(|nodes| nodes.len()).collect::<Vec<_>>())?;
        Self::from_lists(context, space, nodes, lists, summary)
    }

    fn from_lists(
        context: Context,
        space: Space,
        nodes: Vec<Arc<Nodes>>,
        lists: Vec<Neighbors>,
        summary: Summary,
    ) -> Result<Self> {
        let Context { options, control, .. } = context;
        let k_of = |class: usize| options.k.unwrap_or(PAPER_K).min(nodes[class].of_row.len() - 1);
        let stored = space.coordinates();
        let voters = Voters::choose(stored.scaled, &nodes, control)?;
        let is_whole = nodes.len() == 1;
        let fit = |class: usize, control: &Control| {
            let neighbors = &lists[class];
            let links = KnnLinks { neighbors, k: &|_| k_of(class), kernel: options.kernel, masses: None };
            let graph = graph::knn(&links, nodes[class].clone(), control)?;
            let nodes = &*nodes[class];
            let nearest_of = &|node| Nearest {
                links: neighbors.pairs(node).take(PAPER_K).collect(),
                copies: nodes.copies[node] - 1,
            };
            let own = Queries { coordinates: stored, rows: &nodes.rows, nearest_of, stored, nodes, control };
            let (remoteness, mut logs): (Box<dyn Remoteness>, _) = match space.points.transform.table_encoding() {
                Some(encoding) => TableRemoteness::fit(own, encoding.number_dimensions(), is_whole)
                    .map(|(fitted, logs)| (Box::new(fitted) as _, logs))?,
                None => VectorRemoteness::fit(own, is_whole).map(|(fitted, logs)| (Box::new(fitted) as _, logs))?,
            };
            // The weights are fitted first, since the vote's steps would flatten them.
            let weights = Weights::fit(&graph, &logs, control)?;
            let mut dissent = Dissent::default();
            if let Some(voters) = &voters {
                let supports = voters.supports(nodes.within(stored.scaled), class, control)?;
                dissent = Dissent::fit(voters, class, &supports, &logs, control)?;
                dissent.add_to(&mut logs, &supports);
            }
            Ok((weights, Arc::new(graph), remoteness, dissent, logs))
        };
        let fitted = each_class(&nodes, Step::Link, control, fit)?;
        let mut classes = Vec::new();
        for ((weights, graph, remoteness, dissent, log_remoteness), neighbors) in fitted.into_iter().zip(lists) {
            let k = k_of(classes.len());
            classes.push(ClassModel { graph, neighbors, k, remoteness, dissent, log_remoteness, weights });
        }
        let least_k = classes.iter().map(|class| class.k).min().unwrap_or(0);
        let most_k = classes.iter().map(|class| class.k).max().unwrap_or(0);
        let k_range = (least_k < most_k).then_some([least_k, most_k]);
        let edges = classes.iter().map(|class| class.graph.edges).sum();
        let summary = Summary { k: Some(most_k), k_range, edges, ..summary };
        Ok(Self { classes, summary, space, voters, scorer: Lazy::default() })
    }

    /// Scores each of the transformed `points` in its entry of `classes`, or else in the class that fits it best.
    pub fn score(&self, context: Context, points: &Matrix, classes: &[Option<usize>]) -> Result<Buffer<Scored>> {
        let class_models = self.class_models();
        let scorer = self.scorer.get_or_build(context.control, || DensityScorer::fit(context, class_models))?;
        scorer.score(context, class_models, points, classes)
    }

    pub fn class_models(&self) -> ClassModels<'_> {
        ClassModels { classes: &self.classes, space: &self.space, voters: self.voters.as_ref() }
    }

    pub fn is_ready_to_score(&self) -> bool {
        self.scorer.get().is_some()
    }
}

fn nodes_of_classes(cloud: &Cloud, space: &Space, by_class: bool, control: &Control) -> Result<Vec<Arc<Nodes>>> {
    let all = &space.nodes;
    if !by_class || cloud.labels.class_count() == 0 {
        return Ok(vec![all.clone()]);
    }
    let of_class = |class| all.among(cloud.labels.members(class), control).map(Arc::new);
    (0..cloud.labels.class_count()).into_par_iter().map(of_class).collect()
}

/// Runs `work` for each class. A single class reports its own progress; several run in parallel as one `step`.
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
