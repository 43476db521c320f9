//! Answers as clients see them. The OpenAPI schemas are derived from these types.

use std::borrow::Cow;

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use crate::cloud::Name;
use crate::control::{Control, Stage};
use crate::depth::{self, Model, Plan, Rankings, Scope, Solved, Summary};
use crate::error;
use crate::pagerank::{Report, Settings};

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bool(value) => value.serialize(serializer),
            Self::Integer(value) => match i64::try_from(*value) {
                Ok(value) => value.serialize(serializer),
                Err(_) => value.serialize(serializer),
            },
            Self::Text(value) => value.serialize(serializer),
        }
    }
}

/// Stand-ins for the schemas of ids and labels, which are unions of plain types.
pub mod schemas {
    use utoipa::openapi::RefOr;
    use utoipa::openapi::schema::{ObjectBuilder, OneOfBuilder, Schema, Type};

    fn one_of(types: &[Type]) -> RefOr<Schema> {
        let union = types
            .iter()
            .fold(OneOfBuilder::new(), |union, kind| union.item(ObjectBuilder::new().schema_type(kind.clone())));
        Schema::OneOf(union.build()).into()
    }

    pub fn id() -> RefOr<Schema> {
        one_of(&[Type::Integer, Type::String])
    }

    pub fn label() -> RefOr<Schema> {
        one_of(&[Type::Boolean, Type::Integer, Type::String, Type::Null])
    }
}

#[derive(Serialize, ToSchema)]
pub struct RankAnswer<'a> {
    /// Sorted by label.
    pub rankings: Vec<Ranking<'a>>,
    /// Present if asked for; most suspect first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub suspects: Option<Vec<Suspect<'a>>>,
    /// Present if asked for, unless the graph is from `neighbors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub projection: Option<Vec<Plotted<'a>>>,
    pub graph: Graph<'a>,
    pub solver: Solver,
    pub timings_ms: Timings,
    pub warnings: Vec<Warning<'a>>,
}

#[derive(Serialize, ToSchema)]
pub struct Ranking<'a> {
    #[schema(schema_with = schemas::label, required)]
    pub label: Option<&'a Name>,
    /// How many points were ranked, listed or not.
    pub size: usize,
    pub median: Point<'a>,
    /// Deepest first.
    #[schema(value_type = Vec<Point>)]
    pub points: Points<'a>,
}

#[derive(Serialize, ToSchema)]
pub struct Point<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    /// The point's own label, under `scope: all`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::label, required = false)]
    pub label: Option<Option<&'a Name>>,
    /// 1 for the median.
    pub rank: u32,
    /// PageRank, which sums to 1 over all points of the graph.
    pub score: f64,
    /// The share of the ranking's points that are no deeper.
    pub depth: f64,
    /// The point as distances see it, after any `standardize` or `cosine`; see `vectors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vec<f64>>,
}

fn vector_of(model: &Model, row: u32, is_wanted: bool) -> Option<Vec<f64>> {
    model.space.as_ref().filter(|_| is_wanted).map(|(matrix, _)| matrix.row(row))
}

/// A point's own coordinates if it has at most two, else its place on the two principal axes.
#[derive(Serialize, ToSchema)]
pub struct Plotted<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    pub x: f64,
    pub y: f64,
}

/// Makes each [`Point`] only as it is written.
#[derive(Clone, Copy)]
pub struct Points<'a> {
    model: &'a Model,
    ranked: &'a [depth::Ranked],
    size: usize,
    vectors: usize,
    own_labels: bool,
}

impl<'a> Points<'a> {
    fn point(self, ranked: &depth::Ranked) -> Point<'a> {
        let from_end = (ranked.rank as usize - 1).min(self.size - ranked.rank as usize);
        let vector = vector_of(self.model, ranked.row, from_end < self.vectors);
        let label = self.own_labels.then(|| self.model.labels.of_row(ranked.row));
        Point {
            id: self.model.ids.of_row(ranked.row),
            label,
            rank: ranked.rank,
            score: ranked.score,
            depth: ranked.depth,
            vector,
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Point<'a>> {
        self.ranked.iter().map(move |ranked| self.point(ranked))
    }
}

impl Serialize for Points<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

#[derive(Serialize, ToSchema)]
pub struct Suspect<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    pub label: Option<&'a Name>,
    /// The label that a walk from the point meets most, which may be its own.
    #[schema(schema_with = schemas::label)]
    pub suggested_label: &'a Name,
    /// The share of its own label among those that the walk meets.
    pub label_support: f64,
    /// The point as distances see it, after any `standardize` or `cosine`; see `vectors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vec<f64>>,
}

#[derive(Serialize, ToSchema)]
pub struct Graph<'a> {
    pub points: usize,
    /// Null for given `neighbors`.
    pub dimensions: Option<usize>,
    /// As given or as chosen; that of the median point if it differs by class. Null with `radius`.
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

impl<'a> From<&'a Summary> for Graph<'a> {
    fn from(summary: &'a Summary) -> Self {
        let Summary {
            points,
            dimensions,
            k,
            k_range,
            intrinsic_dimension,
            landmarks,
            radius,
            edges,
            ref search,
            recall,
        } = *summary;
        let intrinsic_dimension = intrinsic_dimension.map(|dimension| (dimension * 10.0).round() / 10.0);
        Self { points, dimensions, k, k_range, intrinsic_dimension, landmarks, radius, edges, search, recall }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Solver {
    /// Passes over the edges.
    pub iterations: usize,
    /// The true residual divided by the teleport probability; the worst over all rankings.
    pub error_bound: f64,
    pub converged: bool,
}

impl Solver {
    fn new(report: Report, settings: Settings) -> Self {
        Self {
            iterations: report.iterations,
            error_bound: report.error_bound,
            converged: report.error_bound <= settings.tolerance,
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
pub struct Warning<'a> {
    pub code: &'a str,
    pub message: &'a str,
}

pub fn warnings<'a>(warnings: impl IntoIterator<Item = &'a error::Warning>) -> Vec<Warning<'a>> {
    warnings.into_iter().map(|warning| Warning { code: &warning.code, message: &warning.message }).collect()
}

impl<'a> RankAnswer<'a> {
    pub fn new(model: &'a Model, plan: &Plan, result: &'a Rankings, control: &Control) -> Self {
        let ranking = |ranking: &'a depth::Ranking| {
            let points = Points {
                model,
                ranked: &ranking.points,
                size: ranking.size,
                vectors: plan.options.vectors,
                own_labels: plan.options.scope == Scope::All,
            };
            Ranking {
                label: ranking.class.map(|class| model.labels.name(class)),
                size: ranking.size,
                median: points.point(&ranking.median),
                points,
            }
        };
        let mut suspects_by_class = vec![0; model.labels.class_count()];
        let suspect = |suspect: &depth::Suspect| {
            let earlier = &mut suspects_by_class[model.labels.class_of(suspect.row).unwrap_or(0)];
            *earlier += 1;
            Suspect {
                id: model.ids.of_row(suspect.row),
                label: model.labels.of_row(suspect.row),
                suggested_label: model.labels.name(suspect.suggested),
                label_support: suspect.support,
                vector: vector_of(model, suspect.row, *earlier <= plan.options.vectors),
            }
        };
        let plotted = |(row, &[x, y]): (u32, &[f64; 2])| Plotted { id: model.ids.of_row(row), x, y };
        Self {
            rankings: result.rankings.iter().map(ranking).collect(),
            suspects: result.suspects.as_ref().map(|suspects| suspects.iter().map(suspect).collect()),
            projection: result.projection.as_ref().map(|places| (0..).zip(places).map(plotted).collect()),
            graph: (&model.summary).into(),
            solver: Solver::new(result.report, plan.options.settings),
            timings_ms: Timings::of(control),
            warnings: warnings(model.warnings.iter().chain(&result.warnings)),
        }
    }
}

/// Each list is in the order of the points.
#[derive(Serialize, ToSchema)]
pub struct SolveAnswer<'a> {
    /// The paper's r.
    pub pagerank: &'a [f64],
    /// The sum of a point's outgoing weights.
    pub degree: &'a [f64],
    /// The paper's u: n · radiusᵈ · r / degree.
    pub normalized: &'a [f64],
    pub graph: Graph<'a>,
    pub solver: Solver,
    pub timings_ms: Timings,
    pub warnings: Vec<Warning<'a>>,
}

impl<'a> SolveAnswer<'a> {
    pub fn new(solved: &'a Solved, settings: Settings, control: &Control) -> Self {
        Self {
            pagerank: &solved.pagerank,
            degree: &solved.degree,
            normalized: &solved.normalized,
            graph: (&solved.summary).into(),
            solver: Solver::new(solved.report, settings),
            timings_ms: Timings::of(control),
            warnings: warnings(&solved.warnings),
        }
    }
}
