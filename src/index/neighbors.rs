//! The results of a search.

use std::cmp::Ordering;

use crate::prelude::*;

/// The point in the unused slots of a list that has fewer than k neighbours.
pub const NONE: u32 = u32::MAX;

/// Orders `(distance, point)` pairs by distance, and breaks ties by the lower point.
pub fn nearer_first((distance_a, point_a): &(f64, u32), (distance_b, point_b): &(f64, u32)) -> Ordering {
    distance_a.total_cmp(distance_b).then(point_a.cmp(point_b))
}

/// The `k` nearest points of each query, nearest first, with exact squared distances. Both buffers have `k` slots for
/// each query.
#[derive(Default)]
pub struct Neighbors {
    pub k: usize,
    pub points: Buffer<u32>,
    pub distances2: Buffer<f64>,
    /// A permutation of the queries that keeps nearby ones together, if the search produced one. Visiting them in this
    /// order reduces cache misses.
    pub locality: Option<Buffer<u32>>,
}

impl Neighbors {
    pub fn empty(queries: usize, k: usize, control: &Control) -> Result<Self> {
        // The larger buffer is allocated first, so that a request that cannot fit is refused before it evicts anything.
        let distances2 = Buffer::par_filled(0.0, queries * k, control)?;
        Ok(Self { k, points: Buffer::par_filled(NONE, queries * k, control)?, distances2, locality: None })
    }

    pub fn with_locality(self, order: &[u32], control: &Control) -> Result<Self> {
        Ok(Self { locality: Some(Buffer::copied(order, control)?), ..self })
    }

    /// The number of queries.
    pub fn queries(&self) -> usize {
        self.points.len() / self.k.max(1)
    }

    /// The neighbours of `query` and their squared distances, without the unused slots.
    pub fn of(&self, query: usize) -> (&[u32], &[f64]) {
        let slots = query * self.k..(query + 1) * self.k;
        let len = self.points[slots.clone()].partition_point(|&point| point != NONE);
        (&self.points[slots.clone()][..len], &self.distances2[slots][..len])
    }

    /// The neighbours of `query`, nearest first.
    pub fn points_of(&self, query: usize) -> &[u32] {
        let (points, _) = self.of(query);
        points
    }

    /// The squared distances from `query` to its neighbours, in increasing order.
    pub fn distances2_of(&self, query: usize) -> &[f64] {
        let (_, distances2) = self.of(query);
        distances2
    }

    /// The `(distance2, point)` pairs of `query`, nearest first.
    pub fn pairs(&self, query: usize) -> impl Iterator<Item = (f64, u32)> {
        let (points, distances2) = self.of(query);
        distances2.iter().copied().zip(points.iter().copied())
    }

    /// Writes up to `k` `(distance2, point)` pairs to the start of the list of `query`.
    pub fn set(&mut self, query: usize, nearest_first: impl IntoIterator<Item = (f64, u32)>) {
        for (slot, (distance2, point)) in (query * self.k..(query + 1) * self.k).zip(nearest_first) {
            self.distances2[slot] = distance2;
            self.points[slot] = point;
        }
    }

    /// Keeps the nearest of the list of `query` and some `(distance2, point)` pairs, which are sorted like it.
    pub fn merge(&mut self, query: usize, nearest_first: impl Iterator<Item = (f64, u32)>) {
        if self.points_of(query).is_empty() {
            return self.set(query, nearest_first);
        }
        let mut pairs: Vec<_> = self.pairs(query).chain(nearest_first).collect();
        // Two searches may have rounded the same distance differently.
        pairs.sort_unstable_by(|a, b| a.1.cmp(&b.1).then(nearer_first(a, b)));
        pairs.dedup_by_key(|&mut (_, point)| point);
        pairs.sort_unstable_by(nearer_first);
        self.set(query, pairs);
    }

    /// Copies the i-th list of `part` to the list of the i-th of `queries`.
    pub fn fill_from(&mut self, queries: impl IntoIterator<Item = u32>, part: &Self) {
        for (index, query) in queries.into_iter().enumerate() {
            self.set(query as usize, part.pairs(index));
        }
    }
}

/// The kNN graph of a cloud, and how it was found.
pub struct Found {
    pub neighbors: Neighbors,
    /// The name of the algorithm that ran.
    pub search: String,
    /// The recall, as measured on a sample. It is 1 for an exact search.
    pub recall: f64,
}

/// The stored points around a new point, as `(distance2, point)` pairs.
pub struct Neighborhood {
    /// The k nearest neighbours, nearest first.
    pub nearest: Vec<(f64, u32)>,
    /// The reverse neighbours, which have the new point within their radius, sorted by point.
    pub reverse: Vec<(f64, u32)>,
}
