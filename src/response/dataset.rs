//! Answers about stored datasets, as clients see them.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;
use utoipa::ToSchema;

use super::answer::{Graph, Warning, schemas, warnings};
use super::output::{Answer, csv_cell};
use crate::cloud::{Ids, Labels, Name};
use crate::depth::{Model, Scored, Summary};
use crate::error::{self, Error};

#[derive(Serialize, ToSchema)]
#[schema(as = Dataset)]
pub struct Description<'a> {
    name: &'a str,
    /// Differs with every PUT.
    version: &'a str,
    /// Seconds since 1970.
    stored_at: u64,
    /// The size in the store.
    bytes: u64,
    /// Sorted by label.
    labels: Vec<Class<'a>>,
    graph: Graph<'a>,
    warnings: Vec<Warning<'a>>,
}

#[derive(Serialize, ToSchema)]
struct Class<'a> {
    #[schema(schema_with = schemas::label)]
    label: &'a Name,
    size: usize,
}

impl<'a> Description<'a> {
    pub fn new(name: &'a str, version: &'a str, stored_at: u64, bytes: u64, model: &'a Model) -> Self {
        let class = |class| Class { label: model.labels.name(class), size: model.labels.members(class).len() };
        let labels = (0..model.labels.class_count()).map(class).collect();
        Self {
            name,
            version,
            stored_at,
            bytes,
            labels,
            graph: (&model.summary).into(),
            warnings: warnings(&model.warnings),
        }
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
    graph: Option<Graph<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    error: Option<Warning<'a>>,
}

impl<'a> Listed<'a> {
    pub fn sound(name: &'a str, bytes: u64, version: &'a str, classes: usize, graph: &'a Summary) -> Self {
        Self { name, bytes, version: Some(version), classes: Some(classes), graph: Some(graph.into()), error: None }
    }

    pub fn faulty(name: &'a str, bytes: u64, error: &'a Error) -> Self {
        Self {
            name,
            bytes,
            error: Some(Warning { code: error.code.into(), message: &error.detail }),
            ..Self::default()
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct ScoreAnswer<'a> {
    /// In the order sent.
    points: Vec<NewPoint<'a>>,
    warnings: Vec<Warning<'a>>,
}

#[derive(Serialize, ToSchema)]
struct NewPoint<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    /// The given label, or else the one that fits best; null if the dataset has none.
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    score: f64,
    /// The share of the class's stored points that are no deeper.
    depth: f64,
}

impl<'a> ScoreAnswer<'a> {
    pub fn new(ids: &'a Ids, labels: &'a Labels, scored: &[Scored], noted: &'a [error::Warning]) -> Self {
        let point = |(row, scored): (u32, &Scored)| NewPoint {
            id: ids.of_row(row),
            label: scored.class.map(|class| labels.name(class)),
            score: scored.score,
            depth: scored.depth,
        };
        Self { points: (0..).zip(scored).map(point).collect(), warnings: warnings(noted) }
    }
}

impl Answer for Description<'_> {}
impl Answer for DatasetList<'_> {}

impl Answer for ScoreAnswer<'_> {
    fn write_csv(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(b"id,label,score,depth\n")?;
        self.points.iter().try_for_each(|point| {
            writeln!(out, "{},{},{:?},{:?}", csv_cell(Some(&point.id)), csv_cell(point.label), point.score, point.depth)
        })
    }
}
