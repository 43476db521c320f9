//! SELL, sliced ELLPACK: a sparse matrix whose rows are summed [`GROUP`] at a time. A slice of rows is one loop of
//! independent sums, where single rows would be short loops that each wait on one sum.

use bytemuck::{Pod, Zeroable};

use super::lanes::{GROUP, Group, Lanes, Real};
use crate::lists::Lists;

/// A row this long gets a slice to itself, so that no others are padded to its length.
const LONG: usize = 128;
/// Rows are sorted by length only this many at a time, so that their sources stay in the cache.
const WINDOW: usize = 4096;

/// `I` numbers the sources.
pub struct Sell<I> {
    /// The row that each lane of a slice works for, and the slice's number of columns.
    heads: Vec<([u16; GROUP], u32)>,
    columns: Vec<SliceColumn<I>>,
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
    ) -> Self {
        let head = |members: &[u32]| {
            // Spare lanes repeat the last row, which is the longest.
            let rows = std::array::from_fn(|lane| members[lane.min(members.len() - 1)] as u16);
            let longest = length(rows[GROUP - 1].into()) as u32;
            (rows, if is_one_row(&rows) { longest.div_ceil(GROUP as u32) } else { longest })
        };
        let mut heads = Vec::new();
        for rows in rows.chunks(WINDOW) {
            let by_length =
                Lists::grouped(LONG + 1, rows.iter().map(|&row| (length(row.into()).min(LONG) as u32, row.into())));
            let short: Vec<u32> = (0..LONG).flat_map(|length| far_apart(by_length.get(length))).collect();
            heads.extend(short.chunks(GROUP).chain(by_length.get(LONG).chunks(1)).map(head));
        }

        let mut columns = Vec::with_capacity(heads.iter().map(|head| head.1 as usize).sum());
        for (rows, count) in &heads {
            let first = columns.len();
            columns
                .resize(first + *count as usize, SliceColumn { sources: [I::zeroed(); GROUP], weights: [0.0; GROUP] });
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
        Self { heads, columns }
    }

    pub fn bytes(&self) -> usize {
        2 * size_of_val(&self.heads[..]) + size_of_val(&self.columns[..])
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
