//! The candidate neighbours of many queries, in lists that all threads update concurrently.
//!
//! A list holds the smallest of all candidates offered to it, ordered by distance and then by point. Its contents
//! therefore depend neither on the order of the offers nor on the number of threads.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::linalg::byte_panel::{BytePanel, CodeMatrix};
use crate::linalg::masks::{singles_at_most, singles_within};
use crate::linalg::panel::{STRIP, in_strips, lane_minima};
use crate::linalg::sorted_keys::{self, KEYS_PER_LINE, MAX_KEY};
use crate::prelude::*;
use crate::util::simd::{self, Arch};

/// The number of lists that share a lock.
const LISTS_PER_SHARD: usize = 64;
const EMPTY: u64 = MAX_KEY;
/// The flag of a candidate that has taken part in a local join.
pub const OLD: u32 = 1;

pub struct CandidateLists {
    /// The number of slots in each list.
    pub capacity: usize,
    /// The lists, as sorted keys: `distance2.to_bits() << 32 | point << 1`, plus the [`OLD`] flag.
    shards: Vec<Mutex<Buffer<u64>>>,
    /// The address of each shard, so that a list can be prefetched without taking its lock.
    addresses: Vec<usize>,
    /// The bits of each list's last squared distance, for rejecting candidates without the lock. A stale value is too
    /// high, and so never rejects a good candidate.
    limits: Buffer<AtomicU32>,
}

/// A panel of codes (the *columns*) that rows are compared with, and one thread's scratch space.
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

/// Which lists a comparison of rows with columns updates.
#[derive(Clone, Copy, PartialEq)]
pub enum OfferMode {
    /// The columns are offered to each row's list. A point is never offered to itself.
    ToRows,
    /// The rows are also offered to each column's list. Rows and columns must be disjoint.
    BothWays,
}

impl CandidateLists {
    /// Creates `count` empty lists with at least `capacity` slots each.
    pub fn new(count: usize, capacity: usize, control: &Control) -> Result<Self> {
        let capacity = capacity.next_multiple_of(KEYS_PER_LINE);
        let shard = |_| Buffer::filled(EMPTY, LISTS_PER_SHARD * capacity, control).map(Mutex::new);
        let shards: Vec<_> = (0..count.div_ceil(LISTS_PER_SHARD)).into_par_iter().map(shard).par_try_collect()?;
        let addresses = shards.iter().map(|shard| shard.lock().as_ptr() as usize).collect();
        let limits = (0..count).map(|_| f32::MAX.to_bits().into()).collect_in(control)?;
        Ok(Self { capacity, shards, addresses, limits })
    }

    /// Up to `count` points from the start of a list, nearest first.
    pub fn nearest_points(&self, list: u32, count: usize) -> Vec<u32> {
        let shard = self.shards[list as usize / LISTS_PER_SHARD].lock();
        let keys = shard[list as usize % LISTS_PER_SHARD * self.capacity..][..count.min(self.capacity)].iter();
        keys.take_while(|&&key| key != EMPTY).map(|&key| key as u32 >> 1).collect()
    }

    /// The squared distance at the zero-based `rank` of a list, or `f32::MAX` if that slot is empty.
    pub fn distance2(&self, list: u32, rank: usize) -> f32 {
        let key =
            self.shards[list as usize / LISTS_PER_SHARD].lock()[list as usize % LISTS_PER_SHARD * self.capacity + rank];
        f32::from_bits((key >> 32) as u32)
    }

    /// Copies the first `width` links of every list, and then flags them as old. A link is a point with its [`OLD`]
    /// flag, or `u32::MAX` for an empty slot.
    pub fn take_links(&self, width: usize, control: &Control) -> Result<Buffer<u32>> {
        let mut links = Buffer::filled(0, self.limits.len() * width, control)?;
        links.par_chunks_mut(LISTS_PER_SHARD * width).zip(&self.shards).par_for_each(|(links, shard)| {
            let mut shard = shard.lock();
            for (link, key) in links.iter_mut().zip(shard.chunks_mut(self.capacity).flat_map(|keys| &mut keys[..width]))
            {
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
            let start =
                self.addresses[list as usize / LISTS_PER_SHARD] + 8 * (list as usize % LISTS_PER_SHARD * self.capacity);
            (0..self.capacity / KEYS_PER_LINE).for_each(|line| simd::prefetch((start + 64 * line) as *const u8));
        }
    }

    #[inline(always)]
    fn limit(&self, list: u32) -> f32 {
        f32::from_bits(self.limits[list as usize].load(Relaxed))
    }

    /// Calls `modify` on a list's keys under the lock, and updates its limit.
    #[inline(always)]
    fn modify(&self, list: u32, modify: impl FnOnce(&mut [u64])) {
        let mut shard = self.shards[list as usize / LISTS_PER_SHARD].lock();
        let keys = &mut shard[list as usize % LISTS_PER_SHARD * self.capacity..][..self.capacity];
        modify(keys);
        self.limits[list as usize].store((keys[keys.len() - 1] >> 32) as u32, Relaxed);
    }

    pub fn offer_one(&self, list: u32, distance2: f32, point: u32) {
        if distance2 <= self.limit(list) {
            let arch = simd::best();
            self.modify(list, |keys| simd::vectorized!(arch, insert(arch, keys, distance2, point)));
        }
    }

    /// Compares `rows` with `columns`, which must be the first codes of the panel in `work`. `lists[i]` is the list of
    /// `rows[i]`.
    pub fn offer(&self, rows: &[u32], lists: &[u32], columns: &[u32], mode: OfferMode, work: &mut Workspace) {
        let arch = simd::best();
        let Workspace { codes, panel, distances, limits } = work;
        limits.clear();
        if mode == OfferMode::BothWays {
            limits.extend(in_strips(columns, |&column| self.limit(column)));
        }
        // Rows that probe another cell seldom find a candidate there, so their keys are not worth prefetching.
        let prefetch = |&list: &u32| self.prefetch(list, mode == OfferMode::ToRows);
        lists.iter().take(8).for_each(prefetch);
        panel.distances(
            arch,
            codes,
            rows,
            columns.len(),
            distances,
            #[inline(always)]
            |index, distances| {
                lists.get(index + 8).into_iter().for_each(prefetch);
                self.offer_row(arch, lists[index], rows[index], distances, columns);
                let strips = distances.as_chunks::<STRIP>().0;
                for (strip, (distances, limits)) in strips.iter().zip(&mut *limits).enumerate() {
                    for lane in singles_within(arch, distances, limits) {
                        let column = columns[strip * STRIP + lane];
                        let lane = lane % STRIP;
                        self.modify(
                            column,
                            #[inline(always)]
                            |keys| insert(arch, keys, distances[lane], rows[index]),
                        );
                        limits[lane] = self.limit(column);
                    }
                }
            },
        );
    }

    /// Offers `columns`, with their squared `distances`, to one list. The point `excluded` is skipped.
    #[inline(always)]
    pub fn offer_row(&self, arch: Arch, list: u32, excluded: u32, distances: &[f32], columns: &[u32]) {
        let mut limit = self.limit(list);
        let strips = distances.as_chunks::<STRIP>().0;
        let groups = self.capacity / STRIP + 2;
        if limit == f32::MAX && strips.len() >= 2 * groups {
            // The list is not yet full. The lane minima of a few groups are enough to set a limit without a full sort.
            let mut minima = Vec::with_capacity(2 * groups * STRIP);
            for group in distances.chunks(strips.len() / groups * STRIP) {
                minima.extend(lane_minima(group));
            }
            let (_, &mut first_limit, _) = minima.select_nth_unstable_by(self.capacity, f32::total_cmp);
            limit = limit.min(first_limit);
        }
        // `Iterator::position` is avoided: it is not inlined, and would call the comparison as a function.
        let mut first = 0;
        while first < strips.len() && singles_at_most(arch, &strips[first], limit).is_empty() {
            first += 1;
        }
        if first == strips.len() {
            return;
        }
        self.modify(
            list,
            #[inline(always)]
            |keys| {
                for (strip, distances) in strips.iter().enumerate().skip(first) {
                    for lane in singles_at_most(arch, distances, limit) {
                        // The panel may hold more codes than `columns`.
                        if let Some(&column) = columns.get(strip * STRIP + lane).filter(|&&column| column != excluded) {
                            insert(arch, keys, distances[lane % STRIP], column);
                        }
                    }
                }
            },
        );
    }
}

/// Inserts a candidate. A point that is already in the list has the same distance, so it is recognised and skipped.
#[inline(always)]
fn insert(arch: Arch, keys: &mut [u64], distance2: f32, point: u32) {
    sorted_keys::insert(arch, keys, u64::from(distance2.to_bits()) << 32 | u64::from(point) << 1);
}

/// The size of a block of codes, chosen so that it stays in the L2 cache.
const BLOCK_BYTES: usize = 256 << 10;

/// The number of codes in a block.
pub fn block_size(codes: &CodeMatrix) -> usize {
    (BLOCK_BYTES / codes.columns() / 32 * 32).clamp(32, 512)
}

/// The kNN graph under construction: the points' codes, and a candidate list for each point.
pub struct CodeGraph {
    pub codes: CodeMatrix,
    pub lists: CandidateLists,
}

/// Compares every pair of the points in `order`, and offers each point to the other's list.
pub fn compare_all(CodeGraph { codes, lists }: &CodeGraph, order: &[u32], control: &Control) -> Result<()> {
    let blocks: Vec<&[u32]> = order.chunks(block_size(codes)).collect();
    // Pairs within a block are compared first. They set distance limits that few of the other pairs pass.
    for mode in [OfferMode::ToRows, OfferMode::BothWays] {
        blocks.par_iter().enumerate().with_max_len(1).par_try_for_each(|(index, &columns)| {
            let work = &mut Workspace::new(codes, columns, control)?;
            // Each block is paired with the next half of the blocks, cyclically, which covers every pair once.
            let partner_count = (blocks.len() - usize::from(2 * index >= blocks.len())) / 2;
            let steps = if mode == OfferMode::ToRows { 0..=0 } else { 1..=partner_count };
            for step in steps {
                let rows = blocks[(index + step) % blocks.len()];
                lists.offer(rows, rows, columns, mode, work);
                control.check()?;
            }
            control.advance(if mode == OfferMode::ToRows { 0 } else { columns.len() })
        })?;
    }
    Ok(())
}
