//! A row of a grid as text, which is the form in which its layout is detected.

use std::borrow::Cow;

use crate::prelude::*;
use crate::table::{Content, is_formatted_value};
use crate::util::control::LONG_TEXT_BYTES;

#[derive(Clone, Default)]
pub struct Record<'a> {
    /// The line number, or the row number in a sheet. It counts from 1, as editors do.
    pub line: usize,
    /// The cells, trimmed and without quotes.
    pub cells: Vec<Cow<'a, str>>,
    pub starts_with_hash: bool,
    /// Whether the first cell is explicitly text: quoted in CSV, or of the text type in a sheet.
    pub starts_with_quote: bool,
    /// The number of cells that are explicitly text.
    pub quoted_cells: usize,
}

impl Record<'_> {
    /// Whether every cell is empty.
    pub fn is_blank(&self) -> bool {
        self.cells.iter().all(|cell| cell.is_empty())
    }

    /// Whether any cell is an amount, a date or a duration.
    pub fn has_formatted_value(&self) -> bool {
        self.cells.iter().any(|cell| is_formatted_value(cell))
    }

    /// Copies the cells, truncating very long ones.
    pub fn texts(&self) -> Vec<String> {
        self.cells.iter().map(|cell| cell[..cell.floor_char_boundary(LONG_TEXT_BYTES)].into()).collect()
    }

    /// The cells that are in numeric columns.
    pub fn numeric_cells(&self, contents: &[Content]) -> impl Iterator<Item = &str> {
        self.cells.iter().zip(contents).filter_map(|(cell, &content)| (content == Content::Numbers).then_some(&**cell))
    }

    /// Formats the row for an error message.
    pub fn quoted(&self) -> String {
        quoted(&self.texts().join(", "))
    }
}
