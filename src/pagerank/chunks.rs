//! Splits a pass over a vector among threads, with a result that does not depend on their number.

use super::lanes::Lanes;
use crate::util::{parallel, simd};

/// The minimum number of edges at which a step of the walk runs in parallel.
pub const MIN_PARALLEL_EDGES: usize = 1 << 19;

/// A division of vectors into chunks that depends only on the size of the graph, so that sums always round the same
/// way.
#[derive(Clone, Copy)]
pub struct Chunks {
    size: usize,
}

impl Chunks {
    pub fn new(nodes: usize, edges: usize) -> Self {
        Self { size: nodes.div_ceil((2 * edges / MIN_PARALLEL_EDGES).max(1).next_power_of_two()).max(1) }
    }

    /// Calls `work` with the start index and the contents of each chunk of `vector`, and sums the results.
    pub fn each<T: Send, const L: usize, const SUMS: usize>(
        self,
        vector: &mut [T],
        work: impl Fn(usize, &mut [T]) -> [Lanes<L>; SUMS] + Sync,
    ) -> [Lanes<L>; SUMS] {
        self.split(0, vector, &work)
    }

    /// Like [`Self::each`], for work that returns nothing.
    #[inline(always)]
    pub fn update<T: Send>(self, vector: &mut [T], work: impl Fn(usize, &mut [T]) + Sync) {
        self.each::<T, 1, 0>(
            vector,
            #[inline(always)]
            |start, chunk| {
                work(start, chunk);
                []
            },
        );
    }

    fn split<T: Send, const L: usize, const SUMS: usize>(
        self,
        start: usize,
        vector: &mut [T],
        work: &(impl Fn(usize, &mut [T]) -> [Lanes<L>; SUMS] + Sync),
    ) -> [Lanes<L>; SUMS] {
        let half = vector.len().div_ceil(self.size) / 2 * self.size;
        if half == 0 {
            return simd::run_narrow(
                #[inline(always)]
                || work(start, vector),
            );
        }
        let (left, right) = vector.split_at_mut(half);
        let (left, right) = parallel::join(|| self.split(start, left, work), || self.split(start + half, right, work));
        std::array::from_fn(|sum| left[sum] + right[sum])
    }
}
