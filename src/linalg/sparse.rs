//! Where the non-zeros of a sparse matrix lie, in compressed sparse row (CSR) format, and how such a matrix is built.

use std::ops::Range;
use std::sync::Arc;

use super::values::{Scalar, Values, widen, with_values};
use crate::prelude::*;

/// The maximum width of a sparse matrix. No memory is needed for an empty column.
pub const MAX_SPARSE_COLUMNS: usize = u32::MAX as usize;

/// The structure of a CSR matrix. Its values are kept beside it, because their type varies.
pub type SparsePattern = sprs::CsMatBase<(), u32, Buffer<usize>, Buffer<u32>, Vec<()>, usize>;

pub struct SparseLayout {
    pub pattern: Arc<SparsePattern>,
    /// Whether the number of columns was inferred from the indices, and not stated.
    pub has_open_width: bool,
    /// ‖x‖² for each row.
    pub norms2: Buffer<f64>,
}

impl SparseLayout {
    /// Validates the arrays of a CSR matrix with sorted indices. Without `columns`, its width is open.
    pub fn new(
        starts: Buffer<usize>,
        indices: Buffer<u32>,
        values: &Values,
        columns: Option<usize>,
        control: &Control,
    ) -> Result<Self> {
        if starts.len() < 2 || starts[0] != 0 {
            refuse!(InvalidData, "there are no rows; at least one is needed");
        }
        let width = columns.unwrap_or_else(|| indices.iter().max().map_or(1, |&largest| largest as usize + 1));
        let pattern = SparsePattern::try_new((starts.len() - 1, width), starts, indices, vec![(); values.len()])
            .map_err(|(.., error)| Code::InvalidData.because(format!("the sparse matrix is malformed: {error}")))?;
        Self { pattern: Arc::new(pattern), has_open_width: columns.is_none(), norms2: Buffer::default() }
            .for_values(values, control)
    }

    /// The layout and the values of one row with these `entries`, whose columns are distinct and below `columns`.
    pub(super) fn of_one_row(mut entries: Vec<(u32, f64)>, columns: usize) -> (Self, Values) {
        entries.sort_unstable_by_key(|&(column, _)| column);
        let (indices, values): (Vec<u32>, Vec<f64>) = entries.into_iter().unzip();
        let starts = Buffer::unleased(vec![0, values.len()]);
        let pattern = SparsePattern::new((1, columns), starts, Buffer::unleased(indices), vec![(); values.len()]);
        let norms2 = Buffer::unleased(vec![norm2(&values)]);
        (
            Self { pattern: Arc::new(pattern), has_open_width: false, norms2 },
            Values::Double(Buffer::unleased(values).into()),
        )
    }

    /// The same pattern for other `values`.
    pub(super) fn for_values(&self, values: &Values, control: &Control) -> Result<Self> {
        let rows = 0..self.pattern.rows() as u32;
        let norms2 =
            with_values!(values, values => rows.map(|row| norm2(&values[self.span(row)])).collect_in(control)?);
        Ok(Self { pattern: self.pattern.clone(), has_open_width: self.has_open_width, norms2 })
    }

    /// The offset of each row among the values, followed by their number.
    #[inline(always)]
    pub fn starts(&self) -> &[usize] {
        self.pattern.indptr().into_raw_storage()
    }

    #[inline(always)]
    pub fn span(&self, row: u32) -> Range<usize> {
        let starts = self.starts();
        starts[row as usize]..starts[row as usize + 1]
    }

    /// The columns of a row's non-zeros, in ascending order.
    #[inline(always)]
    pub fn columns_of(&self, row: u32) -> &[u32] {
        &self.pattern.indices()[self.span(row)]
    }

    /// The index of an entry among the values, or `None` if it is zero.
    #[inline(never)]
    pub(super) fn index_of(&self, row: u32, column: usize) -> Option<usize> {
        Some(self.span(row).start + self.columns_of(row).binary_search(&(column as u32)).ok()?)
    }

    pub(super) fn location_of(&self, index: usize) -> (usize, usize) {
        (self.starts().partition_point(|&start| start <= index) - 1, self.pattern.indices()[index] as usize)
    }
}

fn norm2<T: Scalar>(values: &[T]) -> f64 {
    values.iter().fold(0.0, |sum, &value| sum + widen(value) * widen(value))
}

/// Collects sparse rows, with their values in the narrowest type that holds them all.
pub struct SparseBuilder<'a> {
    starts: Buffer<usize>,
    indices: Buffer<u32>,
    values: Values,
    control: &'a Control,
}

impl<'a> SparseBuilder<'a> {
    pub fn new(control: &'a Control) -> Result<Self> {
        let values = Values::Bytes(Buffer::new(control).into());
        Ok(Self { starts: Buffer::filled(0, 1, control)?, indices: Buffer::new(control), values, control })
    }

    /// Makes each value take `item_bytes` or more. There must be none yet.
    pub(super) fn widen_to(&mut self, item_bytes: usize) {
        match item_bytes {
            4 => self.values = Values::Single(Buffer::new(self.control).into()),
            8 => self.values = Values::Double(Buffer::new(self.control).into()),
            _ => {}
        }
    }

    pub fn reserve(&mut self, entries: usize) -> Result<()> {
        with_values!(&mut self.values, values => values.to_mut(self.control)?.reserve(entries))?;
        self.indices.reserve(entries)
    }

    pub fn rows(&self) -> usize {
        self.starts.len() - 1
    }

    /// Adds a row from `(column, value)` pairs in ascending order of their distinct columns. Zeros are left out.
    pub fn push_sorted_row(&mut self, entries: impl Iterator<Item = (u32, f64)>) -> Result<()> {
        for (column, value) in entries.filter(|&(_, value)| value != 0.0) {
            self.indices.push(column)?;
            self.values.push(value, self.control)?;
        }
        self.starts.push(self.indices.len())?;
        self.control.check()
    }

    pub(super) fn finish(mut self, columns: Option<usize>) -> Result<(SparseLayout, Values)> {
        self.indices.shrink_to_fit();
        with_values!(&mut self.values, values => values.to_mut(self.control)?.shrink_to_fit());
        Ok((SparseLayout::new(self.starts, self.indices, &self.values, columns, self.control)?, self.values))
    }
}

/// Pairs up the values of two rows, for each column in which either has an entry, in column order.
pub fn merge_entries(
    left: impl Iterator<Item = (u32, f64)>,
    right: impl Iterator<Item = (u32, f64)>,
) -> impl Iterator<Item = (f64, f64)> {
    let mut left = left.peekable();
    let mut right = right.peekable();
    std::iter::from_fn(move || {
        let next = [left.peek(), right.peek()].into_iter().flatten().map(|&(column, _)| column).min()?;
        let is_next = |&(column, _): &(u32, f64)| column == next;
        let value = |entry: Option<(u32, f64)>| entry.map_or(0.0, |(_, value)| value);
        Some((value(left.next_if(is_next)), value(right.next_if(is_next))))
    })
}
