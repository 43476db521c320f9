//! The kinds of content that a file can hold.

use sprs::CsMatView;

use super::json::Document;
use super::parsing::damaged;
use crate::linalg::Values;
use crate::prelude::*;
use crate::table::{TableReader, Tensor};

/// The content of a file. `T` is the representation of a table.
pub enum Contents<T> {
    /// Nothing but whitespace.
    Blank,
    /// An array of points, with the request's other fields if the file is a JSON object.
    Document(Document),
    Table(T),
    Neighbors(NeighborLists),
}

/// The content of a file that has been opened. A table's columns have no roles yet, and its rows have not been read.
pub type Opened<'a> = Contents<Box<dyn TableReader + 'a>>;

/// The result of the caller's own neighbour search, as matrices with one row for each point.
pub struct NeighborLists {
    /// The neighbours' row numbers. Short rows are padded with -1. `None` if `distances` is a full n×n matrix.
    pub indices: Option<Tensor>,
    pub distances: Tensor,
}

/// The stored entries of a sparse distance matrix, as parallel arrays in the order of the file.
pub struct SparseEntries {
    pub rows: Buffer<usize>,
    /// Not validated here: they are checked later, like the `indices` of any other neighbour list.
    pub columns: Buffer<f64>,
    pub distances: Buffer<f64>,
}

impl NeighborLists {
    /// Pads `count` lists to equal length. `list` gives the `(index, distance)` pairs of one row.
    pub fn padded<L: ExactSizeIterator<Item = (f64, f64)>>(
        count: usize,
        list: impl Fn(usize) -> L,
        control: &Control,
    ) -> Result<Self> {
        control.limits.check_shape(count, 1)?;
        let width = (0..count).map(|row| list(row).len()).max().unwrap_or(0).max(1);
        let mut indices = Buffer::filled(-1.0, count.saturating_mul(width), control)?;
        let mut distances = Buffer::filled(0.0, indices.len(), control)?;
        for row in 0..count {
            for (slot, (index, distance)) in (row * width..).zip(list(row)) {
                indices[slot] = index;
                distances[slot] = distance;
            }
        }
        let tensor = |values: Buffer<f64>| Tensor { shape: vec![count, width], values: Values::Double(values.into()) };
        Ok(Self { indices: Some(tensor(indices)), distances: tensor(distances) })
    }

    /// Groups the entries of a `count`×`count` sparse matrix by row.
    ///
    /// sprs validates and converts them as a matrix with one column for each *entry*. In a square matrix it would sort
    /// each row and sum or reject repeated columns. But the stored order is what reveals similarities that were sent as
    /// distances, -1 padding may repeat, and any other repeated neighbour must be reported.
    pub fn from_sparse(count: usize, entries: SparseEntries, control: &Control) -> Result<Self> {
        let SparseEntries { rows, columns, distances } = entries;
        let column_starts = (0..=columns.len()).collect_in(control)?;
        let by_entry = CsMatView::try_new_csc((count, columns.len()), &column_starts, &rows, &distances)
            .map_err(|_| damaged("sparse npz", "its indices do not match its shape and data"))?;
        // The conversion allocates a row pointer for each row that the file claims, so check and lease those first.
        control.limits.check_shape(count, 1)?;
        let pointer_bytes = count.saturating_add(1).saturating_mul(size_of::<usize>());
        let _memory = control.lease(pointer_bytes.saturating_add(by_entry.nnz() * size_of::<(usize, f64)>()))?;
        let by_row = by_entry.to_csr();
        drop((column_starts, rows, distances));
        let list = |row: usize| {
            let range = by_row.indptr().outer_inds_sz(row);
            range.map(|slot| (columns[by_row.indices()[slot]], by_row.data()[slot]))
        };
        Self::padded(count, list, control)
    }
}
