//! The response to a ranking request.

use std::borrow::Cow;
use std::io;

use serde::Serialize;
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::common::{GraphAnswer, InputAnswer, SolverAnswer, Timings};
use super::encoding::{Answer, Media, no_scan};
use super::point::{Point, Points};
use super::ranking_table::RankingTables;
use super::suggestion::{PointToLabel, confidence, suggested_label};
use super::table::AnswerTable;
use super::vector::{Vector, vector_of};
use super::{scan, schemas};
use crate::analysis::{DuplicateGroup, Suspect};
use crate::dataset::{Dataset, Plan, Rankings};
use crate::model::{Cloud, Ranked, Scope, Weighting};
use crate::prelude::*;
use crate::read::scan::ScanFile;
use crate::table::{Name, SentRows};

#[derive(Serialize, ToSchema)]
pub struct RankAnswer<'a> {
    /// The rankings, sorted by label.
    #[schema(value_type = Vec<RankingAnswer>)]
    pub rankings: Buffer<RankingAnswer<'a>>,
    /// The likeliest outliers among the points without feedback, likeliest first. Present with `review`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Point>)]
    pub review: Option<Buffer<Point<'a>>>,
    /// The unlabelled points whose labels would help most, most useful first. Present with `label_next`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<PointToLabel>)]
    pub label_next: Option<Buffer<PointToLabel<'a>>>,
    /// The points whose labels are most likely wrong, most suspect first. Present with `suspects`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<SuspectAnswer>)]
    pub suspects: Option<Buffer<SuspectAnswer<'a>>>,
    /// Groups of duplicates and near-duplicates, tightest first. Present with `duplicates`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<DuplicatesAnswer>)]
    pub duplicates: Option<Buffer<DuplicatesAnswer<'a>>>,
    /// The distance threshold that was used for near-duplicates. Present with `duplicates`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub duplicate_distance: Option<f64>,
    /// Two plot coordinates for each point. Present with `projection`, unless the graph was built from `neighbors`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Plotted>)]
    pub projection: Option<Buffer<Plotted<'a>>>,
    /// The results by column: each array has one entry per input row. Present with `order=input`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::rows, required = false)]
    pub rows: Option<AnswerTable<'a>>,
    /// How the input was read. Present if the points were sent as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub input: Option<InputAnswer<'a>>,
    /// The weighting that was used: `density` or `uniform`.
    pub weighting: &'static str,
    /// The scaling that was used: `columns` or `none`.
    pub scale: &'static str,
    /// Whether the points were ranked as samples of surfaces.
    pub surface: bool,
    /// Whether vectors and distances are in encoded units instead of the original units of the columns. This is true if
    /// the features include categories, dates or missing values, or if `scale=columns` was given.
    pub encoded: bool,
    pub graph: GraphAnswer<'a>,
    pub solver: SolverAnswer,
    pub timings_ms: Timings,
    pub warnings: Vec<&'a Warning>,
    #[serde(skip)]
    tables: RankingTables<'a>,
    #[serde(skip)]
    table_warnings: Vec<Warning>,
    #[serde(skip)]
    scan: Option<&'a ScanFile>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Ranking)]
pub struct RankingAnswer<'a> {
    #[schema(schema_with = schemas::label, required)]
    pub label: Option<&'a Name>,
    /// The size of the ranking, including points that are not listed.
    pub size: usize,
    /// The number of outliers, which take the last ranks. Present with density weighting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub outliers: Option<usize>,
    pub median: Point<'a>,
    /// The listed points, deepest first.
    #[schema(value_type = Vec<Point>)]
    pub points: Points<'a>,
    /// Points that together represent the ranking, deepest first. Present with `exemplars`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Point>)]
    pub exemplars: Option<Buffer<Point<'a>>>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Duplicates)]
pub struct DuplicatesAnswer<'a> {
    /// The ids of the group's points, in input order.
    #[schema(schema_with = schemas::ids)]
    pub ids: Vec<Cow<'a, Name>>,
    /// All points of the group lie within this distance of one of them. It is 0 for exact duplicates.
    pub distance: f64,
    /// The label of each point, in the order of `ids`. Absent if there are no labels.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(schema_with = schemas::labels, required = false)]
    pub labels: Vec<Option<&'a Name>>,
    /// Whether the group contains different labels.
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
        let labels = if has_labels { rows.iter().map(|&row| cloud.labels.of_row(row)).collect() } else { Vec::new() };
        let labels_disagree = labels.iter().flatten().min() != labels.iter().flatten().max();
        let ids = rows.iter().map(|&row| cloud.ids.of_row(row)).collect();
        Self { ids, distance: *distance, labels, labels_disagree }
    }
}

/// A point's plot coordinates: its original coordinates if it has at most two dimensions, and otherwise its projection
/// onto the first two principal components.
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
    /// The label that a random walk from the point visits most often. It may equal the point's label.
    #[schema(schema_with = schemas::label)]
    pub suggested_label: &'a Name,
    /// The fraction of the walk's visits to labelled points that have the point's label.
    pub label_support: f64,
    /// The row's metadata. Present with `include` or `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    pub metadata: Option<MetadataObject<'a>>,
    /// The point's coordinates, after `standardize` or `cosine` if either applies. Present for the points that
    /// `vectors` selects.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vector>,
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
        for (index, ranking) in result.rankings.iter().enumerate() {
            let points = Points {
                cloud,
                ranked: &ranking.points,
                layout: result.layout.as_deref(),
                reasons: result.reasons.get(index),
                suggested: result.suggested.as_ref(),
                metadata: sent.metadata.as_deref(),
                size: ranking.size,
                vectors: plan.options.vectors,
                includes_labels: plan.options.scope == Scope::All,
            };
            let mut exemplars = None;
            if let Some(found) = &result.exemplars {
                let numbered = found.by_ranking.get(index).into_iter().flatten().enumerate();
                let listed = numbered.map(|(number, exemplar)| points.exemplar(number, exemplar));
                exemplars = Some(listed.collect_deep_in(control)?);
            }
            rankings.push_deep(RankingAnswer {
                label: ranking.class.map(|class| cloud.labels.name(class)),
                size: ranking.size,
                outliers: ranking.outliers,
                median: points.point(&ranking.median),
                exemplars,
                points,
            })?;
        }
        let mut review = None;
        if let Some(found) = &result.review {
            let labelled_point = |(index, ranked): &(usize, Ranked)| {
                Points { includes_labels: true, ..rankings[*index].points }.point(ranked)
            };
            review = Some(found.iter().map(labelled_point).collect_deep_in(control)?);
        }
        let mut label_next = None;
        if let Some(rows) = &result.label_next {
            let to_label = |(index, &row): (usize, &u32)| {
                let suggestion = result.suggested.as_ref().and_then(|suggested| suggested.of_row(row));
                PointToLabel {
                    id: cloud.ids.of_row(row),
                    suggested_label: suggested_label(suggestion, &cloud.labels),
                    confidence: confidence(suggestion),
                    metadata: MetadataObject::of(sent.metadata.as_deref(), row),
                    vector: if index < plan.options.vectors { vector_of(cloud, row) } else { None },
                }
            };
            label_next = Some(rows.iter().enumerate().map(to_label).collect_deep_in(control)?);
        }
        let mut suspects = None;
        if let (Some(found), Some(count)) = (&result.suspects, plan.options.suspects) {
            let listed = &found[..count.min(found.len())];
            suspects = Some(suspect_answers(listed, cloud, sent, plan.options.vectors, control)?);
        }
        let mut projection = None;
        if let Some(coordinates) = &result.projection {
            let plotted = |(row, &[x, y]): (u32, &[f64; 2])| Plotted { id: cloud.ids.of_row(row), x, y };
            projection = Some((0..).zip(coordinates).map(plotted).collect_in(control)?);
        }
        let mut duplicates = None;
        if let Some(found) = &result.duplicates {
            let groups = found.groups.iter().map(|group| DuplicatesAnswer::new(cloud, group));
            duplicates = Some(groups.collect_deep_in(control)?);
        }
        let tables = RankingTables { cloud, plan, result, sent };
        Ok(Self {
            rankings,
            review,
            label_next,
            suspects,
            projection,
            rows: tables.in_input_order(control)?,
            input: sent.reading.as_ref().map(Into::into),
            duplicates,
            duplicate_distance: result.duplicates.as_ref().map(|found| found.distance),
            weighting: plan.weighting.into(),
            scale: cloud.scale_under(plan.weighting).into(),
            surface: plan.weighting == Weighting::Density && dataset.is_surface(),
            encoded: cloud.points.as_ref().is_some_and(|points| points.is_encoded()),
            graph: (&result.summary).into(),
            solver: SolverAnswer::new(result.report, plan.spec.solver),
            timings_ms: Timings::of(control),
            warnings: dataset.warnings.iter().chain(&result.summary.warnings).chain(&result.warnings).collect(),
            table_warnings: tables.warnings(),
            tables,
            scan: None,
        })
    }

    /// Adds the input `scan`, if the answer is to be written as one in the format `media`.
    pub fn with_scan(mut self, scan: Option<&'a ScanFile>, media: Media) -> Self {
        if let Some(scan) = scan {
            self.table_warnings.extend(scan::warnings(scan, self.tables, media));
        }
        Self { scan, ..self }
    }
}

/// Only the first `vectors_per_class` suspects of each class include their coordinates.
fn suspect_answers<'a>(
    suspects: &[Suspect],
    cloud: &'a Cloud,
    sent: &'a SentRows,
    vectors_per_class: usize,
    control: &Control,
) -> Result<Buffer<SuspectAnswer<'a>>> {
    let mut class_counts = vec![0; cloud.labels.class_count()];
    let answer = |suspect: &Suspect| {
        let count = &mut class_counts[cloud.labels.class_of(suspect.row).unwrap_or(0)];
        *count += 1;
        SuspectAnswer {
            id: cloud.ids.of_row(suspect.row),
            label: cloud.labels.of_row(suspect.row),
            suggested_label: cloud.labels.name(suspect.suggested),
            label_support: suspect.support,
            metadata: MetadataObject::of(sent.metadata.as_deref(), suspect.row),
            vector: if *count <= vectors_per_class { vector_of(cloud, suspect.row) } else { None },
        }
    };
    suspects.iter().map(answer).collect_deep_in(control)
}

impl Answer for RankAnswer<'_> {
    fn with_table(&self, consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        match &self.rows {
            Some(rows) => consume(rows),
            None => consume(&self.tables.in_rank_order()),
        }
    }

    fn write_scan(&self, media: Media, out: &mut dyn io::Write, control: &Control) -> io::Result<()> {
        scan::write(self.scan.ok_or_else(no_scan)?, self.tables, media, out, control)
    }

    fn warnings(&self, as_table: bool) -> Vec<&Warning> {
        let mut warnings = self.warnings.clone();
        if as_table {
            warnings.extend(&self.table_warnings);
        }
        warnings
    }
}
