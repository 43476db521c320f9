//! Compact storage for a column of cells. Each cell keeps its type, because a file may mix types within a column.

use chrono::{NaiveDateTime, NaiveTime, TimeDelta};

use super::cells::Cell;
use crate::prelude::*;

pub struct Column {
    cells: Buffer<StoredCell>,
    text: Buffer<u8>,
    vectors: Buffer<f64>,
    /// The cells that need 128 bits. Storing them inline would double the size of every cell.
    wide: Buffer<Cell<'static>>,
}

#[derive(Clone, Copy)]
enum StoredCell {
    Missing,
    Bool(bool),
    Integer(i64),
    Number(f64),
    Time(NaiveDateTime),
    TimeOfDay(NaiveTime),
    Duration(TimeDelta),
    // These refer to a range of `Column::text` or `Column::vectors`.
    Text { start: usize, length: u32 },
    Json { start: usize, length: u32 },
    Vector { start: usize, length: u32 },
    // An index into `Column::wide`.
    Wide(usize),
}

/// Appends `items` to `buffer`, and returns their start and their length.
fn append<T>(buffer: &mut Buffer<T>, items: impl ExactSizeIterator<Item: Into<T>>) -> Result<(usize, u32)> {
    let start = buffer.len();
    let Ok(length) = u32::try_from(items.len()) else { refuse!(TooLarge, "a cell is longer than 4 GB") };
    buffer.extend(items.map(Into::into))?;
    Ok((start, length))
}

impl Column {
    pub fn new(control: &Control) -> Self {
        Self {
            cells: Buffer::new(control),
            text: Buffer::new(control),
            vectors: Buffer::new(control),
            wide: Buffer::new(control),
        }
    }

    pub fn push(&mut self, cell: Cell) -> Result<()> {
        let mut wide = |cell| -> Result<StoredCell> {
            self.wide.push(cell)?;
            Ok(StoredCell::Wide(self.wide.len() - 1))
        };
        let vector = |(start, length)| StoredCell::Vector { start, length };
        let stored = match cell {
            Cell::Missing => StoredCell::Missing,
            Cell::Bool(value) => StoredCell::Bool(value),
            Cell::Integer(value) if let Ok(value) = value.try_into() => StoredCell::Integer(value),
            Cell::Integer(value) => wide(Cell::Integer(value))?,
            Cell::Decimal { digits, scale } => wide(Cell::Decimal { digits, scale })?,
            Cell::Number(value) => StoredCell::Number(value),
            Cell::Time(time) => StoredCell::Time(time),
            Cell::TimeOfDay(time) => StoredCell::TimeOfDay(time),
            Cell::Duration(span) => StoredCell::Duration(span),
            Cell::Text(text) => {
                let (start, length) = append(&mut self.text, text.bytes())?;
                StoredCell::Text { start, length }
            }
            Cell::Json(text) => {
                let (start, length) = append(&mut self.text, text.bytes())?;
                StoredCell::Json { start, length }
            }
            Cell::Singles(values) => vector(append(&mut self.vectors, values.iter().copied())?),
            Cell::Doubles(values) => vector(append(&mut self.vectors, values.iter().copied())?),
        };
        self.cells.push(stored)
    }

    pub fn len(&self) -> usize {
        self.cells.len()
    }

    pub fn get(&self, row: usize) -> Cell<'_> {
        let text =
            |start: usize, length: u32| str::from_utf8(&self.text[start..][..length as usize]).unwrap_or_default();
        match self.cells[row] {
            StoredCell::Missing => Cell::Missing,
            StoredCell::Bool(value) => Cell::Bool(value),
            StoredCell::Integer(value) => Cell::Integer(value.into()),
            StoredCell::Number(value) => Cell::Number(value),
            StoredCell::Time(time) => Cell::Time(time),
            StoredCell::TimeOfDay(time) => Cell::TimeOfDay(time),
            StoredCell::Duration(span) => Cell::Duration(span),
            StoredCell::Text { start, length } => Cell::Text(text(start, length)),
            StoredCell::Json { start, length } => Cell::Json(text(start, length)),
            StoredCell::Vector { start, length } => Cell::Doubles(&self.vectors[start..][..length as usize]),
            StoredCell::Wide(index) => self.wide[index],
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Cell<'_>> + Clone {
        (0..self.len()).map(|row| self.get(row))
    }
}
