//! A row-major matrix of finite numbers. A dense one stores every entry, and a sparse one only those that are not zero.

use std::cmp::Ordering;
use std::sync::Arc;

use super::sparse::{SparseBuilder, SparseLayout, merge_entries};
use super::values::{Values, first_not_finite, widen, with_values};
use crate::prelude::*;

/// A row-major matrix with at least one row and one column.
pub struct Matrix {
    values: Values,
    /// Optional scale factors: a row's coordinates are its values times its factor. This lets `f32` rows be normalised
    /// with `f64` precision.
    factors: Option<Buffer<f64>>,
    /// Present if the matrix is sparse. It then has no factors, and `values` has only the non-zeros.
    sparse: Option<Arc<SparseLayout>>,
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
        Ok(Self { rows: values.len() / columns, values, columns, factors: None, sparse: None })
    }

    /// A sparse matrix of the rows in a `builder`, which may have missing values. Without a number of `columns`, the width
    /// is open: it is just enough for these rows, and later rows may exceed it.
    pub fn from_sparse_rows(builder: SparseBuilder, columns: Option<usize>) -> Result<Self> {
        let (layout, values) = builder.finish(columns)?;
        Ok(Self::from_sparse_parts(layout, values))
    }

    /// `layout` must have been made for these `values`.
    pub fn from_sparse_parts(layout: SparseLayout, values: Values) -> Self {
        let (rows, columns) = layout.pattern.shape();
        Self { values, factors: None, sparse: Some(Arc::new(layout)), rows, columns }
    }

    #[inline(always)]
    pub fn sparse_layout(&self) -> Option<&SparseLayout> {
        self.sparse.as_deref()
    }

    #[inline(always)]
    pub fn is_sparse(&self) -> bool {
        self.sparse.is_some()
    }

    /// The number of columns, or `None` for a sparse matrix whose width is open.
    pub fn fixed_columns(&self) -> Option<usize> {
        if self.sparse_layout().is_some_and(|layout| layout.has_open_width) { None } else { Some(self.columns) }
    }

    /// The mean number of stored values in a row, rounded up.
    pub fn values_per_row(&self) -> usize {
        self.values.len().div_ceil(self.rows)
    }

    /// Replaces the stored values by the same number of others, and drops any factors.
    pub fn map_values(self, change: impl FnOnce(Values) -> Result<Values>, control: &Control) -> Result<Self> {
        let values = change(self.values)?;
        let sparse = self.sparse.map(|layout| layout.for_values(&values, control).map(Arc::new)).transpose()?;
        Ok(Self { values, factors: None, sparse, rows: self.rows, columns: self.columns })
    }

    /// The row and the column of the stored value with this `index`.
    pub fn location_of(&self, index: usize) -> (usize, usize) {
        match &self.sparse {
            Some(layout) => layout.location_of(index),
            None => (index / self.columns, index % self.columns),
        }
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
        let (row, column) = self.location_of(index);
        refuse!(InvalidData, "row {row}, column {column} is {value}; numbers must be finite")
    }

    /// Builds a matrix from `(matrix, row)` pairs, in the widest element type among their matrices. It is sparse if any of
    /// them is.
    pub fn gathered(rows: &[(&Self, u32)], control: &Control) -> Result<Self> {
        if rows.iter().any(|(matrix, _)| matrix.is_sparse()) {
            return Self::gathered_sparse(rows, control);
        }
        let columns = rows.first().map_or(0, |(matrix, _)| matrix.columns);
        let item_bytes = |matrix: &Self| if matrix.factors.is_some() { 8 } else { matrix.values.item_bytes() };
        let values = match rows.iter().map(|(matrix, _)| item_bytes(matrix)).max() {
            Some(1) => Values::Bytes(gather(rows, columns, |value| value as u8, control)?.into()),
            Some(4) => Values::Single(gather(rows, columns, |value| value as f32, control)?.into()),
            _ => Values::Double(gather(rows, columns, |value| value, control)?.into()),
        };
        Self::with_missing_values(values, columns)
    }

    fn gathered_sparse(rows: &[(&Self, u32)], control: &Control) -> Result<Self> {
        let mut builder = SparseBuilder::new(control)?;
        builder.widen_to(rows.iter().map(|(matrix, _)| matrix.values.item_bytes()).max().unwrap_or(0));
        builder.reserve(rows.iter().map(|&(matrix, row)| matrix.span(row).len()).sum())?;
        for &(matrix, row) in rows {
            builder.push_sorted_row(matrix.entries(row))?;
        }
        let widths = rows.iter().map(|(matrix, _)| matrix.fixed_columns());
        Self::from_sparse_rows(builder, widths.reduce(|a, b| Some(a?.max(b?))).flatten())
    }

    /// Σ weight · row / `divisor` over `(matrix, row, weight)` terms, as a matrix of one row. There must be at least one term.
    pub fn weighted_sum<'a>(terms: impl Iterator<Item = (&'a Self, u32, f64)> + Clone, divisor: f64) -> Self {
        let columns = terms.clone().map(|(matrix, ..)| matrix.columns).max().unwrap_or(1);
        if terms.clone().any(|(matrix, ..)| matrix.is_sparse()) {
            let mut sums = foldhash::HashMap::default();
            for (matrix, row, weight) in terms {
                for (column, value) in matrix.entries(row) {
                    *sums.entry(column).or_insert(0.0) += weight * value;
                }
            }
            let entries = sums.into_iter().map(|(column, sum)| (column, sum / divisor)).collect();
            let (layout, values) = SparseLayout::of_one_row(entries, columns);
            return Self::from_sparse_parts(layout, values);
        }
        let mut sums = vec![0.0; columns];
        let mut point = sums.clone();
        for (matrix, row, weight) in terms {
            matrix.read_row(row, &mut point);
            for (sum, value) in sums.iter_mut().zip(&point) {
                *sum += weight * value;
            }
        }
        Self::of_point(sums.into_iter().map(|sum| sum / divisor).collect())
    }

    pub fn try_clone(&self, control: &Control) -> Result<Self> {
        Self::gathered(&(0..self.rows as u32).map(|row| (self, row)).collect_in(control)?, control)
    }

    /// Returns two matrices that share these values. This one must have no factors.
    pub fn into_pair(self) -> [Self; 2] {
        let Self { values, sparse, rows, columns, .. } = self;
        let pair = match values {
            Values::Bytes(items) => items.into_pair().map(Values::Bytes),
            Values::Single(items) => items.into_pair().map(Values::Single),
            Values::Double(items) => items.into_pair().map(Values::Double),
        };
        pair.map(|values| Self { values, factors: None, sparse: sparse.clone(), rows, columns })
    }

    /// Rounds `f64` values to `f32`, where one that is too large becomes infinite. Narrower values stay as they are.
    pub fn into_single_precision(self, control: &Control) -> Result<Self> {
        let Values::Double(values) = &self.values else { return Ok(self) };
        let rounded = values.par_iter().map(|&value| value as f32).par_collect_in(control)?;
        self.map_values(|_| Ok(Values::Single(rounded.into())), control)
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
        Self {
            factors: None,
            sparse: None,
            rows: 1,
            columns: point.len(),
            values: Values::Double(Buffer::unleased(point).into()),
        }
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
        match &self.sparse {
            Some(layout) => layout.span(row),
            None => row as usize * self.columns..(row as usize + 1) * self.columns,
        }
    }

    /// The `(column, coordinate)` pairs of a row's stored values, in column order.
    pub fn entries(&self, row: u32) -> impl ExactSizeIterator<Item = (u32, f64)> + Clone {
        let span = self.span(row);
        let start = span.start;
        let factor = self.factor(row);
        let indices = self.sparse_layout().map(|layout| layout.pattern.indices());
        span.map(move |index| {
            let column = indices.map_or((index - start) as u32, |indices| indices[index]);
            (column, with_values!(&self.values, values => widen(values[index])) * factor)
        })
    }

    #[inline(always)]
    pub fn get(&self, row: u32, column: usize) -> f64 {
        let index = match &self.sparse {
            Some(layout) => layout.index_of(row, column),
            None => Some(row as usize * self.columns + column),
        };
        index.map_or(0.0, |index| with_values!(&self.values, values => widen(values[index])) * self.factor(row))
    }

    /// Writes every coordinate of a row. A sparse matrix may be far too wide for that, so use [`Self::entries`] for it.
    #[inline(always)]
    pub fn read_row(&self, row: u32, out: &mut [f64]) {
        if self.is_sparse() {
            return self.scatter_row(row, out);
        }
        let factor = self.factor(row);
        with_values!(&self.values, values => {
            for (out, &value) in out.iter_mut().zip(&values[self.span(row)]) {
                *out = widen(value) * factor;
            }
        });
    }

    #[inline(never)]
    fn scatter_row(&self, row: u32, out: &mut [f64]) {
        out.fill(0.0);
        for (column, value) in self.entries(row) {
            out[column as usize] = value;
        }
    }

    pub fn row(&self, row: u32) -> Vec<f64> {
        let mut out = vec![0.0; self.columns];
        self.read_row(row, &mut out);
        out
    }

    /// Compares the coordinates of two rows lexicographically.
    pub fn compare_rows(&self, a: u32, b: u32) -> Ordering {
        if self.is_sparse() || self.has_factors() {
            return self.compare_with(a, self, b);
        }
        let order = with_values!(&self.values, values => values[self.span(a)].partial_cmp(&values[self.span(b)]));
        // Finite numbers are always comparable.
        order.unwrap_or(Ordering::Equal)
    }

    /// Like [`Self::compare_rows`], for a `row` of this matrix and one of any `other`.
    pub fn compare_with(&self, row: u32, other: &Self, other_row: u32) -> Ordering {
        let mut orders =
            merge_entries(self.entries(row), other.entries(other_row)).filter_map(|(a, b)| a.partial_cmp(&b));
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }
}

impl HeapSize for Matrix {
    fn heap_bytes(&self) -> usize {
        self.values.len() * (self.values.item_bytes() + if self.is_sparse() { size_of::<u32>() } else { 0 })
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
    targets.par_for_each(|(target, &(matrix, row))| {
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
    values.par_chunks_mut(BATCH_SIZE * width).enumerate().par_try_for_each(|(batch, values)| {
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
