//! A weighted graph whose edges go both ways, for finding communities.

use crate::prelude::*;
use crate::util::lists::starts_of;

pub struct Undirected {
    /// An edge is listed at both its ends, and perhaps more than once.
    targets: Lists,
    weights: Buffer<f32>,
    /// The weight of each node's edges. For a node that stands for several, those among them count too.
    pub volumes: Buffer<f64>,
}

impl Undirected {
    /// Each of `edges` is two different nodes and a positive weight.
    pub fn new(count: usize, edges: impl Iterator<Item = (u32, u32, f32)> + Clone, control: &Control) -> Result<Self> {
        let starts = starts_of(count, edges.clone().flat_map(|(one, other, _)| [one, other]), control)?;
        let mut next = Buffer::copied(&starts, control)?;
        let mut items = Buffer::zeroed(starts[count], control)?;
        let mut weights = Buffer::zeroed(starts[count], control)?;
        let mut volumes = Buffer::zeroed(count, control)?;
        edges.for_each(|(one, other, weight)| {
            for (from, to) in [(one as usize, other), (other as usize, one)] {
                items[next[from]] = to;
                weights[next[from]] = weight;
                volumes[from] += f64::from(weight);
                next[from] += 1;
            }
        });
        control.check().map(|()| Self { targets: Lists { starts, items }, weights, volumes })
    }

    pub fn len(&self) -> usize {
        self.volumes.len()
    }

    /// The other end and the weight of each of a node's edges.
    #[inline(always)]
    pub fn edges(&self, node: usize) -> impl Iterator<Item = (usize, f32)> {
        let targets = self.targets.get(node).iter().map(|&target| target as usize);
        targets.zip(self.weights[self.targets.span(node)].iter().copied())
    }

    /// The graph with a node for each of `count` groups, and one edge for all those between two groups.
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
                self.edges(node as usize).for_each(|(other, weight)| sums.add(group_of[other], weight));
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

/// Sums positive weights by group, at a cost that does not depend on the number of groups.
pub struct GroupSums {
    sums: Buffer<f32>,
    /// The first `used` are the groups whose sums are not 0.
    groups: Buffer<u32>,
    used: usize,
}

impl GroupSums {
    pub fn new(count: usize, control: &Control) -> Result<Self> {
        Ok(Self { sums: Buffer::zeroed(count, control)?, groups: Buffer::zeroed(count + 1, control)?, used: 0 })
    }

    #[inline(always)]
    pub fn add(&mut self, group: u32, weight: f32) {
        // Written whether or not the group is new, since a branch here would often be mispredicted.
        self.groups[self.used] = group;
        self.used += usize::from(self.sums[group as usize] == 0.0);
        self.sums[group as usize] += weight;
    }

    pub fn of(&self, group: u32) -> f32 {
        self.sums[group as usize]
    }

    /// Each group with its sum. Going through all of them leaves none.
    #[inline(always)]
    pub fn drain(&mut self) -> impl Iterator<Item = (u32, f32)> {
        let groups = &self.groups[..std::mem::take(&mut self.used)];
        groups.iter().map(|&group| (group, std::mem::take(&mut self.sums[group as usize])))
    }
}

/// Numbers the `groups`, which are less than their count, from 0 in the order of their first members. Returns how many
/// there are.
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
