//! The objects that several responses share.

use std::collections::BTreeMap;

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use crate::model::Summary;
use crate::pagerank::{Convergence, SolverOptions};
use crate::prelude::*;
use crate::table::{FeatureKind, Reading};
use crate::util::control::Stage;

impl<T: Serialize> Serialize for Buffer<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self)
    }
}

#[derive(Default, Serialize, ToSchema)]
#[schema(as = Graph)]
pub struct GraphAnswer<'a> {
    pub points: usize,
    /// The number of dimensions of a point. Null if the graph was built from `neighbors`.
    pub dimensions: Option<usize>,
    /// The number of neighbours per point, as given or as chosen automatically. If k differs between classes, this is
    /// the maximum, or with uniform weighting the median over all points. Null with `radius`.
    pub k: Option<usize>,
    /// The minimum and maximum k. Present if k differs between classes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<usize>, required = false)]
    pub k_range: Option<[usize; 2]>,
    /// The estimated intrinsic dimension of the points, from which k is chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub intrinsic_dimension: Option<f64>,
    /// The number of sampled points on which the random walk ran. Absent if it ran on all points.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub landmarks: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub radius: Option<f64>,
    pub edges: u64,
    /// The neighbour search that was used: `exact`, `hnsw`, `cells`, or `given` if you sent `neighbors`.
    pub search: &'a str,
    /// The fraction of the true nearest neighbours that the search found, measured against an exact search for a sample
    /// of rows. Null if you sent `neighbors`.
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
    /// The number of passes over the edges.
    pub iterations: usize,
    /// An upper bound on the L1 error of the scores: residual / teleport_probability, maximized over the rankings.
    pub error_bound: f64,
    /// Whether `error_bound` is at most `tolerance`.
    pub converged: bool,
    /// The teleport probability that was used.
    pub teleport_probability: f64,
}

impl SolverAnswer {
    pub fn new(report: Convergence, settings: SolverOptions) -> Self {
        let Convergence { iterations, error_bound, .. } = report;
        let converged = error_bound <= settings.tolerance;
        Self { iterations, error_bound, converged, teleport_probability: settings.alpha }
    }
}

/// The time spent in each stage, in milliseconds. The upload and any wait in the queue are excluded.
#[derive(Serialize, ToSchema)]
pub struct Timings {
    pub read: f64,
    pub graph: f64,
    pub solve: f64,
}

impl Timings {
    pub fn of(control: &Control) -> Self {
        let milliseconds = |stage| control.time_in(stage).as_micros() as f64 / 1e3;
        Self { read: milliseconds(Stage::Read), graph: milliseconds(Stage::Graph), solve: milliseconds(Stage::Solve) }
    }
}

/// How the input file was read. Without a header, columns are named by their numbers.
#[derive(Serialize, ToSchema)]
#[schema(as = Input)]
pub struct InputAnswer<'a> {
    /// The input's format: `csv`, `xlsx`, `parquet`, `arrow`, `json`, `jsonl`, `npz`, `ply`, `las`, `laz`, `glove`,
    /// `word2vec` or `array`.
    pub format: &'a str,
    /// The number of rows that were used.
    pub rows: usize,
    /// The number of rows that `missing=skip` left out.
    pub skipped_rows: usize,
    /// The columns that were used as features.
    pub columns: Vec<&'a str>,
    /// The kind of each feature column: `number`, `category`, `date` or `vector`.
    pub kinds: BTreeMap<&'a str, &'static str>,
    pub ignored_columns: &'a [String],
    #[schema(required)]
    pub id_column: Option<&'a str>,
    #[schema(required)]
    pub label_column: Option<&'a str>,
}

impl<'a> From<&'a Reading> for InputAnswer<'a> {
    fn from(Reading { format, columns, rows, skipped }: &'a Reading) -> Self {
        let kind = |((name, width), kind): (&'a (String, usize), &FeatureKind)| match kind {
            _ if *width > 1 => (&name[..], "vector"),
            FeatureKind::Number | FeatureKind::Amount | FeatureKind::Duration => (&name[..], "number"),
            FeatureKind::Binary | FeatureKind::Boolean | FeatureKind::Category => (&name[..], "category"),
            FeatureKind::Date(_) => (&name[..], "date"),
        };
        Self {
            format,
            kinds: columns.features.iter().zip(&columns.kinds).map(kind).collect(),
            rows: *rows,
            skipped_rows: skipped.len(),
            columns: columns.features.iter().map(|(name, _)| &name[..]).collect(),
            ignored_columns: &columns.ignored,
            id_column: columns.id.as_deref(),
            label_column: columns.label.as_deref(),
        }
    }
}
