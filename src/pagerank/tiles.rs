//! The edges within one component, as tiles in SELL form. With `f32` weights and short numbers they take
//! half the memory, and a sweep half the time.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::chunks::Chunks;
use super::csr::Csr;
use super::lanes::{Lanes, Real};
use super::sell::Sell;
use crate::control::Control;
use crate::error::Result;
use crate::memory::Lease;

/// At most, with the padding.
const BYTES_PER_EDGE: usize = 9;

/// Keeps the packed form of a walk's main component from one solve to the next. It serves one walk only.
#[derive(Default)]
pub struct TileCache(Mutex<Option<Arc<Tiles>>>);

impl TileCache {
    pub fn most_bytes(nodes: usize, edges: usize) -> usize {
        (nodes + edges) * BYTES_PER_EDGE
    }

    pub(super) fn get(
        &self,
        csr: Csr,
        positions: Range<usize>,
        follow: f64,
        chunks: Chunks,
        control: &Control,
    ) -> Result<Arc<Tiles>> {
        // At most one component has most of the edges.
        let is_main = 2 * csr.edge_count(positions.clone()) > csr.sources.len();
        if is_main
            && let Some(kept) = &*self.0.lock()
            && (kept.follow, kept.chunks.size) == (follow, chunks.size)
        {
            return Ok(kept.clone());
        }
        if is_main {
            *self.0.lock() = None;
        }
        let packed = Arc::new(Tiles::new(csr, positions, follow, chunks, control)?);
        if is_main {
            *self.0.lock() = Some(packed.clone());
        }
        Ok(packed)
    }
}

pub struct Tiles {
    follow: f64,
    pub chunks: Chunks,
    pub tiles: Vec<Tile>,
    _memory: Lease,
}

/// The rows of one chunk.
pub struct Tile {
    /// Edges from the chunk itself, which numbers their sources.
    inside: Sell<u16>,
    /// Edges from the rest of the component.
    outside: Sell<u32>,
}

impl Tiles {
    /// The matrix `follow` Pᵀ among `positions`.
    fn new(csr: Csr, positions: Range<usize>, follow: f64, chunks: Chunks, control: &Control) -> Result<Self> {
        let mut memory = control.lease(TileCache::most_bytes(positions.len(), csr.edge_count(positions.clone())))?;
        let tile = |index: usize| {
            let _cuts = control.lease(24 * chunks.size)?;
            let first = positions.start + index * chunks.size;
            let own = first..positions.end.min(first + chunks.size);
            control.check().map(|()| Tile::new(csr, positions.start, own, follow))
        };
        let tiles: Vec<Tile> =
            (0..positions.len().div_ceil(chunks.size)).into_par_iter().map(tile).collect::<Result<_>>()?;
        memory.resize(tiles.iter().map(|tile| tile.inside.bytes() + tile.outside.bytes()).sum())?;
        Ok(Self { follow, chunks, tiles, _memory: memory })
    }
}

impl Tile {
    fn new(csr: Csr, first: usize, own: Range<usize>, follow: f64) -> Self {
        // A row is sorted: sources upstream, before the chunk, within it, and after it.
        let bounds = [first, own.start, own.end, u32::MAX as usize].map(|bound| bound as u32);
        let cuts_of = |position: usize| {
            let mut cuts = [0u32; 4];
            for &source in &csr.sources[csr.edges(position)] {
                (0..4).for_each(|cut| cuts[cut] += u32::from(source < bounds[cut]));
            }
            cuts
        };
        let cuts: Vec<[u32; 4]> = own.clone().map(cuts_of).collect();
        let part = |row: usize, part: usize| {
            let start = csr.starts[own.start + row];
            start + cuts[row][part] as usize..start + cuts[row][part + 1] as usize
        };
        let edges = |part: Range<usize>, origin: usize| {
            let pairs = csr.sources[part.clone()].iter().zip(&csr.probabilities[part]);
            pairs.map(move |(&source, probability)| (source - origin as u32, (follow * probability) as f32))
        };

        let mut members: Vec<u16> = (0..own.len()).map(|row| row as u16).collect();
        let within = |row| edges(part(row, 1), own.start).map(|(source, weight)| (source as u16, weight));
        let inside = Sell::new(&members, |row| part(row, 1).len(), within);
        let imported = |row| part(row, 0).len() + part(row, 2).len();
        members.retain(|&row| imported(row.into()) > 0);
        let outside = Sell::new(&members, imported, |row| edges(part(row, 0), first).chain(edges(part(row, 2), first)));
        Self { inside, outside }
    }

    /// Writes what flows in from the other chunks of `values`. Rows that get nothing are left alone.
    #[inline(always)]
    pub fn import<const L: usize, T: Real>(&self, values: &[Lanes<L, T>], imports: &mut [Lanes<L, T>]) {
        for slice in self.outside.iter() {
            for (&row, &sum) in slice.rows.iter().zip(&slice.sums(values)) {
                imports[usize::from(row)] = sum;
            }
        }
    }

    /// One Gauss-Seidel sweep over the chunk's `values`, each of which also gets its `supply`.
    #[inline(always)]
    pub fn sweep<const L: usize, T: Real>(&self, supply: &[Lanes<L, T>], values: &mut [Lanes<L, T>]) {
        let supply = &supply[..values.len()];
        for slice in self.inside.iter() {
            for (&row, &sum) in slice.rows.iter().zip(&slice.sums(values)) {
                values[usize::from(row)] = supply[usize::from(row)] + sum;
            }
        }
    }
}
