//! Chooses the nodes whose labels would help most: the centres of large, well-separated regions without a label.
//!
//! Each merge of the [`Dendrogram`] that has a child without labels offers that child as a *branch*. If neither child
//! has a label, it offers the one with the smaller need, and the other stays with its parent. With
//!
//! ```text
//! need(B) = Σ_{x in B} copies(x) · (1 − confidence(x) + MIN_NEED)
//! gain(B) = √need(B) · distinctness / (normalized cut + MIN_CUT)
//! ```
//!
//! the branches with the highest gains are chosen. The square root lets a small group that stands apart come before
//! yet another part of a large one. A branch's *region* is what it has left without the chosen branches inside it.
//! Regions do not overlap, so no two picks are alike.

use super::dendrogram::{Dendrogram, Merge};
use super::propagation::Propagation;
use crate::index::NONE;
use crate::prelude::*;
use crate::similarity::BaseGraph;
use crate::table::Labels;

/// In need(B): what a point counts for however sure its class is. Hand-set.
const MIN_NEED: f32 = 0.02;
/// In gain(B): a lower normalized cut is no better, so that size decides among separate groups. Hand-set.
const MIN_CUT: f32 = 0.002;
/// A region's centre is the node where most walkers are after this many lazy steps, if those who leave the region are
/// dropped. Hand-set.
const CENTRE_STEPS: usize = 8;
/// The probability that such a walker stays where it is, which keeps it from oscillating. Hand-set.
const LAZINESS: f32 = 0.25;
/// The minimum number of nodes in a parallel task. Speed only.
const MIN_NODES_PER_TASK: usize = 4096;

#[derive(Clone, Copy)]
struct OfferedBranch {
    subtree: u32,
    gain: f32,
}

/// Up to `count` nodes without a labelled row, most useful first. `propagation` is that of the `labels`, if there are any.
pub fn choose_nodes(
    graph: &BaseGraph,
    dendrogram: &Dendrogram,
    labels: &Labels,
    propagation: Option<&Propagation>,
    count: usize,
    control: &Control,
) -> Result<Buffer<u32>> {
    let mut branches = branches(graph, dendrogram, labels, propagation, control)?;
    branches.par_sort_unstable_by(|a, b| b.gain.total_cmp(&a.gain).then(b.subtree.cmp(&a.subtree)));
    branches.truncate(count);

    let mut regions = Buffer::filled(NONE, graph.len() + dendrogram.merges.len(), control)?;
    for (branch, region) in branches.iter().zip(0..) {
        regions[branch.subtree as usize] = region;
    }
    for (index, merge) in dendrogram.merges.iter().enumerate().rev() {
        for child in merge.children {
            if regions[child as usize] == NONE {
                regions[child as usize] = regions[graph.len() + index];
            }
        }
    }
    centres(graph, &regions[..graph.len()], branches.len(), control)
}

/// There are as many branches as nodes without a label.
fn branches(
    graph: &BaseGraph,
    dendrogram: &Dendrogram,
    labels: &Labels,
    propagation: Option<&Propagation>,
    control: &Control,
) -> Result<Buffer<OfferedBranch>> {
    let nodes = graph.space.nodes();
    // The need of each subtree, or `None` if it has a label.
    let mut needs = Buffer::with_capacity(graph.len() + dendrogram.merges.len(), control)?;
    needs.extend(nodes.copies.iter().enumerate().map(|(node, &copies)| {
        let confidence = propagation.map_or(0.0, |propagation| propagation.by_node[node].confidence);
        Some(copies as f32 * (1.0 - confidence + MIN_NEED))
    }))?;
    for &row in (0..labels.class_count()).flat_map(|class| labels.members(class)) {
        needs[nodes.node_of(row)] = None;
    }
    let mut branches = Buffer::with_capacity(graph.len(), control)?;
    for &Merge { children, normalized_cut, distinctness } in &dendrogram.merges {
        let child_needs = children.map(|child| needs[child as usize]);
        let unlabelled = children.into_iter().zip(child_needs).filter_map(|(child, need)| Some((child, need?)));
        if let Some((subtree, need)) = unlabelled.min_by(|(_, a), (_, b)| f32::total_cmp(a, b)) {
            branches.push(OfferedBranch { subtree, gain: need.sqrt() * distinctness / (normalized_cut + MIN_CUT) })?;
        }
        needs.push(child_needs.into_iter().sum())?;
    }
    if labels.class_count() == 0 {
        branches.push(OfferedBranch { subtree: needs.len() as u32 - 1, gain: f32::INFINITY })?;
    }
    Ok(branches)
}

/// The centre of each of `count` regions. `regions` has the region of each node, or [`NONE`].
fn centres(graph: &BaseGraph, regions: &[u32], count: usize, control: &Control) -> Result<Buffer<u32>> {
    // The walkers on each node, divided by its degree.
    let mut survivors = Buffer::filled(1.0, graph.len(), control)?;
    for _ in 0..CENTRE_STEPS {
        control.check()?;
        let step = |(node, &region): (usize, &u32)| {
            if region == NONE {
                return 0.0;
            }
            let inside = graph.edges(node as u32).iter().filter(|edge| regions[edge.node as usize] == region);
            let inflow: f32 = inside.map(|edge| edge.weight * survivors[edge.node as usize]).sum();
            LAZINESS * survivors[node] + (1.0 - LAZINESS) * inflow / graph.degree(node as u32).max(f32::EPSILON)
        };
        survivors =
            regions.par_iter().enumerate().with_min_len(MIN_NODES_PER_TASK).map(step).par_collect_in(control)?;
    }
    let copies = &graph.space.nodes().copies;
    let walkers = |node: u32| survivors[node as usize] * graph.degree(node) * copies[node as usize] as f32;
    let mut centres = Buffer::filled(NONE, count, control)?;
    for (node, &region) in (0..).zip(regions).filter(|&(_, &region)| region != NONE) {
        let centre = &mut centres[region as usize];
        if *centre == NONE || walkers(node) > walkers(*centre) {
            *centre = node;
        }
    }
    Ok(centres)
}
