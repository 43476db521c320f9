//! A ranking's two forms as a table: by rank, or in the order of the input. Callers may count on the columns' order, so a
//! new one goes last.

use std::rc::Rc;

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

/// For a row of a table: the index of its ranking, and its entry there.
trait Entries<'a>: Fn(usize) -> Option<(usize, &'a Ranked)> + Clone + 'a {}
impl<'a, F: Fn(usize) -> Option<(usize, &'a Ranked)> + Clone + 'a> Entries<'a> for F {}

impl<'a> RankingTables<'a> {
    /// The listed points of each ranking in turn.
    pub fn by_rank(self) -> AnswerTable<'a> {
        let Self { cloud, result, sent, .. } = self;
        // The table's row at which each ranking starts, and then the number of rows.
        let mut starts = vec![0];
        result.rankings.iter().for_each(|ranking| starts.push(starts[starts.len() - 1] + ranking.points.len()));
        let mut table = AnswerTable::new(starts[result.rankings.len()]);
        let starts = Rc::new(starts);
        let entries = move |row: usize| {
            let at = starts.partition_point(|&start| start <= row) - 1;
            Some((at, &result.rankings[at].points[row - starts[at]]))
        };
        let label = move |at: usize, _: &Ranked| Some(cloud.labels.name(result.rankings[at].class?).into());
        table.names("label", field(&entries, label));
        table.names("id", field(&entries, |_, point| Some(id_cell(&cloud.ids, point.row))));
        self.add_ranks(&mut table, &entries);
        self.add_verdicts(&mut table, &entries);
        let point_of = move |row| entries(row).map_or(0, |(_, point)| point.row);
        self.add_coordinates(&mut table, point_of.clone());
        table.with_metadata(sent, point_of)
    }

    /// `None` unless the order of the input was asked for.
    pub fn by_row(self, control: &Control) -> Result<Option<AnswerTable<'a>>> {
        let Self { cloud, result, sent, .. } = self;
        let Some(ranked) = &result.by_row else { return Ok(None) };
        // Several rankings are one for each class, in their order.
        let ranking_of = move |row: usize| cloud.labels.class_of(row as u32).filter(|_| result.rankings.len() > 1);
        let entries = move |row: usize| Some((ranking_of(row).unwrap_or(0), ranked[row].as_ref()?));
        let mut table = AnswerTable::new(cloud.len());
        table.names("id", |row| Some(id_cell(&cloud.ids, row as u32)));
        table.names("label", |row| cloud.labels.of_row(row as u32).map(Cell::from));
        self.add_ranks(&mut table, &entries);
        if let Some(suspects) = &result.suspects {
            let of_row = by_point(suspects.iter().map(|suspect| (suspect.row, suspect)), cloud.len(), control)?;
            let suspect_of = of_row.clone();
            table.names("suggested_label", move |row| Some(cloud.labels.name(suspect_of[row]?.suggested).into()));
            table.numbers("label_support", move |row| Some(of_row[row]?.support));
        }
        self.add_coordinates(&mut table, |row| row as u32);
        self.add_verdicts(&mut table, &entries);
        if let Some(duplicates) = &result.duplicates {
            table.names("duplicate_of", |row| Some(id_cell(&cloud.ids, duplicates.duplicate_of[row]?)));
        }
        if let Some(exemplars) = &result.exemplars {
            let covers = exemplars.by_ranking.iter().flatten().map(|exemplar| (exemplar.point.row, exemplar.covers));
            let covers = by_point(covers, cloud.len(), control)?;
            table.counts("covers", move |row| covers[row]);
            table.names("exemplar", |row| Some(id_cell(&cloud.ids, exemplars.of_row[row]?)));
        }
        if self.plan.options.clusters.is_some() {
            table.counts("cluster", |row| cloud.labels.class_of(row as u32));
        }
        if let Some(review) = &result.review {
            let places = by_point(review.iter().map(|(_, point)| point.row).zip(1..), cloud.len(), control)?;
            table.counts("review", move |row| places[row]);
        }
        Ok(Some(table.in_input_order(sent)))
    }

    fn add_ranks(self, table: &mut AnswerTable<'a>, entries: &impl Entries<'a>) {
        table.counts("rank", field(entries, |_, point| Some(point.rank as usize)));
        table.numbers("score", field(entries, |_, point| Some(point.score)));
        table.numbers("depth", field(entries, |_, point| Some(point.depth)));
        if self.plan.weighting == Weighting::Density {
            table.numbers("outlyingness", field(entries, |_, point| point.outlyingness));
        }
    }

    fn add_verdicts(self, table: &mut AnswerTable<'a>, entries: &impl Entries<'a>) {
        if self.plan.weighting == Weighting::Density {
            table.flags("outlier", field(entries, |_, point| point.outlier));
        }
        if self.plan.options.explain {
            table.lines(
                "reason",
                field(entries, move |at, point| Some(&self.result.reasons[at].of(point.row)?.line[..])),
            );
        }
    }

    fn add_coordinates(self, table: &mut AnswerTable<'a>, point_of: impl Fn(usize) -> u32 + Clone + 'a) {
        let Rankings { layout, projection, .. } = self.result;
        let axes = if layout.is_some() && self.cloud.dimensions() == Some(3) { 3 } else { 2 };
        for (axis, name) in ["x", "y", "z"].into_iter().enumerate().take(axes) {
            let point_of = point_of.clone();
            if let Some(layout) = layout {
                table.numbers(name, move |row| Some(layout[point_of(row) as usize][axis]));
            } else if let Some(projection) = projection {
                table.numbers(name, move |row| Some(projection[point_of(row) as usize][axis]));
            }
        }
    }

    /// For the options that the table has no place for.
    pub fn warnings(self) -> Vec<Warning> {
        let options = &self.plan.options;
        let by_row = options.order == Order::Input;
        let only_json = [("vectors", options.vectors > 0), ("projection", options.projection && options.layout)];
        let only_by_row = [
            ("suspects", options.suspects.is_some() && !by_row),
            ("exemplars", options.exemplars.is_some() && !by_row),
            ("review", options.review.is_some() && !by_row),
            ("duplicates", options.duplicates.is_some() && !by_row),
        ];
        let only_by_rank = [
            ("top", options.top.is_some() && by_row),
            ("offset", options.offset > 0 && by_row),
            ("bottom", options.bottom.is_some() && by_row && !options.explain),
            ("min_outlyingness", options.min_outlyingness.is_some() && by_row),
        ];
        let warnings = [
            not_shown(&only_json, "JSON does"),
            not_shown(&only_by_row, "JSON does, and so does a table with `order` input"),
            not_shown(&only_by_rank, "with `order` input it has every row"),
        ];
        warnings.into_iter().flatten().collect()
    }
}

/// A column's cells, from what `get` makes of a ranking's index and an entry.
fn field<'a, T, E: Entries<'a>, F: Fn(usize, &'a Ranked) -> Option<T>>(
    entries: &E,
    get: F,
) -> impl Fn(usize) -> Option<T> + use<'a, T, E, F> {
    let entries = entries.clone();
    move |row| entries(row).and_then(|(at, point)| get(at, point))
}

fn by_point<T: Copy>(
    values: impl Iterator<Item = (u32, T)>,
    count: usize,
    control: &Control,
) -> Result<Rc<Buffer<Option<T>>>> {
    let mut all = Buffer::filled(None, count, control)?;
    values.for_each(|(row, value)| all[row as usize] = Some(value));
    Ok(Rc::new(all))
}
