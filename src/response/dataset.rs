//! The responses that describe stored datasets and their points.

use std::borrow::Cow;

use serde::Serialize;
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::common::{GraphAnswer, InputAnswer};
use super::encoding::Answer;
use super::schemas;
use super::vector::Vector;
use crate::dataset::{Counts, Feedback, LookUp, Revision};
use crate::model::{Summary, Verdict};
use crate::prelude::*;
use crate::table::{Name, Reading, similar_labels};

#[derive(Default, Serialize, ToSchema)]
#[schema(as = Dataset)]
pub struct Description<'a> {
    name: &'a str,
    /// Changes with every PUT and whenever the points change. The `ETag` header is this value in quotes.
    version: &'a str,
    /// When this version was stored, as a Unix timestamp in seconds.
    stored_at: u64,
    /// The size of the stored file in bytes.
    bytes: u64,
    /// The classes and their sizes, sorted by label.
    labels: Vec<Class<'a>>,
    /// How the input was read. Present if the points were sent as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input: Option<InputAnswer<'a>>,
    /// The names of the feature columns. The columns of later tables are matched to them by name. Empty if the points
    /// were not sent as a table.
    columns: Vec<String>,
    /// The metadata columns, which can be used in `where` and `group_by`.
    stored_columns: Vec<&'a str>,
    /// The number of points added. Present in the response to a change, as are the other counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    added: Option<usize>,
    /// The number of points replaced.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    replaced: Option<usize>,
    /// The number of points relabelled.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    relabelled: Option<usize>,
    /// The number of points deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    deleted: Option<usize>,
    /// The number of rows whose feedback was added, changed or removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    judged: Option<usize>,
    /// The scaling that the dataset's default ranking uses: `columns` or `none`.
    scale: &'a str,
    /// Whether density weighting takes the points as samples of surfaces.
    surface: bool,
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
        // Most warnings describe the original upload, so they are dropped once the dataset has changed.
        let is_changed = revision.edited_rows() > 0;
        let kept = dataset.warnings.iter().filter(|warning| !is_changed || warning.code == "dominant_column");
        let similar = if is_changed { similar_labels(revision.class_sizes().map(|(label, _)| label)) } else { None };
        Self {
            name,
            version,
            stored_at,
            bytes,
            labels: revision.class_sizes().map(|(label, size)| Class { label, size }).collect(),
            stored_columns: revision.stored_columns().collect(),
            columns: dataset.cloud.columns().features.iter().map(|(name, _)| name.clone()).collect(),
            scale: dataset.cloud.scale_under(dataset.weighting()).into(),
            surface: dataset.is_surface(),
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
    /// The stored datasets, sorted by name.
    pub datasets: Vec<Listed<'a>>,
}

/// A summary of a dataset. It has `version`, `classes` and `graph` if it is readable, and otherwise `error`.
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

/// A stored point. Its `rank`, `score` and `depth` come from the dataset's default ranking. They are null if the point
/// has no label while other points have one.
#[derive(Serialize, ToSchema)]
pub struct StoredPoint<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    rank: Option<u32>,
    score: Option<f64>,
    depth: Option<f64>,
    /// How far out the point lies, where 1 is typical. Null unless the dataset uses density weighting.
    outlyingness: Option<f64>,
    /// Whether the point is flagged as an outlier. Null unless the dataset uses density weighting.
    outlier: Option<bool>,
    /// The point's coordinates, after `standardize` or `cosine` if either applies. Null if the dataset was built from
    /// `neighbors`.
    vector: Option<Vector>,
    /// The point's metadata. Present if the dataset stores metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
    /// The point's nearest neighbours in any class, nearest first.
    neighbors: Vec<Neighbor<'a>>,
}

#[derive(Serialize, ToSchema)]
pub struct Neighbor<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// The distance to the neighbour. Null if the dataset was built from `neighbors`.
    distance: Option<f64>,
    /// The point's metadata. Present if the dataset stores metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
}

impl<'a> Neighbor<'a> {
    pub fn new(revision: &'a Revision, row: u32, distance: Option<f64>) -> Self {
        let PointNames { id, label, metadata } = PointNames::new(revision, row);
        Self { id, label, distance, metadata }
    }
}

impl<'a> StoredPoint<'a> {
    pub fn new(revision: &'a Revision, LookUp { row, ranked, vector, neighbors }: LookUp) -> Self {
        let PointNames { id, label, metadata } = PointNames::new(revision, row);
        Self {
            id,
            label,
            rank: ranked.map(|ranked| ranked.rank),
            score: ranked.map(|ranked| ranked.score),
            depth: ranked.map(|ranked| ranked.depth),
            outlyingness: ranked.and_then(|ranked| ranked.outlyingness),
            outlier: ranked.and_then(|ranked| ranked.outlier),
            vector: vector.map(|matrix| Vector::of_row(&matrix, 0)),
            metadata,
            neighbors: neighbors.into_iter().map(|(row, distance)| Neighbor::new(revision, row, distance)).collect(),
        }
    }
}

impl Answer for StoredPoint<'_> {}

#[derive(Serialize, ToSchema)]
pub(super) struct PointNames<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// The point's metadata. Present if the dataset stores metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
}

impl<'a> PointNames<'a> {
    pub(super) fn new(revision: &'a Revision, row: u32) -> Self {
        let metadata = revision.base_metadata.as_ref().map(|_| MetadataObject { row: revision.metadata(row) });
        Self { id: revision.id(row), label: revision.label(row), metadata }
    }
}

/// The ids of the rows that have feedback. Both lists are sorted.
#[derive(Serialize, ToSchema)]
pub struct FeedbackAnswer<'a> {
    #[schema(schema_with = schemas::ids)]
    outliers: Buffer<&'a Name>,
    #[schema(schema_with = schemas::ids)]
    inliers: Buffer<&'a Name>,
}

impl<'a> FeedbackAnswer<'a> {
    pub fn new(feedback: &'a Feedback, control: &Control) -> Result<Self> {
        let ids_with = |verdict: Verdict| {
            let matching = feedback.iter().filter(|(_, given)| **given == verdict);
            matching.map(|(id, _)| id).collect_in(control)
        };
        Ok(Self { outliers: ids_with(Verdict::Outlier)?, inliers: ids_with(Verdict::Inlier)? })
    }
}

impl Answer for FeedbackAnswer<'_> {}
