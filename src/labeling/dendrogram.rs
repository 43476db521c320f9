//! A hierarchy of the graph's nodes, by agglomeration with the average linkage cut(A, B) / (vol A · vol B).
//!
//! That linkage has no scale, so a small group that keeps its walkers stays apart as long as a large one. Each round
//! merges many pairs at once: every group proposes its best partner, and the better half of the proposals are tried.

use crate::graph::{Undirected, renumber};
use crate::model::GraphOptions;
use crate::prelude::*;
use crate::similarity::{BaseGraph, KnnLists, PointRef};
use crate::util::sampling::quantile_of;

/// A group is merged at most once in a round, unless that merges fewer than one in this number of the proposals, as
/// around a hub. This keeps the number of rounds logarithmic.
const MAX_PROPOSALS_PER_MERGE: usize = 8;
/// Nodes whose lists end within this fraction of the [`RADIUS_QUANTILE`] of all such radii are near-copies. Hand-set.
const NEAR_COPY_FRACTION: f64 = 0.05;
/// High, so that near-copies are recognised even where they are most of the points. Hand-set.
const RADIUS_QUANTILE: f64 = 0.9;

/// The union of two subtrees. Subtrees are numbered from the graph's nodes on, in the order of the merges.
#[derive(Clone, Copy)]
pub struct Merge {
    pub children: [u32; 2],
    /// The normalized cut between the two, cut / vol A + cut / vol B. It is 0 if the graph has no edge between them.
    pub normalized_cut: f32,
    /// The larger distinctness of the two. It is near 0 if both are mostly near-copies, and otherwise near 1.
    pub distinctness: f32,
}

pub struct Dendrogram {
    /// One fewer than the graph has nodes. The last is the root.
    pub merges: Buffer<Merge>,
}

impl Dendrogram {
    pub fn new(graph: &BaseGraph, options: &GraphOptions, control: &Control) -> Result<Self> {
        control.begin(Step::Cluster, graph.len())?;
        let count = graph.len() as u32;
        let radii2 = (0..count).into_par_iter().map(|node| graph.radius2(node)).par_collect_in(control)?;
        let typical_radius2 = quantile_of(radii2.iter().copied(), RADIUS_QUANTILE, control)?.unwrap_or(0.0);
        let threshold2 = (NEAR_COPY_FRACTION * NEAR_COPY_FRACTION * typical_radius2).max(f64::MIN_POSITIVE);
        let leaf = |(node, &radius2): (u32, &f64)| Subgraph {
            subtree: node,
            representative: node,
            size: 1,
            distinctness: (radius2 / threshold2).min(1.0),
        };
        let groups = (0..).zip(&radii2).map(leaf).collect_in(control)?;
        let merges = Buffer::with_capacity(graph.len() - 1, control)?;
        let mut builder = Agglomeration { groups, merges, leaf_count: count, threshold2, control };

        let edges =
            (0..count).flat_map(|node| graph.edges(node).iter().map(move |edge| (node, edge.node, edge.weight)));
        builder.merge_all(Undirected::new(graph.len(), edges.filter(|(one, other, _)| one < other), control)?)?;
        let connected_merges = builder.merges.len();
        while builder.groups.len() > 1 {
            let between_components = builder.link_components(graph, options)?;
            builder.merge_all(between_components)?;
        }
        for merge in &mut builder.merges[connected_merges..] {
            merge.normalized_cut = 0.0;
        }
        Ok(Self { merges: builder.merges })
    }
}

/// The nodes of a subtree that has no parent yet.
#[derive(Clone, Copy)]
struct Subgraph {
    subtree: u32,
    /// Any one of its nodes.
    representative: u32,
    /// The number of its nodes.
    size: u32,
    /// The mean over its nodes of min(1, (radius / the threshold for near-copies)²).
    distinctness: f64,
}

#[derive(Clone, Copy)]
struct Proposal {
    linkage: f64,
    groups: [u32; 2],
}

struct Agglomeration<'a> {
    groups: Buffer<Subgraph>,
    merges: Buffer<Merge>,
    leaf_count: u32,
    /// The squared radius below which nodes are near-copies.
    threshold2: f64,
    control: &'a Control,
}

impl Agglomeration<'_> {
    /// Merges until no edge is left. `graph` has a node for each group.
    fn merge_all(&mut self, mut graph: Undirected) -> Result<()> {
        let control = self.control;
        loop {
            let proposals = best_proposals(&graph, control)?;
            if proposals.is_empty() {
                return Ok(());
            }
            let merges_before = self.merges.len();
            let mut parents = (0..graph.len() as u32).collect_in(control)?;
            let mut is_merged = Buffer::filled(false, graph.len(), control)?;
            for &proposal in &proposals {
                let [one, other] = proposal.groups.map(|group| group as usize);
                if !is_merged[one] && !is_merged[other] {
                    (is_merged[one], is_merged[other]) = (true, true);
                    self.merge(proposal, &graph, &mut parents)?;
                }
            }
            if (self.merges.len() - merges_before) * MAX_PROPOSALS_PER_MERGE < proposals.len() {
                for &proposal in &proposals {
                    self.merge(proposal, &graph, &mut parents)?;
                }
            }
            let mut new_groups = (0..graph.len() as u32).map(|group| root(&mut parents, group)).collect_in(control)?;
            let count = renumber(&mut new_groups, control)?;
            let mut groups = Buffer::filled(self.groups[0], count, control)?;
            for (group, &new) in new_groups.iter().enumerate().filter(|&(group, _)| parents[group] as usize == group) {
                groups[new as usize] = self.groups[group];
            }
            self.groups = groups;
            graph = graph.contracted(&new_groups, count, control)?;
            control.advance(self.merges.len() - merges_before)?;
        }
    }

    /// Merges the groups that those of the `proposal` have become in this round, unless they are the same.
    fn merge(&mut self, proposal: Proposal, graph: &Undirected, parents: &mut [u32]) -> Result<()> {
        let [kept, absorbed] = proposal.groups.map(|group| root(parents, group) as usize);
        if kept == absorbed {
            return Ok(());
        }
        parents[absorbed] = kept as u32;
        let volume: f64 = proposal.groups.iter().map(|&group| graph.volumes[group as usize]).sum();
        let (one, other) = (self.groups[kept], self.groups[absorbed]);
        let size = one.size + other.size;
        let distinctness =
            (f64::from(one.size) * one.distinctness + f64::from(other.size) * other.distinctness) / f64::from(size);
        self.groups[kept] = Subgraph { subtree: self.leaf_count + self.merges.len() as u32, size, distinctness, ..one };
        self.merges.push(Merge {
            children: [one.subtree, other.subtree],
            normalized_cut: (proposal.linkage * volume) as f32,
            distinctness: one.distinctness.max(other.distinctness) as f32,
        })
    }

    /// A neighbour graph of the groups' representatives, with the weights 1 / rank, so that components that lie close
    /// together form a subtree. A group of near-copies is distinct here if it lies far from the others.
    fn link_components(&mut self, graph: &BaseGraph, options: &GraphOptions) -> Result<Undirected> {
        let control = &self.control.quiet();
        let points = graph.space.points();
        let rows = self.groups.iter().map(|group| points.row_of(group.representative)).collect_in(control)?;
        let representatives = points.with_rows(&rows);
        let lists = KnnLists::search(representatives, options, control)?;
        let point = |group: u32| PointRef::in_subset(representatives, group);
        for (group, index) in self.groups.iter_mut().zip(0..) {
            let gap2 = point(index).distance2(point(lists.of(index)[0]));
            group.distinctness = group.distinctness.max((gap2 / self.threshold2).min(1.0));
        }
        let links =
            |group: u32| lists.of(group).iter().zip(1u8..).map(move |(&to, rank)| (group, to, 1.0 / f32::from(rank)));
        Undirected::new(rows.len(), (0..rows.len() as u32).flat_map(links), control)
    }
}

/// The better half of the groups' best partners, best first.
fn best_proposals(graph: &Undirected, control: &Control) -> Result<Buffer<Proposal>> {
    let propose = |group: usize| {
        let to_partner = |(other, weight): (usize, f32)| Proposal {
            linkage: f64::from(weight) / (graph.volumes[group] * graph.volumes[other]),
            groups: [group as u32, other as u32],
        };
        graph.edges(group).map(to_partner).max_by(|a, b| a.linkage.total_cmp(&b.linkage))
    };
    let mut proposals = (0..graph.len()).filter_map(propose).collect_in(control)?;
    proposals.par_sort_unstable_by(|a, b| b.linkage.total_cmp(&a.linkage).then(a.groups.cmp(&b.groups)));
    proposals.truncate(proposals.len().div_ceil(2));
    Ok(proposals)
}

/// The root of an `item` in a union-find forest, with path halving.
fn root(parents: &mut [u32], mut item: u32) -> u32 {
    while parents[item as usize] != item {
        parents[item as usize] = parents[parents[item as usize] as usize];
        item = parents[item as usize];
    }
    item
}
