//! The fitted model under density weighting, and the operations that the rest of the crate calls on it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::baseline::Baseline;
use super::class::{ClassFitter, ClassModel, ClassModels};
use super::feedback_state::{FeedbackState, RowVerdicts};
use super::neighbors::{
    ClassNeighbors, PreviousModel, for_each_class, neighbors_within_clusters, nodes_by_label, search_neighbors,
};
use super::rank::{DENSITY_SOLVER, rank_within_classes};
use super::remoteness::Grouping;
use super::score::DensityScorer;
use super::space::{DensitySpace, SearchedPoints};
use super::vote::Voters;
use crate::graph::Nodes;
use crate::index::Neighbors;
use crate::linalg::Matrix;
use crate::model::cloud::Context;
use crate::model::clusters::{ClusterCount, find_clusters};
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
    /// Each class's ranking without feedback, solved with [`DENSITY_SOLVER`].
    baselines: Lazy<Arc<Vec<Baseline>>>,
    /// The result for the most recently requested verdicts.
    cached_feedback: Mutex<Option<Arc<FeedbackState>>>,
    scorer: Lazy<DensityScorer>,
}

impl DensityModel {
    /// Fits a model on the cloud. If `by_class` is false or there are no labels, all points are one class.
    ///
    /// The neighbour lists of a `previous` model are updated where that is cheaper than a new search.
    pub fn fit(context: Context, by_class: bool, previous: Option<(&Self, &Inheritance)>) -> Result<Self> {
        let Context { cloud, control, .. } = context;
        let space = DensitySpace::new(cloud.points()?, control)?;
        let nodes = if by_class { nodes_by_label(&space, &cloud.labels, control)? } else { vec![space.nodes.clone()] };
        let previous = previous.map(|(model, inheritance)| PreviousModel {
            classes: &model.classes,
            summary: &model.summary,
            inheritance,
        });
        let neighbors = search_neighbors(context, &space, &nodes, previous)?;
        Self::from_neighbors(context, space, nodes, neighbors)
    }

    /// Finds the clusters of a cloud without labels, and fits a model that has them as its classes.
    ///
    /// `whole` is the model of the whole cloud, if that has been fitted. Its neighbour lists are reused unless they were
    /// found among whitened points.
    pub fn fit_clusters(context: Context, whole: Option<&Self>, count: ClusterCount) -> Result<(Labels, Self)> {
        let Context { cloud, control, .. } = context;
        let searched;
        let (space, neighbors, summary) = match whole {
            Some(whole) if whole.space.searched == SearchedPoints::Scaled => {
                (whole.space.clone(), &whole.classes[0].neighbors, whole.summary.clone())
            }
            _ => {
                let space = DensitySpace::for_clusters(cloud.points()?, control)?;
                searched = search_neighbors(context, &space, std::slice::from_ref(&space.nodes), None)?;
                (space, &searched.lists[0], searched.summary.clone())
            }
        };
        let labels = cluster_labels(&space, neighbors, count, control)?;
        let nodes = nodes_by_label(&space, &labels, control)?;
        let lists = neighbors_within_clusters(&space, neighbors, &nodes, control)?;
        let model = Self::from_neighbors(context, space, nodes, ClassNeighbors { lists, summary })?;
        Ok((labels, model))
    }

    /// Finds the clusters of a model whose points are all one class.
    pub fn clusters(&self, count: ClusterCount, control: &Control) -> Result<Labels> {
        cluster_labels(&self.space, &self.classes[0].neighbors, count, control)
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
        let lists = read(&node_counts)?;
        Self::from_neighbors(context, space, nodes, ClassNeighbors { lists, summary })
    }

    /// Runs the part of fitting that follows the neighbour search. `nodes` has one entry for each class.
    fn from_neighbors(
        context: Context,
        space: Arc<DensitySpace>,
        nodes: Vec<Arc<Nodes>>,
        ClassNeighbors { lists, summary }: ClassNeighbors,
    ) -> Result<Self> {
        let Context { options, control, .. } = context;
        let voters = Voters::sample(space.coordinates().scaled, &nodes, control)?;
        let grouping = if nodes.len() == 1 { Grouping::SingleClass } else { Grouping::SeveralClasses };
        let fitter = ClassFitter { space: &space, voters: voters.as_ref(), options, grouping };
        let classes = for_each_class(&nodes, lists, Step::Link, control, |class, neighbors, control| {
            fitter.fit(class, &nodes[class], neighbors, control)
        })?;

        let min_k = classes.iter().map(|class| class.k).min().unwrap_or(0);
        let max_k = classes.iter().map(|class| class.k).max().unwrap_or(0);
        let k_range = (min_k < max_k).then_some([min_k, max_k]);
        let edges = classes.iter().map(|class| class.graph.edges).sum();
        Ok(Self {
            classes,
            summary: Summary { k: Some(max_k), k_range, edges, ..summary },
            space,
            voters,
            baselines: Lazy::default(),
            cached_feedback: Mutex::default(),
            scorer: Lazy::default(),
        })
    }

    /// Ranks each class on its own graph. Each teleport set must be a class, or all points if there are no labels.
    ///
    /// If `verdicts` is given, even as an empty list, the solution is cached for the next round of feedback.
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
        let solve_baselines = || {
            control.begin(Step::Solve, 1)?;
            let baselines = self.classes.par_iter().map(|class| Baseline::solve(class, solver, control));
            baselines.collect::<Result<_>>().map(Arc::new)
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
        let class_models = self.class_models();
        let scorer = self.scorer.get_or_build(context.control, || DensityScorer::fit(context, class_models))?;
        scorer.score(context, class_models, &feedback, points, classes)
    }

    pub fn class_models(&self) -> ClassModels<'_> {
        ClassModels { classes: &self.classes, space: &self.space, voters: self.voters.as_ref() }
    }

    /// Whether the search indexes that [`Self::score`] needs have been built.
    pub fn is_ready_to_score(&self) -> bool {
        self.scorer.get().is_some()
    }
}

/// Labels each row with its cluster. `neighbors` has the lists of all nodes of the `space`.
fn cluster_labels(
    space: &DensitySpace,
    neighbors: &Neighbors,
    count: ClusterCount,
    control: &Control,
) -> Result<Labels> {
    control.begin(Step::Cluster, 1)?;
    let points = space.nodes.within(space.coordinates().searched);
    let cluster_of_node = find_clusters(points, neighbors, count, &control.quiet())?;
    Labels::by_size(space.nodes.of_row.iter().map(|&node| cluster_of_node[node as usize]), control)
}
