//! A union-find structure.

use crate::prelude::*;

pub struct DisjointSets {
    parents: Buffer<u32>,
}

impl DisjointSets {
    /// Puts each of `count` items in a set of its own.
    pub fn new(count: usize, control: &Control) -> Result<Self> {
        Ok(Self { parents: (0..count as u32).collect_in(control)? })
    }

    /// The item that represents the set of `item`.
    pub fn root(&mut self, mut item: u32) -> u32 {
        while self.parents[item as usize] != item {
            let grandparent = self.parents[self.parents[item as usize] as usize];
            self.parents[item as usize] = grandparent;
            item = grandparent;
        }
        item
    }

    /// Adds the set of the root `absorbed` to that of `root`.
    pub fn unite(&mut self, root: u32, absorbed: u32) {
        self.parents[absorbed as usize] = root;
    }
}
