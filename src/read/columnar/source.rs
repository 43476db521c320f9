//! What a format offers to be read a column at a time, and a check that it holds the rows that it claims.

use std::ops::Range;

use crate::linalg::Values;
use crate::prelude::*;
use crate::table::{Cell, Schema};

/// Takes a cell, and says whether it wants the next.
pub type Visitor<'v> = &'v mut dyn FnMut(Cell) -> Result<bool>;

pub trait Columnar: Sync {
    /// The rows in each of the pieces that can be read apart.
    fn chunks(&self) -> Vec<usize>;

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()>;

    /// A shortcut: writes a chunk's floats of `size` bytes to `out`, if it has just those and no nulls.
    fn fill(&self, _chunk: usize, _column: usize, _size: usize, _out: &mut [u8], _: &Control) -> Result<bool> {
        Ok(false)
    }

    /// A shortcut: all of a column's numbers, if that is cheaper than a visit.
    fn whole(&self, _column: usize, _: &Control) -> Result<Option<Values>> {
        Ok(None)
    }
}

pub struct Chunked<'a> {
    pub schema: Schema,
    pub source: Box<dyn Columnar + 'a>,
    pub chunks: Vec<Range<usize>>,
}

impl Chunked<'_> {
    pub fn rows(&self) -> usize {
        self.chunks.last().map_or(0, |chunk| chunk.end)
    }

    /// A damaged file may hold other rows than it claims.
    pub fn visit_chunk(&self, chunk: usize, column: usize, control: &Control, visitor: Visitor) -> Result<bool> {
        let mut left = self.chunks[chunk].len();
        let mut goes_on = true;
        let miscounted = || {
            let format = self.schema.format;
            let column = self.schema.describe(column);
            Code::UnreadableBody
                .because(format!("the {format} file is damaged: {column} has other rows than it claims"))
        };
        let counted = &mut |cell: Cell| {
            left = left.checked_sub(1).ok_or_else(miscounted)?;
            if left.is_multiple_of(4096) {
                control.check()?;
            }
            goes_on = visitor(cell)?;
            Ok(goes_on)
        };
        self.source.visit(chunk, column, counted, control)?;
        if goes_on && left > 0 { Err(miscounted()) } else { Ok(goes_on) }
    }

    pub fn visit_all(&self, column: usize, control: &Control, visitor: Visitor) -> Result<()> {
        for chunk in 0..self.chunks.len() {
            if !self.visit_chunk(chunk, column, control, visitor)? {
                break;
            }
        }
        Ok(())
    }

    #[cold]
    pub fn bad_cell(&self, row: usize, column: usize, fault: &str) -> Error {
        Code::InvalidData.because(format!("row {row}, {} {fault}", self.schema.describe(column)))
    }
}
