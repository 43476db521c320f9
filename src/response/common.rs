//! The parts that several answers have.

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use crate::control::Stage;
use crate::error;
use crate::model::Summary;
use crate::pagerank::{Convergence, SolverOptions};
use crate::prelude::*;
use crate::table::Reading;

impl<T: Serialize> Serialize for Buffer<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Graph)]
pub struct GraphAnswer<'a> {
    pub points: usize,
    /// Null for given `neighbors`.
    pub dimensions: Option<usize>,
    /// As given or as chosen; if it differs by class, the greatest, or under uniform weighting that of the median
    /// point. Null with `radius`.
    pub k: Option<usize>,
    /// The least and the greatest k, if it differs by class.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<usize>, required = false)]
    pub k_range: Option<[usize; 2]>,
    /// The estimate that k is chosen from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub intrinsic_dimension: Option<f64>,
    /// Present if the walk ran on a sample of so many points.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub landmarks: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub radius: Option<f64>,
    pub edges: u64,
    /// The search that ran: `exact`, `hnsw`, `cells`, or `given` for your own.
    pub search: &'a str,
    /// Measured by exact search for a sample of rows. Null for given `neighbors`.
    pub recall: Option<f64>,
}

impl<'a> From<&'a Summary> for GraphAnswer<'a> {
    fn from(summary: &'a Summary) -> Self {
        Self {
            points: summary.points,
            dimensions: summary.dimensions,
            k: summary.k,
            k_range: summary.k_range,
            intrinsic_dimension: summary.intrinsic_dimension.map(|dimension| (dimension * 10.0).round() / 10.0),
            landmarks: summary.landmarks,
            radius: summary.radius,
            edges: summary.edges,
            search: &summary.search,
            recall: summary.recall,
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Solver)]
pub struct SolverAnswer {
    /// Passes over the edges.
    pub iterations: usize,
    /// The true residual divided by the teleport probability; the worst over all rankings.
    pub error_bound: f64,
    pub converged: bool,
    /// As given or by default.
    pub teleport_probability: f64,
}

impl SolverAnswer {
    pub fn new(report: Convergence, settings: SolverOptions) -> Self {
        Self {
            iterations: report.iterations,
            error_bound: report.error_bound,
            converged: report.error_bound <= settings.tolerance,
            teleport_probability: settings.alpha,
        }
    }
}

/// Time spent working; the upload and any wait in the queue are not counted.
#[derive(Serialize, ToSchema)]
pub struct Timings {
    pub read: f64,
    pub graph: f64,
    pub solve: f64,
}

impl Timings {
    pub fn of(control: &Control) -> Self {
        let [read, graph, solve] =
            [Stage::Read, Stage::Graph, Stage::Solve].map(|stage| control.time_in(stage).as_micros() as f64 / 1e3);
        Self { read, graph, solve }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Warning)]
pub struct WarningAnswer<'a> {
    pub code: &'a str,
    pub message: &'a str,
}

pub fn warnings<'a>(warnings: impl IntoIterator<Item = &'a error::Warning>) -> Vec<WarningAnswer<'a>> {
    warnings.into_iter().map(|warning| WarningAnswer { code: &warning.code, message: &warning.message }).collect()
}

/// How a file was read. Without a header, columns go by their numbers.
#[derive(Serialize, ToSchema)]
#[schema(as = Input)]
pub struct InputAnswer<'a> {
    /// `csv`, `xlsx`, `parquet`, `arrow`, `json`, `jsonl`, `npz`, `ply`, `las`, `laz`, `glove`, `word2vec` or `array`.
    pub format: &'a str,
    /// Those that were used.
    pub rows: usize,
    /// How many more `missing=skip` left out.
    pub skipped_rows: usize,
    /// The features.
    pub columns: Vec<&'a str>,
    pub ignored_columns: &'a [String],
    #[schema(required)]
    pub id_column: Option<&'a str>,
    #[schema(required)]
    pub label_column: Option<&'a str>,
}

impl<'a> From<&'a Reading> for InputAnswer<'a> {
    fn from(Reading { format, columns, rows, skipped }: &'a Reading) -> Self {
        Self {
            format,
            rows: *rows,
            skipped_rows: skipped.len(),
            columns: columns.features.iter().map(|feature| &feature.0[..]).collect(),
            ignored_columns: &columns.ignored,
            id_column: columns.id.as_deref(),
            label_column: columns.label.as_deref(),
        }
    }
}
