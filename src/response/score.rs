//! The answer about new points.

use std::borrow::Cow;
use std::io;

use serde::Serialize;
use utoipa::ToSchema;

use super::common::InputAnswer;
use super::encoding::Answer;
use super::schemas;
use super::table::AnswerTable;
use crate::dataset::{Order, ScoreListing};
use crate::model::{Cloud, Scored, Weighting};
use crate::prelude::*;
use crate::table::Name;

#[derive(Serialize, ToSchema)]
pub struct ScoreAnswer<'a> {
    /// In the order sent.
    #[schema(value_type = Vec<NewPoint>)]
    points: Buffer<NewPoint<'a>>,
    /// With `order=input`: a list for each column of the answer, with an entry for each row of the input.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::rows, required = false)]
    rows: Option<AnswerTable<'a>>,
    /// Present if the points came as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input: Option<InputAnswer<'a>>,
    /// `density` or `uniform`.
    weighting: &'static str,
    /// `columns` or `none`.
    scale: &'static str,
    warnings: Vec<&'a Warning>,
}

#[derive(Clone, Serialize, ToSchema)]
struct NewPoint<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    /// The given label, or else the one that fits best; null if the dataset has none.
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    score: f64,
    /// The share of the class's stored points that are no deeper.
    depth: f64,
    /// Under density weighting: 1 for the point halfway down the ranking, and larger the farther out a point lies.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    outlyingness: Option<f64>,
}

impl<'a> ScoreAnswer<'a> {
    pub fn new(listing: &'a ScoreListing, cloud: &'a Cloud, scored: &'a [Scored], control: &Control) -> Result<Self> {
        let ScoreListing { ref ids, weighting, min_outlyingness, order, .. } = *listing;
        let reading = listing.reading.as_ref();
        let point = move |row: usize| {
            let Scored { class, score, depth, outlyingness } = scored[row];
            let label = class.map(|class| cloud.labels.name(class));
            NewPoint { id: ids.of_row(row as u32), label, score, depth, outlyingness }
        };
        let rows = (order == Order::Input).then(|| {
            let mut table = table(scored.len(), point);
            if weighting == Weighting::Density {
                table.numbers("outlyingness", |row| scored[row].outlyingness);
            }
            table.with_skipped(reading)
        });
        let listed = (0..scored.len()).map(point).filter(|point| point.outlyingness >= min_outlyingness);
        Ok(Self {
            points: listed.collect_in(control)?,
            rows,
            input: reading.map(Into::into),
            weighting: weighting.into(),
            scale: cloud.scale_under(weighting).into(),
            warnings: listing.warnings.iter().collect(),
        })
    }
}

fn table<'a>(rows: usize, point: impl Fn(usize) -> NewPoint<'a> + Copy + 'a) -> AnswerTable<'a> {
    let mut table = AnswerTable::new(rows);
    table.names("id", move |row| Some(point(row).id));
    table.names("label", move |row| point(row).label.map(Cow::Borrowed));
    table.numbers("score", move |row| Some(point(row).score));
    table.numbers("depth", move |row| Some(point(row).depth));
    table
}

impl Answer for ScoreAnswer<'_> {
    fn with_table(&self, consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        match &self.rows {
            Some(rows) => consume(rows),
            None => consume(&table(self.points.len(), |row| self.points[row].clone())),
        }
    }

    fn warnings(&self) -> &[&Warning] {
        &self.warnings
    }
}
