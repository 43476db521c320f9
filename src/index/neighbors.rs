//! The results of a search.

use std::cmp::Ordering;

use crate::prelude::*;

/// Marks the unused end of a short list.
pub const NONE: u32 = u32::MAX;

/// Orders pairs of a distance and a point. Ties go to the earlier point.
pub fn nearer_first(a: &(f64, u32), b: &(f64, u32)) -> Ordering {
    a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))
}

/// For each query its `k` nearest points, nearest first, with true squared distances.
#[derive(Default)]
pub struct Neighbors {
    pub k: usize,
    pub points: Buffer<u32>,
    pub distances2: Buffer<f64>,
    /// The queries in an order that keeps near ones together, if the search found such an order.
    pub locality: Option<Buffer<u32>>,
}

impl Neighbors {
    pub fn empty(queries: usize, k: usize, control: &Control) -> Result<Self> {
        // The larger buffer first, so that a hopeless request is refused before it evicts anything.
        let distances2 = Buffer::filled(0.0, queries * k, control)?;
        Ok(Self { k, points: Buffer::filled(NONE, queries * k, control)?, distances2, locality: None })
    }

    pub fn with_locality(self, order: &[u32], control: &Control) -> Result<Self> {
        Ok(Self { locality: Some(Buffer::copied(order, control)?), ..self })
    }

    pub fn queries(&self) -> usize {
        self.points.len() / self.k.max(1)
    }

    pub fn of(&self, query: usize) -> (&[u32], &[f64]) {
        let span = query * self.k..(query + 1) * self.k;
        let len = self.points[span.clone()].partition_point(|&point| point != NONE);
        (&self.points[span.clone()][..len], &self.distances2[span][..len])
    }

    /// Pairs of a squared distance and a point, nearest first.
    pub fn pairs(&self, query: usize) -> impl Iterator<Item = (f64, u32)> {
        let (points, distances2) = self.of(query);
        distances2.iter().copied().zip(points.iter().copied())
    }

    pub fn set(&mut self, query: usize, nearest_first: impl IntoIterator<Item = (f64, u32)>) {
        for (at, (distance2, point)) in (query * self.k..(query + 1) * self.k).zip(nearest_first) {
            self.distances2[at] = distance2;
            self.points[at] = point;
        }
    }

    /// Takes the lists of `part` as those of `queries`.
    pub fn fill_from(&mut self, queries: impl IntoIterator<Item = u32>, part: &Self) {
        for (index, query) in queries.into_iter().enumerate() {
            self.set(query as usize, part.pairs(index));
        }
    }
}

/// The neighbours of all points of a cloud, and how they were found.
pub struct Found {
    pub neighbors: Neighbors,
    /// The name of the search that ran.
    pub search: String,
    pub recall: f64,
}

/// The stored points around a new one, as pairs of a squared distance and a point.
pub struct Neighborhood {
    /// Nearest first.
    pub nearest: Vec<(f64, u32)>,
    /// The reverse neighbours, in the order of their indexes.
    pub reverse: Vec<(f64, u32)>,
}
