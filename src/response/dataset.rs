//! Answers about stored datasets, as clients see them.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;
use utoipa::ToSchema;

use super::common::{GraphAnswer, WarningAnswer, warnings};
use super::encoding::{Answer, csv_cell};
use super::schemas;
use crate::cloud::{Ids, Labels, Name};
use crate::control::Control;
use crate::depth::{Dataset, Scored, Summary, Weighting};
use crate::error::{self, Error, Result};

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
    graph: GraphAnswer<'a>,
    warnings: Vec<WarningAnswer<'a>>,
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
        let class =
            |class| Class { label: dataset.cloud.labels.name(class), size: dataset.cloud.labels.members(class).len() };
        let labels = (0..dataset.cloud.labels.class_count()).map(class).collect();
        Self {
            name,
            version,
            stored_at,
            bytes,
            labels,
            graph: summary.into(),
            warnings: warnings(dataset.warnings.iter().chain(&summary.warnings)),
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
    graph: Option<GraphAnswer<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    error: Option<WarningAnswer<'a>>,
}

impl<'a> Listed<'a> {
    pub fn sound(name: &'a str, bytes: u64, version: &'a str, classes: usize, graph: &'a Summary) -> Self {
        Self { name, bytes, version: Some(version), classes: Some(classes), graph: Some(graph.into()), error: None }
    }

    pub fn faulty(name: &'a str, bytes: u64, error: &'a Error) -> Self {
        Self {
            name,
            bytes,
            error: Some(WarningAnswer { code: error.code.into(), message: &error.detail }),
            ..Self::default()
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct ScoreAnswer<'a> {
    /// In the order sent.
    points: Vec<NewPoint<'a>>,
    /// `density` or `uniform`.
    weighting: &'static str,
    warnings: Vec<WarningAnswer<'a>>,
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
    /// Under density weighting: 1 for the ranking's middle point, and larger the farther out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    outlyingness: Option<f64>,
}

impl<'a> ScoreAnswer<'a> {
    pub fn new(
        ids: &'a Ids,
        labels: &'a Labels,
        scored: &[Scored],
        (weighting, min_outlyingness): (Weighting, Option<f64>),
        noted: &'a [error::Warning],
        control: &Control,
    ) -> Result<Self> {
        control.reserve(scored.len() * size_of::<NewPoint>())?;
        let point = |(row, scored): (u32, &Scored)| NewPoint {
            id: ids.of_row(row),
            label: scored.class.map(|class| labels.name(class)),
            score: scored.score,
            depth: scored.depth,
            outlyingness: scored.outlyingness,
        };
        Ok(Self {
            points: (0..).zip(scored).filter(|pair| pair.1.outlyingness >= min_outlyingness).map(point).collect(),
            weighting: weighting.into(),
            warnings: warnings(noted),
        })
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
