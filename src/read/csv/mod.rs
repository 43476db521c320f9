//! Delimited text: CSV, TSV and their relatives. This module finds the delimiter and splits the text into cells, and
//! [`super::grid`] interprets them.

mod delimiter;
mod name_lines;
mod records;

use delimiter::guess_delimiter;
pub use name_lines::lines_of_names;
use records::{CsvRow, Records};

use super::grid::{DelimitedText, Grid, GridReader, Layout, RowKind, Sample, detect_layout, is_comment};
use super::text::Text;
use crate::prelude::*;
use crate::table::{CarriedColumn, Column, Delimiter, Notation, TableOptions};

pub type CsvReader<'a> = GridReader<CsvText<'a>>;

pub struct CsvText<'a> {
    text: Text<'a>,
    /// The offset of the table in the text, which is after any `sep=` declaration.
    offset: usize,
    delimiter: Delimiter,
}

impl<'a> CsvReader<'a> {
    pub fn new(text: Text<'a>, options: &TableOptions, control: &Control) -> Result<Self> {
        // Some programs write a first line that declares the delimiter, because Excel understands it.
        let is_declared = |delimiter: &Delimiter| text.starts_with(&format!("sep={}", char::from(delimiter.byte())));
        let declared = Delimiter::ALL.into_iter().find(is_declared);
        let offset = if declared.is_some() { "sep=,".len() } else { 0 };
        let table = &text[offset..];
        let given = options.dialect.delimiter.or(declared);
        let delimiter = given.unwrap_or_else(|| guess_delimiter(table, control));

        let mut sample = Sample::default();
        Records::new(table, delimiter, control).fill(&mut sample)?;
        let source = DelimitedText { text: table, delimiter, is_delimiter_guessed: given.is_none() };
        let (layout, schema) = detect_layout("csv", sample.rows, Some(source), options)?;
        Ok(Self { grid: CsvText { text, offset, delimiter }, layout, schema })
    }
}

impl Grid for CsvText<'_> {
    type Row<'r> = CsvRow<'r>;

    fn for_each_row(
        &self,
        layout: &Layout,
        needs_originals: bool,
        control: &Control,
        mut visit: impl FnMut(&Self::Row<'_>, RowKind) -> Result<()>,
    ) -> Result<()> {
        let mut records = Records::new(&self.text[self.offset..], self.delimiter, control);
        records.keeps_raw = needs_originals;
        let mut row = CsvRow::default();
        while records.read(&mut row)? {
            // In a table with one column, pandas writes a missing value as a line of `""`.
            let is_quoted_missing_value = layout.contents.len() == 1 && row.record.starts_with_quote;
            let kind = if is_comment(&row.record, &layout.contents) {
                RowKind::Comment
            } else if row.record.is_blank() && !is_quoted_missing_value {
                RowKind::Empty
            } else {
                RowKind::Filled
            };
            visit(&row, kind)?;
        }
        Ok(())
    }

    fn carried_column(name: String, cells: Column, notation: Notation) -> CarriedColumn {
        CarriedColumn::of_text(name, cells, notation)
    }
}
