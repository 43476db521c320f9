//! The default model: PageRank whose walkers restart mostly where the points are dense.
//!
//! Each class gets a kNN graph of its own points. Each point gets a *remoteness*, an inverse of density, and its
//! teleport weight falls as a power of that. docs/method.md has the formulas, and what each term is for.

mod bulk;
mod class;
mod class_units;
mod feedback;
mod judged;
mod normal_scores;
mod outlyingness;
mod rank;
mod remote_clumps;
mod remoteness;
mod score;
mod space;
mod standing;
mod tables;
mod vectors;
mod vote;

use std::sync::Arc;

use class::{ClassModel, ClassModels, Weights};
pub use feedback::Verdict;
use judged::Judged;
pub use judged::RowVerdicts;
pub use outlyingness::OUTLIER;
use parking_lot::Mutex;
use rank::rank_within_classes;
pub use rank::{DENSITY_SOLVER, rank_on_graph};
use remoteness::{Nearest, Queries, Remoteness};
use score::DensityScorer;
use space::Space;
use standing::Standing;
use tables::TableRemoteness;
use vectors::VectorRemoteness;
use vote::{Dissent, Voters};

use super::cloud::{Cloud, Context};
use super::clusters::{ClusterCount, ClusterNodes, find_clusters, lists_within};
use super::inherit::Inheritance;
use super::options::{PAPER_K, Summary};
use super::ranking::{RankSpec, Ranking, Scored};
use crate::graph::{KnnLinks, Nodes};
use crate::index::{Neighbors, SearchTask};
use crate::linalg::Matrix;
use crate::pagerank::{Convergence, SolverOptions};
use crate::prelude::*;
use crate::table::Labels;
use crate::util::lazy::Lazy;
use crate::{graph, index};

pub struct DensityModel {
    /// A model for each class, or a single model of all points.
    pub classes: Vec<ClassModel>,
    pub summary: Summary,
    pub space: Arc<Space>,
    voters: Option<Voters>,
    /// By class, with the default solver.
    standings: Lazy<Arc<Vec<Standing>>>,
    /// For the feedback that was last asked about.
    judged: Mutex<Option<Arc<Judged>>>,
    scorer: Lazy<DensityScorer>,
}

impl DensityModel {
    /// With `by_class` false, or without labels, all points are one class. The neighbours of a `previous` model are
    /// updated where that is cheaper than a search.
    pub fn fit(context: Context, by_class: bool, previous: Option<(&Self, &Inheritance)>) -> Result<Self> {
        let space = Space::new(context.cloud.points()?, context.control)?;
        let nodes = nodes_of_classes(context.cloud, &space, by_class, context.control)?;
        let (lists, summary) = Self::search(context, &space, &nodes, previous)?;
        Self::from_lists(context, space, nodes, lists, summary)
    }

    /// Finds the clusters of a cloud without labels, and fits a model with those as its classes. The neighbours are those
    /// of the `whole` cloud's model, if that is fitted already and they suit.
    pub fn fit_clusters(context: Context, whole: Option<&Self>, count: ClusterCount) -> Result<(Labels, Self)> {
        let Context { cloud, control, .. } = context;
        let whole = whole.filter(|whole| !whole.space.searches_whitened);
        let space =
            whole.map_or_else(|| Space::for_clusters(cloud.points()?, control), |whole| Ok(whole.space.clone()))?;
        let searched;
        let (neighbors, summary) = match whole {
            Some(whole) => (&whole.classes[0].neighbors, whole.summary.clone()),
            None => {
                searched = Self::search(context, &space, std::slice::from_ref(&space.nodes), None)?;
                (&searched.0[0], searched.1.clone())
            }
        };
        let labels = cluster_labels(&space, neighbors, count, control)?;
        let all = &*space.nodes;
        let of_class = |class| all.among(labels.members(class), control).map(Arc::new);
        let nodes: Vec<_> = (0..labels.class_count()).into_par_iter().map(of_class).collect::<Result<_>>()?;
        // For each of all nodes: its cluster, and its number there.
        let mut homes = Buffer::filled((0, 0), all.len(), control)?;
        for (own, cluster) in nodes.iter().zip(0u32..) {
            own.rows.iter().zip(0..).for_each(|(&row, node)| homes[all.node_of(row)] = (cluster, node));
        }
        let lists_of = |(cluster, own): (usize, &Arc<Nodes>)| {
            let number_of =
                &|node: u32| Some(homes[node as usize]).filter(|home| home.0 as usize == cluster).map(|home| home.1);
            lists_within(ClusterNodes { own, all, number_of }, neighbors, space.coordinates().searched, control)
        };
        let lists = nodes.par_iter().enumerate().map(lists_of).collect::<Result<_>>()?;
        Ok((labels, Self::from_lists(context, space, nodes, lists, summary)?))
    }

    /// The clusters of a model whose points are all one class.
    pub fn clusters(&self, count: ClusterCount, control: &Control) -> Result<Labels> {
        cluster_labels(&self.space, &self.classes[0].neighbors, count, control)
    }

    /// The neighbour lists of each class's `nodes`.
    fn search(
        context: Context,
        space: &Space,
        nodes: &[Arc<Nodes>],
        previous: Option<(&Self, &Inheritance)>,
    ) -> Result<(Vec<Neighbors>, Summary)> {
        let Context { cloud, options, control } = context;
        let matrix = space.coordinates().searched;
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
            each_class(nodes, Step::Search, control, search)?.into_iter().unzip();
        let missed: f64 = found.iter().zip(nodes).map(|(found, nodes)| (1.0 - found.recall) * nodes.len() as f64).sum();
        let recall = 1.0 - missed / nodes.iter().map(|nodes| nodes.len()).sum::<usize>() as f64;
        summary.note_search(&found[largest], recall, options);
        summary.intrinsic_dimension = dimensions[largest].filter(|dimension| dimension.is_finite());
        Ok((found.into_iter().map(|found| found.neighbors).collect(), summary))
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
        space: Arc<Space>,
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
        Ok(Self {
            classes,
            summary,
            space,
            voters,
            standings: Lazy::default(),
            judged: Mutex::default(),
            scorer: Lazy::default(),
        })
    }

    /// Ranks each class on its own graph. Each teleport set must be a class, or without labels all points. With
    /// `verdicts`, even none, the solution is kept for the next round of feedback.
    pub fn rank(
        &self,
        context: Context,
        spec: &RankSpec,
        verdicts: Option<&RowVerdicts>,
    ) -> Result<(Vec<Ranking>, Convergence)> {
        match verdicts {
            Some(verdicts) => self.judged(context, spec.solver, verdicts)?.rank(context, self.class_models(), spec),
            None => rank_within_classes(context, &self.classes, spec),
        }
    }

    fn judged(&self, context: Context, solver: SolverOptions, verdicts: &RowVerdicts) -> Result<Arc<Judged>> {
        let control = context.control;
        let solve = || {
            control.begin(Step::Solve, 1)?;
            let standings = self.classes.par_iter().map(|class| Standing::new(class, solver, control));
            standings.collect::<Result<_>>().map(Arc::new)
        };
        let judge = |standings| Judged::new(context, self.class_models(), standings, verdicts).map(Arc::new);
        if solver != DENSITY_SOLVER {
            return judge(solve()?);
        }
        if let Some(last) = self.judged.lock().clone().filter(|last| *last.verdicts == *verdicts) {
            return Ok(last);
        }
        let judged = judge(self.standings.get_or_build(control, solve)?.clone())?;
        Ok(self.judged.lock().insert(judged).clone())
    }

    /// Scores each of the transformed `points` in its entry of `classes`, or else in the class that fits it best.
    pub fn score(
        &self,
        context: Context,
        points: &Matrix,
        classes: &[Option<usize>],
        verdicts: &RowVerdicts,
    ) -> Result<Buffer<Scored>> {
        let judged = self.judged(context, DENSITY_SOLVER, verdicts)?;
        let class_models = self.class_models();
        let scorer = self.scorer.get_or_build(context.control, || DensityScorer::fit(context, class_models))?;
        scorer.score(context, class_models, &judged, points, classes)
    }

    pub fn class_models(&self) -> ClassModels<'_> {
        ClassModels { classes: &self.classes, space: &self.space, voters: self.voters.as_ref() }
    }

    pub fn is_ready_to_score(&self) -> bool {
        self.scorer.get().is_some()
    }
}

fn cluster_labels(space: &Space, neighbors: &Neighbors, count: ClusterCount, control: &Control) -> Result<Labels> {
    control.begin(Step::Cluster, 1)?;
    let points = space.nodes.within(space.coordinates().searched);
    let of_node = find_clusters(points, neighbors, count, &control.quiet())?;
    Labels::by_size(space.nodes.of_row.iter().map(|&node| of_node[node as usize]), control)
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
