//! A row-major matrix of finite numbers, stored in the narrowest type that represents them exactly.

use std::cmp::Ordering;

use super::items::Items;
use crate::prelude::*;

/// An element type of a matrix.
pub trait Scalar: Copy + PartialOrd + Into<f64> + Send + Sync {}
impl Scalar for u8 {}
impl Scalar for f32 {}
impl Scalar for f64 {}

/// The elements of a matrix, as `u8`, `f32` or `f64`.
pub enum Values {
    Bytes(Items<u8>),
    Single(Items<f32>),
    Double(Items<f64>),
}

/// Evaluates `$body` with `$slice` bound to the values, whatever their element type.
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

    /// The size of one element in bytes.
    pub fn item_bytes(&self) -> usize {
        match self {
            Self::Bytes(_) => 1,
            Self::Single(_) => 4,
            Self::Double(_) => 8,
        }
    }

    /// Keeps only the rows for which `is_kept` is true. Each row has `columns` elements.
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

    /// Converts to `u8` if that loses nothing. Images are often saved as floats, and bytes are much faster to search.
    pub fn narrowed(self, control: &Control) -> Result<Self> {
        let is_byte = |value: f64| f64::from(value as u8) == value;
        if self.item_bytes() == 1 || !with_values!(&self, values => values.iter().all(|&value| is_byte(widen(value)))) {
            return Ok(self);
        }
        let bytes =
            with_values!(&self, values => values.par_iter().map(|&value| widen(value) as u8).par_collect_in(control))?;
        Ok(Self::Bytes(bytes.into()))
    }

    pub fn into_doubles(self, control: &Control) -> Result<Buffer<f64>> {
        if let Self::Double(Items::Owned(values)) = self {
            return Ok(values);
        }
        with_values!(&self, values => values.par_iter().map(|&value| widen(value)).par_collect_in(control))
    }

    /// Appends a number, after widening the element type if that cannot represent it.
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

/// Converts any element to `f64`.
#[inline(always)]
pub fn widen(value: impl Scalar) -> f64 {
    value.into()
}

/// A row-major matrix with at least one row and one column.
pub struct Matrix {
    values: Values,
    /// Optional scale factors: a row's coordinates are its values times its factor. This lets `f32` rows be normalised
    /// with `f64` precision.
    factors: Option<Buffer<f64>>,
    rows: usize,
    columns: usize,
}

impl Matrix {
    /// Fails unless the values are finite and form at least one whole row.
    pub fn new(values: Values, columns: usize) -> Result<Self> {
        Self::with_missing_values(values, columns)?.require_finite()
    }

    /// Like [`Self::new`], but allows missing values (NaN) and infinities. Such a matrix may only be passed to a
    /// transform, because everything else assumes finite numbers.
    pub fn with_missing_values(values: Values, columns: usize) -> Result<Self> {
        if values.len() == 0 || columns == 0 {
            refuse!(InvalidData, "there are no numbers; at least one row of one column is needed");
        }
        if !values.len().is_multiple_of(columns) {
            refuse!(InvalidData, "{} numbers do not make rows of {columns}", values.len());
        }
        Ok(Self { rows: values.len() / columns, values, columns, factors: None })
    }

    /// Whether any value is missing or infinite.
    pub fn has_missing_values(&self) -> bool {
        with_values!(&self.values, values => first_not_finite(values)).is_some()
    }

    /// Fails with the location of the first value that is missing or infinite.
    pub fn require_finite(self) -> Result<Self> {
        let Some((index, value)) = with_values!(&self.values, values => first_not_finite(values)) else {
            return Ok(self);
        };
        let row = index / self.columns;
        let column = index % self.columns;
        refuse!(InvalidData, "row {row}, column {column} is {value}; numbers must be finite")
    }

    /// Builds a matrix from `(matrix, row)` pairs, in the widest element type among their matrices.
    pub fn gathered(rows: &[(&Self, u32)], control: &Control) -> Result<Self> {
        let columns = rows.first().map_or(0, |(matrix, _)| matrix.columns);
        let item_bytes = |matrix: &Self| if matrix.factors.is_some() { 8 } else { matrix.values.item_bytes() };
        let values = match rows.iter().map(|(matrix, _)| item_bytes(matrix)).max() {
            Some(1) => Values::Bytes(gather(rows, columns, |value| value as u8, control)?.into()),
            Some(4) => Values::Single(gather(rows, columns, |value| value as f32, control)?.into()),
            _ => Values::Double(gather(rows, columns, |value| value, control)?.into()),
        };
        Self::with_missing_values(values, columns)
    }

    pub fn try_clone(&self, control: &Control) -> Result<Self> {
        Self::gathered(&(0..self.rows as u32).map(|row| (self, row)).collect_in(control)?, control)
    }

    /// Returns two matrices that share these values. This one must have no factors.
    pub fn into_pair(self) -> [Self; 2] {
        let Self { values, rows, columns, .. } = self;
        let pair = match values {
            Values::Bytes(items) => items.into_pair().map(Values::Bytes),
            Values::Single(items) => items.into_pair().map(Values::Single),
            Values::Double(items) => items.into_pair().map(Values::Double),
        };
        pair.map(|values| Self { values, factors: None, rows, columns })
    }

    /// Rounds `f64` values to `f32`, where one that is too large becomes infinite. Narrower values stay as they are.
    pub fn into_single_precision(self, control: &Control) -> Result<Self> {
        let Values::Double(values) = &self.values else { return Ok(self) };
        let rounded = values.par_iter().map(|&value| value as f32).par_collect_in(control)?;
        Ok(Self { values: Values::Single(rounded.into()), ..self })
    }

    /// Sets a scale factor for each row.
    pub fn with_factors(self, factors: Buffer<f64>) -> Self {
        Self { factors: Some(factors), ..self }
    }

    pub fn has_factors(&self) -> bool {
        self.factors.is_some()
    }

    /// The factor that turns the [`Self::values`] of a row into its coordinates.
    #[inline(always)]
    pub fn factor(&self, row: u32) -> f64 {
        self.factors.as_ref().map_or(1.0, |factors| factors[row as usize])
    }

    /// See [`Items::relocate`].
    pub fn relocate(&mut self, keep: impl FnOnce(&[u8]) -> Option<bytes::Bytes>) {
        with_values!(&mut self.values, values => values.relocate(keep));
    }

    pub fn into_values(self) -> Values {
        self.values
    }

    /// A matrix with `point` as its only row. The coordinates must be finite.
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

    /// The range of a row in [`Self::values`].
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

    /// Compares the coordinates of two rows lexicographically.
    pub fn compare_rows(&self, a: u32, b: u32) -> Ordering {
        let order = match self.factors {
            Some(_) => self.row(a).partial_cmp(&self.row(b)),
            None => with_values!(&self.values, values => values[self.span(a)].partial_cmp(&values[self.span(b)])),
        };
        // Finite numbers are always comparable.
        order.unwrap_or(Ordering::Equal)
    }
}

/// Copies `rows` into one buffer. `narrow` converts the values of a matrix that has another element type.
fn gather<T: bytemuck::Pod + Send>(
    rows: &[(&Matrix, u32)],
    columns: usize,
    narrow: impl Fn(f64) -> T + Sync,
    control: &Control,
) -> Result<Buffer<T>> {
    const MIN_VALUES_PER_TASK: usize = 1 << 16;
    let mut values = Buffer::<T>::zeroed(rows.len() * columns, control)?;
    let targets = values.par_chunks_mut(columns.max(1)).zip(rows).with_min_len(MIN_VALUES_PER_TASK / columns.max(1));
    targets.for_each(|(target, &(matrix, row))| {
        if matrix.values.item_bytes() == size_of::<T>() && matrix.factors.is_none() {
            let source: &[u8] = with_values!(&matrix.values, values => bytemuck::cast_slice(&values[matrix.span(row)]));
            bytemuck::cast_slice_mut(target).copy_from_slice(source);
        } else {
            for (column, value) in target.iter_mut().enumerate() {
                *value = narrow(matrix.get(row, column));
            }
        }
    });
    Ok(values)
}

/// The index and value of the first NaN or infinity.
pub fn first_not_finite<T: Scalar>(values: &[T]) -> Option<(usize, f64)> {
    // There is no early exit within a block, so that the check vectorises.
    let all_finite = |block: &[T]| block.iter().fold(true, |all_finite, &value| all_finite & widen(value).is_finite());
    if size_of::<T>() == 1 || values.par_chunks(1 << 16).all(all_finite) {
        return None;
    }
    values.iter().map(|&value| widen(value)).enumerate().find(|(_, value)| !value.is_finite())
}

/// Computes the values of a matrix in parallel. `write` fills in one row, and `narrow` converts each value to the
/// element type.
pub fn write_rows<T: bytemuck::Pod + Send>(
    rows: usize,
    width: usize,
    narrow: impl Fn(f64) -> T + Sync,
    write: impl Fn(u32, &mut [f64]) + Sync,
    control: &Control,
) -> Result<Buffer<T>> {
    const BATCH_SIZE: usize = 256;
    let mut values = Buffer::zeroed(rows * width, control)?;
    values.par_chunks_mut(BATCH_SIZE * width).enumerate().try_for_each(|(batch, values)| {
        let mut point = vec![0.0; width];
        for (index, out) in values.chunks_exact_mut(width).enumerate() {
            write((batch * BATCH_SIZE + index) as u32, &mut point);
            for (out, &value) in out.iter_mut().zip(&point) {
                *out = narrow(value);
            }
        }
        control.check()
    })?;
    Ok(values)
}

/// A selection of a matrix's rows. In a search, a *point* is an index into `rows`.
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

    /// Another selection from the same matrix.
    pub fn with_rows(&self, rows: &'a [u32]) -> Self {
        Self { matrix: self.matrix, rows }
    }

    /// Copies the selected rows into a new `f32` matrix, applying `change` to each.
    pub fn mapped(&self, change: impl Fn(&mut [f64]) + Sync, control: &Control) -> Result<Matrix> {
        let write = |point: u32, values: &mut [f64]| {
            self.matrix.read_row(self.row_of(point), values);
            change(values);
        };
        let values = write_rows(self.len(), self.columns(), |value| value as f32, write, control)?;
        Matrix::with_missing_values(Values::Single(values.into()), self.columns())
    }

    /// The mean of the selected rows.
    pub fn mean(&self) -> Vec<f64> {
        let mut mean = vec![0.0; self.columns()];
        let mut point = mean.clone();
        let weight = (self.len() as f64).recip();
        for &row in self.rows {
            self.matrix.read_row(row, &mut point);
            for (mean, value) in mean.iter_mut().zip(&point) {
                *mean += weight * value;
            }
        }
        mean
    }

    pub fn rows_of(&self, points: &[u32]) -> Vec<u32> {
        points.iter().map(|&point| self.row_of(point)).collect()
    }
}
