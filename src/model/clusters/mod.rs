//! Finds clusters among unlabelled points, from their nearest neighbours.
//!
//! The Leiden method gives the communities of the neighbour graph. It also splits single blobs and groups scattered
//! noise. So scattered communities are dissolved, and communities that together look like one Gaussian are merged.

mod cluster_graph;
mod hierarchy;
mod lists;
mod partition;
mod separation;
mod strays;

use cluster_graph::ClusterGraph;
use hierarchy::Hierarchy;
pub use lists::{ClusterNodes, lists_within};
use partition::Partition;

use crate::graph::{leiden, locality};
use crate::index::{Neighbors, estimate_dimension};
use crate::linalg::Subset;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClusterCount {
    /// As many clusters as the data shows.
    Found,
    /// This many clusters, or fewer if there are not enough communities.
    About(usize),
}

/// The γ in the modularity `Σ over communities (internal weight − γ · volume² / total volume)`. It is below the
/// standard 1, because a graph of only ten neighbours tends to split a topic. It is a heuristic value with no recorded
/// fit; `bench/run clusters` measures its effect.
const RESOLUTION: f64 = 0.7;
/// To find as many communities as requested, γ = `RESOLUTION` · 2^i is tried for i up to this. It is a round bound on
/// time, with no recorded tuning.
const MAX_DOUBLINGS: usize = 12;
/// Up to this many points, the Leiden method gets a second pass, which costs half as much as the first. It is a round
/// bound on time, with no recorded tuning.
const MAX_POINTS_FOR_SECOND_PASS: usize = 200_000;

/// Returns the cluster of each of the distinct `points`. Clusters are numbered from 0, in no particular order.
pub fn find_clusters(
    points: Subset,
    neighbors: &Neighbors,
    count: ClusterCount,
    control: &Control,
) -> Result<Buffer<u32>> {
    let order = order_by_locality(neighbors, points.len(), control)?;
    let mut number_of = Buffer::filled(0, points.len(), control)?;
    for (&point, number) in order.iter().zip(0..) {
        number_of[point as usize] = number;
    }
    let rows = order.iter().map(|&point| points.row_of(point)).collect_in(control)?;
    let knn = &ClusterGraph::new(points.with_rows(&rows), neighbors, &order, &number_of, control)?;

    let communities = communities(knn, count, control)?;
    let is_stray = strays::mark(knn, &communities, control)?;
    let hierarchy = Hierarchy::new(&knn.graph, &communities, &is_stray, control)?;
    let branches = match count {
        ClusterCount::Found => {
            separation::blobs(estimate_dimension(neighbors), knn, &communities, &is_stray, &hierarchy, control)?
        }
        ClusterCount::About(count) => hierarchy.cut(count),
    };
    let clusters = communities.merged(branches.iter().map(|&branch| hierarchy.leaves(branch)), control)?;
    let clusters = clusters.refine_borders(knn, control)?;
    number_of.iter().map(|&number| clusters.of_point[number as usize]).collect_in(control)
}

/// Orders the points using only their neighbour lists. The Leiden method depends on the order, which must therefore not
/// depend on the search that found the lists.
fn order_by_locality(neighbors: &Neighbors, count: usize, control: &Control) -> Result<Buffer<u32>> {
    let mut links = Lists::with_capacity(count, neighbors.points.len(), control)?;
    for point in 0..count {
        let (targets, _) = neighbors.of(point);
        links.push(targets.iter().copied())?;
    }
    locality(&links, control)
}

/// Returns the Leiden communities after dissolving the tiny and scattered ones. If a `count` is given, the resolution
/// is raised until there are at least that many, where possible.
fn communities(knn: &ClusterGraph, count: ClusterCount, control: &Control) -> Result<Partition> {
    let min_count = if let ClusterCount::About(count) = count { count } else { 1 };
    let mut best: Option<Partition> = None;
    for doublings in 0..=MAX_DOUBLINGS {
        let resolution = RESOLUTION * f64::from(1 << doublings);
        let mut of_point = (0..knn.points.len() as u32).collect_in(control)?;
        let passes = if of_point.len() <= MAX_POINTS_FOR_SECOND_PASS { 2 } else { 1 };
        for _ in 0..passes {
            leiden(&knn.graph, resolution, &mut of_point, control)?;
        }
        let found = strays::dissolve(knn, Partition::new(of_point, control)?, min_count, control)?;
        if found.count() >= min_count {
            return Ok(found);
        }
        if best.as_ref().is_none_or(|best| found.count() > best.count()) {
            best = Some(found);
        }
    }
    best.ok_or_else(|| Code::Internal.because("no communities were sought"))
}
