//! Many short lists of integers in one allocation, laid out like the rows of a CSR matrix.

use std::ops::Range;

use rayon::prelude::*;

use super::buffer::Buffer;
use super::control::Control;
use super::error::Result;
use super::parallel::ParallelLoop;

pub struct Lists {
    /// The offset of each list in `items`, followed by the total number of items.
    pub starts: Buffer<usize>,
    pub items: Buffer<u32>,
}

impl Lists {
    /// Creates an empty collection with capacity for `count` lists and `items` items in total.
    pub fn with_capacity(count: usize, items: usize, control: &Control) -> Result<Self> {
        let mut starts = Buffer::with_capacity(count + 1, control)?;
        starts.push(0)?;
        Ok(Self { starts, items: Buffer::with_capacity(items, control)? })
    }

    /// Builds `count` lists in parallel, `batch_size` at a time. `fill` appends the lists for one range of indices.
    pub fn collect(
        count: usize,
        batch_size: usize,
        control: &Control,
        fill: impl Fn(Range<usize>, &mut Self) -> Result<()> + Sync,
    ) -> Result<Self> {
        let part = |index: usize| {
            let mut part = Self::with_capacity(batch_size, 0, control)?;
            fill(index * batch_size..count.min((index + 1) * batch_size), &mut part)?;
            part.items.shrink_to_fit();
            control.check()?;
            Ok(part)
        };
        let parts: Vec<Self> = (0..count.div_ceil(batch_size)).into_par_iter().map(part).par_try_collect()?;
        let mut all = Self::with_capacity(count, parts.iter().map(|part| part.items.len()).sum(), control)?;
        for part in parts {
            let offset = all.items.len();
            all.starts.extend(part.starts[1..].iter().map(|start| start + offset))?;
            all.items.extend_from_slice(&part.items)?;
        }
        Ok(all)
    }

    /// Builds `count` lists of known lengths in parallel. `fill` writes the list with a given index.
    pub fn from_fn(
        count: usize,
        len_of: impl Fn(usize) -> usize + Sync,
        fill: impl Fn(usize, &mut [u32]) + Sync,
        control: &Control,
    ) -> Result<Self> {
        const BATCH_SIZE: usize = 4096;
        let mut starts = Buffer::par_filled(0, count + 1, control)?;
        starts[1..].par_iter_mut().enumerate().with_min_len(BATCH_SIZE).par_for_each(|(list, len)| *len = len_of(list));
        for list in 0..count {
            starts[list + 1] += starts[list];
        }
        let mut items = Buffer::par_filled(0, starts[count], control)?;
        let batch = |index: usize| index * BATCH_SIZE..count.min((index + 1) * BATCH_SIZE);
        let batch_lengths =
            (0..count.div_ceil(BATCH_SIZE)).map(batch).map(|lists| starts[lists.end] - starts[lists.start]);
        let batches: Vec<_> = split_by_lengths(&mut items, batch_lengths).collect();
        batches.into_par_iter().enumerate().par_try_for_each(|(index, items)| {
            let lengths = batch(index).map(|list| starts[list + 1] - starts[list]);
            for (list, items) in batch(index).zip(split_by_lengths(items, lengths)) {
                fill(list, items);
            }
            control.check()
        })?;
        Ok(Self { starts, items })
    }

    /// Groups `(list index, item)` pairs into `count` lists by a stable counting sort.
    pub fn grouped(count: usize, pairs: impl Iterator<Item = (u32, u32)> + Clone, control: &Control) -> Result<Self> {
        let starts = csr_offsets(count, pairs.clone().map(|(list, _)| list), control)?;
        let mut next = Buffer::copied(&starts, control)?;
        let mut items = Buffer::filled(0, starts[count], control)?;
        // `for_each` is faster than a `for` loop on the nested iterators that callers pass.
        pairs.for_each(|(list, item)| {
            items[next[list as usize]] = item;
            next[list as usize] += 1;
        });
        Ok(Self { starts, items })
    }

    #[inline(always)]
    pub fn push(&mut self, list: impl IntoIterator<Item = u32>) -> Result<()> {
        self.items.extend(list)?;
        self.starts.push(self.items.len())
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Returns the range of a list in `items`.
    #[inline(always)]
    pub fn span(&self, list: usize) -> Range<usize> {
        self.starts[list]..self.starts[list + 1]
    }

    #[inline(always)]
    pub fn get(&self, list: usize) -> &[u32] {
        &self.items[self.span(list)]
    }

    /// Iterates over all `(list index, item)` pairs.
    pub fn pairs(&self) -> impl Iterator<Item = (u32, u32)> + Clone {
        (0..self.len()).flat_map(|list| self.get(list).iter().map(move |&item| (list as u32, item)))
    }
}

/// Computes the CSR offsets of `count` lists, given the list index of every item.
pub fn csr_offsets(count: usize, lists: impl Iterator<Item = u32>, control: &Control) -> Result<Buffer<usize>> {
    let mut starts = Buffer::filled(0, count + 1, control)?;
    lists.for_each(|list| starts[list as usize + 1] += 1);
    for list in 0..count {
        starts[list + 1] += starts[list];
    }
    Ok(starts)
}

/// Splits a slice into consecutive parts with the given `lengths`.
pub fn split_by_lengths<T>(
    mut items: &mut [T],
    lengths: impl Iterator<Item = usize>,
) -> impl Iterator<Item = &mut [T]> {
    lengths.map_while(move |length| items.split_off_mut(..length))
}
