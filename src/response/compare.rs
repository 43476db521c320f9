//! The response to comparing a batch of new rows with a dataset.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::common::InputAnswer;
use super::encoding::Answer;
use super::schemas;
use super::score::{NewPoint, ScoredRows};
use crate::analysis::PlainValue;
use crate::dataset::{ColumnChange, DriftReport};
use crate::prelude::*;
use crate::table::{Name, lease_name_table};

#[derive(Serialize, ToSchema)]
pub struct CompareAnswer<'a> {
    /// The number of rows in the batch.
    points: usize,
    /// The mean depth of the batch's rows. It is about 0.5 if they have the same distribution as the stored rows.
    mean_depth: f64,
    drift: DriftAnswer<'a>,
    duplicates: LeakedRows<'a>,
    /// The rows that the `score` route would flag as outliers, most outlying first.
    #[schema(value_type = Vec<NewPoint>)]
    novel: Buffer<NewPoint<'a>>,
    /// The class proportions, sorted by label. A row without a label counts towards its best-fitting class.
    #[schema(value_type = Vec<LabelShare>)]
    labels: Buffer<LabelShare<'a>>,
    /// How the input was read. Present if the points were sent as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input: Option<InputAnswer<'a>>,
    warnings: Vec<&'a Warning>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Drift)]
struct DriftAnswer<'a> {
    /// The probability that a batch from the same distribution as the stored rows differs from them at least this much.
    p_value: f64,
    /// The columns with a p-value of at most 0.05, most significant first.
    columns: Vec<DriftedColumn<'a>>,
}

#[derive(Serialize, ToSchema)]
struct DriftedColumn<'a> {
    /// The name of a feature, or of the labels.
    column: &'a str,
    /// The column's p-value, adjusted for multiple testing across all columns.
    p_value: f64,
    change: Movement<'a>,
}

/// How a column moved.
#[derive(Serialize, ToSchema)]
struct Movement<'a> {
    /// For a category: the level whose share moved most. Null stands for a missing value.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::scalar, required = false)]
    level: Option<&'a PlainValue>,
    /// The median of the stored rows or, for a category, the level's share of them.
    #[schema(schema_with = schemas::scalar, required)]
    stored: PlainValue,
    /// The same in the batch.
    #[schema(schema_with = schemas::scalar, required)]
    batch: PlainValue,
    /// For a number or a date that has missing values: their share of the rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    missing: Option<MissingShares>,
}

#[derive(Serialize, ToSchema)]
struct MissingShares {
    stored: f64,
    batch: f64,
}

impl<'a> From<&'a ColumnChange> for Movement<'a> {
    fn from(change: &'a ColumnChange) -> Self {
        match change {
            ColumnChange::Number { medians, missing_fractions } => {
                let [stored, batch] = *missing_fractions;
                let missing = (stored + batch > 0.0).then_some(MissingShares { stored, batch });
                let [stored, batch] = medians.clone();
                Self { level: None, stored, batch, missing }
            }
            ColumnChange::Category { level, shares } => {
                let [stored, batch] = shares.map(PlainValue::Quantity);
                Self { level: Some(level), stored, batch, missing: None }
            }
        }
    }
}

/// The rows of the batch that are duplicates or near-duplicates of stored rows.
#[derive(Serialize, ToSchema)]
struct LeakedRows<'a> {
    count: usize,
    /// Each such row with its stored match, in input order.
    #[schema(value_type = Vec<LeakedRow>)]
    pairs: Buffer<LeakedRow<'a>>,
}

#[derive(Serialize, ToSchema)]
struct LeakedRow<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::id)]
    duplicate_of: Cow<'a, Name>,
    distance: f64,
}

#[derive(Serialize, ToSchema)]
struct LabelShare<'a> {
    #[schema(schema_with = schemas::label)]
    label: &'a Name,
    /// The fraction of the labelled stored rows that have this label.
    stored_share: f64,
    /// The fraction of the batch's rows that have this label.
    share: f64,
}

impl<'a> CompareAnswer<'a> {
    /// `labels` are the labels that were sent with the batch, and `warnings` are the warnings from reading it.
    pub fn new(
        scored: ScoredRows<'a>,
        labels: Option<&'a [Option<Name>]>,
        drift: &'a DriftReport,
        warnings: &'a [Warning],
        control: &Control,
    ) -> Result<Self> {
        let ScoredRows { ids, sent, options, scores, revision, .. } = scored;
        let count = scores.points.len();
        let pair = |row: u32| {
            let (stored, distance) = scored.duplicate_of(row)?;
            Some(LeakedRow { id: ids.of_row(row), duplicate_of: revision.id(stored), distance })
        };
        let pairs = (0..count as u32).filter_map(pair).collect_in(control)?;
        let is_novel = |&row: &u32| options.is_outlier(&scores.points[row as usize]) == Some(true);
        let mut novel = (0..count as u32).filter(is_novel).collect_in(control)?;
        let outlyingness = |row: u32| scores.points[row as usize].outlyingness.unwrap_or(0.0);
        novel.sort_by(|&a, &b| outlyingness(b).total_cmp(&outlyingness(a)));
        let drifted = drift.columns.iter().map(|found| DriftedColumn {
            column: &found.name,
            p_value: found.p_value,
            change: (&found.change).into(),
        });
        Ok(Self {
            points: count,
            mean_depth: scores.points.iter().map(|point| point.depth).sum::<f64>() / count as f64,
            drift: DriftAnswer { p_value: drift.p_value, columns: drifted.collect() },
            duplicates: LeakedRows { count: pairs.len(), pairs },
            novel: novel.iter().map(|&row| scored.point(row)).collect_in(control)?,
            labels: label_shares(scored, labels, control)?,
            input: sent.reading.as_ref().map(Into::into),
            warnings: warnings.iter().chain(&scores.warnings).collect(),
        })
    }
}

/// The number of rows that have one label, in the dataset and in the batch.
#[derive(Default)]
struct LabelRowCounts {
    stored: usize,
    batch: usize,
}

fn label_shares<'a>(
    scored: ScoredRows<'a>,
    sent_labels: Option<&'a [Option<Name>]>,
    control: &Control,
) -> Result<Buffer<LabelShare<'a>>> {
    let ScoredRows { cloud, scores, revision, .. } = scored;
    let _memory = lease_name_table(scores.points.len(), control)?;
    let mut counts: BTreeMap<&Name, LabelRowCounts> =
        revision.class_sizes().map(|(label, stored)| (label, LabelRowCounts { stored, batch: 0 })).collect();
    for (row, point) in scores.points.iter().enumerate() {
        // A label that the dataset lacks is counted as it was sent, and not as the class that the row was scored in.
        let sent_label = sent_labels.and_then(|labels| labels[row].as_ref());
        let unknown_label = sent_label.filter(|label| cloud.labels.class_named(label).is_none());
        if let Some(label) = unknown_label.or(point.class.map(|class| cloud.labels.name(class))) {
            counts.entry(label).or_default().batch += 1;
        }
    }
    let stored_total: usize = counts.values().map(|count| count.stored).sum();
    let batch_total: usize = counts.values().map(|count| count.batch).sum();
    let share = |(label, count): (&'a Name, LabelRowCounts)| LabelShare {
        label,
        stored_share: count.stored as f64 / stored_total.max(1) as f64,
        share: count.batch as f64 / batch_total.max(1) as f64,
    };
    counts.into_iter().map(share).collect_in(control)
}

impl Answer for CompareAnswer<'_> {}
