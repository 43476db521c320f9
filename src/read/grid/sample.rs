//! A sample of the first rows of a grid, and the column types that it shows.

use super::record::Record;
use crate::read::vector_text::{are_categories, is_value, vector_width};
use crate::table::{Content, boolean, is_absent, is_missing, is_numeric};

/// The maximum number of rows in a sample, not counting comments.
const MAX_ROWS: usize = 200;
/// The sample of a wide table ends at this number of cells, provided that it has [`MIN_ROWS`].
const TARGET_CELLS: usize = 20_000;
const MIN_ROWS: usize = 8;
/// The sample ends at this number of cells in any case.
const MAX_CELLS: usize = 32 * TARGET_CELLS;

/// The first rows of a grid that are not blank.
#[derive(Default)]
pub struct Sample<'a> {
    pub rows: Vec<Record<'a>>,
    uncommented_rows: usize,
    cell_count: usize,
}

impl<'a> Sample<'a> {
    pub fn is_full(&self) -> bool {
        self.uncommented_rows >= MAX_ROWS
            || self.uncommented_rows >= MIN_ROWS && self.cell_count >= TARGET_CELLS
            || self.cell_count >= MAX_CELLS
    }

    pub fn push(&mut self, record: Record<'a>) {
        self.uncommented_rows += usize::from(!record.starts_with_hash);
        self.cell_count += record.cells.len();
        self.rows.push(record);
    }
}

/// Whether a row is a comment. A row that begins with `#` is still data if it has the table's width and its first cell
/// is either a spreadsheet error, or text such as `#1` followed by cells that fit their columns.
pub fn is_comment(record: &Record, contents: &[Content]) -> bool {
    if !record.starts_with_hash || record.cells.len() != contents.len() {
        return record.starts_with_hash;
    }
    let first = &record.cells[0];
    let is_spreadsheet_error = first.ends_with(['!', '?']) && !first.contains(' ') || first == "#N/A";
    let begins_with_text = !contents[0].holds_values() && !first.starts_with("# ");
    let mut cells = record.cells.iter().zip(contents);
    let fits_columns =
        begins_with_text && cells.all(|(cell, content)| !content.holds_values() || is_value(cell) || is_missing(cell));
    !fits_columns && !is_spreadsheet_error
}

/// The rows that are most likely to be data. Rows with a value are preferred, and among those the ones without a `#`.
pub fn informative_rows<'r, 'a>(rows: &'r [Record<'a>]) -> Vec<&'r Record<'a>> {
    let priority = |row: &Record| (row.cells.iter().any(|cell| is_value(cell)), !row.starts_with_hash);
    let highest = rows.iter().map(priority).max();
    rows.iter().filter(|row| Some(priority(row)) == highest).collect()
}

/// The most frequent number of cells in a row. A tie goes to the width that appears first.
pub fn modal_width(rows: &[Record]) -> usize {
    let rows = informative_rows(rows);
    let mut counts = foldhash::HashMap::default();
    for row in &rows {
        *counts.entry(row.cells.len()).or_insert(0) += 1;
    }
    rows.iter().rev().map(|row| row.cells.len()).max_by_key(|width| counts[width]).unwrap_or(1)
}

/// Infers the type of each column from the rows that have `width` cells.
pub fn infer_contents(rows: &[Record], width: usize) -> Vec<Content> {
    let mut rows = informative_rows(rows);
    rows.retain(|row| row.cells.len() == width);
    let content = |column: usize| {
        // An infinity counts as missing when ranking, but it still shows that the column is numeric.
        let is_filled = |cell: &str| !is_absent(cell) || is_numeric(cell);
        let filled: Vec<&str> = rows.iter().map(|row| &*row.cells[column]).filter(|cell| is_filled(cell)).collect();
        if filled.is_empty() {
            Content::Nothing
        } else if 2 * filled.iter().filter(|cell| is_numeric(cell)).count() >= filled.len() {
            Content::Numbers
        } else if filled.iter().all(|cell| boolean(cell).is_some()) {
            Content::Booleans
        } else if width > 1 && are_categories(filled.iter().copied()) {
            Content::Text
        } else {
            // The first of the two cells may be the heading.
            filled.iter().take(2).find_map(|cell| vector_width(cell)).map_or(Content::Text, Content::Vectors)
        }
    };
    (0..width).map(content).collect()
}
