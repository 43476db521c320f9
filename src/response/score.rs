//! The answer about new points.

use std::borrow::Cow;
use std::io;

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::common::InputAnswer;
use super::dataset::Neighbor;
use super::encoding::Answer;
use super::reason::ReasonAnswer;
use super::schemas;
use super::table::{AnswerTable, id_cell, not_shown};
use crate::analysis::Reasons;
use crate::dataset::{Matches, Order, Revision, ScoreOptions, ScoredBatch};
use crate::model::{Cloud, Scored, Weighting};
use crate::prelude::*;
use crate::table::{Cell, Ids, Name, SentRows};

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
    #[serde(skip)]
    scored: ScoredRows<'a>,
    #[serde(skip)]
    table_warnings: Vec<Warning>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct NewPoint<'a> {
    #[serde(skip)]
    row: u32,
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    /// The given label, or else the one that fits best; null if the dataset has none.
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// With `clusters`: the one that fits best, which is then also the label.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    cluster: Option<usize>,
    score: f64,
    /// The share of the class's stored points that are no deeper.
    depth: f64,
    /// Under density weighting: 1 for the point halfway down the ranking, and larger the farther out a point lies.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    outlyingness: Option<f64>,
    /// Under density weighting: the chance that a fresh row like the class's stored ones would lie so far out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    p_value: Option<f64>,
    /// Under density weighting: whether the point lies farther out than the stored ones explain.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    outlier: Option<bool>,
    /// With `explain`: up to three, strongest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<ReasonAnswer>, required = false)]
    reasons: Option<&'a Reasons>,
    /// The row's carried columns. Present with `include` or `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
    /// With `nearest`: stored points of any class, nearest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Neighbor>, required = false)]
    nearest: Option<NearestPoints<'a>>,
    /// With `nearest`: the id of the stored point that it is a near-copy of, or null.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::scalar, required = false)]
    duplicate_of: Option<Option<Cow<'a, Name>>>,
}

/// Each is made only as it is written.
struct NearestPoints<'a>(&'a Revision, &'a [(u32, f64)]);

impl Serialize for NearestPoints<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.1.iter().map(|&link| Neighbor::new(self.0, link)))
    }
}

/// New points as they were sent, with their scores.
#[derive(Clone, Copy)]
pub struct ScoredRows<'a> {
    pub cloud: &'a Cloud,
    pub ids: &'a Ids,
    pub sent: &'a SentRows,
    pub options: &'a ScoreOptions,
    pub scores: &'a ScoredBatch,
    /// Has the rows that `matches` names.
    pub revision: &'a Revision,
    pub matches: Option<&'a Matches>,
}

impl<'a> ScoredRows<'a> {
    /// The stored row that a point is a near-copy of, and its distance.
    pub(super) fn duplicate_of(self, row: u32) -> Option<(u32, f64)> {
        self.matches?.duplicate_of(row)
    }

    pub(super) fn point(self, row: u32) -> NewPoint<'a> {
        let scored @ Scored { class, score, depth, outlyingness, p_value } = self.scores.points[row as usize];
        NewPoint {
            row,
            id: self.ids.of_row(row),
            label: class.map(|class| self.cloud.labels.name(class)),
            cluster: self.options.clusters.and(class),
            score,
            depth,
            outlyingness,
            p_value,
            outlier: self.options.is_outlier(&scored),
            reasons: self.scores.reasons.get(class.unwrap_or(0)).and_then(|reasons| reasons.of(row)),
            metadata: MetadataObject::of(self.sent.metadata.as_deref(), row),
            nearest: self.matches.map(|matches| NearestPoints(self.revision, &matches.nearest[row as usize])),
            duplicate_of: self.matches.map(|_| self.duplicate_of(row).map(|(stored, _)| self.revision.id(stored))),
        }
    }

    /// The results alone, of the points that `row_of` gives for the table's `rows`.
    fn table(self, rows: usize, row_of: impl Fn(usize) -> u32 + Copy + 'a) -> AnswerTable<'a> {
        let point = move |row| self.point(row_of(row));
        let mut table = AnswerTable::new(rows);
        table.names("id", move |row| Some(id_cell(self.ids, row_of(row))));
        table.names("label", move |row| point(row).label.map(Cell::from));
        table.numbers("score", move |row| Some(point(row).score));
        table.numbers("depth", move |row| Some(point(row).depth));
        if self.options.weighting == Weighting::Density {
            table.numbers("outlyingness", move |row| point(row).outlyingness);
            table.flags("outlier", move |row| point(row).outlier);
            table.numbers("p_value", move |row| point(row).p_value);
        }
        if self.options.explain {
            table.lines("reason", move |row| Some(&point(row).reasons?.line));
        }
        if let Some(matches) = self.matches {
            let nearest = move |row| matches.nearest[row_of(row) as usize].first().copied();
            let stored_id = move |(stored, _)| match self.revision.id(stored) {
                Cow::Borrowed(id) => Cell::from(id),
                Cow::Owned(_) => Cell::Integer(stored.into()),
            };
            table.names("nearest", move |row| nearest(row).map(stored_id));
            table.numbers("distance", move |row| Some(nearest(row)?.1));
            table.names("duplicate_of", move |row| self.duplicate_of(row_of(row)).map(stored_id));
        }
        if self.options.clusters.is_some() {
            table.counts("cluster", move |row| point(row).cluster);
        }
        table
    }
}

impl<'a> ScoreAnswer<'a> {
    /// `warnings` are those of reading the points.
    pub fn new(scored: ScoredRows<'a>, warnings: &'a [Warning], control: &Control) -> Result<Self> {
        let ScoredRows { cloud, sent, options, scores, .. } = scored;
        let count = scores.points.len();
        let by_row = options.order == Order::Input;
        let points = (0..count as u32).map(|row| scored.point(row));
        let only_by_rank = [("min_outlyingness", by_row && options.min_outlyingness.is_some())];
        let table_warnings = [
            not_shown(&only_by_rank, "with `order` input it has every row"),
            not_shown(&[("nearest", options.nearest > Some(1))], "it has only the first, and JSON has all"),
        ];
        Ok(Self {
            points: points.filter(|point| point.outlyingness >= options.min_outlyingness).collect_in(control)?,
            rows: by_row.then(|| scored.table(count, |row| row as u32).in_input_order(sent)),
            input: sent.reading.as_ref().map(Into::into),
            weighting: options.weighting.into(),
            scale: cloud.scale_under(options.weighting).into(),
            warnings: warnings.iter().chain(&scores.warnings).collect(),
            scored,
            table_warnings: table_warnings.into_iter().flatten().collect(),
        })
    }
}

impl Answer for ScoreAnswer<'_> {
    fn with_table(&self, consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        let row_of = |row: usize| self.points[row].row;
        match &self.rows {
            Some(rows) => consume(rows),
            None => consume(&self.scored.table(self.points.len(), row_of).with_metadata(self.scored.sent, row_of)),
        }
    }

    fn warnings(&self, as_table: bool) -> Vec<&Warning> {
        self.warnings.iter().copied().chain(self.table_warnings.iter().filter(|_| as_table)).collect()
    }
}
