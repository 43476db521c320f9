//! Neighbours from the caller's own search, in rows of equal length.

use super::meter::{Meter, Tensor};
use crate::cloud::Values;
use crate::error::Result;

#[derive(Debug)]
pub struct NeighborLists {
    /// Short rows end in -1. Absent for a full matrix of distances.
    pub indices: Option<Tensor>,
    pub distances: Tensor,
}

impl NeighborLists {
    /// From links, as row, column and distance, in any order. Every row is below `count`.
    pub fn of_links(
        count: usize,
        links: impl Iterator<Item = (usize, f64, f64)> + Clone,
        meter: Meter,
    ) -> Result<Self> {
        meter.limits.check_shape(count, 1)?;
        meter.control.reserve(count * size_of::<usize>())?;
        let mut lengths = vec![0; count];
        links.clone().for_each(|link| lengths[link.0] += 1);
        let width = lengths.iter().copied().max().unwrap_or(0).max(1);
        meter.control.reserve(count.saturating_mul(width).saturating_mul(2 * size_of::<f64>()))?;
        let (mut indices, mut distances) = (vec![-1.0; count * width], vec![0.0; count * width]);
        lengths.fill(0);
        for (row, column, distance) in links {
            (indices[row * width + lengths[row]], distances[row * width + lengths[row]]) = (column, distance);
            lengths[row] += 1;
        }
        let tensor = |values| Tensor { shape: vec![count, width], values: Values::Double(values) };
        Ok(Self { indices: Some(tensor(indices)), distances: tensor(distances) })
    }
}
