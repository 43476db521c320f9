//! Many short lists of numbers in one allocation.

use std::ops::Range;

use rayon::prelude::*;

use crate::control::Control;
use crate::error::Result;
use crate::memory::Held;

#[derive(Clone, Debug, PartialEq)]
pub struct Lists {
    /// Where each list starts in `items`, and then where the last one ends.
    pub starts: Vec<usize>,
    pub items: Vec<u32>,
}

impl Default for Lists {
    fn default() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }
}

impl Lists {
    /// Builds `count` lists in parallel. `fill` appends those of one batch.
    pub fn collect(
        count: usize,
        batch: usize,
        control: &Control,
        fill: impl Fn(Range<usize>, &mut Self) -> Result<()> + Sync,
    ) -> Result<Held<Self>> {
        let part = |index: usize| {
            let mut part = Self::default();
            fill(index * batch..count.min((index + 1) * batch), &mut part)?;
            part.items.shrink_to_fit();
            Ok(control.lease(part.bytes())?.holding(part))
        };
        let parts: Vec<Held<Self>> = (0..count.div_ceil(batch)).into_par_iter().map(part).collect::<Result<_>>()?;
        let mut all = control.lease(parts.iter().map(|part| part.bytes()).sum())?.holding(Self::default());
        all.starts.reserve_exact(count);
        all.items.reserve_exact(parts.iter().map(|part| part.items.len()).sum());
        for part in parts {
            let offset = all.items.len();
            all.starts.extend(part.starts[1..].iter().map(|start| start + offset));
            all.items.extend_from_slice(&part.items);
        }
        Ok(all)
    }

    /// Sorts pairs of a list's number and an item into `count` lists, keeping their order.
    pub fn grouped(count: usize, pairs: impl Iterator<Item = (u32, u32)> + Clone) -> Self {
        let mut next = starts_of(count, pairs.clone().map(|pair| pair.0));
        let starts = next.clone();
        let mut items = vec![0; starts[count]];
        pairs.for_each(|(list, item)| {
            items[next[list as usize]] = item;
            next[list as usize] += 1;
        });
        Self { starts, items }
    }

    /// Ends the list that the items pushed since the last call belong to.
    #[inline]
    pub fn end_list(&mut self) {
        self.starts.push(self.items.len());
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.starts[..]) + size_of_val(&self.items[..])
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn span(&self, list: usize) -> Range<usize> {
        self.starts[list]..self.starts[list + 1]
    }

    #[inline(always)]
    pub fn get(&self, list: usize) -> &[u32] {
        &self.items[self.span(list)]
    }
}

/// Where each of `count` lists starts, given the list of every item.
pub fn starts_of(count: usize, lists: impl Iterator<Item = u32>) -> Vec<usize> {
    let mut starts = vec![0; count + 1];
    lists.for_each(|list| starts[list as usize + 1] += 1);
    for list in 0..count {
        starts[list + 1] += starts[list];
    }
    starts
}
