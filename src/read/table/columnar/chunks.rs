//! A source's rows, counted as they are visited.

use std::ops::Range;

use super::cell::{Cell, Columnar, Visitor};
use crate::error::{Code, Error, Result};
use crate::read::meter::Meter;
use crate::read::table::reader::Schema;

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
    pub fn visit_chunk(&self, chunk: usize, column: usize, meter: Meter, visitor: Visitor) -> Result<bool> {
        let (mut left, mut goes_on) = (self.chunks[chunk].len(), true);
        let miscounted = || {
            let (format, column) = (self.schema.format, self.schema.describe(column));
            Code::UnreadableBody
                .because(format!("the {format} file is damaged: {column} has other rows than it claims"))
        };
        let counted = &mut |cell: Cell| {
            left = left.checked_sub(1).ok_or_else(miscounted)?;
            if left % 4096 == 0 {
                meter.control.check()?;
            }
            goes_on = visitor(cell)?;
            Ok(goes_on)
        };
        self.source.visit(chunk, column, counted, meter)?;
        if goes_on && left > 0 { Err(miscounted()) } else { Ok(goes_on) }
    }

    pub fn visit_all(&self, column: usize, meter: Meter, visitor: Visitor) -> Result<()> {
        for chunk in 0..self.chunks.len() {
            if !self.visit_chunk(chunk, column, meter, visitor)? {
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
