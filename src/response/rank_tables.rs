//! Rankings as tables: by rank, or in the order of the input.

use std::borrow::Cow;
use std::rc::Rc;

use super::table::AnswerTable;
use crate::dataset::Rankings;
use crate::model::{Cloud, Ranked, Ranking, Weighting};
use crate::prelude::*;

/// `starts` has the table's row at which each ranking starts, and then the number of rows.
pub fn by_rank<'a>(cloud: &'a Cloud, rankings: &'a [Ranking], starts: &'a [usize]) -> AnswerTable<'a> {
    let ranking = |row: usize| starts.partition_point(|&start| start <= row) - 1;
    let point = move |row: usize| &rankings[ranking(row)].points[row - starts[ranking(row)]];
    let mut table = AnswerTable::new(starts[rankings.len()]);
    table.names("label", move |row| Some(Cow::Borrowed(cloud.labels.name(rankings[ranking(row)].class?))));
    table.names("id", move |row| Some(cloud.ids.of_row(point(row).row)));
    add_ranks(&mut table, move |row| Some(point(row)));
    table
}

fn add_ranks<'a>(table: &mut AnswerTable<'a>, point: impl Fn(usize) -> Option<&'a Ranked> + Copy + 'a) {
    table.counts("rank", move |row| Some(point(row)?.rank));
    table.numbers("score", move |row| Some(point(row)?.score));
    table.numbers("depth", move |row| Some(point(row)?.depth));
}

/// `None` unless the order of the input was asked for.
pub fn by_row<'a>(
    cloud: &'a Cloud,
    result: &'a Rankings,
    weighting: Weighting,
    control: &Control,
) -> Result<Option<AnswerTable<'a>>> {
    let Some(ranked) = &result.by_row else { return Ok(None) };
    let mut table = AnswerTable::new(cloud.len());
    table.names("id", |row| Some(cloud.ids.of_row(row as u32)));
    table.names("label", |row| cloud.labels.of_row(row as u32).map(Cow::Borrowed));
    add_ranks(&mut table, |row| ranked[row].as_ref());
    if weighting == Weighting::Density {
        table.numbers("outlyingness", |row| ranked[row]?.outlyingness);
    }
    if let Some(suspects) = &result.suspects {
        let mut of_row = Buffer::filled(None, cloud.len(), control)?;
        suspects.iter().for_each(|suspect| of_row[suspect.row as usize] = Some(suspect));
        let of_row = Rc::new(of_row);
        let again = of_row.clone();
        table.names("suggested_label", move |row| Some(Cow::Borrowed(cloud.labels.name(of_row[row]?.suggested))));
        table.numbers("label_support", move |row| Some(again[row]?.support));
    }
    if let Some(spots) = &result.layout {
        for (axis, name) in
            ["x", "y", "z"].into_iter().enumerate().take(if cloud.dimensions() == Some(3) { 3 } else { 2 })
        {
            table.numbers(name, move |row| Some(spots[row][axis]));
        }
    } else if let Some(spots) = &result.projection {
        table.numbers("x", |row| Some(spots[row][0]));
        table.numbers("y", |row| Some(spots[row][1]));
    }
    Ok(Some(table))
}
