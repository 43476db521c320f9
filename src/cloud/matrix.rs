//! Rows of finite numbers, kept in the narrowest type that loses nothing.

use std::cmp::Ordering;

use rayon::prelude::*;

use crate::error::{Result, refuse};
use crate::memory::Lease;

pub trait Scalar: Copy + PartialOrd + Into<f64> + Send + Sync {}
impl Scalar for u8 {}
impl Scalar for f32 {}
impl Scalar for f64 {}

#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    Bytes(Vec<u8>),
    Single(Vec<f32>),
    Double(Vec<f64>),
}

/// Evaluates `$body` with `$slice` bound to the values in their own type.
macro_rules! with_values {
    ($values:expr, $slice:ident => $body:expr) => {
        match $values {
            $crate::cloud::Values::Bytes($slice) => $body,
            $crate::cloud::Values::Single($slice) => $body,
            $crate::cloud::Values::Double($slice) => $body,
        }
    };
}
pub(crate) use with_values;

impl Values {
    pub fn len(&self) -> usize {
        with_values!(self, values => values.len())
    }

    /// The bytes that one number takes.
    pub fn width(&self) -> usize {
        match self {
            Self::Bytes(_) => 1,
            Self::Single(_) => 4,
            Self::Double(_) => 8,
        }
    }

    /// Whether they are wider than they need be: images are often saved as floats, and bytes are much faster.
    pub fn fit_bytes(&self) -> bool {
        let is_byte = |value: f64| f64::from(value as u8) == value;
        self.width() > 1 && with_values!(self, values => values.iter().all(|&v| is_byte(widen(v))))
    }

    /// Drops the rows, of `width` numbers each, that are not kept.
    pub fn retain_rows(&mut self, width: usize, is_kept: impl Fn(usize) -> bool) {
        with_values!(self, values => {
            let mut end = 0;
            for row in (0..values.len() / width.max(1)).filter(|&row| is_kept(row)) {
                values.copy_within(row * width..(row + 1) * width, end);
                end += width;
            }
            values.truncate(end);
        });
    }

    pub fn into_bytes(self) -> Self {
        Self::Bytes(with_values!(&self, values => values.par_iter().map(|&v| widen(v) as u8).collect()))
    }

    pub fn into_doubles(self) -> Vec<f64> {
        match self {
            Self::Double(values) => values,
            other => with_values!(&other, values => values.par_iter().map(|&v| widen(v)).collect()),
        }
    }
}

#[inline(always)]
pub fn widen(value: impl Scalar) -> f64 {
    value.into()
}

/// At least one row and one column, in row-major order.
#[derive(Clone, Debug, PartialEq)]
pub struct Matrix {
    values: Values,
    rows: usize,
    columns: usize,
}

impl Matrix {
    pub fn new(values: Values, columns: usize) -> Result<Self> {
        if values.len() == 0 || columns == 0 {
            refuse!(InvalidData, "there are no numbers; at least one row of one column is needed");
        }
        if !values.len().is_multiple_of(columns) {
            refuse!(InvalidData, "{} numbers do not make rows of {columns}", values.len());
        }
        if let Some((at, value)) = with_values!(&values, values => first_not_finite(values)) {
            let (row, column) = (at / columns, at % columns);
            refuse!(InvalidData, "row {row}, column {column} is {value}; numbers must be finite");
        }
        Ok(Self { rows: values.len() / columns, values, columns })
    }

    /// Rows of other matrices, in numbers of so many bytes, which must hold them all.
    pub fn gathered<'a>(
        rows: impl ExactSizeIterator<Item = (&'a Self, u32)>,
        columns: usize,
        width: usize,
    ) -> Result<Self> {
        let count = rows.len() * columns;
        let mut all = MatrixBuilder(match width {
            1 => Values::Bytes(Vec::with_capacity(count)),
            4 => Values::Single(Vec::with_capacity(count)),
            _ => Values::Double(Vec::with_capacity(count)),
        });
        for (matrix, row) in rows {
            match (&mut all.0, &matrix.values) {
                (Values::Bytes(all), Values::Bytes(own)) => all.extend_from_slice(&own[matrix.span(row)]),
                (Values::Single(all), Values::Single(own)) => all.extend_from_slice(&own[matrix.span(row)]),
                (Values::Double(all), Values::Double(own)) => all.extend_from_slice(&own[matrix.span(row)]),
                _ => matrix.row(row).into_iter().for_each(|value| all.push(value)),
            }
        }
        Self::new(all.0, columns)
    }

    /// One row of finite numbers.
    pub fn of_point(point: Vec<f64>) -> Self {
        Self { rows: 1, columns: point.len(), values: Values::Double(point) }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn values(&self) -> &Values {
        &self.values
    }

    pub fn bytes(&self) -> usize {
        self.values.len() * self.values.width()
    }

    /// `memory` holds these values, among others, and then holds the doubles.
    pub fn into_doubles(self, memory: &mut Lease) -> Result<Vec<f64>> {
        if self.values.width() == size_of::<f64>() {
            return Ok(self.values.into_doubles());
        }
        let narrow = self.bytes();
        memory.grow(self.values.len() * size_of::<f64>())?;
        let doubles = self.values.into_doubles();
        memory.shrink_by(narrow);
        Ok(doubles)
    }

    #[inline(always)]
    pub fn span(&self, row: u32) -> std::ops::Range<usize> {
        row as usize * self.columns..(row as usize + 1) * self.columns
    }

    #[inline(always)]
    pub fn get(&self, row: u32, column: usize) -> f64 {
        with_values!(&self.values, values => widen(values[row as usize * self.columns + column]))
    }

    #[inline(always)]
    pub fn read_row(&self, row: u32, out: &mut [f64]) {
        with_values!(&self.values, values => {
            for (out, &value) in out.iter_mut().zip(&values[self.span(row)]) {
                *out = widen(value);
            }
        });
    }

    pub fn row(&self, row: u32) -> Vec<f64> {
        let mut out = vec![0.0; self.columns];
        self.read_row(row, &mut out);
        out
    }

    /// Orders two rows by their coordinates.
    pub fn compare_rows(&self, a: u32, b: u32) -> Ordering {
        // Finite numbers always compare.
        with_values!(&self.values, values => values[self.span(a)].partial_cmp(&values[self.span(b)]))
            .unwrap_or(Ordering::Equal)
    }
}

pub fn first_not_finite<T: Scalar>(values: &[T]) -> Option<(usize, f64)> {
    // Without an early exit inside it, a block is checked in SIMD.
    let clean = |block: &[T]| block.iter().fold(true, |clean, &v| clean & widen(v).is_finite());
    if size_of::<T>() == 1 || values.par_chunks(1 << 16).all(clean) {
        return None;
    }
    values.iter().map(|&value| widen(value)).enumerate().find(|(_, value)| !value.is_finite())
}

/// Collects numbers one by one, widening its type only when a number needs it.
pub struct MatrixBuilder(Values);

impl Default for MatrixBuilder {
    fn default() -> Self {
        Self(Values::Bytes(Vec::new()))
    }
}

impl MatrixBuilder {
    /// Adds `value` if it fits the present type, and says whether it did.
    #[inline(always)]
    pub fn try_push(&mut self, value: f64) -> bool {
        match &mut self.0 {
            Values::Bytes(values) if f64::from(value as u8) == value => values.push(value as u8),
            Values::Single(values) if f64::from(value as f32) == value || value.is_nan() => values.push(value as f32),
            Values::Double(values) => values.push(value),
            _ => return false,
        }
        true
    }

    pub fn push(&mut self, value: f64) {
        while !self.try_push(value) {
            self.widen();
        }
    }

    #[inline(always)]
    pub fn push_byte(&mut self, value: u8) {
        match &mut self.0 {
            Values::Bytes(values) => values.push(value),
            Values::Single(values) => values.push(value.into()),
            Values::Double(values) => values.push(value.into()),
        }
    }

    /// The bytes that one number takes at present.
    pub fn width(&self) -> usize {
        self.0.width()
    }

    #[cold]
    fn widen(&mut self) {
        self.0 = match std::mem::take(self).0 {
            Values::Bytes(values) => Values::Single(values.into_iter().map(f32::from).collect()),
            wider => Values::Double(wider.into_doubles()),
        };
    }

    pub fn finish(mut self) -> Values {
        with_values!(&mut self.0, values => values.shrink_to_fit());
        self.0
    }
}

/// Some rows of a matrix. Searches speak of points by their position in `rows`.
#[derive(Clone, Copy)]
pub struct Subset<'a> {
    pub matrix: &'a Matrix,
    pub rows: &'a [u32],
}

impl<'a> Subset<'a> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn columns(&self) -> usize {
        self.matrix.columns
    }

    #[inline(always)]
    pub fn row_of(&self, point: u32) -> u32 {
        self.rows[point as usize]
    }

    /// Other rows of the same matrix.
    pub fn with_rows<'b>(&self, rows: &'b [u32]) -> Subset<'b>
    where
        'a: 'b,
    {
        Subset { matrix: self.matrix, rows }
    }

    pub fn rows_of(&self, points: &[u32]) -> Vec<u32> {
        points.iter().map(|&point| self.row_of(point)).collect()
    }
}
