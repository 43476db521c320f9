//! Some points with their true neighbours: the yardstick for every approximate search.

use super::neighbors::Neighbors;
use crate::control::Control;
use crate::error::Result;

pub struct GroundTruth {
    pub queries: Vec<u32>,
    pub neighbors: Neighbors,
}

impl GroundTruth {
    pub fn joined(&self, other: &Self, control: &Control) -> Result<Self> {
        let queries = [&self.queries[..], &other.queries].concat();
        let mut neighbors = Neighbors::empty(queries.len(), self.neighbors.k, control)?;
        neighbors.fill_from(0..self.queries.len() as u32, &self.neighbors);
        neighbors.fill_from(self.queries.len() as u32..queries.len() as u32, &other.neighbors);
        Ok(Self { queries, neighbors })
    }

    /// The share of true neighbours in the lists that `found` gives for the sample's queries, by
    /// their place in the sample. A neighbour is right if it is no farther than the true last one.
    pub fn recall<'a>(&self, found: impl Fn(usize) -> &'a [f64]) -> f64 {
        let right = |index| {
            let kth_distance2 = self.kth_distance2(index) * (1.0 + 1e-10);
            found(index).iter().filter(|&&distance2| distance2 <= kth_distance2).count()
        };
        (0..self.queries.len()).map(right).sum::<usize>() as f64 / self.neighbors.points.len() as f64
    }

    pub fn recall_of(&self, all: &Neighbors) -> f64 {
        self.recall(|index| all.of(self.queries[index] as usize).1)
    }

    /// The squared distance from a query to its last true neighbour.
    pub fn kth_distance2(&self, index: usize) -> f64 {
        self.neighbors.of(index).1.last().copied().unwrap_or(0.0)
    }
}
