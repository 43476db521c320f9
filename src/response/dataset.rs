//! Answers about stored datasets, as clients see them.

use std::borrow::Cow;

use serde::Serialize;
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::common::{GraphAnswer, InputAnswer};
use super::encoding::Answer;
use super::schemas;
use crate::dataset::{Counts, Dataset, Feedback, LookUp, Page, Revision};
use crate::model::{Summary, Verdict};
use crate::prelude::*;
use crate::table::{Name, Reading, similar_labels};

#[derive(Default, Serialize, ToSchema)]
#[schema(as = Dataset)]
pub struct Description<'a> {
    name: &'a str,
    /// Changes with every PUT and every change of points. In quotes, it is the `ETag`.
    version: &'a str,
    /// When this version was stored, in seconds since 1970.
    stored_at: u64,
    /// The size of the stored file.
    bytes: u64,
    /// Sorted by label.
    labels: Vec<Class<'a>>,
    /// Present if the points came as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input: Option<InputAnswer<'a>>,
    /// The feature columns' names, by which later tables are matched. Empty if the points did not come as a table.
    columns: Vec<String>,
    /// The columns of metadata, which `where` and `group_by` can name.
    stored_columns: Vec<&'a str>,
    /// After a change: how many points it added, replaced, relabelled and deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    added: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    replaced: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    relabelled: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    deleted: Option<usize>,
    /// After feedback: how many verdicts it gave, changed or took back.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    judged: Option<usize>,
    /// `columns` or `none`: that of its default ranking.
    scale: &'a str,
    graph: GraphAnswer<'a>,
    warnings: Vec<Warning>,
}

#[derive(Serialize, ToSchema)]
struct Class<'a> {
    #[schema(schema_with = schemas::label)]
    label: &'a Name,
    size: usize,
}

impl<'a> Description<'a> {
    pub fn new(
        name: &'a str,
        version: &'a str,
        stored_at: u64,
        bytes: u64,
        revision: &'a Revision,
        summary: &'a Summary,
    ) -> Self {
        let dataset = &revision.base;
        // After a change, the warnings about the first file no longer hold.
        let is_changed = revision.edited_rows() > 0;
        let kept = dataset.warnings.iter().filter(|warning| !is_changed || warning.code == "dominant_column");
        let similar = is_changed.then(|| similar_labels(revision.class_sizes().map(|(label, _)| label))).flatten();
        Self {
            name,
            version,
            stored_at,
            bytes,
            labels: revision.class_sizes().map(|(label, size)| Class { label, size }).collect(),
            stored_columns: dataset.stored_columns().collect(),
            columns: dataset.cloud.columns().features.iter().map(|(name, _)| name.clone()).collect(),
            scale: dataset.cloud.scale_under(dataset.weighting()).into(),
            graph: summary.into(),
            warnings: similar.into_iter().chain(kept.chain(&summary.warnings).cloned()).collect(),
            ..Self::default()
        }
    }

    pub fn with_input(self, reading: Option<&'a Reading>) -> Self {
        Self { input: reading.map(Into::into), ..self }
    }

    pub fn with_change(mut self, counts: Counts, more_warnings: &'a [Warning]) -> Self {
        self.added = Some(counts.added);
        self.replaced = Some(counts.replaced);
        self.relabelled = Some(counts.relabelled);
        self.deleted = Some(counts.deleted);
        self.judged = Some(counts.judged);
        self.warnings.extend_from_slice(more_warnings);
        self
    }
}

#[derive(Serialize, ToSchema)]
pub struct DatasetList<'a> {
    /// Sorted by name.
    pub datasets: Vec<Listed<'a>>,
}

/// Either `error` is present, or `version`, `classes` and `graph` are.
#[derive(Default, Serialize, ToSchema)]
pub struct Listed<'a> {
    name: &'a str,
    bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    classes: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    graph: Option<GraphAnswer<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    error: Option<Warning>,
}

impl<'a> Listed<'a> {
    pub fn readable(name: &'a str, bytes: u64, version: &'a str, classes: usize, graph: &'a Summary) -> Self {
        Self { name, bytes, version: Some(version), classes: Some(classes), graph: Some(graph.into()), error: None }
    }

    pub fn unreadable(name: &'a str, bytes: u64, error: &'a Error) -> Self {
        Self { name, bytes, error: Some(Warning::new(error.code.into(), &error.detail)), ..Self::default() }
    }
}

impl Answer for Description<'_> {}
impl Answer for DatasetList<'_> {}

/// Its rank, score and depth are those in the dataset's default ranking; null if it has no label and other points do.
#[derive(Serialize, ToSchema)]
pub struct StoredPoint<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    rank: Option<u32>,
    score: Option<f64>,
    depth: Option<f64>,
    /// Null unless the dataset uses density weighting.
    outlyingness: Option<f64>,
    /// Likewise.
    outlier: Option<bool>,
    /// The coordinates after any `standardize` or `cosine`. Null if the dataset was built from `neighbors`.
    vector: Option<Vec<f64>>,
    /// Present if the dataset stores any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
    /// Its nearest neighbours in any class, nearest first.
    neighbors: Vec<Neighbor<'a>>,
}

#[derive(Serialize, ToSchema)]
pub struct Neighbor<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// Null if the dataset was built from `neighbors`.
    distance: Option<f64>,
    /// Present if the dataset stores any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
}

impl<'a> Neighbor<'a> {
    pub fn new(revision: &'a Revision, (row, distance): (u32, f64)) -> Self {
        let ListedPoint { id, label, metadata } = ListedPoint::new(revision, row);
        Self { id, label, distance: Some(distance), metadata }
    }
}

impl<'a> StoredPoint<'a> {
    pub fn new(dataset: &'a Dataset, LookUp { row, ranked, neighbors }: LookUp) -> Self {
        let cloud = &dataset.cloud;
        let metadata = |row| MetadataObject::of(dataset.metadata.as_deref(), row);
        let neighbor = |(row, distance)| Neighbor {
            id: cloud.ids.of_row(row),
            label: cloud.labels.of_row(row),
            distance,
            metadata: metadata(row),
        };
        Self {
            id: cloud.ids.of_row(row),
            label: cloud.labels.of_row(row),
            rank: ranked.map(|ranked| ranked.rank),
            score: ranked.map(|ranked| ranked.score),
            depth: ranked.map(|ranked| ranked.depth),
            outlyingness: ranked.and_then(|ranked| ranked.outlyingness),
            outlier: ranked.and_then(|ranked| ranked.outlier),
            vector: cloud.points.as_ref().map(|points| points.matrix.row(row)),
            metadata: metadata(row),
            neighbors: neighbors.into_iter().map(neighbor).collect(),
        }
    }
}

impl Answer for StoredPoint<'_> {}

#[derive(Serialize, ToSchema)]
pub struct PointList<'a> {
    /// Sorted by id: integers, and then strings.
    #[schema(value_type = Vec<ListedPoint>)]
    points: Buffer<ListedPoint<'a>>,
    /// The `cursor` of the following page; null after the last.
    #[schema(required)]
    next: Option<&'a str>,
}

#[derive(Serialize, ToSchema)]
struct ListedPoint<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// Present if the dataset stores any.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
}

impl<'a> ListedPoint<'a> {
    fn new(revision: &'a Revision, row: u32) -> Self {
        let metadata = revision.base.metadata.as_ref().map(|_| MetadataObject(revision.metadata(row)));
        Self { id: revision.id(row), label: revision.label(row), metadata }
    }
}

impl<'a> PointList<'a> {
    pub fn new(revision: &'a Revision, page: &'a Page, control: &Control) -> Result<Self> {
        let points = page.rows.iter().map(|&row| ListedPoint::new(revision, row)).collect_in(control)?;
        Ok(Self { points, next: page.next.as_deref() })
    }
}

impl Answer for PointList<'_> {}

/// Each list is sorted.
#[derive(Serialize, ToSchema)]
pub struct FeedbackAnswer<'a> {
    #[schema(schema_with = schemas::ids)]
    outliers: Buffer<&'a Name>,
    #[schema(schema_with = schemas::ids)]
    inliers: Buffer<&'a Name>,
}

impl<'a> FeedbackAnswer<'a> {
    pub fn new(feedback: &'a Feedback, control: &Control) -> Result<Self> {
        let with =
            |wanted| feedback.iter().filter(|(_, verdict)| **verdict == wanted).map(|(id, _)| id).collect_in(control);
        Ok(Self { outliers: with(Verdict::Outlier)?, inliers: with(Verdict::Inlier)? })
    }
}

impl Answer for FeedbackAnswer<'_> {}
