//! The equation `x = β Pᵀ x + supply` within one strongly connected component.

use std::ops::Range;

use super::lanes::{Chunks, Lanes, Rows};
use crate::simd;

/// In edges.
const AHEAD: usize = 32;

pub struct Component<'a> {
    pub rows: Rows<'a>,
    pub places: Range<usize>,
    /// For each place, where in its row the edges from this component begin.
    pub inner_starts: &'a [usize],
    /// β = 1 − α.
    pub follow: f64,
    pub chunks: Chunks,
}

impl Component<'_> {
    /// One Gauss-Seidel sweep from `from` into `to`. Chunks see each other's old values.
    ///
    /// The true residual of the result is at most β times the L1 norm of `to − from`.
    /// `finish` then runs on each chunk while it is in the cache, and its sums are returned.
    #[inline(always)]
    pub fn sweep<const L: usize, const SUMS: usize>(
        &self,
        from: &[Lanes<L>],
        supply: Option<&[Lanes<L>]>,
        to: &mut [Lanes<L>],
        finish: impl Fn(usize, &mut [Lanes<L>]) -> [Lanes<L>; SUMS] + Sync,
    ) -> [Lanes<L>; SUMS] {
        self.chunks.each(
            [to],
            #[inline(always)]
            |offset, [chunk]| {
                let (rows, follow) = (self.rows, Lanes::splat(self.follow));
                let (first, chunk_first) = (self.places.start, self.places.start + offset);
                chunk.copy_from_slice(&from[offset..][..chunk.len()]);
                for at in 0..chunk.len() {
                    let edges = self.inner_starts[offset + at]..rows.starts[chunk_first + at + 1];
                    if L >= 4 {
                        // Wide vectors outgrow the cache, so the sources of later rows are fetched early.
                        for &source in rows.sources.get(edges.start + AHEAD..edges.end + AHEAD).unwrap_or_default() {
                            let at = (source as usize).wrapping_sub(chunk_first);
                            simd::prefetch(if at < chunk.len() {
                                chunk.as_ptr().wrapping_add(at)
                            } else {
                                from.as_ptr().wrapping_add(at.wrapping_add(offset))
                            });
                        }
                    }
                    let latest = |source: usize| match chunk.get(source.wrapping_sub(chunk_first)) {
                        Some(&value) => value,
                        None => from[source - first],
                    };
                    let inflow = follow * rows.gather(edges, latest);
                    chunk[at] = supply.map_or(inflow, |supply| inflow + supply[offset + at]);
                }
                finish(offset, chunk)
            },
        )
    }
}
