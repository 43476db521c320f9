//! A binary tree over the communities, made by merging the two most strongly linked ones again and again.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;

use super::partition::Partition;
use crate::graph::Undirected;
use crate::prelude::*;

pub struct Hierarchy {
    /// The communities, and then the unions in the order of their merging. The last is the root.
    pub branches: Vec<Branch>,
    /// The communities, with those of each branch together.
    leaves: Vec<u32>,
}

#[derive(Clone, Default)]
pub struct Branch {
    pub children: Option<[usize; 2]>,
    /// The weight of the edges between its children.
    pub inner_weight: f64,
    /// The weight of the edges that leave it.
    pub outer_weight: f64,
    /// Its part of the leaves.
    pub span: Range<usize>,
}

/// A branch that is not merged yet.
struct Open {
    volume: f64,
    /// The weight of its edges to each other open branch.
    weights: BTreeMap<usize, f64>,
}

impl Hierarchy {
    /// The edges of strays do not count, since scattered junk would link communities that lie far apart.
    pub fn new(graph: &Undirected, communities: &Partition, is_stray: &[bool], control: &Control) -> Result<Self> {
        let count = communities.count();
        // The strays form one more group, which is then ignored.
        let group = |(&community, &is_stray): (&u32, &bool)| if is_stray { count as u32 } else { community };
        let groups = communities.of_point.iter().zip(is_stray).map(group).collect_in(control)?;
        let graph = graph.contracted(&groups, count + 1, control)?;
        let edge_count: usize = (0..count).map(|community| graph.edges(community).count()).sum();
        let _maps_memory = control.lease(48 * edge_count + 512 * count)?;
        let leaf = |community: usize| {
            let edges = graph.edges(community).filter(|&(other, _)| other < count);
            let weights = edges.map(|(other, weight)| (other, f64::from(weight))).collect();
            (community, Open { volume: graph.volumes[community], weights })
        };
        let mut open: BTreeMap<usize, Open> = (0..count).map(leaf).collect();
        let mut branches = vec![Branch { span: 0..1, ..Branch::default() }; count];
        let mut merges = MergeQueue::default();
        (0..count).for_each(|community| merges.add(community, &open));
        while let Some(children) = merges.take_best(&open) {
            control.check()?;
            let union = branches.len();
            let mut merged = Open { volume: 0.0, weights: BTreeMap::new() };
            for child in children.iter().filter_map(|child| open.remove(child)) {
                merged.volume += child.volume;
                child
                    .weights
                    .into_iter()
                    .for_each(|(other, weight)| *merged.weights.entry(other).or_default() += weight);
            }
            let inner_weight = children.iter().filter_map(|child| merged.weights.remove(child)).sum::<f64>() / 2.0;
            for (other, &weight) in &merged.weights {
                open.entry(*other).and_modify(|other| {
                    other.weights.retain(|branch, _| !children.contains(branch));
                    other.weights.insert(union, weight);
                });
            }
            let span = 0..children.iter().map(|&child| branches[child].span.len()).sum();
            let outer_weight = merged.weights.values().sum();
            branches.push(Branch { children: Some(children), inner_weight, outer_weight, span });
            open.insert(union, merged);
            merges.add(union, &open);
        }

        // So far each span has only its length.
        let mut leaves = vec![0; count];
        for branch in (0..branches.len()).rev() {
            let mut start = branches[branch].span.start;
            if branch < count {
                leaves[start] = branch as u32;
            }
            for child in branches[branch].children.into_iter().flatten() {
                branches[child].span = start..start + branches[child].span.len();
                start = branches[child].span.end;
            }
        }
        Ok(Self { branches, leaves })
    }

    pub fn root(&self) -> usize {
        self.branches.len() - 1
    }

    /// The communities of a branch.
    pub fn leaves(&self, branch: usize) -> &[u32] {
        &self.leaves[self.branches[branch].span.clone()]
    }

    /// The branches that were open when there were `count` of them, or all the communities if those are fewer.
    pub fn cut(&self, count: usize) -> Vec<usize> {
        let made = self.branches.len() + 1 - count.min(self.leaves.len());
        let children = self.branches[made..].iter().flat_map(|branch| branch.children).flatten();
        children.chain([self.root()]).filter(|&branch| branch < made).collect()
    }
}

/// The merges to choose from, by the bits of positive floats, which sort as their values do. Entries for branches that have
/// been merged since are skipped when they come up.
#[derive(Default)]
struct MergeQueue {
    by_gain: BinaryHeap<(u64, [usize; 2])>,
    by_volume: BinaryHeap<Reverse<(u64, usize)>>,
}

impl MergeQueue {
    /// Notes an open `branch`, and its merges with earlier ones.
    fn add(&mut self, branch: usize, open: &BTreeMap<usize, Open>) {
        let own = &open[&branch];
        for (&other, weight) in own.weights.range(..branch) {
            let gain = weight / (own.volume * open[&other].volume);
            self.by_gain.push((gain.to_bits(), [other, branch]));
        }
        self.by_volume.push(Reverse((own.volume.to_bits(), branch)));
    }

    /// The pair whose merging gains most modularity for its volumes. Without any edges, the two smallest.
    fn take_best(&mut self, open: &BTreeMap<usize, Open>) -> Option<[usize; 2]> {
        let is_open = |branch: &usize| open.contains_key(branch);
        let mut linked = std::iter::from_fn(|| self.by_gain.pop()).map(|(_, pair)| pair);
        let smallest = std::iter::from_fn(|| self.by_volume.pop()).map(|Reverse((_, branch))| branch);
        let mut smallest = smallest.filter(is_open);
        linked.find(|pair| pair.iter().all(is_open)).or_else(|| Some([smallest.next()?, smallest.next()?]))
    }
}
