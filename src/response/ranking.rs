//! The answer to a ranking.

use std::borrow::Cow;
use std::io;

use serde::Serialize;
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::common::{GraphAnswer, InputAnswer, SolverAnswer, Timings};
use super::encoding::Answer;
use super::point::{Point, Points, vector_of};
use super::ranking_table::RankingTables;
use super::schemas;
use super::table::AnswerTable;
use crate::analysis::{DuplicateGroup, Suspect};
use crate::dataset::{Dataset, Plan, Rankings};
use crate::model::{Cloud, Ranked, Scope};
use crate::prelude::*;
use crate::table::{Name, SentRows};

#[derive(Serialize, ToSchema)]
pub struct RankAnswer<'a> {
    /// Sorted by label.
    #[schema(value_type = Vec<RankingAnswer>)]
    pub rankings: Buffer<RankingAnswer<'a>>,
    /// Present if asked for: points without feedback, likeliest outlier first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Point>)]
    pub review: Option<Buffer<Point<'a>>>,
    /// Present if asked for; most suspect first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<SuspectAnswer>)]
    pub suspects: Option<Buffer<SuspectAnswer<'a>>>,
    /// Present if asked for; tightest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<DuplicatesAnswer>)]
    pub duplicates: Option<Buffer<DuplicatesAnswer<'a>>>,
    /// With `duplicates`: the distance within which points counted as near-copies.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub duplicate_distance: Option<f64>,
    /// Present if asked for, unless the graph was built from `neighbors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Plotted>)]
    pub projection: Option<Buffer<Plotted<'a>>>,
    /// With `order=input`: a list for each column of the answer, with an entry for each row of the input.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::rows, required = false)]
    pub rows: Option<AnswerTable<'a>>,
    /// Present if the points came as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub input: Option<InputAnswer<'a>>,
    /// `density` or `uniform`.
    pub weighting: &'static str,
    /// `columns` or `none`.
    pub scale: &'static str,
    /// Whether every `vector` and distance is in encoded units and not the columns' own. That is so if the features have
    /// categories, dates or gaps, or `scale` is given as `columns`.
    pub encoded: bool,
    pub graph: GraphAnswer<'a>,
    pub solver: SolverAnswer,
    pub timings_ms: Timings,
    pub warnings: Vec<&'a Warning>,
    #[serde(skip)]
    tables: RankingTables<'a>,
    #[serde(skip)]
    table_warnings: Vec<Warning>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Ranking)]
pub struct RankingAnswer<'a> {
    #[schema(schema_with = schemas::label, required)]
    pub label: Option<&'a Name>,
    /// How many points were ranked, listed or not.
    pub size: usize,
    /// Under density weighting: how many of them are outliers. Those have the last ranks.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub outliers: Option<usize>,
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
    /// All of the group lie within this distance of one member; 0 for exact copies.
    pub distance: f64,
    /// The label of each point, in the order of `ids`. Absent if there are no labels.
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
    fn new(cloud: &'a Cloud, DuplicateGroup { rows, distance, .. }: &DuplicateGroup) -> Self {
        let has_labels = cloud.labels.class_count() > 0;
        let labels: Vec<_> = rows.iter().filter(|_| has_labels).map(|&row| cloud.labels.of_row(row)).collect();
        let labels_disagree = labels.iter().flatten().min() != labels.iter().flatten().max();
        let ids = rows.iter().map(|&row| cloud.ids.of_row(row)).collect();
        Self { ids, distance: *distance, labels, labels_disagree }
    }
}

/// A point's own coordinates if it has at most two, else its projection on the first two principal axes.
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
    /// The label that a random walk from the point meets most often, which may be its own.
    #[schema(schema_with = schemas::label)]
    pub suggested_label: &'a Name,
    /// The share of the point's own label among the labels that the walk meets.
    pub label_support: f64,
    /// The row's carried columns. Present with `include` or `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    pub metadata: Option<MetadataObject<'a>>,
    /// The coordinates after any `standardize` or `cosine`. Present if `vectors` asks for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vec<f64>>,
}

impl<'a> RankAnswer<'a> {
    pub fn new(
        dataset: &'a Dataset,
        plan: &'a Plan,
        result: &'a Rankings,
        sent: &'a SentRows,
        control: &Control,
    ) -> Result<Self> {
        let cloud = &dataset.cloud;
        let mut rankings = Buffer::<RankingAnswer>::new(control);
        for (at, ranking) in result.rankings.iter().enumerate() {
            let points = Points {
                cloud,
                ranked: &ranking.points,
                layout: result.layout.as_deref(),
                reasons: result.reasons.get(at),
                metadata: sent.metadata.as_deref(),
                size: ranking.size,
                vectors: plan.options.vectors,
                own_labels: plan.options.scope == Scope::All,
            };
            let exemplars = result.exemplars.as_ref().map(|all| all.by_ranking[at].iter().enumerate());
            let exemplars = exemplars.map(|all| all.map(|(at, one)| points.exemplar(at, one)).collect_deep_in(control));
            rankings.push_deep(RankingAnswer {
                label: ranking.class.map(|class| cloud.labels.name(class)),
                size: ranking.size,
                outliers: ranking.outliers,
                median: points.point(&ranking.median),
                exemplars: exemplars.transpose()?,
                points,
            })?;
        }
        let to_review =
            |(at, point): &(usize, Ranked)| Points { own_labels: true, ..rankings[*at].points }.point(point);
        let review =
            result.review.as_ref().map(|all| all.iter().map(to_review).collect_deep_in(control)).transpose()?;
        let mut suspects_by_class = vec![0; cloud.labels.class_count()];
        let suspect = |suspect: &Suspect| {
            let seen = &mut suspects_by_class[cloud.labels.class_of(suspect.row).unwrap_or(0)];
            *seen += 1;
            SuspectAnswer {
                id: cloud.ids.of_row(suspect.row),
                label: cloud.labels.of_row(suspect.row),
                suggested_label: cloud.labels.name(suspect.suggested),
                label_support: suspect.support,
                metadata: MetadataObject::of(sent.metadata.as_deref(), suspect.row),
                vector: vector_of(cloud, suspect.row, *seen <= plan.options.vectors),
            }
        };
        let plotted = |(row, &[x, y]): (u32, &[f64; 2])| Plotted { id: cloud.ids.of_row(row), x, y };
        let suspects = result.suspects.as_ref().zip(plan.options.suspects);
        let suspects = suspects.map(|(all, count)| all.iter().take(count).map(suspect).collect_deep_in(control));
        let projection = result.projection.as_ref().map(|all| (0..).zip(all).map(plotted).collect_in(control));
        let group = |group| DuplicatesAnswer::new(cloud, group);
        let duplicates = result.duplicates.as_ref().map(|all| all.groups.iter().map(group).collect_deep_in(control));
        let tables = RankingTables { cloud, plan, result, sent };
        Ok(Self {
            rankings,
            review,
            suspects: suspects.transpose()?,
            projection: projection.transpose()?,
            rows: tables.by_row(control)?,
            input: sent.reading.as_ref().map(Into::into),
            duplicates: duplicates.transpose()?,
            duplicate_distance: result.duplicates.as_ref().map(|found| found.distance),
            weighting: plan.weighting.into(),
            scale: cloud.scale_under(plan.weighting).into(),
            encoded: cloud.points.as_ref().is_some_and(|points| points.is_encoded()),
            graph: (&result.summary).into(),
            solver: SolverAnswer::new(result.report, plan.spec.solver),
            timings_ms: Timings::of(control),
            warnings: dataset.warnings.iter().chain(&result.summary.warnings).chain(&result.warnings).collect(),
            table_warnings: tables.warnings(),
            tables,
        })
    }
}

impl Answer for RankAnswer<'_> {
    fn with_table(&self, consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        match &self.rows {
            Some(rows) => consume(rows),
            None => consume(&self.tables.by_rank()),
        }
    }

    fn warnings(&self, as_table: bool) -> Vec<&Warning> {
        self.warnings.iter().copied().chain(self.table_warnings.iter().filter(|_| as_table)).collect()
    }
}
