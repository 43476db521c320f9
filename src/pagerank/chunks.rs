//! Shares the passes over a vector among threads.

use super::lanes::{GROUP, Lanes};
use crate::simd;

/// A node's offset within its chunk must fit a `u16`.
const MOST_NODES: usize = 1 << 16;

/// From this many edges on, even a single solve is shared among threads.
pub const SHARED_EDGES: usize = 1 << 19;

/// A fixed way of cutting vectors into chunks, so that sums always round alike.
#[derive(Clone, Copy)]
pub struct Chunks {
    pub size: usize,
}

impl Chunks {
    /// Chunks are large, because each cut slows Gauss-Seidel a little. They are larger still for
    /// several solves at once, whose blocks already run side by side.
    pub fn new(nodes: usize, edges: usize, lanes: usize) -> Self {
        let for_threads = 1 << (edges / if lanes > 2 { SHARED_EDGES } else { SHARED_EDGES / 2 }).clamp(1, 64).ilog2();
        let count = nodes.div_ceil(MOST_NODES).next_power_of_two().max(for_threads);
        Self { size: nodes.div_ceil(count).max(1).next_multiple_of(GROUP) }
    }

    /// The same cuts, for vectors of groups.
    pub fn in_groups(self) -> Self {
        Self { size: self.size / GROUP }
    }

    /// Runs `work` on each chunk of `vectors`, with the chunk's offset, and adds up its results.
    pub fn each<T: Send, const L: usize, const N: usize, const SUMS: usize>(
        self,
        vectors: [&mut [T]; N],
        work: impl Fn(usize, [&mut [T]; N]) -> [Lanes<L>; SUMS] + Sync,
    ) -> [Lanes<L>; SUMS] {
        self.split(0, vectors, &work)
    }

    /// [`Self::each`], with nothing to add up.
    #[inline(always)]
    pub fn update<T: Send>(self, vector: &mut [T], work: impl Fn(usize, &mut [T]) + Sync) {
        self.each::<T, 1, 1, 0>(
            [vector],
            #[inline(always)]
            |offset, [chunk]| {
                work(offset, chunk);
                []
            },
        );
    }

    fn split<T: Send, const L: usize, const N: usize, const SUMS: usize>(
        self,
        offset: usize,
        mut vectors: [&mut [T]; N],
        work: &(impl Fn(usize, [&mut [T]; N]) -> [Lanes<L>; SUMS] + Sync),
    ) -> [Lanes<L>; SUMS] {
        let half = vectors[0].len().div_ceil(self.size) / 2 * self.size;
        if half == 0 {
            return simd::run_narrow(
                #[inline(always)]
                || work(offset, vectors),
            );
        }
        let left = vectors.each_mut().map(|vector| vector.split_off_mut(..half).unwrap_or_default());
        let (left, right) = rayon::join(|| self.split(offset, left, work), || self.split(offset + half, vectors, work));
        std::array::from_fn(|sum| left[sum] + right[sum])
    }
}
