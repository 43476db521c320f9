//! Builds the graph that all rankings of a cloud share.

use super::choose_k::{self, Group, PAPER_K};
use super::landmarks::{self, Landmarks};
use crate::cloud::{Ids, Labels, Matrix, Metric, Scaling, Sites};
use crate::control::{Control, Step};
use crate::error::{Result, Warning};
use crate::graph::{self, Graph, Kernel, Knn};
use crate::neighbors::{Geometry, Method, Neighbors, Search};
use crate::pagerank::Packing;

pub enum Source {
    Points(Matrix),
    /// The result of the caller's own search.
    Neighbors {
        indices: Matrix,
        distances: Matrix,
    },
}

impl Source {
    /// The points, or the indices of their neighbours: one row a point either way.
    pub fn matrix(&self) -> &Matrix {
        let (Self::Points(matrix) | Self::Neighbors { indices: matrix, .. }) = self;
        matrix
    }
}

/// The ids and labels are as many as the points.
pub struct Cloud {
    pub source: Source,
    pub ids: Ids,
    pub labels: Labels,
    /// The columns' names; empty if they have none.
    pub columns: Vec<String>,
}

impl Cloud {
    pub fn unnamed(points: Matrix) -> Self {
        let ids = Ids::RowNumbers(points.rows());
        Self { source: Source::Points(points), ids, labels: Labels::default(), columns: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct GraphOptions {
    /// `None` chooses it from the data.
    pub k: Option<usize>,
    pub metric: Metric,
    pub standardize: bool,
    pub kernel: Kernel,
    pub search: Method,
    pub recall: f64,
    /// The geometric graph, instead of nearest neighbours.
    pub geometry: Option<Geometry>,
}

impl Default for GraphOptions {
    fn default() -> Self {
        Self {
            k: None,
            metric: Metric::default(),
            standardize: false,
            kernel: Kernel::default(),
            search: Method::default(),
            recall: 0.99,
            geometry: None,
        }
    }
}

/// What an answer tells about its graph.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub points: usize,
    pub dimensions: Option<usize>,
    pub k: Option<usize>,
    /// Present when classes got different k.
    pub k_range: Option<[usize; 2]>,
    pub intrinsic_dimension: Option<f64>,
    pub landmarks: Option<usize>,
    pub radius: Option<f64>,
    pub edges: u64,
    pub search: String,
    pub recall: Option<f64>,
}

pub struct Model {
    pub ids: Ids,
    pub labels: Labels,
    pub columns: Vec<String>,
    /// The points as distances see them, and how they got there; absent with given neighbours.
    pub space: Option<(Matrix, Scaling)>,
    pub geometry: Option<Geometry>,
    pub kernel: Kernel,
    /// Over the landmarks if there are any, else over all points.
    pub graph: Graph,
    pub packing: Packing,
    pub landmarks: Option<Landmarks>,
    pub summary: Summary,
    pub warnings: Vec<Warning>,
}

impl Model {
    pub fn build(cloud: Cloud, options: &GraphOptions, control: &Control) -> Result<Self> {
        let Cloud { source, ids, labels, columns } = cloud;
        control.begin(Step::Prepare, 1)?;
        let summary = Summary { points: ids.len(), ..Summary::default() };
        let mut builder = Builder { labels: &labels, options, control, summary, warnings: Vec::new(), landmarks: None };
        let (graph, space) = match source {
            Source::Neighbors { indices, distances } => {
                (builder.given(&graph::from_lists(&indices, &distances)?)?, None)
            }
            Source::Points(matrix) => {
                builder.summary.dimensions = Some(matrix.columns());
                let scaling = match options.geometry {
                    // The radius is in the caller's units, however extreme.
                    Some(_) if !options.standardize => Scaling { metric: options.metric, divisors: None },
                    _ => Scaling::fit(&matrix, options.metric, options.standardize),
                };
                let mut matrix = scaling.apply(matrix)?;
                let graph = if let Some(geometry) = &options.geometry {
                    matrix = geometry.wrap(matrix)?;
                    builder.geometric(&matrix, geometry)?
                } else {
                    builder.nearest(&matrix, &scaling)?
                };
                (graph, Some((matrix, scaling)))
            }
        };
        let Builder { mut summary, warnings, landmarks, .. } = builder;
        summary.edges = graph.edges;
        Ok(Self {
            ids,
            labels,
            columns,
            space,
            geometry: options.geometry.clone(),
            kernel: options.kernel,
            graph,
            packing: Packing::default(),
            landmarks,
            summary,
            warnings,
        })
    }
}

struct Builder<'a> {
    labels: &'a Labels,
    options: &'a GraphOptions,
    control: &'a Control,
    summary: Summary,
    warnings: Vec<Warning>,
    landmarks: Option<Landmarks>,
}

impl Builder<'_> {
    fn given(&mut self, neighbors: &Neighbors) -> Result<Graph> {
        let k = self.reduced(self.options.k.unwrap_or(neighbors.k), neighbors.k, "other points in the longest list");
        (self.summary.k, self.summary.search) = (Some(k), "given".into());
        let spec = Knn { neighbors, k: &|_| k, kernel: self.options.kernel, masses: None };
        let mut graph = graph::knn(&spec, Sites::one_per_row(self.summary.points), self.control)?;
        for (reach2, _) in graph.reach2.iter_mut().zip(&graph.walk.degrees).filter(|(_, degree)| **degree == 0.0) {
            *reach2 = f64::INFINITY;
        }
        Ok(graph)
    }

    fn geometric(&mut self, matrix: &Matrix, geometry: &Geometry) -> Result<Graph> {
        let graph = graph::geometric(matrix, geometry, self.options.kernel, self.control)?;
        (self.summary.radius, self.summary.search, self.summary.recall) =
            (Some(geometry.radius), "exact".into(), Some(1.0));
        let is_alone = |&site: &usize| {
            let place = graph.walk.place_of[site] as usize;
            graph.walk.incoming.outer_view(place).is_some_and(|row| row.indices() == [place as u32])
                && graph.sites.copies[site] == 1
        };
        let alone = (0..graph.sites.len()).filter(is_alone).count();
        if alone > 0 && matrix.rows() > 1 {
            let message = format!(
                "{alone} points lie within `radius` of no other; each keeps the walkers that teleport to it, so its score does not show that it is outlying"
            );
            self.warnings.push(Warning::new("isolated_points", message));
        }
        Ok(graph)
    }

    fn nearest(&mut self, matrix: &Matrix, scaling: &Scaling) -> Result<Graph> {
        let (options, count) = (self.options, matrix.rows());
        let sites = Sites::merge_copies(matrix);
        self.warnings.extend(scaling.dominant_column(matrix, &sites.rows));
        let mut search = Search::new(sites.within(matrix), options.search, options.recall, self.control);
        let dimension = search.dimension()?;
        self.summary.intrinsic_dimension = dimension.is_finite().then_some(dimension);

        let mut groups = match options.k {
            Some(k) => {
                self.warnings.extend(choose_k::too_small(k, count, self.labels, dimension));
                vec![Group { rows: (0..count as u32).collect(), k }]
            }
            None => choose_k::groups(count, self.labels, dimension),
        };
        if count - 1 < options.k.unwrap_or(PAPER_K) {
            let k = self.reduced(options.k.unwrap_or(PAPER_K), count - 1, "other points");
            groups.iter_mut().for_each(|group| group.k = k);
        }
        if options.k.is_none() && landmarks::are_needed(&groups, &sites) {
            drop(search);
            let (graph, landmarks) = landmarks::build(matrix, sites, &mut groups, options.kernel, self.control)?;
            self.describe(&groups, "exact", 1.0);
            self.summary.landmarks = Some(landmarks.rows.len());
            self.landmarks = Some(landmarks);
            return Ok(graph);
        }

        let mut k_of_site = vec![0; sites.len()];
        for group in &groups {
            for &row in &group.rows {
                let k = &mut k_of_site[sites.of_row[row as usize] as usize];
                *k = group.k.max(*k);
            }
        }
        let found = search.neighbors(choose_k::k_range(&groups)[1])?;
        self.describe(&groups, found.search, found.recall);
        let spec =
            Knn { neighbors: &found.neighbors, k: &|site| k_of_site[site], kernel: options.kernel, masses: None };
        graph::knn(&spec, sites, self.control)
    }

    fn describe(&mut self, groups: &[Group], search: &str, recall: f64) {
        self.summary.k = Some(choose_k::typical_k(groups));
        self.summary.k_range = Some(choose_k::k_range(groups)).filter(|[least, most]| least != most);
        (self.summary.search, self.summary.recall) = (search.into(), Some(recall));
        if recall < self.options.recall {
            let message = format!(
                "the widest search found {recall:.4} of the true neighbours, not the {} asked for; `search` exact finds all",
                self.options.recall
            );
            self.warnings.push(Warning::new("recall_not_reached", message));
        }
    }

    fn reduced(&mut self, k: usize, available: usize, what: &str) -> usize {
        if k > available {
            self.warnings.push(Warning::new(
                "k_reduced",
                format!("k was reduced from {k} to {available}, the number of {what}"),
            ));
        }
        k.min(available)
    }
}

/// The paper's graph over all points, for work that a graph of landmarks is too coarse for.
pub fn paper_graph(matrix: &Matrix, kernel: Kernel, control: &Control) -> Result<Graph> {
    let sites = Sites::merge_copies(matrix);
    let search = Search::new(sites.within(matrix), Method::Auto, GraphOptions::default().recall, control);
    let neighbors = search.neighbors(PAPER_K)?.neighbors;
    graph::knn(&Knn { neighbors: &neighbors, k: &|_| PAPER_K, kernel, masses: None }, sites, control)
}
