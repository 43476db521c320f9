//! The edges within one component, as tiles in SELL (sliced ELLPACK) form. With `f32` weights and 16-bit sources they
//! take half the memory, and a sweep half the time.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use parking_lot::Mutex;

use super::chunks::Chunks;
use super::lanes::{GROUP, Group, Lanes, Real};
use crate::graph::Transitions;
use crate::prelude::*;

/// Keeps the packed form of a walk's main component from one solve to the next. It serves one walk only.
#[derive(Default)]
pub struct TileCache(Mutex<Option<Arc<Tiles>>>);

impl TileCache {
    pub(super) fn get(
        &self,
        walk: &Transitions,
        positions: Range<usize>,
        follow: f64,
        chunks: Chunks,
        control: &Control,
    ) -> Result<Arc<Tiles>> {
        // At most one component has most of the edges.
        let is_main = 2 * walk.edge_count(positions.clone()) > walk.sources.len();
        if is_main
            && let Some(kept) = &*self.0.lock()
            && (kept.follow, kept.chunks.size) == (follow, chunks.size)
        {
            return Ok(kept.clone());
        }
        if is_main {
            *self.0.lock() = None;
        }
        let packed = Arc::new(Tiles::new(walk, positions, follow, chunks, control)?);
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
    fn new(
        walk: &Transitions,
        positions: Range<usize>,
        follow: f64,
        chunks: Chunks,
        control: &Control,
    ) -> Result<Self> {
        let tile = |index: usize| {
            let first = positions.start + index * chunks.size;
            let own = first..positions.end.min(first + chunks.size);
            control.check().and_then(|()| Tile::new(walk, positions.start, own, follow, control))
        };
        let tiles: Vec<Tile> =
            (0..positions.len().div_ceil(chunks.size)).into_par_iter().map(tile).collect::<Result<_>>()?;
        Ok(Self { follow, chunks, tiles })
    }
}

impl Tile {
    fn new(walk: &Transitions, first: usize, own: Range<usize>, follow: f64, control: &Control) -> Result<Self> {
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
/// where single rows would be short loops that each wait on one sum. `I` numbers the sources.
pub struct Sell<I> {
    /// The row that each lane of a slice works for, and the slice's number of columns.
    heads: Buffer<([u16; GROUP], u32)>,
    columns: Buffer<SliceColumn<I>>,
}

/// One edge for each lane.
#[derive(Clone, Copy)]
struct SliceColumn<I> {
    sources: [I; GROUP],
    weights: [f32; GROUP],
}

pub struct Slice<'a, I> {
    pub rows: &'a [u16; GROUP],
    columns: &'a [SliceColumn<I>],
}

/// Whether the lanes share out the edges of a single row.
#[inline(always)]
fn is_one_row(rows: &[u16; GROUP]) -> bool {
    rows[0] == rows[GROUP - 1]
}

/// Deals `rows` out so that the members of a slice lie far apart. They see only each other's old
/// values, and even a few links among them slow the solver by a quarter.
fn far_apart(rows: &[u32]) -> impl Iterator<Item = u32> {
    let stride = rows.len().div_ceil(GROUP);
    (0..stride).flat_map(move |first| rows[first..].iter().step_by(stride).copied())
}

impl<I: Pod> Sell<I> {
    /// `edges` gives the sources and weights of each of `rows`, as many as `length` says.
    pub fn new<E: Iterator<Item = (I, f32)>>(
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
    pub fn iter(&self) -> impl Iterator<Item = Slice<'_, I>> {
        let mut rest = &self.columns[..];
        self.heads
            .iter()
            .map(move |(rows, count)| Slice { rows, columns: rest.split_off(..*count as usize).unwrap_or_default() })
    }
}

impl<I: Copy + Into<u32>> Slice<'_, I> {
    /// For each of its rows, the weighted sum of the sources' `values`.
    #[inline(always)]
    pub fn sums<const L: usize, T: Real>(&self, values: &[Lanes<L, T>]) -> [Lanes<L, T>; GROUP] {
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
