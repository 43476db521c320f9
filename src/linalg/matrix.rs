//! Rows of finite numbers, kept in the narrowest type that loses nothing.

use std::cmp::Ordering;

use super::items::Items;
use crate::prelude::*;

pub trait Scalar: Copy + PartialOrd + Into<f64> + Send + Sync {}
impl Scalar for u8 {}
impl Scalar for f32 {}
impl Scalar for f64 {}

pub enum Values {
    Bytes(Items<u8>),
    Single(Items<f32>),
    Double(Items<f64>),
}

/// Evaluates `$body` with `$slice` bound to the values in their own type.
macro_rules! with_values {
    ($values:expr, $slice:ident => $body:expr) => {
        match $values {
            $crate::linalg::Values::Bytes($slice) => $body,
            $crate::linalg::Values::Single($slice) => $body,
            $crate::linalg::Values::Double($slice) => $body,
        }
    };
}
pub(crate) use with_values;

impl Values {
    pub fn len(&self) -> usize {
        with_values!(self, values => values.len())
    }

    /// The bytes that one number takes.
    pub fn item_bytes(&self) -> usize {
        match self {
            Self::Bytes(_) => 1,
            Self::Single(_) => 4,
            Self::Double(_) => 8,
        }
    }

    /// Drops the rows, of `columns` numbers each, that are not kept.
    pub fn retain_rows(&mut self, columns: usize, is_kept: impl Fn(usize) -> bool, control: &Control) -> Result<()> {
        with_values!(self, values => {
            let values = values.to_mut(control)?;
            let mut end = 0;
            for row in (0..values.len() / columns.max(1)).filter(|&row| is_kept(row)) {
                values.copy_within(row * columns..(row + 1) * columns, end);
                end += columns;
            }
            values.truncate(end);
        });
        Ok(())
    }

    /// Converts to bytes, if every value is one. Images are often saved as floats, and bytes are much faster.
    pub fn narrowed(self, control: &Control) -> Result<Self> {
        let is_byte = |value: f64| f64::from(value as u8) == value;
        if self.item_bytes() == 1 || !with_values!(&self, values => values.iter().all(|&value| is_byte(widen(value)))) {
            return Ok(self);
        }
        with_values!(&self, values => values.par_iter().map(|&value| widen(value) as u8).par_collect_in(control))
            .map(|bytes| Self::Bytes(bytes.into()))
    }

    pub fn into_doubles(self, control: &Control) -> Result<Buffer<f64>> {
        if let Self::Double(Items::Own(values)) = self {
            return Ok(values);
        }
        with_values!(&self, values => values.par_iter().map(|&value| widen(value)).par_collect_in(control))
    }

    /// Appends a number, and first widens the element type if the number needs it.
    #[inline(always)]
    pub fn push(&mut self, value: f64, control: &Control) -> Result<()> {
        match self {
            Self::Bytes(values) if f64::from(value as u8) == value => values.to_mut(control)?.push(value as u8),
            Self::Single(values) if f64::from(value as f32) == value || value.is_nan() => {
                values.to_mut(control)?.push(value as f32)
            }
            Self::Double(values) => values.to_mut(control)?.push(value),
            _ => self.widen_and_push(value, control),
        }
    }

    #[cold]
    #[inline(never)]
    fn widen_and_push(&mut self, value: f64, control: &Control) -> Result<()> {
        *self = match std::mem::replace(self, Self::Bytes(Buffer::default().into())) {
            Self::Bytes(values) => Self::Single(values.iter().map(|&value| value.into()).collect_in(control)?.into()),
            wider => Self::Double(wider.into_doubles(control)?.into()),
        };
        self.push(value, control)
    }
}

#[inline(always)]
pub fn widen(value: impl Scalar) -> f64 {
    value.into()
}

/// At least one row and one column, in row-major order.
pub struct Matrix {
    values: Values,
    /// If present, each row stands for its values times its factor. That normalises `f32` rows with `f64` precision.
    factors: Option<Buffer<f64>>,
    rows: usize,
    columns: usize,
}

impl Matrix {
    pub fn new(values: Values, columns: usize) -> Result<Self> {
        Self::with_gaps(values, columns)?.without_gaps()
    }

    /// For features that a transform is yet to see. Nothing else takes numbers that are not finite.
    pub fn with_gaps(values: Values, columns: usize) -> Result<Self> {
        if values.len() == 0 || columns == 0 {
            refuse!(InvalidData, "there are no numbers; at least one row of one column is needed");
        }
        if !values.len().is_multiple_of(columns) {
            refuse!(InvalidData, "{} numbers do not make rows of {columns}", values.len());
        }
        Ok(Self { rows: values.len() / columns, values, columns, factors: None })
    }

    pub fn has_gaps(&self) -> bool {
        with_values!(&self.values, values => first_not_finite(values)).is_some()
    }

    pub fn without_gaps(self) -> Result<Self> {
        let Some((at, value)) = with_values!(&self.values, values => first_not_finite(values)) else { return Ok(self) };
        let row = at / self.columns;
        let column = at % self.columns;
        refuse!(InvalidData, "row {row}, column {column} is {value}; numbers must be finite")
    }

    /// Copies rows of matrices that have no factors. The element type of `item_bytes` bytes must hold every value.
    pub fn gathered<'a>(
        rows: impl ExactSizeIterator<Item = (&'a Self, u32)>,
        columns: usize,
        item_bytes: usize,
        control: &Control,
    ) -> Result<Self> {
        let count = rows.len() * columns;
        let mut all = match item_bytes {
            1 => Values::Bytes(Buffer::with_capacity(count, control)?.into()),
            4 => Values::Single(Buffer::with_capacity(count, control)?.into()),
            _ => Values::Double(Buffer::with_capacity(count, control)?.into()),
        };
        for (matrix, row) in rows {
            match (&mut all, &matrix.values) {
                (Values::Bytes(all), Values::Bytes(own)) => {
                    all.to_mut(control)?.extend_from_slice(&own[matrix.span(row)])
                }
                (Values::Single(all), Values::Single(own)) => {
                    all.to_mut(control)?.extend_from_slice(&own[matrix.span(row)])
                }
                (Values::Double(all), Values::Double(own)) => {
                    all.to_mut(control)?.extend_from_slice(&own[matrix.span(row)])
                }
                _ => matrix.row(row).into_iter().try_for_each(|value| all.push(value, control)),
            }?;
        }
        Self::with_gaps(all, columns)
    }

    pub fn try_clone(&self, control: &Control) -> Result<Self> {
        Self::gathered((0..self.rows as u32).map(|row| (self, row)), self.columns, self.values.item_bytes(), control)
    }

    pub fn with_factors(self, factors: Buffer<f64>) -> Self {
        Self { factors: Some(factors), ..self }
    }

    /// What the [`Self::values`] of a row must be multiplied by.
    #[inline(always)]
    pub fn factor(&self, row: u32) -> f64 {
        self.factors.as_ref().map_or(1.0, |factors| factors[row as usize])
    }

    /// See [`Items::move_out`].
    pub fn move_out(&mut self, keep: impl FnOnce(&[u8]) -> Option<bytes::Bytes>) {
        with_values!(&mut self.values, values => values.move_out(keep));
    }

    pub fn into_values(self) -> Values {
        self.values
    }

    /// One row of finite numbers.
    pub fn of_point(point: Vec<f64>) -> Self {
        Self { factors: None, rows: 1, columns: point.len(), values: Values::Double(Buffer::unleased(point).into()) }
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

    #[inline(always)]
    pub fn span(&self, row: u32) -> std::ops::Range<usize> {
        row as usize * self.columns..(row as usize + 1) * self.columns
    }

    #[inline(always)]
    pub fn get(&self, row: u32, column: usize) -> f64 {
        with_values!(&self.values, values => widen(values[row as usize * self.columns + column])) * self.factor(row)
    }

    #[inline(always)]
    pub fn read_row(&self, row: u32, out: &mut [f64]) {
        let factor = self.factor(row);
        with_values!(&self.values, values => {
            for (out, &value) in out.iter_mut().zip(&values[self.span(row)]) {
                *out = widen(value) * factor;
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
        let order = match self.factors {
            Some(_) => self.row(a).partial_cmp(&self.row(b)),
            None => with_values!(&self.values, values => values[self.span(a)].partial_cmp(&values[self.span(b)])),
        };
        // Finite numbers always compare.
        order.unwrap_or(Ordering::Equal)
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

/// The values of a matrix whose rows are each made by `write`.
pub fn write_rows<T: bytemuck::Pod + Send>(
    rows: usize,
    width: usize,
    narrow: impl Fn(f64) -> T + Sync,
    write: impl Fn(u32, &mut [f64]) + Sync,
    control: &Control,
) -> Result<Buffer<T>> {
    const BATCH: usize = 256;
    let mut values = Buffer::zeroed(rows * width, control)?;
    values.par_chunks_mut(BATCH * width).enumerate().try_for_each(|(batch, values)| {
        let mut point = vec![0.0; width];
        for (at, out) in values.chunks_exact_mut(width).enumerate() {
            write((batch * BATCH + at) as u32, &mut point);
            out.iter_mut().zip(&point).for_each(|(out, &value)| *out = narrow(value));
        }
        control.check()
    })?;
    Ok(values)
}

/// Some rows of a matrix. A search's *point* is an index into `rows`.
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
    pub fn with_rows(&self, rows: &'a [u32]) -> Self {
        Self { matrix: self.matrix, rows }
    }

    /// A matrix of just these rows, each as `change` leaves it, rounded to `f32`.
    pub fn mapped(&self, change: impl Fn(&mut [f64]) + Sync, control: &Control) -> Result<Matrix> {
        let write = |point: u32, values: &mut [f64]| {
            self.matrix.read_row(self.row_of(point), values);
            change(values);
        };
        let values = write_rows(self.len(), self.columns(), |value| value as f32, write, control)?;
        Matrix::with_gaps(Values::Single(values.into()), self.columns())
    }

    pub fn mean(&self) -> Vec<f64> {
        let mut mean = vec![0.0; self.columns()];
        let mut point = mean.clone();
        let share = (self.len() as f64).recip();
        for &row in self.rows {
            self.matrix.read_row(row, &mut point);
            mean.iter_mut().zip(&point).for_each(|(mean, value)| *mean += share * value);
        }
        mean
    }

    pub fn rows_of(&self, points: &[u32]) -> Vec<u32> {
        points.iter().map(|&point| self.row_of(point)).collect()
    }
}
