//! Answers about stored datasets, as clients see them.

use std::borrow::Cow;

use serde::Serialize;
use utoipa::ToSchema;

use super::common::{GraphAnswer, InputAnswer};
use super::encoding::Answer;
use super::schemas;
use crate::dataset::{Counts, Dataset, LookUp};
use crate::model::{Cloud, Summary};
use crate::prelude::*;
use crate::table::{Name, Reading};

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
    /// `columns` or `none`: that of its default ranking.
    scale: &'a str,
    graph: GraphAnswer<'a>,
    warnings: Vec<&'a Warning>,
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
        dataset: &'a Dataset,
        summary: &'a Summary,
    ) -> Self {
        let labels = &dataset.cloud.labels;
        let class = |class| Class { label: labels.name(class), size: labels.members(class).len() };
        Self {
            name,
            version,
            stored_at,
            bytes,
            labels: (0..labels.class_count()).map(class).collect(),
            columns: dataset.cloud.columns().features.iter().map(|(name, _)| name.clone()).collect(),
            scale: dataset.cloud.scale_under(dataset.weighting()).into(),
            graph: summary.into(),
            warnings: dataset.warnings.iter().chain(&summary.warnings).collect(),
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
        self.warnings.extend(more_warnings);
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
    /// Its nearest neighbours in any class, nearest first.
    neighbors: Vec<Neighbor<'a>>,
}

#[derive(Serialize, ToSchema)]
struct Neighbor<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// Null if the dataset was built from `neighbors`.
    distance: Option<f64>,
}

impl<'a> StoredPoint<'a> {
    pub fn new(cloud: &'a Cloud, LookUp { row, ranked, neighbors }: LookUp) -> Self {
        let neighbor =
            |(row, distance)| Neighbor { id: cloud.ids.of_row(row), label: cloud.labels.of_row(row), distance };
        Self {
            id: cloud.ids.of_row(row),
            label: cloud.labels.of_row(row),
            rank: ranked.map(|ranked| ranked.rank),
            score: ranked.map(|ranked| ranked.score),
            depth: ranked.map(|ranked| ranked.depth),
            outlyingness: ranked.and_then(|ranked| ranked.outlyingness),
            outlier: ranked.and_then(|ranked| ranked.outlier),
            vector: cloud.points.as_ref().map(|points| points.matrix.row(row)),
            neighbors: neighbors.into_iter().map(neighbor).collect(),
        }
    }
}

impl Answer for StoredPoint<'_> {}
