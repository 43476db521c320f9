//! A table's cells, one by one, in a column, or as an array of numbers.

use std::ops::Range;

use super::names::Name;
use crate::limits::Limits;
use crate::linalg::{Matrix, Values};
use crate::prelude::*;

pub const NANOSECONDS_A_DAY: i64 = 86_400_000_000_000;

/// One value of a column, borrowed from wherever it is stored.
#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Missing,
    Bool(bool),
    Integer(i128),
    Number(f64),
    Text(&'a str),
    Time(chrono::NaiveDateTime),
    /// A vector, here and in `Doubles`.
    Singles(&'a [f32]),
    Doubles(&'a [f64]),
}

impl Cell<'_> {
    /// The number `digits` × 10^-`scale`.
    pub fn decimal(digits: i128, scale: i32) -> Self {
        if scale == 0 { Self::Integer(digits) } else { Self::Number(digits as f64 / 10f64.powi(scale)) }
    }

    /// The time `ticks` after the Unix epoch, in UTC. Missing if that is beyond the calendar.
    pub fn time(ticks: i64, nanoseconds_a_tick: i64) -> Self {
        const SECOND: i128 = 1_000_000_000;
        let nanoseconds = i128::from(ticks) * i128::from(nanoseconds_a_tick);
        let Ok(seconds) = i64::try_from(nanoseconds.div_euclid(SECOND)) else { return Self::Missing };
        let time = chrono::DateTime::from_timestamp(seconds, nanoseconds.rem_euclid(SECOND) as u32);
        time.map_or(Self::Missing, |time| Self::Time(time.naive_utc()))
    }

    /// NaN if the cell is neither a number nor a boolean.
    pub fn number(self) -> f64 {
        match self {
            Self::Number(value) => value,
            Self::Integer(value) => i64::try_from(value).map_or_else(|_| value as f64, |value| value as f64),
            Self::Bool(value) => value.into(),
            _ => f64::NAN,
        }
    }

    /// The cell as an id or a label. `None` if it is missing or a vector.
    pub fn name(self) -> Option<Name> {
        let text = |text: String| Name::Text(text.into());
        Some(match self {
            Self::Missing | Self::Text("") | Self::Singles(_) | Self::Doubles(_) => return None,
            Self::Number(value) if value.is_nan() => return None,
            Self::Bool(value) => Name::Bool(value),
            Self::Integer(value) if (i64::MIN.into()..=u64::MAX.into()).contains(&value) => Name::Integer(value),
            Self::Integer(value) => text(value.to_string()),
            Self::Number(value) => Name::of_whole_number(value).unwrap_or_else(|| text(value.to_string())),
            Self::Text(value) => Name::Text(value.into()),
            Self::Time(time) => text(format!("{time:?}").trim_end_matches("T00:00:00").into()),
        })
    }
}

/// A column's cells, as they were sent. Each has its own type, since a file may mix types in a column.
pub struct Column {
    cells: Buffer<StoredCell>,
    text: Buffer<u8>,
    vectors: Buffer<f64>,
}

enum StoredCell {
    Scalar(Cell<'static>),
    Text(Range<usize>),
    Vector(Range<usize>),
}

impl Column {
    pub fn new(control: &Control) -> Self {
        Self { cells: Buffer::new(control), text: Buffer::new(control), vectors: Buffer::new(control) }
    }

    pub fn push(&mut self, cell: Cell) -> Result<()> {
        fn append<T>(all: &mut Buffer<T>, items: impl Iterator<Item: Into<T>>) -> Result<Range<usize>> {
            let start = all.len();
            all.extend(items.map(Into::into)).map(|()| start..all.len())
        }
        self.cells.push(match cell {
            Cell::Missing => StoredCell::Scalar(Cell::Missing),
            Cell::Bool(value) => StoredCell::Scalar(Cell::Bool(value)),
            Cell::Integer(value) => StoredCell::Scalar(Cell::Integer(value)),
            Cell::Number(value) => StoredCell::Scalar(Cell::Number(value)),
            Cell::Time(time) => StoredCell::Scalar(Cell::Time(time)),
            Cell::Text(text) => StoredCell::Text(append(&mut self.text, text.bytes())?),
            Cell::Singles(values) => StoredCell::Vector(append(&mut self.vectors, values.iter().copied())?),
            Cell::Doubles(values) => StoredCell::Vector(append(&mut self.vectors, values.iter().copied())?),
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Cell<'_>> {
        self.cells.iter().map(|cell| match cell {
            StoredCell::Scalar(cell) => *cell,
            StoredCell::Text(span) => Cell::Text(std::str::from_utf8(&self.text[span.clone()]).unwrap_or_default()),
            StoredCell::Vector(span) => Cell::Doubles(&self.vectors[span.clone()]),
        })
    }
}

/// Numbers in nested arrays of equal lengths.
pub struct Tensor {
    pub shape: Vec<usize>,
    pub values: Values,
}

impl Tensor {
    /// Flattens all axes but the first, so that a stack of images has one row an image.
    pub fn flattened(mut self) -> Self {
        if let [rows, _, _, ..] = self.shape[..] {
            self.shape = vec![rows, self.values.len() / rows.max(1)];
        }
        self
    }

    /// Accepts a flat list, a single row or a single column.
    pub fn into_vector(self, control: &Control) -> Result<Buffer<f64>> {
        if !matches!(self.shape[..], [_] | [_, 1] | [1, _]) {
            refuse!(InvalidData, "the shape is {:?}, but a flat list of numbers is needed", self.shape);
        }
        self.values.into_doubles(control)
    }

    /// An error names the `field`.
    pub fn into_matrix(self, field: &str, control: &Control) -> Result<Matrix> {
        let matrix = self.shaped(&control.limits).and_then(Matrix::without_gaps);
        matrix.map_err(|error| error.within(&format!("`{field}`")))
    }

    pub fn into_matrix_with_gaps(self, field: &str, control: &Control) -> Result<Matrix> {
        self.shaped(&control.limits).map_err(|error| error.within(&format!("`{field}`")))
    }

    fn shaped(self, limits: &Limits) -> Result<Matrix> {
        match self.shape[..] {
            [0, ..] => refuse!(InvalidData, "there are no rows; at least one is needed"),
            [_, 0] => refuse!(InvalidData, "the rows have no columns; at least one is needed"),
            [rows, columns] => limits.check_shape(rows, columns).and_then(|()| Matrix::with_gaps(self.values, columns)),
            _ => refuse!(
                InvalidData,
                "the shape is {:?}, but n rows of d numbers are needed, such as [[1, 2], [3, 4]]; in NumPy, x.reshape(len(x), -1)",
                self.shape
            ),
        }
    }
}
