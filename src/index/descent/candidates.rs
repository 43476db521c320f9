//! The best candidates so far of many queries, which all threads offer to at once.
//!
//! A list is the least of all that was offered, by distance and then by index. So it does not depend
//! on the order of the offers, nor on the number of threads.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::linalg::byte_panel::{BytePanel, CodeMatrix};
use crate::linalg::masks::{singles_at_most, singles_within};
use crate::linalg::panel::{STRIP, in_strips, lane_minima};
use crate::linalg::sorted_keys::{self, GREATEST_KEY, KEYS_PER_LINE};
use crate::prelude::*;
use crate::util::simd::{self, Arch};

/// Lists that share a lock.
const SHARD: usize = 64;
const EMPTY: u64 = GREATEST_KEY;
/// Marks a candidate that has been through a join.
pub const OLD: u32 = 1;

pub struct Candidates {
    pub length: usize,
    /// Sorted keys: a squared distance in the high 32 bits, then a point, then the [`OLD`] bit.
    shards: Vec<Mutex<Buffer<u64>>>,
    /// Each shard's address, so that a list can be prefetched without its lock.
    addresses: Vec<usize>,
    /// The bits of each list's last distance. A stale one only lets more through.
    limits: Buffer<AtomicU32>,
}

/// A panel of `codes`, which rows are compared with, and the scratch space that a thread reuses for it.
pub struct Workspace<'a> {
    codes: &'a CodeMatrix,
    pub panel: BytePanel,
    distances: Vec<f32>,
    limits: Vec<[f32; STRIP]>,
}

impl<'a> Workspace<'a> {
    pub fn new(codes: &'a CodeMatrix, columns: &[u32], control: &Control) -> Result<Self> {
        Ok(Self { codes, panel: BytePanel::new(codes, columns, control)?, distances: Vec::new(), limits: Vec::new() })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Offered {
    /// The columns to each row's list, but never a row to itself.
    ToRows,
    /// Also the rows to the columns' lists. No row is among the columns.
    BothWays,
}

impl Candidates {
    pub fn new(count: usize, length: usize, control: &Control) -> Result<Self> {
        let length = length.next_multiple_of(KEYS_PER_LINE);
        let shard = |_| Buffer::filled(EMPTY, SHARD * length, control).map(Mutex::new);
        let shards: Vec<_> = (0..count.div_ceil(SHARD)).into_par_iter().map(shard).collect::<Result<_>>()?;
        let addresses = shards.iter().map(|shard| shard.lock().as_ptr() as usize).collect();
        let limits = (0..count).map(|_| f32::MAX.to_bits().into()).collect_in(control)?;
        Ok(Self { length, shards, addresses, limits })
    }

    /// A list's first points, nearest first.
    pub fn first(&self, list: u32, count: usize) -> Vec<u32> {
        let shard = self.shards[list as usize / SHARD].lock();
        let keys = shard[list as usize % SHARD * self.length..][..count.min(self.length)].iter();
        keys.take_while(|&&key| key != EMPTY).map(|&key| key as u32 >> 1).collect()
    }

    /// The squared distance at a `rank` of a list; huge if it is not that long.
    pub fn distance2(&self, list: u32, rank: usize) -> f32 {
        let key = self.shards[list as usize / SHARD].lock()[list as usize % SHARD * self.length + rank];
        f32::from_bits((key >> 32) as u32)
    }

    /// Every list's first `width` links: a point and its [`OLD`] bit, or `u32::MAX` if unused. Then marks them as old.
    pub fn take_links(&self, width: usize, control: &Control) -> Result<Buffer<u32>> {
        let mut links = Buffer::filled(0, self.limits.len() * width, control)?;
        links.par_chunks_mut(SHARD * width).zip(&self.shards).for_each(|(links, shard)| {
            let mut shard = shard.lock();
            for (link, key) in links.iter_mut().zip(shard.chunks_mut(self.length).flat_map(|keys| &mut keys[..width])) {
                *link = *key as u32;
                *key |= u64::from(OLD);
            }
        });
        Ok(links)
    }

    #[inline(always)]
    fn prefetch(&self, list: u32, with_keys: bool) {
        simd::prefetch(&self.limits[list as usize]);
        if with_keys {
            let start = self.addresses[list as usize / SHARD] + 8 * (list as usize % SHARD * self.length);
            (0..self.length / KEYS_PER_LINE).for_each(|line| simd::prefetch((start + 64 * line) as *const u8));
        }
    }

    #[inline(always)]
    fn limit(&self, list: u32) -> f32 {
        f32::from_bits(self.limits[list as usize].load(Relaxed))
    }

    #[inline(always)]
    fn change(&self, list: u32, change: impl FnOnce(&mut [u64])) {
        let mut shard = self.shards[list as usize / SHARD].lock();
        let keys = &mut shard[list as usize % SHARD * self.length..][..self.length];
        change(keys);
        self.limits[list as usize].store((keys[keys.len() - 1] >> 32) as u32, Relaxed);
    }

    pub fn offer_one(&self, list: u32, distance2: f32, point: u32) {
        if distance2 <= self.limit(list) {
            let arch = simd::best();
            self.change(list, |keys| simd::vectorized!(arch, insert(arch, keys, distance2, point)));
        }
    }

    /// Compares `rows` with `columns`, which are the first codes of the panel in `work`. `lists` has each row's list.
    pub fn offer(&self, rows: &[u32], lists: &[u32], columns: &[u32], offered: Offered, work: &mut Workspace) {
        let arch = simd::best();
        let Workspace { codes, panel, distances, limits } = work;
        limits.clear();
        if offered == Offered::BothWays {
            limits.extend(in_strips(columns, |&column| self.limit(column)));
        }
        // Rows that visit another cell seldom find anything there, so their lists are not worth loading.
        let prefetch = |&list: &u32| self.prefetch(list, offered == Offered::ToRows);
        lists.iter().take(8).for_each(prefetch);
        panel.distances(
            arch,
            codes,
            rows,
            columns.len(),
            distances,
            #[inline(always)]
            |at, distances| {
                lists.get(at + 8).into_iter().for_each(prefetch);
                self.offer_row(arch, lists[at], rows[at], distances, columns);
                let strips = distances.as_chunks::<STRIP>().0;
                for (strip, (distances, limits)) in strips.iter().zip(&mut *limits).enumerate() {
                    for lane in singles_within(arch, distances, limits) {
                        let column = columns[strip * STRIP + lane];
                        let lane = lane % STRIP;
                        self.change(
                            column,
                            #[inline(always)]
                            |keys| insert(arch, keys, distances[lane], rows[at]),
                        );
                        limits[lane] = self.limit(column);
                    }
                }
            },
        );
    }

    /// Offers `columns` at their `distances`, but not the list's `own` point.
    #[inline(always)]
    pub fn offer_row(&self, arch: Arch, list: u32, own: u32, distances: &[f32], columns: &[u32]) {
        let mut limit = self.limit(list);
        let strips = distances.as_chunks::<STRIP>().0;
        let groups = self.length / STRIP + 2;
        if limit == f32::MAX && strips.len() >= 2 * groups {
            // The minima of some groups are enough points to set a first limit without sorting them all.
            let mut minima = Vec::with_capacity(2 * groups * STRIP);
            for group in distances.chunks(strips.len() / groups * STRIP) {
                minima.extend(lane_minima(group));
            }
            limit = limit.min(*minima.select_nth_unstable_by(self.length, f32::total_cmp).1);
        }
        // Not `position`, which is not inlined, and then calls the comparison as a function.
        let mut first = 0;
        while first < strips.len() && singles_at_most(arch, &strips[first], limit).is_empty() {
            first += 1;
        }
        if first == strips.len() {
            return;
        }
        self.change(
            list,
            #[inline(always)]
            |keys| {
                for (strip, distances) in strips.iter().enumerate().skip(first) {
                    for lane in singles_at_most(arch, distances, limit) {
                        // Past the columns, the panel may hold others.
                        if let Some(&column) = columns.get(strip * STRIP + lane).filter(|&&column| column != own) {
                            insert(arch, keys, distances[lane % STRIP], column);
                        }
                    }
                }
            },
        );
    }
}

/// Does nothing if the point is there already: it always has the same distance.
#[inline(always)]
fn insert(arch: Arch, keys: &mut [u64], distance2: f32, point: u32) {
    sorted_keys::insert(arch, keys, u64::from(distance2.to_bits()) << 32 | u64::from(point) << 1);
}

/// The bytes in a block of codes that stays in the second-level cache.
const BLOCK_BYTES: usize = 256 << 10;

pub fn block_length(codes: &CodeMatrix) -> usize {
    (BLOCK_BYTES / codes.columns() / 32 * 32).clamp(32, 512)
}

/// The kNN graph while it is built: the points' codes, and a list of candidates for each point.
pub struct CodeGraph {
    pub codes: CodeMatrix,
    pub lists: Candidates,
}

/// Measures every pair once, and offers it to both its points. `order` lists the points.
pub fn compare_all(CodeGraph { codes, lists }: &CodeGraph, order: &[u32], control: &Control) -> Result<()> {
    let blocks: Vec<&[u32]> = order.chunks(block_length(codes)).collect();
    // Within the blocks first, which sets limits that few of the other pairs pass.
    for offered in [Offered::ToRows, Offered::BothWays] {
        blocks.par_iter().enumerate().with_max_len(1).try_for_each(|(at, &columns)| {
            let work = &mut Workspace::new(codes, columns, control)?;
            // Each block is compared with the half of the others that follow it, wrapping around.
            let ahead = (blocks.len() - usize::from(2 * at >= blocks.len())) / 2;
            for step in if offered == Offered::ToRows { 0..=0 } else { 1..=ahead } {
                let rows = blocks[(at + step) % blocks.len()];
                lists.offer(rows, rows, columns, offered, work);
                control.check()?;
            }
            control.advance(if offered == Offered::ToRows { 0 } else { columns.len() })
        })?;
    }
    Ok(())
}
