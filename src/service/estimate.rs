//! What a request will cost, from its sizes alone. The memory figures are upper bounds.

use std::iter::Sum;

use super::pool::Lane;
use crate::cloud::{Ids, Labels, Metric, Name};
use crate::depth::{Equation, Model, Plan, Source};
use crate::formats::{GraphRequest, RankRequest, ScoreRequest};
use crate::neighbors::Method;
use crate::pagerank::{self, Settings};

#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub bytes: u64,
    /// Roughly, on one thread.
    pub nanoseconds: f64,
}

impl Estimate {
    pub fn new(bytes: f64, nanoseconds: f64) -> Self {
        // Large jobs also fill each thread's blocks and batches.
        let scratch = if nanoseconds > EXPRESS_NANOSECONDS { 24e6 } else { 0.0 };
        Self { bytes: (bytes + scratch) as u64, nanoseconds }
    }

    pub fn plus(self, bytes: u64) -> Self {
        Self { bytes: self.bytes.saturating_add(bytes), ..self }
    }

    pub(super) fn lane(self) -> Lane {
        if self.nanoseconds <= EXPRESS_NANOSECONDS { Lane::Express } else { Lane::Full }
    }
}

impl Sum for Estimate {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::new(0.0, 0.0), |sum, part| Self {
            bytes: sum.bytes.saturating_add(part.bytes),
            nanoseconds: sum.nanoseconds + part.nanoseconds,
        })
    }
}

const EXPRESS_NANOSECONDS: f64 = 40e6;
/// A neighbour's number and distance, its link, and its entry in the matrix.
const BYTES_PER_EDGE: f64 = 28.0;
/// Sites, sort keys, routes, components and degrees.
const BYTES_PER_POINT: f64 = 110.0;
/// What `hnsw_rs` allocates for a point and its links.
const HNSW_BYTES_PER_POINT: f64 = 2200.0;

/// The edges of a nearest-neighbour graph, at most. A geometric graph asks for its own.
fn edges(request: &GraphRequest) -> f64 {
    let matrix = request.cloud.source.matrix();
    let count = matrix.rows() as f64;
    match (&request.cloud.source, request.options.k) {
        _ if request.options.geometry.is_some() => 0.0,
        (Source::Neighbors { .. }, _) => count * matrix.columns() as f64,
        (_, Some(k)) => count * (k as f64).min(count),
        (_, None) => (20.0 * count).max((0.4 * count * count).min(1.1e6)),
    }
}

pub fn of_graph(request: &GraphRequest) -> Estimate {
    let GraphRequest { cloud, options, .. } = request;
    let matrix = cloud.source.matrix();
    let (count, numbers) = (matrix.rows() as f64, matrix.values().len() as f64);
    let is_rescaled = options.standardize || options.metric == Metric::Cosine || options.geometry.is_some();
    let per_number = matrix.values().width() as f64
        + if is_rescaled && matrix.values().width() < 8 { 8.0 } else { 0.0 }
        // A k-d tree holds the points as f64; cells hold them as f32.
        + if matrix.columns() <= 128 || options.geometry.is_some() { 9.5 } else { 4.5 }
        + if matches!(cloud.source, Source::Neighbors { .. }) { 16.0 } else { 0.0 };
    let per_point = BYTES_PER_POINT
        + if options.search == Method::Hnsw { HNSW_BYTES_PER_POINT + 100.0 * edges(request) / count } else { 0.0 };
    let fields = options.geometry.iter().flat_map(|geometry| [&geometry.drift, &geometry.shape]).flatten();
    let field_bytes: usize = fields.map(|field| 16 * field.values.len()).sum();
    let bytes = numbers * per_number
        + count * per_point
        + edges(request) * BYTES_PER_EDGE
        + name_bytes(&cloud.ids, &cloud.labels)
        + field_bytes as f64;
    let pair_cost = if options.search == Method::Hnsw || options.geometry.is_some() { 100.0 } else { 2.0 };
    Estimate::new(bytes, count * (numbers / 20.0 + count * pair_cost) + 40.0 * edges(request))
}

fn name_bytes(ids: &Ids, labels: &Labels) -> f64 {
    let names = ids.names().iter().chain(labels.names());
    names.map(|name| size_of::<Name>() + written_length(name)).sum::<usize>() as f64 + 12.0 * ids.len() as f64
}

fn longest(names: &[Name]) -> f64 {
    names.iter().map(written_length).max().unwrap_or(8) as f64
}

/// At least as long as the name is in JSON or CSV.
fn written_length(name: &Name) -> usize {
    let Name::Text(text) = name else { return 20 };
    text.chars()
        .map(
            |character| {
                if character.is_control() || matches!(character, '"' | '\\') { 7 } else { character.len_utf8() }
            },
        )
        .sum::<usize>()
        + 3
}

/// Solving, ranking and writing on a graph that exists.
pub fn of_plan(plan: &Plan, ids: &Ids, labels: &Labels, columns: usize, edges: f64) -> Estimate {
    let (count, listed) = (ids.len() as f64, (plan.listed(ids.len(), labels) + plan.solves() as u64) as f64);
    // The text, twice while its vector grows, and the ranked point behind it.
    let answer = listed * (2.0 * (90.0 + longest(ids.names()) + 2.0 * longest(labels.names())) + 24.0);
    let vectors =
        listed.min(plan.options.vectors as f64 * (2 * plan.solves() + labels.class_count()) as f64) * columns as f64;
    let plotted = if plan.options.projection { count } else { 0.0 };
    let answer = answer + 60.0 * vectors + plotted * (250.0 + 2.0 * longest(ids.names()));
    let solves = plan.solves().max(if plan.options.suspects.is_some() { labels.class_count() } else { 0 });
    let suspects = plan.options.suspects.map_or(0.0, |_| 80.0 * edges + 100.0 * count);
    let solver = pagerank::working_bytes(ids.len(), edges as usize, solves, plan.options.settings);
    let bytes = solver as f64 + 56.0 * count + answer + suspects;
    let sweeps = 10.0 / plan.options.settings.alpha.sqrt();
    let work = sweeps * edges * solves.div_ceil(pagerank::BLOCK) as f64
        + 30.0 * count * solves as f64
        + 300.0 * listed
        + 50.0 * vectors
        + plotted * (300.0 + 10.0 * columns as f64);
    // A solve that threads can share is worth a full crew.
    let least = if edges >= pagerank::SHARED_EDGES as f64 { EXPRESS_NANOSECONDS.next_up() } else { 0.0 };
    Estimate::new(bytes, work.max(least))
}

pub fn of_ranking(request: &RankRequest) -> Estimate {
    let cloud = &request.graph.cloud;
    let is_geometric = request.graph.options.geometry.is_some();
    let packings = if is_geometric { pagerank::side_by_side_bytes(cloud.ids.len(), request.plan.solves()) } else { 0 };
    [
        of_graph(&request.graph).plus(packings as u64),
        of_plan(&request.plan, &cloud.ids, &cloud.labels, cloud.source.matrix().columns(), edges(&request.graph)),
    ]
    .into_iter()
    .sum()
}

pub fn of_equation(equation: &Equation) -> Estimate {
    let (count, numbers) = (equation.points.rows() as f64, equation.points.values().len() as f64);
    let fields = [&equation.geometry.drift, &equation.geometry.shape]
        .into_iter()
        .flatten()
        .map(|field| field.values.len())
        .sum::<usize>();
    let sweeps = equation.time.as_ref().map_or(10.0 / equation.settings.alpha.sqrt(), |time| time.1 as f64);
    let bytes = 26.0 * numbers + 16.0 * fields as f64 + (BYTES_PER_POINT + 400.0) * count;
    Estimate::new(bytes, count * numbers + (count * count + 100.0) * (20.0 + sweeps))
}

/// What a built model occupies.
pub fn of_model(model: &Model) -> u64 {
    let values = model.space.as_ref().map(|(matrix, _)| matrix.values());
    let per_number = values.map_or(0, |values| values.width()) + if model.landmarks.is_some() { 10 } else { 0 };
    let fields = model.geometry.iter().flat_map(|geometry| [&geometry.drift, &geometry.shape]).flatten();
    let numbers = per_number * values.map_or(0, |values| values.len())
        + fields.map(|field| 8 * field.values.len()).sum::<usize>();
    let columns: usize = model.columns.iter().map(|name| size_of::<String>() + name.len()).sum();
    let (nodes, edges) = (model.graph.walk.len(), model.graph.walk.incoming.nnz());
    (numbers + columns + 12 * edges + pagerank::Packing::most_bytes(nodes, edges) + 60 * model.ids.len() + 4096) as u64
        + name_bytes(&model.ids, &model.labels) as u64
}

/// The edges that a ranking passes over. Spreading from landmarks and finding suspects beside them
/// cost about as much as the paper's graph.
pub fn edges_of(model: &Model) -> f64 {
    (model.graph.walk.incoming.nnz() + if model.landmarks.is_some() { 20 * model.ids.len() } else { 0 }) as f64
}

/// The bytes that a [`crate::depth::Scorer`] keeps, and what making it costs, those included.
pub fn of_scorer(model: &Model) -> (u64, Estimate) {
    let (nodes, count, fits) = (model.graph.walk.len(), model.ids.len(), model.labels.class_count().max(1));
    let numbers = nodes * model.summary.dimensions.unwrap_or(0);
    let kept = 8 * nodes * fits + 80 * count + 4 * numbers + 16 * nodes;
    let work = 50.0 * edges_of(model) * fits as f64 + 30.0 * numbers as f64;
    let solver = pagerank::working_bytes(count, edges_of(model) as usize, fits, Settings::default());
    (kept as u64, Estimate::new((kept + solver + 16 * count) as f64, work))
}

pub fn of_new_points(request: &ScoreRequest, model: &Model) -> Estimate {
    let (count, numbers) = (request.points.rows() as f64, request.points.values().len() as f64);
    let answer = count * (300.0 + 3.0 * longest(request.ids.names()) + 2.0 * longest(model.labels.names()));
    let pair_cost = if model.geometry.is_some() { 20.0 } else { 1.0 };
    Estimate::new(
        16.0 * numbers + answer,
        model.graph.walk.len() as f64 * pair_cost * (count + numbers / 20.0) + 1e4 * count,
    )
}
