//! An undirected weighted graph, for community detection.

use crate::prelude::*;
use crate::util::lists::csr_offsets;

pub struct Undirected {
    /// Each edge is listed at both of its endpoints. Parallel edges are allowed.
    targets: Lists,
    weights: Buffer<f32>,
    /// The weighted degree of each node. In a contracted graph it includes the edges within the node's group.
    pub volumes: Buffer<f64>,
}

impl Undirected {
    /// Builds a graph of `count` nodes. Each of `edges` must join two different nodes, with a positive weight.
    pub fn new(count: usize, edges: impl Iterator<Item = (u32, u32, f32)> + Clone, control: &Control) -> Result<Self> {
        let starts = csr_offsets(count, edges.clone().flat_map(|(one, other, _)| [one, other]), control)?;
        let mut next_slot = Buffer::copied(&starts, control)?;
        let mut items = Buffer::zeroed(starts[count], control)?;
        let mut weights = Buffer::zeroed(starts[count], control)?;
        let mut volumes = Buffer::zeroed(count, control)?;
        for (one, other, weight) in edges {
            for (from, to) in [(one as usize, other), (other as usize, one)] {
                items[next_slot[from]] = to;
                weights[next_slot[from]] = weight;
                volumes[from] += f64::from(weight);
                next_slot[from] += 1;
            }
        }
        control.check()?;
        Ok(Self { targets: Lists { starts, items }, weights, volumes })
    }

    pub fn len(&self) -> usize {
        self.volumes.len()
    }

    /// Yields the other endpoint and the weight of each edge of `node`.
    #[inline(always)]
    pub fn edges(&self, node: usize) -> impl Iterator<Item = (usize, f32)> {
        let targets = self.targets.get(node).iter().map(|&target| target as usize);
        targets.zip(self.weights[self.targets.span(node)].iter().copied())
    }

    /// Contracts each of `count` groups into one node, and sums the edges between each pair of groups.
    pub fn contracted(&self, group_of: &[u32], count: usize, control: &Control) -> Result<Self> {
        let members = Lists::grouped(count, group_of.iter().copied().zip(0..), control)?;
        let mut targets = Lists::with_capacity(count, 0, control)?;
        let mut weights = Buffer::new(control);
        let mut volumes = Buffer::zeroed(count, control)?;
        let mut sums = GroupSums::new(count, control)?;
        for group in 0..count {
            control.check()?;
            for &node in members.get(group) {
                volumes[group] += self.volumes[node as usize];
                for (other, weight) in self.edges(node as usize) {
                    sums.add(group_of[other], weight);
                }
            }
            for (other, weight) in sums.drain().filter(|&(other, _)| other as usize != group) {
                targets.items.push(other)?;
                weights.push(weight)?;
            }
            targets.starts.push(weights.len())?;
        }
        Ok(Self { targets, weights, volumes })
    }
}

/// A sparse accumulator of positive weights by group. Draining it takes time proportional to the groups that were used.
pub struct GroupSums {
    sums: Buffer<f32>,
    /// The first `used` entries are the groups with a non-zero sum.
    groups: Buffer<u32>,
    used: usize,
}

impl GroupSums {
    pub fn new(count: usize, control: &Control) -> Result<Self> {
        Ok(Self { sums: Buffer::zeroed(count, control)?, groups: Buffer::zeroed(count + 1, control)?, used: 0 })
    }

    #[inline(always)]
    pub fn add(&mut self, group: u32, weight: f32) {
        // The group is written even if it is not new, because a branch here would often be mispredicted.
        self.groups[self.used] = group;
        self.used += usize::from(self.sums[group as usize] == 0.0);
        self.sums[group as usize] += weight;
    }

    pub fn of(&self, group: u32) -> f32 {
        self.sums[group as usize]
    }

    /// Yields each used group with its sum, and resets that sum. The iterator must be consumed to its end.
    #[inline(always)]
    pub fn drain(&mut self) -> impl Iterator<Item = (u32, f32)> {
        let groups = &self.groups[..std::mem::take(&mut self.used)];
        groups.iter().map(|&group| (group, std::mem::take(&mut self.sums[group as usize])))
    }
}

/// Renumbers `groups` from 0 in order of first appearance, and returns the number of distinct groups. Every entry must
/// be less than `groups.len()`.
pub fn renumber(groups: &mut [u32], control: &Control) -> Result<usize> {
    let mut numbers = Buffer::filled(u32::MAX, groups.len(), control)?;
    let mut count = 0;
    for group in groups {
        let number = &mut numbers[*group as usize];
        if *number == u32::MAX {
            *number = count;
            count += 1;
        }
        *group = *number;
    }
    Ok(count as usize)
}
