//! Finds clusters among the communities of the neighbour graph.
//!
//! The Leiden method gives the communities. It also splits single blobs and groups scattered noise. So scattered
//! communities are dissolved, and communities that together look like one Gaussian are merged.

use super::cluster_graph::ClusterGraph;
use super::hierarchy::Hierarchy;
use super::options::{ClusterCount, ClusterOptions};
use super::partition::Partition;
use super::separation::{self, Evidence};
use super::tight_groups::TightGroups;
use super::{min_size, small_groups, strays};
use crate::graph::leiden;
use crate::prelude::*;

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

/// Returns the clusters. `evidence` is what it takes to find more than one, if their number is not given.
pub fn cluster(
    knn: &ClusterGraph,
    groups: &TightGroups,
    options: ClusterOptions,
    evidence: Evidence,
    control: &Control,
) -> Result<Partition> {
    let communities = match options.count {
        ClusterCount::Found => communities(knn, RESOLUTION, 1, options.min_size, control)?,
        ClusterCount::About(count) => enough_communities(knn, groups, count, options.min_size, control)?,
    };
    let is_stray = strays::mark(knn, &communities, control)?;
    let hierarchy = Hierarchy::new(&knn.graph, &communities, &is_stray, control)?;
    let branches = match options.count {
        ClusterCount::Found => separation::blobs(knn, &communities, &is_stray, &hierarchy, evidence, control)?,
        ClusterCount::About(count) => hierarchy.cut(count),
    };
    let clusters = communities.merged(branches.iter().map(|&branch| hierarchy.leaves(branch)), control)?;
    let mut clusters = clusters.refine_borders(knn, control)?;
    if options.count == ClusterCount::Found {
        clusters = small_groups::split_off(knn, groups, clusters, options.min_size, control)?;
    }
    min_size::enforce(knn, clusters, options.min_size, control)
}

/// Returns the Leiden communities after dissolving the tiny and scattered ones.
fn communities(
    knn: &ClusterGraph,
    resolution: f64,
    requested: usize,
    min_size: Option<usize>,
    control: &Control,
) -> Result<Partition> {
    let mut of_point = (0..knn.points.len() as u32).collect_in(control)?;
    let passes = if of_point.len() <= MAX_POINTS_FOR_SECOND_PASS { 2 } else { 1 };
    for _ in 0..passes {
        leiden(&knn.graph, resolution, &mut of_point, control)?;
    }
    strays::dissolve(knn, Partition::new(of_point, control)?, requested, min_size, control)
}

/// Raises the resolution until there are at least `count` communities that could be clusters, where possible.
fn enough_communities(
    knn: &ClusterGraph,
    groups: &TightGroups,
    count: usize,
    min_size: Option<usize>,
    control: &Control,
) -> Result<Partition> {
    let attainable = count.min(knn.total_row_count() / min_size.unwrap_or(1));
    let mut best: Option<Partition> = None;
    for doublings in 0..=MAX_DOUBLINGS {
        let found = communities(knn, RESOLUTION * f64::from(1 << doublings), count, min_size, control)?;
        let found = small_groups::split_off(knn, groups, found, min_size, control)?;
        let found = min_size::enforce(knn, found, min_size, control)?;
        if found.count() >= attainable {
            return Ok(found);
        }
        if best.as_ref().is_none_or(|best| found.count() > best.count()) {
            best = Some(found);
        }
    }
    best.ok_or_else(|| Code::Internal.because("no communities were sought"))
}
