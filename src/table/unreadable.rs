//! Cells that cannot be read as their column's kind, such as `tbd` among prices.

use parking_lot::Mutex;

use super::schema::Schema;
use crate::prelude::*;

/// The maximum number of cells that an error lists, and of columns that get a warning.
const MAX_LISTED: usize = 20;
/// Longer text is truncated.
const MAX_CHARACTERS: usize = 200;

pub struct UnreadableCell {
    pub row: u32,
    /// The line of a text file, or the row of a sheet.
    pub line: Option<usize>,
    /// The column in the file or, within [`UnreadableCells`], in the feature matrix.
    pub column: usize,
    pub text: Box<str>,
    /// What the column needs.
    pub advice: &'static str,
}

impl HeapSize for UnreadableCell {
    fn heap_bytes(&self) -> usize {
        self.text.len()
    }
}

impl UnreadableCell {
    pub fn new(row: usize, line: Option<usize>, column: usize, text: &str, advice: &'static str) -> Self {
        let text = text.chars().take(MAX_CHARACTERS).collect();
        Self { row: row as u32, line, column, text, advice }
    }

    fn describe(&self, schema: &Schema) -> String {
        let line = self.line.map_or(String::new(), |line| format!(" (line {line})"));
        format!("row {}{line}, {} is {}", self.row, schema.describe(self.column), quoted(&self.text))
    }

    /// The refusal of this cell, which also lists the first of the `others`.
    pub fn error(&self, others: &[Self], schema: &Schema) -> Error {
        let mut detail = format!("{}; {}", self.describe(schema), self.advice);
        if !others.is_empty() {
            let listed: Vec<String> = others.iter().take(MAX_LISTED - 1).map(|cell| cell.describe(schema)).collect();
            let ellipsis = if others.len() > listed.len() { "; …" } else { "" };
            detail += &format!(". {} more cannot be read: {}{ellipsis}", others.len(), listed.join("; "));
        }
        Code::InvalidData.because(detail)
    }
}

/// Collects unreadable cells while a table is read, from any number of threads.
pub struct UnreadableCollector(Mutex<Buffer<UnreadableCell>>);

impl UnreadableCollector {
    pub fn new(control: &Control) -> Self {
        Self(Mutex::new(Buffer::new(control)))
    }

    pub fn add(&self, cell: UnreadableCell) -> Result<()> {
        self.0.lock().push_deep(cell)
    }

    /// The cells by column, and then by row.
    pub fn finish(self) -> Buffer<UnreadableCell> {
        let mut cells = self.0.into_inner();
        cells.sort_unstable_by_key(|cell| (cell.column, cell.row));
        cells
    }
}

/// Refuses the `cells`, if there are any.
pub fn refuse_unreadable(cells: &mut [UnreadableCell], schema: &Schema) -> Result<()> {
    cells.sort_unstable_by_key(|cell| (cell.row, cell.column));
    cells.split_first().map_or(Ok(()), |(first, others)| Err(first.error(others, schema)))
}

/// One warning for each column of the `cells`, which are sorted by column.
pub fn unreadable_warnings(cells: &[UnreadableCell], schema: &Schema) -> Vec<Warning> {
    let warning = |cells: &[UnreadableCell]| {
        let first = &cells[0];
        let others = match cells.len() - 1 {
            0 => "which cannot be read and counts".into(),
            count => format!("and it and {count} more in that column cannot be read and count"),
        };
        Warning::new("unreadable_cells", format!("{}, {others} as missing; {}", first.describe(schema), first.advice))
    };
    cells.chunk_by(|a, b| a.column == b.column).take(MAX_LISTED).map(warning).collect()
}

/// The unreadable cells of a feature matrix, in which they are missing values.
#[derive(Default)]
pub struct UnreadableCells(Buffer<UnreadableCell>);

impl UnreadableCells {
    /// `feature_column` maps a column of the file to its column in the feature matrix.
    pub fn new(mut cells: Buffer<UnreadableCell>, feature_column: &[usize]) -> Self {
        for cell in cells.iter_mut() {
            cell.column = feature_column[cell.column];
        }
        cells.sort_unstable_by_key(|cell| (cell.row, cell.column));
        Self(cells)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn in_row(&self, row: u32) -> &[UnreadableCell] {
        let rest = &self.0[self.0.partition_point(|cell| cell.row < row)..];
        &rest[..rest.partition_point(|cell| cell.row == row)]
    }
}
