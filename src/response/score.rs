//! The response to scoring new points against a dataset.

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
use super::suggestion::{add_suggestions, confidence, suggested_label};
use super::table::{AnswerTable, id_cell, not_shown};
use crate::analysis::Reasons;
use crate::dataset::{Matches, Order, Revision, ScoreOptions, ScoredBatch};
use crate::labeling::LabelSuggestion;
use crate::model::{Cloud, Scored, Weighting};
use crate::prelude::*;
use crate::table::{Cell, Ids, Name, SentRows};

#[derive(Serialize, ToSchema)]
pub struct ScoreAnswer<'a> {
    /// The scored points, in input order.
    #[schema(value_type = Vec<NewPoint>)]
    points: Buffer<NewPoint<'a>>,
    /// The results by column: each array has one entry per input row. Present with `order=input`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::rows, required = false)]
    rows: Option<AnswerTable<'a>>,
    /// How the input was read. Present if the points were sent as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input: Option<InputAnswer<'a>>,
    /// The weighting that was used: `density` or `uniform`.
    weighting: &'static str,
    /// The scaling that was used: `columns` or `none`.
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
    /// The label that was sent, or otherwise the best-fitting label. Null if the dataset has no labels.
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// The best-fitting cluster, which is then also the `label`. Present with `clusters`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    cluster: Option<usize>,
    /// The propagated label, which is then also the `label`. Present with `propagate`, if no label was sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::label, required = false)]
    suggested_label: Option<&'a Name>,
    /// The estimated probability that `suggested_label` is right. Present with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    confidence: Option<f64>,
    score: f64,
    /// The fraction of the class's stored points that are no deeper than this one.
    depth: f64,
    /// How far out the point lies: 1 for the point halfway down the ranking, and larger for points farther out. Present
    /// with density weighting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    outlyingness: Option<f64>,
    /// The probability that a new row from the same distribution as the class's stored rows lies at least this far out.
    /// Present with density weighting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    p_value: Option<f64>,
    /// Whether the point is flagged as an outlier. Present with density weighting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    outlier: Option<bool>,
    /// Up to three reasons, strongest first. Present with `explain`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<ReasonAnswer>, required = false)]
    reasons: Option<&'a Reasons>,
    /// The row's metadata. Present with `include` or `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    metadata: Option<MetadataObject<'a>>,
    /// The nearest stored points in any class, nearest first. Present with `nearest`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<Neighbor>, required = false)]
    nearest: Option<NearestPoints<'a>>,
    /// The id of the stored point of which this one is a near-duplicate, or null. Present with `nearest`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::scalar, required = false)]
    duplicate_of: Option<Option<Cow<'a, Name>>>,
}

/// The stored points nearest to a new point. Each [`Neighbor`] is built on demand during serialization.
struct NearestPoints<'a> {
    revision: &'a Revision,
    /// The row of each stored point, and its distance.
    neighbors: &'a [(u32, f64)],
}

impl Serialize for NearestPoints<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(
            self.neighbors.iter().map(|&(row, distance)| Neighbor::new(self.revision, row, Some(distance))),
        )
    }
}

/// A batch of new points together with their scores.
#[derive(Clone, Copy)]
pub struct ScoredRows<'a> {
    pub cloud: &'a Cloud,
    pub ids: &'a Ids,
    /// The ids to leave out of a table in input order, in ascending order.
    pub drop_ids: &'a [Name],
    pub sent: &'a SentRows,
    pub options: &'a ScoreOptions,
    pub scores: &'a ScoredBatch,
    /// The revision to which the row numbers in `matches` refer.
    pub revision: &'a Revision,
    pub matches: Option<&'a Matches>,
}

impl<'a> ScoredRows<'a> {
    /// Returns the stored row of which a new point is a near-duplicate, and the distance to it.
    pub(super) fn duplicate_of(self, row: u32) -> Option<(u32, f64)> {
        self.matches?.duplicate_of(row)
    }

    fn suggestion(self, row: u32) -> Option<LabelSuggestion> {
        *self.scores.suggestions.get(row as usize)?
    }

    pub(super) fn point(self, row: u32) -> NewPoint<'a> {
        let scored @ Scored { class, score, depth, outlyingness, p_value } = self.scores.points[row as usize];
        NewPoint {
            row,
            id: self.ids.of_row(row),
            label: class.map(|class| self.cloud.labels.name(class)),
            cluster: self.options.clusters.and(class),
            suggested_label: suggested_label(self.suggestion(row), &self.cloud.labels),
            confidence: confidence(self.suggestion(row)),
            score,
            depth,
            outlyingness,
            p_value,
            outlier: self.options.is_outlier(&scored),
            reasons: self.scores.reasons.get(class.unwrap_or(0)).and_then(|reasons| reasons.of(row)),
            metadata: MetadataObject::of(self.sent.metadata.as_deref(), row),
            nearest: self
                .matches
                .map(|matches| NearestPoints { revision: self.revision, neighbors: &matches.nearest[row as usize] }),
            duplicate_of: self.matches.map(|_| self.duplicate_of(row).map(|(stored, _)| self.revision.id(stored))),
        }
    }

    /// Builds a table of the computed columns, without metadata. `row_of` maps a row of the table to a row of the
    /// batch.
    fn table(self, rows: usize, row_of: impl Fn(usize) -> u32 + Copy + 'a) -> AnswerTable<'a> {
        let point = move |row| self.point(row_of(row));
        let mut table = AnswerTable::new(rows);
        table.add_names("id", move |row| Some(id_cell(self.ids, row_of(row))));
        table.add_names("label", move |row| point(row).label.map(Cell::from));
        table.add_numbers("score", move |row| Some(point(row).score));
        table.add_numbers("depth", move |row| Some(point(row).depth));
        if self.options.weighting == Weighting::Density {
            table.add_numbers("outlyingness", move |row| point(row).outlyingness);
            table.add_booleans("outlier", move |row| point(row).outlier);
            table.add_numbers("p_value", move |row| point(row).p_value);
        }
        if self.options.explain {
            table.add_text("reason", move |row| Some(&point(row).reasons?.line));
        }
        if let Some(matches) = self.matches {
            let nearest = move |row| matches.nearest[row_of(row) as usize].first().copied();
            let stored_id = move |(stored, _)| match self.revision.id(stored) {
                Cow::Borrowed(id) => Cell::from(id),
                Cow::Owned(_) => Cell::Integer(stored.into()),
            };
            table.add_names("nearest", move |row| nearest(row).map(stored_id));
            table.add_numbers("distance", move |row| nearest(row).map(|(_, distance)| distance));
            table.add_names("duplicate_of", move |row| self.duplicate_of(row_of(row)).map(stored_id));
        }
        if self.options.clusters.is_some() {
            table.add_integers("cluster", move |row| point(row).cluster);
        }
        if self.options.propagate {
            add_suggestions(&mut table, &self.cloud.labels, move |row| self.suggestion(row_of(row)));
        }
        table
    }
}

impl<'a> ScoreAnswer<'a> {
    /// `warnings` are the warnings from reading the points.
    pub fn new(scored: ScoredRows<'a>, warnings: &'a [Warning], control: &Control) -> Result<Self> {
        let ScoredRows { cloud, sent, options, scores, .. } = scored;
        let count = scores.points.len();
        let in_input_order = options.order == Order::Input;
        let points = (0..count as u32).map(|row| scored.point(row));
        let needs_rank_order = [("min_outlyingness", in_input_order && options.min_outlyingness.is_some())];
        let table_warnings = [
            not_shown(&needs_rank_order, "with `order` input it has every row"),
            not_shown(&[("nearest", options.nearest > Some(1))], "it has only the first, and JSON has all"),
        ];
        let mut rows = None;
        if in_input_order {
            let table = scored.table(count, |row| row as u32).in_input_order(sent);
            rows = Some(table.without_rows(options.drop_outliers, scored.drop_ids, control)?);
        }
        Ok(Self {
            points: points.filter(|point| point.outlyingness >= options.min_outlyingness).collect_in(control)?,
            rows,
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
        let mut warnings = self.warnings.clone();
        if as_table {
            warnings.extend(&self.table_warnings);
        }
        warnings
    }
}
