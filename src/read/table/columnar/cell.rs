//! What a format offers to be read a column at a time.

use crate::cloud::Values;
use crate::error::Result;
use crate::read::meter::Meter;

#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Missing,
    Bool(bool),
    Integer(i128),
    Number(f64),
    Text(&'a str),
    Singles(&'a [f32]),
    Doubles(&'a [f64]),
}

impl Cell<'_> {
    pub fn decimal(digits: i128, scale: i32) -> Self {
        if scale == 0 { Self::Integer(digits) } else { Self::Number(digits as f64 / 10f64.powi(scale)) }
    }

    /// NaN if it is none.
    pub fn number(self) -> f64 {
        match self {
            Self::Number(value) => value,
            Self::Integer(value) => i64::try_from(value).map_or_else(|_| value as f64, |value| value as f64),
            Self::Bool(value) => value.into(),
            _ => f64::NAN,
        }
    }
}

/// Takes a cell, and says whether it wants the next.
pub type Visitor<'v> = &'v mut dyn FnMut(Cell) -> Result<bool>;

pub trait Columnar: Sync {
    /// The rows in each of the pieces that can be read apart.
    fn chunks(&self) -> Vec<usize>;

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, meter: Meter) -> Result<()>;

    /// Writes a chunk's floats of `size` bytes to `out`, if it has just those and no gaps. Otherwise it is visited.
    fn fill(&self, _chunk: usize, _column: usize, _size: usize, _out: &mut [u8], _: Meter) -> Result<bool> {
        Ok(false)
    }

    /// All of a column's numbers, if that is cheaper than a visit.
    fn whole(&self, _column: usize, _: Meter) -> Result<Option<Values>> {
        Ok(None)
    }
}
