//! What a format must provide in order to be read as a grid.

use std::borrow::Cow;

use super::layout::Layout;
use crate::prelude::*;
use crate::table::{CarriedColumn, Cell, Column, Notation};

pub trait Grid {
    type Row<'r>: GridRow;

    /// Visits every row from the top, including titles and empty rows. [`GridRow::original`] may only be called if
    /// `needs_originals` is set.
    fn for_each_row(
        &self,
        layout: &Layout,
        needs_originals: bool,
        control: &Control,
        visit: impl FnMut(&Self::Row<'_>, RowKind) -> Result<()>,
    ) -> Result<()>;

    /// Makes a carried column from the results of [`GridRow::original`].
    fn carried_column(name: String, cells: Column, notation: Notation) -> CarriedColumn;
}

#[derive(Clone, Copy)]
pub enum RowKind {
    Filled,
    Comment,
    Empty,
}

pub trait GridRow {
    /// The line number, or the row number in a sheet, counted from 1.
    fn line(&self) -> usize;

    fn cell_count(&self) -> usize;

    /// A cell with the type that the format gives it. Text is trimmed, and an empty cell is empty text.
    fn cell(&self, column: usize) -> Cell<'_>;

    /// A cell of any type as trimmed text.
    fn text(&self, column: usize) -> Cow<'_, str>;

    /// Like [`Self::text`], but keeps the surrounding spaces if the format marks them as part of the text.
    fn untrimmed_text(&self, column: usize) -> Cow<'_, str>;

    /// A cell exactly as it was sent, for carrying it along.
    fn original(&self, column: usize) -> Cell<'_>;

    fn is_blank(&self, column: usize) -> bool {
        matches!(self.cell(column), Cell::Text(""))
    }
}
