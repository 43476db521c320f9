//! What a file turns out to hold.

use super::json::Document;
use crate::linalg::Values;
use crate::prelude::*;
use crate::table::{TableReader, Tensor};

pub enum Contents<T> {
    Blank,
    /// Points, and perhaps other fields.
    Document(Document),
    Table(T),
    Neighbors(NeighborLists),
}

/// The contents of a file whose table is yet to get its roles and be read.
pub type Opened<'a> = Contents<Box<dyn TableReader + 'a>>;

/// Neighbours from the caller's own search, in rows of equal length.
pub struct NeighborLists {
    /// Short rows end in -1. Absent for a full matrix of distances.
    pub indices: Option<Tensor>,
    pub distances: Tensor,
}

impl NeighborLists {
    /// Builds the lists from (row, column, distance) triples in any order. Every row must be below `count`.
    pub fn of_links(
        count: usize,
        links: impl Iterator<Item = (usize, f64, f64)> + Clone,
        control: &Control,
    ) -> Result<Self> {
        control.limits.check_shape(count, 1)?;
        let mut lengths = Buffer::filled(0, count, control)?;
        links.clone().for_each(|link| lengths[link.0] += 1);
        let width = lengths.iter().copied().max().unwrap_or(0).max(1);
        let mut indices = Buffer::filled(-1.0, count.saturating_mul(width), control)?;
        let mut distances = Buffer::filled(0.0, indices.len(), control)?;
        lengths.fill(0);
        for (row, column, distance) in links {
            indices[row * width + lengths[row]] = column;
            distances[row * width + lengths[row]] = distance;
            lengths[row] += 1;
        }
        let tensor = |values: Buffer<f64>| Tensor { shape: vec![count, width], values: Values::Double(values.into()) };
        Ok(Self { indices: Some(tensor(indices)), distances: tensor(distances) })
    }
}
