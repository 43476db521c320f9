//! The first rows of a table, and the columns that they show.

use super::records::{Record, Records};
use crate::prelude::*;
use crate::read::vector_text::{are_categories, is_value, vector_width};
use crate::table::{Content, Delimiter, boolean, is_absent, is_missing, is_numeric};

const SAMPLE_ROWS: usize = 200;
const SAMPLE_CELLS: usize = 20_000;

/// Whether a row that begins with `#` is a comment. It is data if it has the table's width, and begins with a
/// spreadsheet's error, or with text such as `#1` before cells that fit their columns.
pub fn is_comment(record: &Record, contents: &[Content]) -> bool {
    if !record.starts_with_hash || record.cells.len() != contents.len() {
        return record.starts_with_hash;
    }
    let first = &record.cells[0];
    let is_spreadsheet_error = first.ends_with(['!', '?']) && !first.contains(' ') || first == "#N/A";
    let begins_with_text = !contents[0].holds_values() && !first.starts_with("# ");
    let mut cells = record.cells.iter().zip(contents);
    let fits =
        begins_with_text && cells.all(|(cell, content)| !content.holds_values() || is_value(cell) || is_missing(cell));
    !fits && !is_spreadsheet_error
}

/// The first rows that are not empty, and the error that stopped the reading early, if any.
pub fn first_rows(mut records: Records<'_>) -> (Vec<Record<'_>>, Result<()>) {
    let mut rows = Vec::new();
    let mut plain_rows = 0;
    let mut cells = 0;
    let mut record = Record::default();
    while plain_rows < SAMPLE_ROWS && (plain_rows < 8 || cells < SAMPLE_CELLS) && cells < 32 * SAMPLE_CELLS {
        match records.read(&mut record) {
            Ok(true) => rows.push(record.clone()),
            end => return (rows, end.map(drop)),
        }
        plain_rows += usize::from(!record.starts_with_hash);
        cells += record.cells.len();
    }
    (rows, Ok(()))
}

/// The rows that say most about the columns. Rows with numbers are preferred, and then rows that are not comments.
fn informative_rows<'r, 'a>(rows: &'r [Record<'a>]) -> Vec<&'r Record<'a>> {
    let grade = |row: &Record| (row.cells.iter().any(|cell| is_value(cell)), !row.starts_with_hash);
    let best = rows.iter().map(grade).max();
    rows.iter().filter(|row| Some(grade(row)) == best).collect()
}

/// The commonest number of cells; of equally common ones, the first to appear.
pub fn usual_width(rows: &[Record]) -> usize {
    let rows = informative_rows(rows);
    let mut counts = foldhash::HashMap::default();
    rows.iter().for_each(|row| *counts.entry(row.cells.len()).or_insert(0) += 1);
    rows.iter().rev().map(|row| row.cells.len()).max_by_key(|width| counts[width]).unwrap_or(1)
}

/// The delimiter that most nearly cuts the rows into equally many cells that are numbers.
pub fn likeliest_delimiter(text: &str, control: &Control) -> Delimiter {
    let merit = |delimiter: Delimiter| {
        let (rows, failure) = first_rows(Records::new(text, delimiter, control));
        let width = usual_width(&rows);
        let plain = rows.iter().filter(|row| !row.starts_with_hash).count();
        let regular: Vec<_> = informative_rows(&rows).into_iter().filter(|row| row.cells.len() == width).collect();
        let filled = regular.iter().flat_map(|row| &row.cells).filter(|cell| !is_missing(cell));
        // "1 234" can be one number, but a row of nothing else is more likely two.
        let is_number = |cell: &str| is_numeric(cell) && (width > 1 || !cell.contains([' ', ',']));
        let count = |cell: &str| vector_width(cell).unwrap_or(usize::from(is_number(cell) || boolean(cell).is_some()));
        let counts: Vec<usize> = filled.map(|cell| count(cell)).collect();
        let all: usize = counts.iter().map(|&count| count.max(1)).sum();
        let numeric = counts.iter().sum::<usize>() as f64 / all.max(1) as f64;
        let regularity = (regular.len() as f64 / plain.max(1) as f64).min(1.0);
        // Spaces occur inside cells all the time, so they must do clearly better than the others.
        let handicap = if delimiter == Delimiter::Space { 0.75 } else { 1.0 };
        // Such a header outweighs the numbers that another delimiter finds within text, as in "12 Main Street".
        let is_header = |row: &Record| !row.cells.iter().any(|cell| is_numeric(cell));
        let fits_header =
            width > 1 && rows.iter().all(|row| row.cells.len() == width) && rows.first().is_some_and(is_header);
        let bonus = f64::from(fits_header && delimiter != Delimiter::Space);
        let too_wide = failure.is_err_and(|error| error.code == Code::TooLarge);
        // A row with too many cells must be refused, and not read with another delimiter.
        if too_wide { 2.0 } else { numeric * regularity * handicap + bonus }
    };
    let merits = Delimiter::ALL.map(|delimiter| (merit(delimiter), delimiter));
    let best = merits.into_iter().rev().max_by(|a, b| a.0.total_cmp(&b.0));
    let first_line = text.lines().next().unwrap_or_default().as_bytes();
    let in_first_line = || Delimiter::ALL[..4].iter().copied().find(|delimiter| first_line.contains(&delimiter.byte()));
    best.filter(|best| best.0 > 0.0).map(|best| best.1).or_else(in_first_line).unwrap_or(Delimiter::Comma)
}

/// The type of each column.
pub fn contents(rows: &[Record], width: usize) -> Vec<Content> {
    let rows: Vec<_> = informative_rows(rows).into_iter().filter(|row| row.cells.len() == width).collect();
    let content = |column: usize| {
        // An infinity is no value to rank by, but shows a column of numbers.
        let is_filled = |cell: &str| !is_absent(cell) || is_numeric(cell);
        let filled = || rows.iter().map(|row| &row.cells[column]).filter(|cell| is_filled(cell));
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
