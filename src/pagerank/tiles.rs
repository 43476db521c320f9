//! The edges within one component, as tiles in SELL (sliced ELLPACK) form. With `f32` weights and 16-bit sources they
//! take half the memory, and a sweep half the time.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use parking_lot::Mutex;

use super::chunks::Chunks;
use super::lanes::{GROUP, Group, Lanes, Real};
use super::system::LinearSystem;
use crate::prelude::*;

/// Keeps the tiles of a walk's main component from one solve to the next. It serves one walk only.
#[derive(Default)]
pub struct TileCache(Mutex<Option<Arc<Tiles>>>);

impl TileCache {
    pub(super) fn get(&self, system: LinearSystem, positions: Range<usize>, chunks: Chunks) -> Result<Arc<Tiles>> {
        // Only a component with most of the edges is kept, and there is at most one.
        if 2 * system.walk.edge_count(positions.clone()) <= system.walk.sources.len() {
            return Tiles::new(system, positions, chunks).map(Arc::new);
        }
        if let Some(kept) = &*self.0.lock()
            && (kept.follow, kept.chunks.size) == (1.0 - system.options.alpha, chunks.size)
        {
            return Ok(kept.clone());
        }
        // The old tiles are freed before the new ones are leased.
        *self.0.lock() = None;
        let tiles = Arc::new(Tiles::new(system, positions, chunks)?);
        *self.0.lock() = Some(tiles.clone());
        Ok(tiles)
    }
}

pub struct Tiles {
    /// 1 − α, by which the weights are multiplied.
    follow: f64,
    pub chunks: Chunks,
    pub tiles: Vec<Tile>,
}

/// The rows of one chunk.
pub struct Tile {
    /// Edges from the chunk itself. Their sources are offsets within it.
    inside: Sell<u16>,
    /// Edges from the rest of the component.
    outside: Sell<u32>,
}

impl Tiles {
    /// The matrix (1 − α) Pᵀ among `positions`.
    fn new(system: LinearSystem, positions: Range<usize>, chunks: Chunks) -> Result<Self> {
        let follow = 1.0 - system.options.alpha;
        let tile = |index: usize| {
            system.control.check()?;
            let first = positions.start + index * chunks.size;
            Tile::new(system, positions.start, first..positions.end.min(first + chunks.size), follow)
        };
        let tiles = (0..positions.len().div_ceil(chunks.size)).into_par_iter().map(tile).collect::<Result<_>>()?;
        Ok(Self { follow, chunks, tiles })
    }
}

impl Tile {
    /// The rows `own` of the component that starts at the position `first`.
    fn new(system: LinearSystem, first: usize, own: Range<usize>, follow: f64) -> Result<Self> {
        let LinearSystem { walk, control, .. } = system;
        // A row is sorted: sources upstream, before the chunk, within it, and after it.
        let bounds = [first, own.start, own.end, u32::MAX as usize].map(|bound| bound as u32);
        let cuts_of = |position: usize| {
            let mut cuts = [0u32; 4];
            for &source in &walk.sources[walk.edges(position)] {
                (0..4).for_each(|cut| cuts[cut] += u32::from(source < bounds[cut]));
            }
            cuts
        };
        let cuts = own.clone().map(cuts_of).collect_in(control)?;
        let part = |row: usize, part: usize| {
            let start = walk.starts[own.start + row];
            start + cuts[row][part] as usize..start + cuts[row][part + 1] as usize
        };
        let edges = |part: Range<usize>, origin: usize| {
            let pairs = walk.sources[part.clone()].iter().zip(&walk.probabilities[part]);
            pairs.map(move |(&source, probability)| (source - origin as u32, (follow * probability) as f32))
        };

        let mut members: Vec<u16> = (0..own.len()).map(|row| row as u16).collect();
        let within = |row| edges(part(row, 1), own.start).map(|(source, weight)| (source as u16, weight));
        let inside = Sell::new(&members, |row| part(row, 1).len(), within, control)?;
        let imported = |row| part(row, 0).len() + part(row, 2).len();
        members.retain(|&row| imported(row.into()) > 0);
        let from_outside = |row| edges(part(row, 0), first).chain(edges(part(row, 2), first));
        Ok(Self { inside, outside: Sell::new(&members, imported, from_outside, control)? })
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

/// A row this long gets a slice to itself, so that no others are padded to its length.
const LONG: usize = 128;
/// Rows are sorted by length only this many at a time, so that their sources stay in the cache.
const WINDOW: usize = 4096;

/// A sparse matrix whose rows are summed [`GROUP`] at a time. Such a slice of rows is one loop of independent sums,
/// where single rows would be short loops that each wait on one sum. `I` is the type of a source index.
struct Sell<I> {
    /// For each slice, the row that each lane sums, and the number of columns.
    heads: Buffer<([u16; GROUP], u32)>,
    columns: Buffer<SliceColumn<I>>,
}

/// One edge for each lane.
#[derive(Clone, Copy)]
struct SliceColumn<I> {
    sources: [I; GROUP],
    weights: [f32; GROUP],
}

struct Slice<'a, I> {
    rows: &'a [u16; GROUP],
    columns: &'a [SliceColumn<I>],
}

/// Whether the edges of a single row are split among the lanes.
#[inline(always)]
fn is_one_row(rows: &[u16; GROUP]) -> bool {
    rows[0] == rows[GROUP - 1]
}

/// Orders `rows` so that the rows of one slice lie far apart. They see only each other's old
/// values, and even a few links among them slow the solver by a quarter.
fn far_apart(rows: &[u32]) -> impl Iterator<Item = u32> {
    let stride = rows.len().div_ceil(GROUP);
    (0..stride).flat_map(move |first| rows[first..].iter().step_by(stride).copied())
}

impl<I: Pod> Sell<I> {
    /// `edges` gives the sources and weights of each of `rows`, as many as `length` says.
    fn new<E: Iterator<Item = (I, f32)>>(
        rows: &[u16],
        length: impl Fn(usize) -> usize,
        edges: impl Fn(usize) -> E,
        control: &Control,
    ) -> Result<Self> {
        let head = |members: &[u32]| {
            // Spare lanes repeat the last row, which is the longest.
            let rows = std::array::from_fn(|lane| members[lane.min(members.len() - 1)] as u16);
            let longest = length(rows[GROUP - 1].into()) as u32;
            (rows, if is_one_row(&rows) { longest.div_ceil(GROUP as u32) } else { longest })
        };
        let mut heads = Buffer::new(control);
        for rows in rows.chunks(WINDOW) {
            let lengths = rows.iter().map(|&row| (length(row.into()).min(LONG) as u32, row.into()));
            let by_length = Lists::grouped(LONG + 1, lengths, control)?;
            let short: Vec<u32> = (0..LONG).flat_map(|length| far_apart(by_length.get(length))).collect();
            heads.extend(short.chunks(GROUP).chain(by_length.get(LONG).chunks(1)).map(head))?;
        }

        let mut columns = Buffer::with_capacity(heads.iter().map(|head| head.1 as usize).sum(), control)?;
        for (rows, count) in &heads {
            let first = columns.len();
            let blank = SliceColumn { sources: [I::zeroed(); GROUP], weights: [0.0; GROUP] };
            columns.resize(first + *count as usize, blank)?;
            let columns = &mut columns[first..];
            let mut put = |column: usize, lane: usize, edge| {
                (columns[column].sources[lane], columns[column].weights[lane]) = edge
            };
            if is_one_row(rows) {
                edges(rows[0].into()).enumerate().for_each(|(nth, edge)| put(nth / GROUP, nth % GROUP, edge));
            } else {
                for (lane, &row) in rows.iter().enumerate() {
                    edges(row.into()).enumerate().for_each(|(nth, edge)| put(nth, lane, edge));
                }
            }
        }
        Ok(Self { heads, columns })
    }

    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = Slice<'_, I>> {
        let mut rest = &self.columns[..];
        let mut take = move |count: u32| rest.split_off(..count as usize).unwrap_or_default();
        self.heads.iter().map(move |(rows, count)| Slice { rows, columns: take(*count) })
    }
}

impl<I: Copy + Into<u32>> Slice<'_, I> {
    /// For each of its rows, the weighted sum of the sources' `values`.
    #[inline(always)]
    fn sums<const L: usize, T: Real>(&self, values: &[Lanes<L, T>]) -> [Lanes<L, T>; GROUP] {
        let mut sums = Group::zeroed().0;
        for SliceColumn { sources, weights } in self.columns {
            let mut picked = Group::zeroed().0;
            for lane in 0..GROUP {
                picked[lane] = values[sources[lane].into() as usize];
            }
            for lane in 0..GROUP {
                sums[lane] = sums[lane] + Lanes::splat(weights[lane].into()) * picked[lane];
            }
        }
        for sum in &mut sums {
            *sum = sum.flushed();
        }
        if L == 1 {
            // Left to see how the sums are used, the compiler keeps eight scalars instead of one vector.
            sums = std::hint::black_box(sums);
        }
        if is_one_row(self.rows) {
            let [a, b, c, d, e, f, g, h] = sums;
            sums = [((a + b) + (c + d)) + ((e + f) + (g + h)); GROUP];
        }
        sums
    }
}
