//! The fitted model under density weighting, and the operations that the rest of the crate calls on it.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::baseline::Baseline;
use super::class::{ClassFitter, ClassModel, ClassModels};
use super::feedback_state::{FeedbackState, RowVerdicts};
use super::neighbors::{
    ClassNeighbors, KnownLists, PreviousModel, adopt_neighbors, for_each_class, neighbors_within_clusters,
    nodes_by_label, search_neighbors,
};
use super::rank::{DENSITY_SOLVER, rank_within_classes};
use super::remoteness::Grouping;
use super::score::{DensityScorer, class_index};
use super::space::{DensitySpace, SearchedPoints};
use super::vote::Voters;
use super::voter_sample::VoterSample;
use crate::graph::Nodes;
use crate::index::{Index, Neighbors};
use crate::linalg::Matrix;
use crate::model::cloud::Context;
use crate::model::clusters::{ClusterCount, ClusterOptions, SearchedCloud, find_clusters, mark_cores};
use crate::model::inherit::Inheritance;
use crate::model::options::Summary;
use crate::model::ranking::{RankSpec, Ranking, Scored};
use crate::pagerank::{Convergence, SolverOptions};
use crate::prelude::*;
use crate::table::Labels;
use crate::util::lazy::Lazy;

/// The neighbour graph, remoteness and teleport weights of each class of a cloud.
pub struct DensityModel {
    /// One model for each class, or a single model of all points.
    pub classes: Vec<ClassModel>,
    /// What an answer reports about the graph and the search.
    pub summary: Summary,
    pub space: Arc<DensitySpace>,
    /// Present if the classes vote on each other's points.
    voters: Option<Voters>,
    /// What has been computed for each class on demand.
    class_caches: Vec<ClassCache>,
    /// Each class's ranking without feedback, solved with [`DENSITY_SOLVER`].
    baselines: Lazy<Arc<[Arc<Baseline>]>>,
    /// The result for the most recently requested verdicts.
    cached_feedback: Mutex<Option<Arc<FeedbackState>>>,
    scorer: Lazy<DensityScorer>,
}

/// The versions of a dataset in which a class is the same share these.
#[derive(Clone, Default)]
struct ClassCache {
    baseline: Arc<OnceLock<Arc<Baseline>>>,
    index: Arc<OnceLock<Arc<dyn Index>>>,
}

/// Unlike a [`Lazy`], this may be called in a parallel loop. Two threads may then both build the value.
fn get_or_build<T: Clone>(cell: &OnceLock<T>, build: impl FnOnce() -> Result<T>) -> Result<T> {
    match cell.get() {
        Some(value) => Ok(value.clone()),
        None => build().map(|value| cell.get_or_init(|| value).clone()),
    }
}

/// The model of an earlier version of the dataset.
#[derive(Clone, Copy)]
struct Predecessor<'a> {
    model: &'a DensityModel,
    inheritance: &'a Inheritance<'a>,
    /// For each current class, its number in that model if it has the same points.
    unchanged: &'a [Option<usize>],
}

impl DensityModel {
    /// Fits a model on the cloud. If `by_class` is false or there are no labels, all points are one class.
    ///
    /// Only the classes that differ from those of a `previous` model are fitted, and their neighbour lists are updated where
    /// that is cheaper than a new search. The result is that of a fresh fit with the same lists.
    pub fn fit(context: Context, by_class: bool, previous: Option<(&Self, &Inheritance)>) -> Result<Self> {
        let Context { cloud, control, .. } = context;
        let space = DensitySpace::new(cloud.points()?, control)?;
        let nodes = if by_class { nodes_by_label(&space, &cloud.labels, control)? } else { vec![space.nodes.clone()] };
        let unchanged_class = |class| {
            let (model, inheritance) = previous?;
            // A single class has other terms of remoteness than one among several.
            let has_same_grouping = (model.classes.len() == 1) == (nodes.len() == 1);
            if has_same_grouping { inheritance.identical_class(class) } else { None }
        };
        let unchanged: &Vec<_> = &(0..nodes.len()).map(unchanged_class).collect();
        let previous_lists = previous.map(|(model, inheritance)| PreviousModel {
            classes: &model.classes,
            summary: &model.summary,
            inheritance,
            unchanged,
        });
        let neighbors = search_neighbors(context, &space, &nodes, previous_lists)?;
        let predecessor = previous.map(|(model, inheritance)| Predecessor { model, inheritance, unchanged });
        Self::from_neighbors(context, space, nodes, neighbors, predecessor)
    }

    /// Finds the clusters of a cloud without labels, and fits a model that has them as its classes.
    ///
    /// `whole` is the model of the whole cloud, if that has been fitted. The neighbours are searched only if neither its
    /// lists nor the `known` ones will do.
    pub fn fit_clusters(
        context: Context,
        whole: Option<&Self>,
        known: Option<KnownLists>,
        options: ClusterOptions,
    ) -> Result<(Labels, Self)> {
        let Context { cloud, control, .. } = context;
        let searched;
        let (space, neighbors, summary) = match whole {
            Some(whole) if whole.has_lists_for_clusters() => {
                (whole.space.clone(), &whole.classes[0].neighbors, whole.summary.clone())
            }
            _ => {
                let space = DensitySpace::for_clusters(cloud.points()?, control)?;
                searched = match known.map(|known| adopt_neighbors(context, &space, known)).transpose()?.flatten() {
                    Some(adopted) => adopted,
                    None => search_neighbors(context, &space, std::slice::from_ref(&space.nodes), None)?,
                };
                (space, &searched.lists[0], searched.summary.clone())
            }
        };
        let labels = cluster_labels(context, &space, neighbors, options)?;
        let nodes = nodes_by_label(&space, &labels, control)?;
        let lists = neighbors_within_clusters(&space, neighbors, &nodes, control)?;
        let model = Self::from_neighbors(context, space, nodes, ClassNeighbors { lists, summary }, None)?;
        Ok((labels, model))
    }

    /// Whether its neighbours were searched among the scaled points, which are the ones that are clustered.
    pub fn has_lists_for_clusters(&self) -> bool {
        self.space.searched == SearchedPoints::Scaled
    }

    /// Finds the clusters of a model whose points are all one class.
    pub fn clusters(&self, context: Context, count: ClusterCount) -> Result<Labels> {
        cluster_labels(context, &self.space, &self.classes[0].neighbors, count.into())
    }

    /// For each node of the space, whether it is in the core of its cluster. The `clusters` are the model's classes, or
    /// those that [`Self::clusters`] has found in its only class.
    pub fn cluster_cores(&self, clusters: &Labels, control: &Control) -> Result<Buffer<bool>> {
        let mut lists = Buffer::filled(&[][..], self.space.nodes.len(), control)?;
        for class in &self.classes {
            for (node, &row) in class.graph.nodes.rows.iter().enumerate() {
                lists[self.space.nodes.node_of(row)] = class.neighbors.distances2_of(node);
            }
        }
        mark_cores(&self.space.nodes, clusters, &lists, control)
    }

    /// Measures the `known` lists for [`Self::fit_from_pooled`]. The result does not depend on the labels. It is `None`
    /// if those lists will not do, as for a table whose neighbours are searched among its whitened points.
    pub fn pooled_neighbors(context: Context, known: KnownLists) -> Result<Option<ClassNeighbors>> {
        let space = DensitySpace::new(context.cloud.points()?, context.control)?;
        if space.searched == SearchedPoints::Scaled { adopt_neighbors(context, &space, known) } else { Ok(None) }
    }

    /// Fits a model without a search, for a cloud in which every row has a label. Each class's lists are derived from
    /// the `pooled` ones over all points.
    pub fn fit_from_pooled(context: Context, pooled: &ClassNeighbors) -> Result<Self> {
        let Context { cloud, control, .. } = context;
        let space = DensitySpace::new(cloud.points()?, control)?;
        let nodes = nodes_by_label(&space, &cloud.labels, control)?;
        let lists = neighbors_within_clusters(&space, &pooled.lists[0], &nodes, control)?;
        Self::from_neighbors(context, space, nodes, ClassNeighbors { lists, summary: pooled.summary.clone() }, None)
    }

    /// Rebuilds a model from stored neighbour lists. `read` takes the number of nodes in each class, and returns the lists.
    pub fn restore(
        context: Context,
        read: &dyn Fn(&[usize]) -> Result<Vec<Neighbors>>,
        summary: Summary,
    ) -> Result<Self> {
        let Context { cloud, control, .. } = context;
        let space = DensitySpace::new(cloud.points()?, control)?;
        let nodes = nodes_by_label(&space, &cloud.labels, control)?;
        let node_counts: Vec<usize> = nodes.iter().map(|nodes| nodes.len()).collect();
        let lists = read(&node_counts)?.into_iter().map(Arc::new).collect();
        Self::from_neighbors(context, space, nodes, ClassNeighbors { lists, summary }, None)
    }

    /// Runs the part of fitting that follows the neighbour search. `nodes` has one entry for each class.
    fn from_neighbors(
        context: Context,
        space: Arc<DensitySpace>,
        nodes: Vec<Arc<Nodes>>,
        ClassNeighbors { lists, summary }: ClassNeighbors,
        predecessor: Option<Predecessor>,
    ) -> Result<Self> {
        let Context { options, control, .. } = context;
        let is_surface = context.cloud.is_surface(options);
        // The classes of a scan touch and interleave, so lying among other classes is no evidence there.
        let (voters, has_same_voters) =
            if is_surface { (None, true) } else { choose_voters(&space, &nodes, predecessor, control)? };
        let grouping = if nodes.len() == 1 { Grouping::SingleClass } else { Grouping::SeveralClasses };
        let fitter = ClassFitter { space: &space, voters: voters.as_ref(), options, grouping, is_surface };
        let fit_class = |class: usize, neighbors, control: &Control| {
            let Some((old, old_class)) = predecessor.and_then(|old| Some((old.model, old.unchanged[class]?))) else {
                return Ok((fitter.fit(class, &nodes[class], neighbors, control)?, ClassCache::default()));
            };
            let model = old.classes[old_class].on_rows(&nodes[class]);
            let cache = old.class_caches[old_class].clone();
            if has_same_voters {
                return Ok((model, cache));
            }
            Ok((fitter.apply_vote(class, model, control)?, ClassCache { baseline: Arc::default(), ..cache }))
        };
        let (classes, class_caches): (Vec<_>, _) =
            for_each_class(&nodes, lists, Step::Link, control, fit_class)?.into_iter().unzip();

        let min_k = classes.iter().map(|class| class.k).min().unwrap_or(0);
        let max_k = classes.iter().map(|class| class.k).max().unwrap_or(0);
        let k_range = (min_k < max_k).then_some([min_k, max_k]);
        let edges = classes.iter().map(|class| class.graph.edges).sum();
        Ok(Self {
            classes,
            summary: Summary { k: Some(max_k), k_range, edges, ..summary },
            space,
            voters,
            class_caches,
            baselines: Lazy::default(),
            cached_feedback: Mutex::default(),
            scorer: Lazy::default(),
        })
    }

    /// Ranks each class on its own graph. Each teleport set must be a class, or all points if there are no labels.
    ///
    /// If `verdicts` is given, even as an empty list, the solution is cached for the next request.
    pub fn rank(
        &self,
        context: Context,
        spec: &RankSpec,
        verdicts: Option<&RowVerdicts>,
    ) -> Result<(Vec<Ranking>, Convergence)> {
        match verdicts {
            Some(verdicts) => self.apply_feedback(context, spec.solver, verdicts)?.rank(context, &self.classes, spec),
            None => rank_within_classes(context, &self.classes, spec),
        }
    }

    /// Returns the state of every class after the `verdicts`. Only results for the default solver options are cached.
    fn apply_feedback(
        &self,
        context: Context,
        solver: SolverOptions,
        verdicts: &RowVerdicts,
    ) -> Result<Arc<FeedbackState>> {
        let control = context.control;
        let solve_class = |(class, cache): (&ClassModel, &ClassCache)| {
            let solve = || Baseline::solve(class, solver, control).map(Arc::new);
            if solver == DENSITY_SOLVER { get_or_build(&cache.baseline, solve) } else { solve() }
        };
        let solve_baselines = || {
            control.begin(Step::Solve, 1)?;
            let baselines = self.classes.par_iter().zip(&self.class_caches).map(solve_class);
            baselines.par_try_collect().map(Arc::from)
        };
        let apply = |baselines| FeedbackState::new(context, self.class_models(), baselines, verdicts).map(Arc::new);
        if solver != DENSITY_SOLVER {
            return apply(solve_baselines()?);
        }
        let cached = self.cached_feedback.lock().clone();
        if let Some(cached) = cached
            && *cached.verdicts == *verdicts
        {
            return Ok(cached);
        }
        let state = apply(self.baselines.get_or_build(control, solve_baselines)?.clone())?;
        *self.cached_feedback.lock() = Some(state.clone());
        Ok(state)
    }

    /// Scores new `points`, which are in the metric space. Each is scored in the class that `classes` gives for it, or
    /// else in the class that fits it best.
    pub fn score(
        &self,
        context: Context,
        points: &Matrix,
        classes: &[Option<usize>],
        verdicts: &RowVerdicts,
    ) -> Result<Buffer<Scored>> {
        let feedback = self.apply_feedback(context, DENSITY_SOLVER, verdicts)?;
        let scorer = self.scorer.get_or_build(context.control, || self.build_scorer(context))?;
        scorer.score(context, self.class_models(), &feedback, points, classes)
    }

    fn build_scorer(&self, context: Context) -> Result<DensityScorer> {
        context.control.begin(Step::Index, 1)?;
        let index_of_class = |(class, cache): (&ClassModel, &ClassCache)| {
            get_or_build(&cache.index, || class_index(context, class, &self.space))
        };
        let indexes = self.classes.par_iter().zip(&self.class_caches).map(index_of_class);
        Ok(DensityScorer::new(indexes.par_try_collect()?))
    }

    pub fn class_models(&self) -> ClassModels<'_> {
        ClassModels { classes: &self.classes, space: &self.space, voters: self.voters.as_ref() }
    }

    /// Whether the search indexes that [`Self::score`] needs have been built.
    pub fn is_ready_to_score(&self) -> bool {
        self.scorer.get().is_some()
    }
}

/// Returns the voters, if the classes vote, and whether they are the same as those of the `predecessor`.
fn choose_voters(
    space: &DensitySpace,
    nodes: &[Arc<Nodes>],
    predecessor: Option<Predecessor>,
    control: &Control,
) -> Result<(Option<Voters>, bool)> {
    let previous = predecessor.and_then(|old| Some((old.model.voters.as_ref()?, old)));
    let previous_sample = previous.map(|(voters, old)| (&voters.sample, old.unchanged));
    let Some(sample) = VoterSample::draw(&space.points, nodes, previous_sample, control)? else {
        return Ok((None, previous.is_none()));
    };
    match previous {
        Some((voters, old)) if sample.equals(&voters.sample, old.inheritance, &space.nodes) => {
            Ok((Some(voters.renumbered(sample)), true))
        }
        _ => Ok((Some(Voters::new(sample, space.coordinates().scaled, control)?), false)),
    }
}

/// Labels each row with its cluster. `neighbors` has the lists of all nodes of the `space`.
fn cluster_labels(
    context: Context,
    space: &DensitySpace,
    neighbors: &Neighbors,
    options: ClusterOptions,
) -> Result<Labels> {
    let control = context.control;
    control.begin(Step::Cluster, 1)?;
    let points = space.nodes.within(space.coordinates().searched);
    let cloud = SearchedCloud { points, row_counts: &space.nodes.copies, neighbors };
    let cluster_of_node = find_clusters(cloud, options, context.options, &control.quiet())?;
    Labels::by_size(space.nodes.of_row.iter().map(|&node| cluster_of_node[node as usize]), control)
}
