//! Agglomerative clustering of the communities: a binary tree, built by repeatedly merging the pair A, B with the
//! highest `weight(A, B) / (volume(A) · volume(B))`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;

use super::partition::Partition;
use crate::graph::Undirected;
use crate::prelude::*;

/// The memory leased for the maps and heaps is `BYTES_PER_EDGE` · edges + `BYTES_PER_COMMUNITY` · communities. Both are
/// rough estimates.
const BYTES_PER_EDGE: usize = 48;
const BYTES_PER_COMMUNITY: usize = 512;

pub struct Hierarchy {
    /// One leaf for each community, followed by the merged branches in the order of their creation. The last is the
    /// root.
    pub branches: Vec<Branch>,
    /// The communities, ordered so that those of each branch are contiguous.
    leaves: Vec<u32>,
}

#[derive(Clone, Default)]
pub struct Branch {
    pub children: Option<[usize; 2]>,
    /// The weight of the edges between its children.
    pub inner_weight: f64,
    /// The weight of the edges that leave it.
    pub outer_weight: f64,
    /// The range of its communities in [`Hierarchy::leaves`].
    pub span: Range<usize>,
}

/// A branch that has not been merged yet.
struct OpenBranch {
    volume: f64,
    /// The weight of its edges to each other open branch.
    weights: BTreeMap<usize, f64>,
}

impl Hierarchy {
    /// Builds the tree. The edges of strays are ignored, because scattered noise would link communities that are far
    /// apart.
    pub fn new(graph: &Undirected, communities: &Partition, is_stray: &[bool], control: &Control) -> Result<Self> {
        let count = communities.count();
        // The strays form one more group, which is then ignored.
        let group = |(&community, &is_stray): (&u32, &bool)| if is_stray { count as u32 } else { community };
        let groups = communities.of_point.iter().zip(is_stray).map(group).collect_in(control)?;
        let graph = graph.contracted(&groups, count + 1, control)?;
        let edge_count: usize = (0..count).map(|community| graph.edges(community).count()).sum();
        let _maps_memory = control.lease(BYTES_PER_EDGE * edge_count + BYTES_PER_COMMUNITY * count)?;
        let leaf = |community: usize| {
            let edges = graph.edges(community).filter(|&(other, _)| other < count);
            let weights = edges.map(|(other, weight)| (other, f64::from(weight))).collect();
            (community, OpenBranch { volume: graph.volumes[community], weights })
        };
        let mut open: BTreeMap<usize, OpenBranch> = (0..count).map(leaf).collect();
        let mut branches = vec![Branch { span: 0..1, ..Branch::default() }; count];
        let mut merges = MergeQueue::default();
        for community in 0..count {
            merges.add(community, &open);
        }
        while let Some(children) = merges.take_best(&open) {
            control.check()?;
            let union = branches.len();
            let mut merged = OpenBranch { volume: 0.0, weights: BTreeMap::new() };
            for child in children.iter().filter_map(|child| open.remove(child)) {
                merged.volume += child.volume;
                for (other, weight) in child.weights {
                    *merged.weights.entry(other).or_default() += weight;
                }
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

        // Until now each span has only had the right length. Assign the offsets from the root down.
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

    /// Cuts the tree into `count` branches, or into all its leaves if there are fewer.
    pub fn cut(&self, count: usize) -> Vec<usize> {
        let existing = self.branches.len() + 1 - count.min(self.leaves.len());
        let children = self.branches[existing..].iter().flat_map(|branch| branch.children).flatten();
        children.chain([self.root()]).filter(|&branch| branch < existing).collect()
    }
}

/// The candidate merges. The keys are the bit patterns of positive floats, which sort like their values. Entries for
/// branches that have been merged in the meantime are skipped when they are popped.
#[derive(Default)]
struct MergeQueue {
    by_gain: BinaryHeap<(u64, [usize; 2])>,
    by_volume: BinaryHeap<Reverse<(u64, usize)>>,
}

impl MergeQueue {
    /// Adds an open `branch`, and its possible merges with earlier branches.
    fn add(&mut self, branch: usize, open: &BTreeMap<usize, OpenBranch>) {
        let added = &open[&branch];
        for (&other, weight) in added.weights.range(..branch) {
            let gain = weight / (added.volume * open[&other].volume);
            self.by_gain.push((gain.to_bits(), [other, branch]));
        }
        self.by_volume.push(Reverse((added.volume.to_bits(), branch)));
    }

    /// Removes and returns the most strongly linked pair of open branches, or the two smallest if no edges are left.
    fn take_best(&mut self, open: &BTreeMap<usize, OpenBranch>) -> Option<[usize; 2]> {
        let is_open = |branch: &usize| open.contains_key(branch);
        let mut linked = std::iter::from_fn(|| self.by_gain.pop()).map(|(_, pair)| pair);
        let smallest = std::iter::from_fn(|| self.by_volume.pop()).map(|Reverse((_, branch))| branch);
        let mut smallest = smallest.filter(is_open);
        linked.find(|pair| pair.iter().all(is_open)).or_else(|| Some([smallest.next()?, smallest.next()?]))
    }
}
