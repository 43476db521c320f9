//! The first rows of a table, and the columns that they show.

use foldhash::{HashMap, HashMapExt};

use super::records::{Record, Records};
use crate::prelude::*;
use crate::read::vector_text::{are_categories, is_value, vector_width};
use crate::table::{Content, Delimiter, boolean, is_missing, is_numeric};

const SAMPLE_ROWS: usize = 200;
const SAMPLE_CELLS: usize = 20_000;

/// A row may begin with `#` too, if no space follows, its first column is text and the rest of it fits.
pub fn is_comment(record: &Record, contents: &[Content]) -> bool {
    let fits = || {
        record
            .cells
            .iter()
            .zip(contents)
            .all(|(cell, content)| !content.holds_values() || is_value(cell) || is_missing(cell))
    };
    let is_spreadsheet_error =
        || record.cells[0].ends_with(['!', '?']) && !record.cells[0].contains(' ') || record.cells[0] == "#N/A";
    record.starts_with_hash
        && !(record.cells.len() == contents.len()
            && (!contents[0].holds_values() && !record.cells[0].starts_with("# ") && fits() || is_spreadsheet_error()))
}

/// Also returns what stopped it early, if anything did.
pub fn first_rows(mut records: Records<'_>) -> (Vec<Record<'_>>, Result<()>) {
    let mut rows = Vec::new();
    let mut plain_rows = 0;
    let mut cells = 0;
    let mut record = Record::default();
    while plain_rows < SAMPLE_ROWS && (plain_rows < 8 || cells < SAMPLE_CELLS) && cells < 32 * SAMPLE_CELLS {
        match records.read(&mut record) {
            Ok(true) => {
                (plain_rows, cells) = (plain_rows + usize::from(!record.starts_with_hash), cells + record.cells.len())
            }
            end => return (rows, end.map(drop)),
        }
        rows.push(record.clone());
    }
    (rows, Ok(()))
}

/// The rows that say most about the columns: those with numbers, and not comments, if there are such.
fn telling<'r, 'a>(rows: &'r [Record<'a>]) -> Vec<&'r Record<'a>> {
    let grade = |row: &Record| (row.cells.iter().any(|cell| is_value(cell)), !row.starts_with_hash);
    let best = rows.iter().map(grade).max();
    rows.iter().filter(|row| Some(grade(row)) == best).collect()
}

/// The commonest number of cells; of equally common ones, the first to appear.
pub fn usual_width(rows: &[Record]) -> usize {
    let rows = telling(rows);
    let mut counts = HashMap::new();
    rows.iter().for_each(|row| *counts.entry(row.cells.len()).or_insert(0) += 1);
    rows.iter().rev().map(|row| row.cells.len()).max_by_key(|width| counts[width]).unwrap_or(1)
}

/// The delimiter that most nearly cuts the rows into equally many cells that are numbers.
pub fn likeliest_delimiter(text: &str, most_cells: usize) -> Delimiter {
    let merit = |delimiter: Delimiter| {
        let (rows, failure) = first_rows(Records::new(text, delimiter, most_cells));
        let width = usual_width(&rows);
        let plain = rows.iter().filter(|row| !row.starts_with_hash).count();
        let regular: Vec<_> = telling(&rows).into_iter().filter(|row| row.cells.len() == width).collect();
        let filled = || regular.iter().flat_map(|row| &row.cells).filter(|cell| !is_missing(cell));
        // "1 234" can be one number, but a row of nothing else is more likely two.
        let is_number = |cell: &str| is_numeric(cell) && (width > 1 || !cell.contains([' ', ',']));
        let count = |cell: &str| vector_width(cell).unwrap_or(usize::from(is_number(cell) || boolean(cell).is_some()));
        let [numbers, all] = filled()
            .map(|cell| count(cell))
            .fold([0, 0], |[numbers, all], count| [numbers + count, all + count.max(1)]);
        let numeric = numbers as f64 / all.max(1) as f64;
        let regularity = (regular.len() as f64 / plain.max(1) as f64).min(1.0);
        // Spaces occur inside cells all the time, so they must do clearly better than the others.
        let handicap = if delimiter == Delimiter::Space { 0.75 } else { 1.0 };
        let too_wide = failure.is_err_and(|error| error.code == crate::error::Code::TooLarge);
        if too_wide { 1.0 } else { numeric * regularity * handicap }
    };
    let merits = Delimiter::ALL.map(|delimiter| (merit(delimiter), delimiter));
    let best = merits.into_iter().rev().max_by(|a, b| a.0.total_cmp(&b.0));
    let first_line = text.lines().next().unwrap_or_default().as_bytes();
    let in_first_line = || Delimiter::ALL[..4].iter().copied().find(|delimiter| first_line.contains(&delimiter.byte()));
    best.filter(|best| best.0 > 0.0).map(|best| best.1).or_else(in_first_line).unwrap_or(Delimiter::Comma)
}

pub fn contents(rows: &[Record], width: usize) -> Vec<Content> {
    let rows: Vec<_> = telling(rows).into_iter().filter(|row| row.cells.len() == width).collect();
    let content = |column: usize| {
        let filled = || rows.iter().map(|row| &row.cells[column]).filter(|cell| !is_missing(cell));
        match (filled().filter(|cell| is_numeric(cell)).count(), filled().count()) {
            (_, 0) => Content::Nothing,
            (numbers, all) if 2 * numbers >= all => Content::Numbers,
            _ if filled().all(|cell| boolean(cell).is_some()) => Content::Booleans,
            _ if width > 1 && are_categories(filled().map(|cell| &cell[..])) => Content::Text,
            _ => filled().take(2).find_map(|cell| vector_width(cell)).map_or(Content::Text, Content::Vectors),
        }
    };
    (0..width).map(content).collect()
}
