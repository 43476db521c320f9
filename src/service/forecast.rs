//! Rough estimates of a request's time and memory, from its sizes alone.
//!
//! A forecast only selects the tier to try first, and limits how many large requests run at once. A wrong one costs
//! some time, but never breaks the memory limit. The coefficients below are therefore approximate costs in bytes or
//! nanoseconds per point, edge or value.

use std::ops::Add;

use super::pool::QUICK_TIERS;
use crate::dataset::{Input, Plan, Revision, SimilarQuery};
use crate::index::SearchChoice;
use crate::model::{Equation, GraphOptions};
use crate::pagerank::MIN_PARALLEL_EDGES;

/// The maximum forecast time of work in quick tier 0.
const QUICK_NANOSECONDS: f64 = 40e6;
const MIN_PARALLEL_QUERIES: usize = 8;
/// The number of neighbours per point that is assumed for a radius graph.
const RADIUS_GRAPH_DEGREE: f64 = 1000.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Forecast {
    bytes: f64,
    /// The running time on one thread.
    nanoseconds: f64,
}

impl Forecast {
    pub fn bytes(self) -> usize {
        self.bytes as usize
    }

    /// Returns the index of the quick tier: ceil(log10(time / `QUICK_NANOSECONDS`)), clamped to the tiers that exist.
    pub fn quick_tier(self) -> usize {
        ((self.nanoseconds / QUICK_NANOSECONDS).log10().ceil() as usize).min(QUICK_TIERS - 1)
    }

    /// The cost of parsing a body of this size. Its memory was already counted while it arrived.
    pub fn of_parsing(bytes: usize) -> Self {
        Self { bytes: 0.0, nanoseconds: 20.0 * bytes as f64 }
    }

    /// The cost of answering `queries` for similar points, after placing some new points in the graph.
    pub fn of_similar<'a>(queries: impl Iterator<Item = &'a SimilarQuery>, unplaced_points: usize) -> Self {
        let cost = |query: &SimilarQuery| (query.result_count() + 5 * query.positive.len()) as f64;
        let costs: Vec<f64> = queries.map(cost).collect();
        let total = costs.iter().sum::<f64>() + 10.0 * unplaced_points as f64;
        // A batch that is large enough to run in parallel should get all threads, so it is never forecast as quick.
        let shared = if costs.len() >= MIN_PARALLEL_QUERIES { QUICK_NANOSECONDS } else { 0.0 };
        Self { bytes: 300.0 * total, nanoseconds: shared + 3e4 * total }
    }

    /// The cost of loading and decoding a file of `bytes`.
    pub fn of_reading(bytes: u64) -> Self {
        Self { bytes: 2.0 * bytes as f64, nanoseconds: 40.0 * bytes as f64 }
    }
}

impl Add for Forecast {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, nanoseconds: self.nanoseconds + other.nanoseconds }
    }
}

/// The sizes of a dataset that determine the cost of work on it.
#[derive(Clone, Copy)]
pub struct DatasetSize {
    points: f64,
    columns: f64,
    edges: f64,
    /// The search's overhead for each pair of points, in addition to their dot product.
    pair_nanoseconds: f64,
}

impl DatasetSize {
    pub fn new(points: usize, columns: usize, options: &GraphOptions) -> Self {
        let points = points as f64;
        let is_geometric = options.geometry.is_some();
        let k = options
            .k
            .map_or(if is_geometric { RADIUS_GRAPH_DEGREE } else { f64::max(20.0, 1.1e6 / points) }, |k| k as f64);
        let pair_nanoseconds = if is_geometric || options.search == SearchChoice::Hnsw { 100.0 } else { 2.0 };
        Self { points, columns: columns as f64, edges: points * k.min(points / 2.0), pair_nanoseconds }
    }

    pub fn of_input(input: &Input) -> Self {
        Self::new(input.ids.len(), input.source.matrix().values_per_row(), &input.options)
    }

    pub fn of_revision(revision: &Revision) -> Self {
        Self::new(revision.len().max(1), revision.base.cloud.values_per_point(), &revision.base.options)
    }

    /// The cost of the neighbour search and of building the graph.
    pub fn graph(self) -> Forecast {
        let Self { points, columns, edges, pair_nanoseconds } = self;
        Forecast {
            bytes: 24e6 + points * (20.0 * columns + 25.0 * pair_nanoseconds + 200.0) + 32.0 * edges,
            nanoseconds: points * points * (columns / 20.0 + pair_nanoseconds) + 40.0 * edges,
        }
    }

    /// The cost of `count` PageRank solves that each make `sweeps` passes over the edges.
    fn solves(self, count: usize, sweeps: f64) -> Forecast {
        // A solve that is large enough to run in parallel should get all threads.
        let parallel_penalty = if self.edges >= MIN_PARALLEL_EDGES as f64 { QUICK_NANOSECONDS } else { 0.0 };
        Forecast {
            bytes: 100.0 * self.points * count.min(24) as f64 + 10.0 * self.edges,
            nanoseconds: parallel_penalty
                + sweeps * self.edges * count.div_ceil(8) as f64
                + 30.0 * self.points * count as f64,
        }
    }

    /// The cost of ranking on an existing graph, including the requested analyses and writing the answer.
    pub fn ranking(self, plan: &Plan) -> Forecast {
        let options = &plan.options;
        let projected = if options.projection { self.points } else { 0.0 };
        let listed = plan.listed as f64 + projected;
        let vector_values = listed.min(options.vectors as f64 * 3.0 * plan.solves() as f64) * self.columns;
        let answer = Forecast {
            bytes: 300.0 * listed + 60.0 * vector_values,
            nanoseconds: 300.0 * listed + 50.0 * vector_values,
        };
        let mut suspects = Forecast::default();
        if options.suspects.is_some() {
            suspects = Forecast { bytes: 60.0 * self.edges, nanoseconds: 0.0 } + self.solves(plan.solves(), 60.0);
        }
        let layout = if options.layout { 1e5 } else { 0.0 };
        let clusters = if options.clusters.is_some() { 5e3 } else { 0.0 };
        let duplicates = if options.duplicates.is_some() { 30.0 * self.columns } else { 0.0 };
        let exemplars = 3.0 * self.columns * options.exemplars.unwrap_or(0) as f64;
        let extras = Forecast { bytes: 0.0, nanoseconds: (layout + clusters + duplicates + exemplars) * self.points };
        let explained = self.points * options.contamination.unwrap_or(0.01) + options.bottom.unwrap_or(0) as f64;
        let reasons = if options.explain { self.reasons(explained) } else { Forecast::default() };
        let labeling = if options.needs_neighbor_graph() { self.labeling(plan.solves()) } else { Forecast::default() };
        let ranks = self.solves(plan.solves(), 10.0 / plan.spec.solver.alpha.sqrt());
        ranks + answer + suspects + extras + reasons + labeling
    }

    /// The cost of propagating this number of classes and of choosing points to label, with the neighbour graph's memory.
    fn labeling(self, classes: usize) -> Forecast {
        Forecast { bytes: 700.0 * self.points, nanoseconds: self.points * (4e3 + 3e3 * classes.div_ceil(8) as f64) }
    }

    /// The cost of explaining the given number of rows.
    pub fn reasons(self, rows: f64) -> Forecast {
        let sample = (self.points * self.columns).min(6e5);
        Forecast {
            bytes: 16.0 * sample + 500.0 * rows,
            nanoseconds: sample * (100.0 + 2.0 * rows) + 50.0 * self.points,
        }
    }

    /// The memory that a refit needs for a while, besides the old and the new dataset: a search's codes and lists.
    pub fn refit_scratch_bytes(self) -> usize {
        (2e6 + self.points * (400.0 + self.columns)) as usize
    }

    /// The cost of preparing to score new points against this number of classes.
    pub fn scorer(self, classes: usize) -> Forecast {
        let scores = Forecast { bytes: 8.0 * self.points * classes as f64, nanoseconds: 0.0 };
        self.graph() + self.solves(classes.max(1), 50.0) + scores
    }

    /// The cost of one pass over the ids, labels and metadata.
    pub fn scan(self) -> Forecast {
        Forecast { bytes: 80.0 * self.points, nanoseconds: 100.0 * self.points }
    }

    /// The cost of testing a batch for drift.
    pub fn drift(self) -> Forecast {
        let cells = self.points.min(12_000.0) * self.columns;
        Forecast { bytes: 24e6 + 24.0 * cells.min(8e6), nanoseconds: 3e8 }
    }

    /// The cost of scoring `count` new points with a model that is ready.
    pub fn new_points(self, count: usize) -> Forecast {
        let count = count as f64;
        let nanoseconds_per_pair = self.columns / 20.0 + self.pair_nanoseconds / 2.0;
        Forecast {
            bytes: count * (400.0 + 16.0 * self.columns),
            nanoseconds: count * (1e4 + self.points * nanoseconds_per_pair),
        }
    }
}

/// The cost of building the graph of an equation and solving it.
pub fn of_equation(equation: &Equation) -> Forecast {
    let points = equation.features.matrix.rows() as f64;
    let columns = equation.features.matrix.columns() as f64;
    let size = DatasetSize {
        points,
        columns,
        edges: points * points.min(RADIUS_GRAPH_DEGREE) + 100.0,
        pair_nanoseconds: 20.0,
    };
    let sweeps = equation.time.as_ref().map_or(10.0 / equation.settings.alpha.sqrt(), |(_, steps)| *steps as f64);
    size.graph() + size.solves(2, sweeps)
}
