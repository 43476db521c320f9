//! Builds the two table forms of a ranking: in rank order and in input order. Clients may rely on the order of the
//! columns, so new columns are added at the end.

use std::rc::Rc;

use super::suggestion::{add_suggestions, confidence, suggested_label};
use super::table::{AnswerTable, id_cell, not_shown};
use crate::dataset::{Order, Plan, Rankings};
use crate::model::{Cloud, Ranked, Weighting};
use crate::prelude::*;
use crate::table::{Cell, SentRows};

#[derive(Clone, Copy)]
pub struct RankingTables<'a> {
    pub cloud: &'a Cloud,
    pub plan: &'a Plan,
    pub result: &'a Rankings,
    pub sent: &'a SentRows,
}

/// A function from a table row to the index of its ranking and its entry in that ranking.
trait Entries<'a>: Fn(usize) -> Option<(usize, &'a Ranked)> + Clone + 'a {}
impl<'a, F: Fn(usize) -> Option<(usize, &'a Ranked)> + Clone + 'a> Entries<'a> for F {}

impl<'a> RankingTables<'a> {
    /// Returns a table of the listed points, one ranking after another.
    pub fn in_rank_order(self) -> AnswerTable<'a> {
        let Self { cloud, result, sent, .. } = self;
        // The first table row of each ranking, followed by the total number of rows.
        let mut starts = vec![0];
        for ranking in &result.rankings {
            starts.push(starts[starts.len() - 1] + ranking.points.len());
        }
        let mut table = AnswerTable::new(starts[result.rankings.len()]);
        let starts = Rc::new(starts);
        let entries = move |row: usize| {
            let index = starts.partition_point(|&start| start <= row) - 1;
            Some((index, &result.rankings[index].points[row - starts[index]]))
        };
        let label = move |index: usize, _: &Ranked| Some(cloud.labels.name(result.rankings[index].class?).into());
        table.add_names("label", field(&entries, label));
        table.add_names("id", field(&entries, |_, point| Some(id_cell(&cloud.ids, point.row))));
        self.add_ranks(&mut table, &entries);
        self.add_outlier_columns(&mut table, &entries);
        let point_of = move |row| entries(row).map_or(0, |(_, point)| point.row);
        self.add_coordinates(&mut table, point_of.clone());
        if let Some(suggested) = &result.suggested {
            let point_of = point_of.clone();
            add_suggestions(&mut table, &cloud.labels, move |row| suggested.of_row(point_of(row)));
        }
        table.with_metadata(sent, point_of)
    }

    /// Returns a table with one row per input row, or `None` unless `order=input` was requested.
    pub fn in_input_order(self, control: &Control) -> Result<Option<AnswerTable<'a>>> {
        let Self { cloud, result, sent, .. } = self;
        let Some(ranked) = &result.by_row else { return Ok(None) };
        // If there are several rankings, there is one per class, in class order. One of unlabelled rows comes last.
        let ranking_of = move |row: usize| match &result.suggested {
            _ if result.rankings.len() == 1 => None,
            Some(suggested) => suggested.class_of(row as u32),
            None => cloud.labels.class_of(row as u32),
        };
        let suggestion_of = move |row: usize| result.suggested.as_ref()?.of_row(row as u32);
        let entries = move |row: usize| {
            Some((ranking_of(row).unwrap_or(result.rankings.len().saturating_sub(1)), ranked[row].as_ref()?))
        };
        let mut table = AnswerTable::new(cloud.len());
        table.add_names("id", |row| Some(id_cell(&cloud.ids, row as u32)));
        table.add_names("label", |row| cloud.labels.of_row(row as u32).map(Cell::from));
        self.add_ranks(&mut table, &entries);
        if let Some(suspects) = &result.suspects {
            let suspect_of = index_by_row(suspects.iter().map(|suspect| (suspect.row, suspect)), cloud.len(), control)?;
            let shared = Rc::clone(&suspect_of);
            // Only labelled rows can be suspects, so the column has room for the propagated labels of the others.
            let label_of = move |row: usize| match shared[row] {
                Some(suspect) => Some(cloud.labels.name(suspect.suggested)),
                None => suggested_label(suggestion_of(row), &cloud.labels),
            };
            table.add_names("suggested_label", move |row| label_of(row).map(Cell::from));
            table.add_numbers("label_support", move |row| Some(suspect_of[row]?.support));
        }
        self.add_coordinates(&mut table, |row| row as u32);
        self.add_outlier_columns(&mut table, &entries);
        if let Some(duplicates) = &result.duplicates {
            table.add_names("duplicate_of", |row| Some(id_cell(&cloud.ids, duplicates.duplicate_of[row]?)));
        }
        if let Some(exemplars) = &result.exemplars {
            let covers = exemplars.by_ranking.iter().flatten().map(|exemplar| (exemplar.point.row, exemplar.covers));
            let covers = index_by_row(covers, cloud.len(), control)?;
            table.add_integers("covers", move |row| covers[row]);
            table.add_names("exemplar", |row| Some(id_cell(&cloud.ids, exemplars.of_row[row]?)));
        }
        if self.plan.options.clusters.is_some() {
            table.add_integers("cluster", |row| cloud.labels.class_of(row as u32));
        }
        if let Some(review) = &result.review {
            let review_ranks = index_by_row(review.iter().map(|(_, point)| point.row).zip(1..), cloud.len(), control)?;
            table.add_integers("review", move |row| review_ranks[row]);
        }
        match (&result.suggested, &result.suspects) {
            (Some(_), None) => add_suggestions(&mut table, &cloud.labels, suggestion_of),
            (Some(_), Some(_)) => table.add_numbers("confidence", move |row| confidence(suggestion_of(row))),
            (None, _) => {}
        }
        if let Some(rows) = &result.label_next {
            let places = index_by_row(rows.iter().copied().zip(1..), cloud.len(), control)?;
            table.add_integers("label_next", move |row| places[row]);
        }
        let plan = self.plan;
        if !plan.verdicts.is_empty() {
            table.add_text("feedback", move |row| plan.verdict_on(row as u32).map(Into::into));
        }
        table.in_input_order(sent).without_rows(plan.options.drop_outliers, &plan.drop_ids, control).map(Some)
    }

    fn add_ranks(self, table: &mut AnswerTable<'a>, entries: &impl Entries<'a>) {
        table.add_integers("rank", field(entries, |_, point| Some(point.rank as usize)));
        table.add_numbers("score", field(entries, |_, point| Some(point.score)));
        table.add_numbers("depth", field(entries, |_, point| Some(point.depth)));
        if self.plan.weighting == Weighting::Density {
            table.add_numbers("outlyingness", field(entries, |_, point| point.outlyingness));
        }
    }

    fn add_outlier_columns(self, table: &mut AnswerTable<'a>, entries: &impl Entries<'a>) {
        if self.plan.weighting == Weighting::Density {
            table.add_booleans("outlier", field(entries, |_, point| point.outlier));
        }
        if self.plan.options.explain {
            let reason = move |index: usize, point: &Ranked| Some(&self.result.reasons[index].of(point.row)?.line[..]);
            table.add_text("reason", field(entries, reason));
        }
    }

    fn add_coordinates(self, table: &mut AnswerTable<'a>, point_of: impl Fn(usize) -> u32 + Clone + 'a) {
        let Rankings { layout, projection, .. } = self.result;
        let axes = if layout.is_some() && self.cloud.dimensions() == Some(3) { 3 } else { 2 };
        for (axis, name) in ["x", "y", "z"].into_iter().enumerate().take(axes) {
            let point_of = point_of.clone();
            if let Some(layout) = layout {
                table.add_numbers(name, move |row| Some(layout[point_of(row) as usize][axis]));
            } else if let Some(projection) = projection {
                table.add_numbers(name, move |row| Some(projection[point_of(row) as usize][axis]));
            }
        }
    }

    /// Returns warnings about the requested options whose results a table cannot show.
    pub fn warnings(self) -> Vec<Warning> {
        let options = &self.plan.options;
        let in_input_order = options.order == Order::Input;
        let needs_json = [("vectors", options.vectors > 0), ("projection", options.projection && options.layout)];
        let needs_input_order = [
            ("suspects", options.suspects.is_some() && !in_input_order),
            ("exemplars", options.exemplars.is_some() && !in_input_order),
            ("review", options.review.is_some() && !in_input_order),
            ("label_next", options.label_next.is_some() && !in_input_order),
            ("duplicates", options.duplicates.is_some() && !in_input_order),
        ];
        let needs_rank_order = [
            ("top", options.top.is_some() && in_input_order),
            ("offset", options.offset > 0 && in_input_order),
            ("bottom", options.bottom.is_some() && in_input_order && !options.explain),
            ("min_outlyingness", options.min_outlyingness.is_some() && in_input_order),
        ];
        let warnings = [
            not_shown(&needs_json, "JSON does"),
            not_shown(&needs_input_order, "JSON does, and so does a table with `order` input"),
            not_shown(&needs_rank_order, "with `order` input it has every row"),
        ];
        warnings.into_iter().flatten().collect()
    }
}

/// Returns a column's cell function, which applies `get` to each row's ranking index and entry.
fn field<'a, T, E: Entries<'a>, F: Fn(usize, &'a Ranked) -> Option<T>>(
    entries: &E,
    get: F,
) -> impl Fn(usize) -> Option<T> + use<'a, T, E, F> {
    let entries = entries.clone();
    move |row| entries(row).and_then(|(index, point)| get(index, point))
}

/// Scatters `(row, value)` pairs into a buffer of `count` rows. The other rows hold `None`.
fn index_by_row<T: Copy>(
    values: impl Iterator<Item = (u32, T)>,
    count: usize,
    control: &Control,
) -> Result<Rc<Buffer<Option<T>>>> {
    let mut by_row = Buffer::filled(None, count, control)?;
    for (row, value) in values {
        by_row[row as usize] = Some(value);
    }
    Ok(Rc::new(by_row))
}
