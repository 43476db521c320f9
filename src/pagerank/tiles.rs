//! The edges within one component, packed for sweeps. With `f32` weights and short numbers they take
//! half the memory, and a sweep half the time.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::chunks::Chunks;
use super::lanes::{Lanes, Real};
use super::rows::Rows;
use super::slices::Slices;
use crate::control::Control;
use crate::error::Result;

/// At most, with the padding.
const BYTES_PER_EDGE: usize = 9;

/// Keeps the packed form of a walk's main component from one solve to the next. It serves one walk only.
#[derive(Default)]
pub struct Packing(Mutex<Option<Arc<Packed>>>);

impl Packing {
    pub fn most_bytes(nodes: usize, edges: usize) -> usize {
        (nodes + edges) * BYTES_PER_EDGE
    }

    pub(super) fn get(
        &self,
        rows: Rows,
        places: Range<usize>,
        follow: f64,
        chunks: Chunks,
        control: &Control,
    ) -> Result<Arc<Packed>> {
        // At most one component has most of the edges.
        let is_main = 2 * rows.edge_count(places.clone()) > rows.sources.len();
        if is_main
            && let Some(kept) = &*self.0.lock()
            && (kept.follow, kept.chunks.size) == (follow, chunks.size)
        {
            return Ok(kept.clone());
        }
        let packed = Arc::new(Packed::new(rows, places, follow, chunks, control)?);
        if is_main {
            *self.0.lock() = Some(packed.clone());
        }
        Ok(packed)
    }
}

pub struct Packed {
    follow: f64,
    pub chunks: Chunks,
    pub tiles: Vec<Tile>,
}

/// The rows of one chunk.
pub struct Tile {
    /// Edges from the chunk itself, which numbers their sources.
    inside: Slices<u16>,
    /// Edges from the rest of the component.
    outside: Slices<u32>,
}

impl Packed {
    /// The matrix `follow` Pᵀ among `places`.
    fn new(rows: Rows, places: Range<usize>, follow: f64, chunks: Chunks, control: &Control) -> Result<Self> {
        let tile = |index: usize| {
            let first = places.start + index * chunks.size;
            let own = first..places.end.min(first + chunks.size);
            control.check().map(|()| Tile::new(rows, places.start, own, follow))
        };
        let tiles = (0..places.len().div_ceil(chunks.size)).into_par_iter().map(tile).collect::<Result<_>>()?;
        Ok(Self { follow, chunks, tiles })
    }
}

impl Tile {
    fn new(rows: Rows, first: usize, own: Range<usize>, follow: f64) -> Self {
        // A row is sorted: sources upstream, before the chunk, within it, and after it.
        let bounds = [first, own.start, own.end, u32::MAX as usize].map(|bound| bound as u32);
        let cuts_of = |place: usize| {
            let mut cuts = [0u32; 4];
            for &source in &rows.sources[rows.edges(place)] {
                (0..4).for_each(|cut| cuts[cut] += u32::from(source < bounds[cut]));
            }
            cuts
        };
        let cuts: Vec<[u32; 4]> = own.clone().map(cuts_of).collect();
        let part = |row: usize, part: usize| {
            let start = rows.starts[own.start + row];
            start + cuts[row][part] as usize..start + cuts[row][part + 1] as usize
        };
        let edges = |part: Range<usize>, origin: usize| {
            let pairs = rows.sources[part.clone()].iter().zip(&rows.probabilities[part]);
            pairs.map(move |(&source, probability)| (source - origin as u32, (follow * probability) as f32))
        };

        let mut members: Vec<u16> = (0..own.len()).map(|row| row as u16).collect();
        let within = |row| edges(part(row, 1), own.start).map(|(source, weight)| (source as u16, weight));
        let inside = Slices::new(&members, |row| part(row, 1).len(), within);
        let imported = |row| part(row, 0).len() + part(row, 2).len();
        members.retain(|&row| imported(row.into()) > 0);
        let outside =
            Slices::new(&members, imported, |row| edges(part(row, 0), first).chain(edges(part(row, 2), first)));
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
