//! The result of a search.

use crate::control::Control;
use crate::error::Result;
use crate::memory::Lease;

/// Marks the unused end of a short list.
pub const NONE: u32 = u32::MAX;

/// For each query its `k` nearest points, nearest first, with true squared distances.
pub struct Neighbors {
    pub k: usize,
    pub points: Vec<u32>,
    pub distances2: Vec<f64>,
    /// The queries with near ones near each other, if the search came by such an order.
    pub locality: Option<Vec<u32>>,
    _memory: Lease,
}

impl Neighbors {
    pub fn empty(queries: usize, k: usize, control: &Control) -> Result<Self> {
        let _memory = control.lease(queries * (12 * k + 4))?;
        Ok(Self { k, points: vec![NONE; queries * k], distances2: vec![0.0; queries * k], locality: None, _memory })
    }

    pub fn with_locality(self, order: &[u32]) -> Self {
        Self { locality: Some(order.to_vec()), ..self }
    }

    pub fn queries(&self) -> usize {
        self.points.len() / self.k.max(1)
    }

    pub fn of(&self, query: usize) -> (&[u32], &[f64]) {
        let span = query * self.k..(query + 1) * self.k;
        let len = self.points[span.clone()].partition_point(|&point| point != NONE);
        (&self.points[span.clone()][..len], &self.distances2[span][..len])
    }

    /// Squared distances and points, nearest first.
    pub fn pairs(&self, query: usize) -> impl Iterator<Item = (f64, u32)> {
        let (points, distances2) = self.of(query);
        distances2.iter().copied().zip(points.iter().copied())
    }

    pub fn set(&mut self, query: usize, nearest_first: impl IntoIterator<Item = (f64, u32)>) {
        for (at, (distance2, point)) in (query * self.k..(query + 1) * self.k).zip(nearest_first) {
            (self.distances2[at], self.points[at]) = (distance2, point);
        }
    }

    /// The first `k` of each list.
    pub fn shortened(&self, k: usize, control: &Control) -> Result<Self> {
        let queries = self.queries();
        let mut short = Self { locality: self.locality.clone(), ..Self::empty(queries, k, control)? };
        short.fill_from(0..queries as u32, self);
        Ok(short)
    }

    /// Takes the lists of `part` as those of `queries`.
    pub fn fill_from(&mut self, queries: impl IntoIterator<Item = u32>, part: &Self) {
        for (index, query) in queries.into_iter().enumerate() {
            self.set(query as usize, part.pairs(index));
        }
    }
}
