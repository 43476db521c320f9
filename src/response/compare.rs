//! The answer about a batch as a whole.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::common::InputAnswer;
use super::encoding::Answer;
use super::schemas;
use super::score::{NewPoint, ScoredRows};
use crate::analysis::Drift;
use crate::prelude::*;
use crate::table::{Name, lease_name_table};

#[derive(Serialize, ToSchema)]
pub struct CompareAnswer<'a> {
    /// The number of rows in the batch.
    points: usize,
    /// About 0.5 for a batch like the stored rows.
    mean_depth: f64,
    drift: DriftAnswer,
    duplicates: LeakedRows<'a>,
    /// The rows that `score` calls outliers, the oddest first.
    #[schema(value_type = Vec<NewPoint>)]
    novel: Buffer<NewPoint<'a>>,
    /// Sorted by label. A row without one counts for the class that fits it best.
    #[schema(value_type = Vec<LabelShare>)]
    labels: Buffer<LabelShare<'a>>,
    /// Present if the points came as a table.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    input: Option<InputAnswer<'a>>,
    warnings: Vec<&'a Warning>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Drift)]
struct DriftAnswer {
    /// The chance that a batch like the stored rows would differ from them so much.
    p_value: f64,
    /// Those with a p-value of at most 0.05, the clearest first.
    columns: Vec<DriftedColumn>,
}

#[derive(Serialize, ToSchema)]
struct DriftedColumn {
    column: String,
    /// It allows for all columns being tested.
    p_value: f64,
}

/// The batch's rows that are copies or near-copies of stored ones.
#[derive(Serialize, ToSchema)]
struct LeakedRows<'a> {
    count: usize,
    /// In the order sent.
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
    /// Of the stored rows that have a label.
    stored_share: f64,
    share: f64,
}

impl<'a> CompareAnswer<'a> {
    /// `labels` are those that were sent, and `warnings` those of reading the batch.
    pub fn new(
        scored: ScoredRows<'a>,
        labels: Option<&'a [Option<Name>]>,
        drift: &Drift,
        warnings: &'a [Warning],
        control: &Control,
    ) -> Result<Self> {
        let ScoredRows { cloud, ids, sent, options, scores, revision, .. } = scored;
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
        let columns = cloud.columns();
        let drifted =
            drift.columns.iter().map(|&(column, p_value)| DriftedColumn { column: columns.name_of(column), p_value });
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

fn label_shares<'a>(
    scored: ScoredRows<'a>,
    sent: Option<&'a [Option<Name>]>,
    control: &Control,
) -> Result<Buffer<LabelShare<'a>>> {
    let ScoredRows { cloud, scores, revision, .. } = scored;
    let _memory = lease_name_table(scores.points.len(), control)?;
    // For each label, its rows in the dataset and in the batch.
    let mut counts: BTreeMap<&Name, [usize; 2]> =
        revision.class_sizes().map(|(label, size)| (label, [size, 0])).collect();
    for (row, point) in scores.points.iter().enumerate() {
        let unknown =
            sent.and_then(|sent| sent[row].as_ref()).filter(|label| cloud.labels.class_named(label).is_none());
        if let Some(label) = unknown.or(point.class.map(|class| cloud.labels.name(class))) {
            counts.entry(label).or_default()[1] += 1;
        }
    }
    let [all_stored, all_sent] = [0, 1].map(|side| counts.values().map(|own| own[side]).sum::<usize>().max(1) as f64);
    let share = |(label, [stored, sent]): (&'a Name, [usize; 2])| LabelShare {
        label,
        stored_share: stored as f64 / all_stored,
        share: sent as f64 / all_sent,
    };
    counts.into_iter().map(share).collect_in(control)
}

impl Answer for CompareAnswer<'_> {}
