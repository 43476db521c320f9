//! Some points with their true neighbours: the yardstick for every approximate search.

use super::lists::Neighbors;

#[derive(Clone)]
pub struct Sample {
    pub queries: Vec<u32>,
    pub truth: Neighbors,
}

impl Sample {
    /// Enough rows that a search which just reaches `recall` misses some fifty neighbours of theirs.
    pub fn size(recall: f64) -> usize {
        (5.12 / (1.0 - recall)).round().max(512.0) as usize
    }

    /// The share of true neighbours in the lists that `found` gives for the sample's queries, by
    /// their place in the sample. A neighbour is right if it is no farther than the true last one.
    pub fn recall<'a>(&self, found: impl Fn(usize) -> &'a [f64]) -> f64 {
        let right = |index| {
            let reach2 = self.reach2(index) * (1.0 + 1e-10);
            found(index).iter().filter(|&&distance2| distance2 <= reach2).count()
        };
        (0..self.queries.len()).map(right).sum::<usize>() as f64 / self.truth.points.len() as f64
    }

    pub fn recall_of(&self, all: &Neighbors) -> f64 {
        self.recall(|index| all.of(self.queries[index] as usize).1)
    }

    /// The squared distance from a query to its last true neighbour.
    pub fn reach2(&self, index: usize) -> f64 {
        self.truth.of(index).1.last().copied().unwrap_or(0.0)
    }
}

/// `count` different numbers below `len`, in rising order, the same on every run.
pub fn draw(len: usize, count: usize, seed: u64) -> Vec<u32> {
    let count = count.min(len);
    let mut random = fastrand::Rng::with_seed(seed);
    // One from each of `count` equal stretches.
    (0..count)
        .map(|stretch| random.u64((stretch * len / count) as u64..((stretch + 1) * len / count) as u64) as u32)
        .collect()
}
