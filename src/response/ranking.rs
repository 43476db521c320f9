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
use crate::analysis::{DuplicateGroup, Suspect};
use crate::dataset::{Dataset, Plan, Rankings};
use crate::model::{Cloud, Ranking, Scope};
use crate::prelude::*;
use crate::table::{Name, Reading};

#[derive(Serialize, ToSchema)]
pub struct RankAnswer<'a> {
    /// Sorted by label.
    #[schema(value_type = Vec<RankingAnswer>)]
    pub rankings: Buffer<RankingAnswer<'a>>,
    /// Present if asked for; most suspect first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<SuspectAnswer>)]
    pub suspects: Option<Buffer<SuspectAnswer<'a>>>,
    /// Present if asked for; tightest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<DuplicatesAnswer>)]
    pub duplicates: Option<Buffer<DuplicatesAnswer<'a>>>,
    /// With `duplicates`: what counted as near.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub duplicate_distance: Option<f64>,
    /// Present if asked for, unless the graph is from `neighbors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Plotted>)]
    pub projection: Option<Buffer<Plotted<'a>>>,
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
    source: (&'a Cloud, &'a [Ranking]),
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
    #[schema(value_type = Vec<Point>)]
    pub exemplars: Option<Buffer<Point<'a>>>,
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

impl HeapSize for RankingAnswer<'_> {
    fn heap_bytes(&self) -> usize {
        self.median.heap_bytes()
    }
}

impl HeapSize for DuplicatesAnswer<'_> {
    fn heap_bytes(&self) -> usize {
        self.ids.heap_bytes() + self.labels.heap_bytes()
    }
}

impl HeapSize for SuspectAnswer<'_> {
    fn heap_bytes(&self) -> usize {
        self.vector.heap_bytes()
    }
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
        let mut rankings = Buffer::new(control);
        for (at, ranking) in result.rankings.iter().enumerate() {
            let points = Points {
                cloud,
                ranked: &ranking.points,
                layout: result.layout.as_deref(),
                size: ranking.size,
                vectors: plan.options.vectors,
                own_labels: plan.options.scope == Scope::All,
            };
            let exemplars = result.exemplars.as_ref().map(|all| all[at].iter().enumerate());
            let exemplars = exemplars.map(|all| all.map(|(at, one)| points.exemplar(at, one)).collect_deep_in(control));
            rankings.push_deep(RankingAnswer {
                label: ranking.class.map(|class| cloud.labels.name(class)),
                size: ranking.size,
                median: points.point(&ranking.median),
                exemplars: exemplars.transpose()?,
                points,
            })?;
        }
        let mut suspects_by_class = vec![0; cloud.labels.class_count()];
        let suspect = |suspect: &Suspect| {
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
        let suspects = result.suspects.as_ref().zip(plan.options.suspects);
        let suspects = suspects.map(|(all, count)| all.iter().take(count).map(suspect).collect_deep_in(control));
        let projection = result.projection.as_ref().map(|all| (0..).zip(all).map(plotted).collect_in(control));
        let group = |group: &DuplicateGroup| DuplicatesAnswer::new(cloud, &group.rows, group.distance);
        let duplicates =
            result.duplicates.as_ref().map(|found| found.groups.iter().map(group).collect_deep_in(control));
        let rows = rank_tables::by_row(cloud, result, plan.weighting, control)?;
        Ok(Self {
            rankings,
            suspects: suspects.transpose()?,
            projection: projection.transpose()?,
            rows: rows.map(|rows| rows.with_skipped(reading)),
            input: reading.map(Into::into),
            source: (cloud, &result.rankings),
            duplicates: duplicates.transpose()?,
            duplicate_distance: result.duplicates.as_ref().map(|found| found.distance),
            weighting: plan.weighting.into(),
            graph: (&result.summary).into(),
            solver: SolverAnswer::new(result.report, plan.spec.solver),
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
        let cloud = self.source.0;
        let rankings = self.source.1;
        let mut starts = vec![0];
        rankings.iter().for_each(|ranking| starts.push(starts[starts.len() - 1] + ranking.points.len()));
        consume(&rank_tables::by_rank(cloud, rankings, &starts))
    }

    fn warnings(&self) -> &[WarningAnswer<'_>] {
        &self.warnings
    }
}
