//! A cloud and its options. Its graphs follow from those: each is built when a question first needs
//! it, and kept.

use std::sync::Arc;

use crate::cloud::{Cloud, Matrix, Scaling, Sites, Space, dominant_columns};
use crate::control::{Control, Step};
use crate::depth::density::{ClassGraphs, DensityScorer};
use crate::depth::input::{GraphOptions, Input, Source};
use crate::depth::models::{self, Given, Knn, Model};
use crate::depth::new_points::Scorer;
use crate::depth::order::Scored;
use crate::depth::plan::{Plan, Scope, Weighting};
use crate::depth::start::Start;
use crate::depth::summary::Summary;
use crate::error::{Result, Warning, refuse};
use crate::graph::Graph;
use crate::index::{Geometry, Neighbors};
use crate::lazy::Lazy;
use crate::memory::{Held, Lease};

pub struct Dataset {
    pub cloud: Cloud,
    pub options: GraphOptions,
    /// About the input. Those about a graph are in its summary.
    pub warnings: Vec<Warning>,
    pub(super) built: Built,
    pub(super) _memory: Lease,
}

#[derive(Default)]
pub(super) struct Built {
    /// The paper's method, with the k that is given or that the cloud needs.
    pub paper: Lazy<Arc<dyn Model>>,
    /// Short steps among all points.
    pub local: Lazy<Arc<Knn>>,
    /// For density weighting: within each class, and where there are classes also among all points.
    pub by_class: Lazy<ClassGraphs>,
    unclassed: Lazy<ClassGraphs>,
    scorer: Lazy<Scorer>,
    density_scorer: Lazy<DensityScorer>,
}

/// What is stored with a dataset, so that its default ranking needs no search.
pub enum StoredGraph<G, L> {
    Paper(G),
    /// The neighbours within each class.
    Lists(L),
    Nothing,
}

/// Reads the lists of classes that have so many sites.
pub type ReadLists<'a> = &'a dyn Fn(&[usize]) -> Result<Vec<Neighbors>>;

impl Dataset {
    pub fn new(input: Input, control: &Control) -> Result<Self> {
        control.begin(Step::Prepare, 1)?;
        let mut memory = control.settle(input.bytes())?;
        let Input { source, ids, labels, shape, options, mut warnings } = input;
        let (mut cloud, mut built) = (Cloud { ids, labels, shape, space: None }, Built::default());
        match source {
            Source::Neighbors { indices, distances } => {
                let neighbors = Given::lists(indices.as_ref(), &distances, &cloud.labels, options.k, control)?;
                drop((indices, distances));
                memory.shrink_to(cloud.bytes());
                built.paper =
                    Lazy::built(Arc::new(Given::build(&neighbors, &cloud, &options, control)?) as Arc<dyn Model>);
            }
            Source::Points(matrix) => {
                let space = prepare(matrix, &options, &mut memory, control)?;
                if options.geometry.is_none() {
                    warnings.extend(dominant_columns(&space, &cloud.shape));
                }
                cloud.space = Some(Arc::new(space));
            }
        }
        Ok(Self { cloud, options, warnings, built, _memory: memory })
    }

    /// `summary` describes the graph that was stored.
    pub fn restore(
        cloud: Cloud,
        options: GraphOptions,
        warnings: Vec<Warning>,
        stored: StoredGraph<Graph, ReadLists>,
        summary: &Summary,
        control: &Control,
    ) -> Result<Self> {
        let _memory = control.lease(cloud.bytes() + options.geometry.as_deref().map_or(0, Geometry::bytes))?;
        let mut built = Built::default();
        match stored {
            StoredGraph::Paper(graph) => {
                built.paper = Lazy::built(models::restore(&cloud, &options, graph, summary.clone()))
            }
            StoredGraph::Lists(lists) => {
                built.by_class = Lazy::built(ClassGraphs::restore(&cloud, lists, &options, summary.clone(), control)?);
            }
            StoredGraph::Nothing => {}
        }
        Ok(Self { cloud, options, warnings, built, _memory })
    }

    /// That of a ranking which gives neither a weighting nor a teleport.
    pub fn weighting(&self) -> Weighting {
        Weighting::default_for(self.cloud.space.is_some(), &self.options)
    }

    /// Builds the graph of the default ranking, and describes it.
    pub fn build_default(&self, control: &Control) -> Result<(StoredGraph<&Graph, Vec<&Neighbors>>, &Summary)> {
        if self.weighting() == Weighting::Uniform {
            let walk = self.paper(control)?.walk();
            return Ok((StoredGraph::Paper(&walk.graph), &walk.summary));
        }
        let graphs = self.class_graphs(true, control)?;
        Ok((StoredGraph::Lists(graphs.classes.iter().map(|class| &class.neighbors).collect()), &graphs.summary))
    }

    pub(in crate::depth) fn paper(&self, control: &Control) -> Result<&dyn Model> {
        Ok(&**self
            .built
            .paper
            .get_or_build(control, || models::build(&self.cloud, &self.options, (None, None), control))?)
    }

    /// A graph with a node for every site: the caller's own, or else one of short steps.
    pub(in crate::depth) fn local(&self, control: &Control) -> Result<&dyn Model> {
        if self.weighting() == Weighting::Uniform {
            return self.paper(control);
        }
        let known = self.graphs_cell(false).get().map(|graphs| (&graphs.classes[0].graph, &graphs.summary));
        let build = || Knn::local(self.cloud.points()?, &self.options, known, control).map(Arc::new);
        Ok(&**self.built.local.get_or_build(control, build)?)
    }

    fn graphs_cell(&self, by_class: bool) -> &Lazy<ClassGraphs> {
        if by_class || self.cloud.labels.class_count() == 0 { &self.built.by_class } else { &self.built.unclassed }
    }

    pub(in crate::depth) fn class_graphs(&self, by_class: bool, control: &Control) -> Result<&ClassGraphs> {
        if self
            .options
            .geometry
            .as_ref()
            .is_some_and(|geometry| geometry.period.is_some() || geometry.varies_by_point())
        {
            refuse!(
                InvalidOption,
                "`weighting` density cannot be combined with `period`, or with a `drift` or `shape` for each point"
            );
        }
        self.graphs_cell(by_class)
            .get_or_build(control, || ClassGraphs::build(&self.cloud, by_class, &self.options, None, control))
    }

    /// Whether `plan` surely finds its graphs built.
    pub fn is_ready_to_rank(&self, plan: &Plan) -> bool {
        let has_paper = self.built.paper.get().is_some();
        let has_local = self.built.local.get().is_some() || has_paper && self.weighting() == Weighting::Uniform;
        let is_given = matches!(plan.starts[0], Start::Rows(_));
        let needs_local =
            plan.is_seeded || plan.options.need_local_graph() || is_given || plan.options.scope == Scope::All;
        match plan.weighting {
            Weighting::Density => self.graphs_cell(!is_given).get().is_some() && (has_local || !needs_local),
            Weighting::Uniform if plan.is_seeded => has_local,
            Weighting::Uniform => has_paper && (has_local || !plan.options.need_local_graph()),
        }
    }

    pub fn is_ready_to_score(&self, weighting: Weighting) -> bool {
        match weighting {
            Weighting::Density => self.built.density_scorer.get().is_some(),
            Weighting::Uniform => self.built.scorer.get().is_some(),
        }
    }

    /// New points as distances see them.
    pub(super) fn place(&self, points: Matrix, control: &Control) -> Result<Held<Matrix>> {
        let space = self.cloud.points()?;
        let (given, stored) = (points.columns(), space.matrix.columns());
        if given != stored {
            refuse!(InvalidData, "`points` have {given} columns, but the dataset has {stored}");
        }
        let mut memory = control.lease(points.bytes())?;
        let points = space.scaling.apply(points, &mut memory)?;
        let points =
            self.options.geometry.iter().try_fold(points, |points, geometry| geometry.wrap(points, &mut memory))?;
        Ok(memory.holding(points))
    }

    /// Each new point's depth within its entry of `classes`, or else within the class that fits best.
    pub fn score(
        &self,
        points: Matrix,
        classes: &[Option<usize>],
        weighting: Weighting,
        control: &Control,
    ) -> Result<Vec<Scored>> {
        let (cloud, points) = (&self.cloud, self.place(points, control)?);
        if weighting == Weighting::Uniform {
            let scorer = self
                .built
                .scorer
                .get_or_build(control, || Scorer::fit(cloud, self.paper(control)?, &self.options, control))?;
            return scorer.score(cloud, &points, classes, control);
        }
        if self.options.geometry.is_some() {
            refuse!(InvalidOption, "a dataset with a `radius` scores new points only under `weighting` uniform");
        }
        let graphs = self.class_graphs(true, control)?;
        let fit = || DensityScorer::fit(cloud, graphs, &self.options, control);
        self.built.density_scorer.get_or_build(control, fit)?.score(
            cloud,
            graphs,
            &points,
            classes,
            &self.options,
            control,
        )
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
