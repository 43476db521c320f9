//! Shares the passes over a vector among threads.

use super::lanes::Lanes;
use crate::util::simd;

/// From this many edges on, a step of the walk is shared among threads.
pub const SHARED_EDGES: usize = 1 << 19;

/// A fixed way of cutting vectors into chunks, so that sums always round alike.
#[derive(Clone, Copy)]
pub struct Chunks {
    size: usize,
}

impl Chunks {
    pub fn new(nodes: usize, edges: usize) -> Self {
        Self { size: nodes.div_ceil((2 * edges / SHARED_EDGES).max(1).next_power_of_two()).max(1) }
    }

    /// Runs `work` on each chunk of `vector`, with the chunk's offset, and adds up its results.
    pub fn each<T: Send, const L: usize, const SUMS: usize>(
        self,
        vector: &mut [T],
        work: impl Fn(usize, &mut [T]) -> [Lanes<L>; SUMS] + Sync,
    ) -> [Lanes<L>; SUMS] {
        self.split(0, vector, &work)
    }

    /// [`Self::each`], with nothing to add up.
    #[inline(always)]
    pub fn update<T: Send>(self, vector: &mut [T], work: impl Fn(usize, &mut [T]) + Sync) {
        self.each::<T, 1, 0>(
            vector,
            #[inline(always)]
            |offset, chunk| {
                work(offset, chunk);
                []
            },
        );
    }

    fn split<T: Send, const L: usize, const SUMS: usize>(
        self,
        offset: usize,
        vector: &mut [T],
        work: &(impl Fn(usize, &mut [T]) -> [Lanes<L>; SUMS] + Sync),
    ) -> [Lanes<L>; SUMS] {
        let half = vector.len().div_ceil(self.size) / 2 * self.size;
        if half == 0 {
            return simd::run_narrow(
                #[inline(always)]
                || work(offset, vector),
            );
        }
        let (left, right) = vector.split_at_mut(half);
        let (left, right) = rayon::join(|| self.split(offset, left, work), || self.split(offset + half, right, work));
        std::array::from_fn(|sum| left[sum] + right[sum])
    }
}
