//! The kinds of content that a file can hold.

use super::json::Document;
use crate::linalg::{Matrix, Values};
use crate::prelude::*;
use crate::table::{TableReader, Tensor};

/// The content of a file. `T` is the representation of a table.
pub enum Contents<T> {
    /// Nothing but whitespace.
    Blank,
    /// An array of points, with the request's other fields if the file is a JSON object.
    Document(Document),
    Table(T),
    /// A sparse matrix of points.
    Sparse(Matrix),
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
}
