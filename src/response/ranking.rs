//! The answer to a ranking.

use std::borrow::Cow;
use std::io;

use serde::Serialize;
use utoipa::ToSchema;

use super::common::{GraphAnswer, InputAnswer, SolverAnswer, Timings, WarningAnswer, warnings};
use super::encoding::Answer;
use super::point::{Point, Points, vector_of};
use super::table::AnswerTable;
use super::{rank_tables, schemas};
use crate::cloud::{Cloud, Name, Reading};
use crate::control::Control;
use crate::depth::{self, Dataset, Plan, Rankings, Scope};
use crate::error::Result;

#[derive(Serialize, ToSchema)]
pub struct RankAnswer<'a> {
    /// Sorted by label.
    pub rankings: Vec<RankingAnswer<'a>>,
    /// Present if asked for; most suspect first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub suspects: Option<Vec<SuspectAnswer<'a>>>,
    /// Present if asked for; tightest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub duplicates: Option<Vec<DuplicatesAnswer<'a>>>,
    /// With `duplicates`: what counted as near.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub duplicate_distance: Option<f64>,
    /// Present if asked for, unless the graph is from `neighbors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub projection: Option<Vec<Plotted<'a>>>,
    /// With `order` input: a list for each column, with an entry for each row of the input.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::rows, required = false)]
    pub rows: Option<AnswerTable<'a>>,
    /// Present if the points came as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub input: Option<InputAnswer<'a>>,
    /// `density` or `uniform`.
    pub weighting: &'static str,
    pub graph: GraphAnswer<'a>,
    pub solver: SolverAnswer,
    pub timings_ms: Timings,
    pub warnings: Vec<WarningAnswer<'a>>,
    #[serde(skip)]
    source: (&'a Cloud, &'a [depth::Ranking]),
}

#[derive(Serialize, ToSchema)]
#[schema(as = Ranking)]
pub struct RankingAnswer<'a> {
    #[schema(schema_with = schemas::label, required)]
    pub label: Option<&'a Name>,
    /// How many points were ranked, listed or not.
    pub size: usize,
    pub median: Point<'a>,
    /// Deepest first.
    #[schema(value_type = Vec<Point>)]
    pub points: Points<'a>,
    /// Present if asked for; deepest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub exemplars: Option<Vec<Point<'a>>>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Duplicates)]
pub struct DuplicatesAnswer<'a> {
    /// In the order of the input.
    #[schema(schema_with = schemas::ids)]
    pub ids: Vec<Cow<'a, Name>>,
    /// All lie within this distance of one of them; 0 for exact copies.
    pub distance: f64,
    /// Each one's label, if the cloud has any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(schema_with = schemas::labels, required = false)]
    pub labels: Vec<Option<&'a Name>>,
    pub labels_disagree: bool,
}

impl<'a> DuplicatesAnswer<'a> {
    fn new(cloud: &'a Cloud, rows: &[u32], distance: f64) -> Self {
        let labels: Vec<_> =
            rows.iter().filter(|_| cloud.labels.class_count() > 0).map(|&row| cloud.labels.of_row(row)).collect();
        let labels_disagree = labels.iter().flatten().min() != labels.iter().flatten().max();
        Self { ids: rows.iter().map(|&row| cloud.ids.of_row(row)).collect(), distance, labels, labels_disagree }
    }
}

/// A point's own coordinates if it has at most two, else its place on the two principal axes.
#[derive(Serialize, ToSchema)]
pub struct Plotted<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    pub x: f64,
    pub y: f64,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Suspect)]
pub struct SuspectAnswer<'a> {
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

impl<'a> RankAnswer<'a> {
    pub fn new(
        dataset: &'a Dataset,
        plan: &Plan,
        result: &'a Rankings,
        reading: Option<&'a Reading>,
        control: &Control,
    ) -> Result<Self> {
        let cloud = &dataset.cloud;
        let [suspects, plotted] = [result.suspects.as_ref().map(Vec::len), result.projection.as_ref().map(Vec::len)]
            .map(Option::unwrap_or_default);
        let vectors = suspects.min(plan.options.vectors.saturating_mul(cloud.labels.class_count()))
            + plan.options.vectors.min(1) * plan.solves();
        let exemplars: usize = result.exemplars.iter().flatten().map(Vec::len).sum();
        let vectors = vectors + exemplars.min(plan.options.vectors.saturating_mul(plan.solves()));
        control.reserve(
            exemplars * size_of::<Point>()
                + result.duplicates.as_ref().map_or(0, |_| 96 * cloud.len())
                + suspects * size_of::<SuspectAnswer>()
                + plotted * size_of::<Plotted>()
                + 8 * vectors * cloud.dimensions().unwrap_or(0),
        )?;
        let ranking = |(at, ranking): (usize, &'a depth::Ranking)| {
            let points = Points {
                cloud,
                ranked: &ranking.points,
                layout: result.layout.as_deref(),
                size: ranking.size,
                vectors: plan.options.vectors,
                own_labels: plan.options.scope == Scope::All,
            };
            RankingAnswer {
                label: ranking.class.map(|class| cloud.labels.name(class)),
                size: ranking.size,
                median: points.point(&ranking.median),
                exemplars: result
                    .exemplars
                    .as_ref()
                    .map(|all| all[at].iter().enumerate().map(|(at, one)| points.exemplar(at, one)).collect()),
                points,
            }
        };
        let mut suspects_by_class = vec![0; cloud.labels.class_count()];
        let suspect = |suspect: &depth::Suspect| {
            let earlier = &mut suspects_by_class[cloud.labels.class_of(suspect.row).unwrap_or(0)];
            *earlier += 1;
            SuspectAnswer {
                id: cloud.ids.of_row(suspect.row),
                label: cloud.labels.of_row(suspect.row),
                suggested_label: cloud.labels.name(suspect.suggested),
                label_support: suspect.support,
                vector: vector_of(cloud, suspect.row, *earlier <= plan.options.vectors),
            }
        };
        let plotted = |(row, &[x, y]): (u32, &[f64; 2])| Plotted { id: cloud.ids.of_row(row), x, y };
        Ok(Self {
            rankings: result.rankings.iter().enumerate().map(ranking).collect(),
            suspects: result
                .suspects
                .as_ref()
                .map(|suspects| suspects.iter().take(plan.options.suspects.unwrap_or(0)).map(suspect).collect()),
            projection: result.projection.as_ref().map(|places| (0..).zip(places).map(plotted).collect()),
            rows: rank_tables::by_row(cloud, result, plan.weighting)
                .map(|rows| rows.with_skipped(reading.map_or(&[], |reading| &reading.skipped))),
            input: reading.map(Into::into),
            source: (cloud, &result.rankings),
            duplicates: result.duplicates.as_ref().map(|found| {
                found.groups.iter().map(|group| DuplicatesAnswer::new(cloud, &group.rows, group.distance)).collect()
            }),
            duplicate_distance: result.duplicates.as_ref().map(|found| found.distance),
            weighting: plan.weighting.into(),
            graph: (&result.summary).into(),
            solver: SolverAnswer::new(result.report, plan.solver),
            timings_ms: Timings::of(control),
            warnings: warnings(dataset.warnings.iter().chain(&result.summary.warnings).chain(&result.warnings)),
        })
    }
}

impl Answer for RankAnswer<'_> {
    fn with_table(&self, consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        if let Some(rows) = &self.rows {
            return consume(rows);
        }
        let (cloud, rankings, mut starts) = (self.source.0, self.source.1, vec![0]);
        rankings.iter().for_each(|ranking| starts.push(starts[starts.len() - 1] + ranking.points.len()));
        consume(&rank_tables::by_rank(cloud, rankings, &starts))
    }

    fn warnings(&self) -> &[WarningAnswer<'_>] {
        &self.warnings
    }
}
