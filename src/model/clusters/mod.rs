//! Finds the clusters of unlabelled points, from their nearest neighbours.
//!
//! Leiden's method gives the graph's communities. It also cuts up a single blob and gathers scattered junk, so
//! communities that together look like one Gaussian are merged, and those of strays are dissolved.

mod hierarchy;
mod linked;
mod lists;
mod partition;
mod separation;
mod strays;

use hierarchy::Hierarchy;
use linked::Linked;
pub use lists::{ClusterNodes, lists_within};
use partition::Partition;

use crate::graph::{leiden, locality};
use crate::index::{Neighbors, estimate_dimension};
use crate::linalg::Subset;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClusterCount {
    /// As many as the points show.
    Found,
    About(usize),
}

/// Below modularity's usual 1, since a graph of only ten neighbours tends to split a topic.
const RESOLUTION: f64 = 0.7;
/// The resolution is doubled at most this often, to find as many communities as were asked for.
const MAX_DOUBLINGS: usize = 12;
/// Up to this many points, Leiden's method gets a second pass, which costs half as much as the first.
const MAX_FOR_SECOND_PASS: usize = 200_000;

/// The cluster of each of the distinct `points`, numbered from 0 in no particular order.
pub fn find_clusters(
    points: Subset,
    neighbors: &Neighbors,
    count: ClusterCount,
    control: &Control,
) -> Result<Buffer<u32>> {
    let order = near_together(neighbors, points.len(), control)?;
    let mut number_of = Buffer::filled(0, points.len(), control)?;
    order.iter().zip(0..).for_each(|(&point, number)| number_of[point as usize] = number);
    let rows = order.iter().map(|&point| points.row_of(point)).collect_in(control)?;
    let linked = &Linked::new(points.with_rows(&rows), neighbors, &order, &number_of, control)?;

    let communities = communities(linked, count, control)?;
    let is_stray = strays::mark(linked, &communities, control)?;
    let hierarchy = Hierarchy::new(&linked.graph, &communities, &is_stray, control)?;
    let branches = match count {
        ClusterCount::Found => {
            separation::blobs(estimate_dimension(neighbors), linked, &communities, &is_stray, &hierarchy, control)?
        }
        ClusterCount::About(count) => hierarchy.cut(count),
    };
    let clusters = communities.merged(branches.iter().map(|&branch| hierarchy.leaves(branch)), control)?;
    let clusters = clusters.settle_borders(linked, control)?;
    number_of.iter().map(|&number| clusters.of_point[number as usize]).collect_in(control)
}

/// Leiden's result depends on the order of the points. So that comes from the lists alone, whichever search found them.
fn near_together(neighbors: &Neighbors, count: usize, control: &Control) -> Result<Buffer<u32>> {
    let mut links = Lists::with_capacity(count, neighbors.points.len(), control)?;
    (0..count).try_for_each(|point| links.push(neighbors.of(point).0.iter().copied()))?;
    locality(&links, control)
}

/// Leiden's communities, without those of strays. If a `count` is given, there are at least so many where possible.
fn communities(linked: &Linked, count: ClusterCount, control: &Control) -> Result<Partition> {
    let least = if let ClusterCount::About(count) = count { count } else { 1 };
    let mut best: Option<Partition> = None;
    for doublings in 0..=MAX_DOUBLINGS {
        let resolution = RESOLUTION * f64::from(1 << doublings);
        let mut of_point = (0..linked.points.len() as u32).collect_in(control)?;
        for _ in 0..1 + usize::from(of_point.len() <= MAX_FOR_SECOND_PASS) {
            leiden(&linked.graph, resolution, &mut of_point, control)?;
        }
        let found = strays::dissolve(linked, Partition::new(of_point, control)?, least, control)?;
        if found.count() >= least {
            return Ok(found);
        }
        best = best.filter(|best| best.count() >= found.count()).or(Some(found));
    }
    best.ok_or_else(|| Code::Internal.because("no communities were sought"))
}
