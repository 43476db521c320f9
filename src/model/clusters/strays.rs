//! Dissolves the communities that are too small or too scattered to be clusters, and marks the strays in the others.
//!
//! A point's *radius* is its k-th distance. A community of a cloud of n points is kept if it is large enough and not
//! scattered:
//!
//! ```text
//! large enough:  size ≥ min(max(MIN_SIZE, MIN_SIZE_FRACTION · n), n / requested clusters / MAX_IMBALANCE)
//! scattered:     its median radius ≥ SCATTERED_RADIUS_RATIO · the cloud's median radius
//!                and links out ≥ SCATTERED_OUT_FRACTION · its links
//!                and links out ≥ SCATTERED_OUT_IN_RATIO · links in
//! ```
//!
//! All constants here are round values with no recorded tuning. `tests/service/clusters.rs` and
//! `checks/test_clusters.py` check their effect on blobs with scattered junk.

use super::cluster_graph::ClusterGraph;
use super::partition::Partition;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// The minimum size of a community in a small cloud.
const MIN_SIZE: usize = 8;
/// The minimum size of a community as a fraction of the cloud.
const MIN_SIZE_FRACTION: f64 = 1.0 / 2000.0;
/// A community is always large enough if it is at most this many times smaller than the mean requested cluster.
const MAX_IMBALANCE: usize = 4;
/// How much sparser than the cloud a scattered community is, at least.
const SCATTERED_RADIUS_RATIO: f64 = 2.0;
/// The minimum fraction of a scattered community's links that leave it. A wide but separate cluster has fewer.
const SCATTERED_OUT_FRACTION: f64 = 0.05;
/// The minimum ratio of a scattered community's outgoing links to its incoming ones.
const SCATTERED_OUT_IN_RATIO: usize = 2;
/// A point is a stray if `radius > STRAY_RADIUS_RATIO · median radius of its community`.
const STRAY_RADIUS_RATIO: f64 = 3.0;

/// For each point, whether it is a stray in its community.
pub fn mark(knn: &ClusterGraph, communities: &Partition, control: &Control) -> Result<Buffer<bool>> {
    let of_community = |community| median_radius(knn, communities.members.get(community), control);
    let median_radii: Vec<f64> = (0..communities.count()).map(of_community).collect::<Result<_>>()?;
    let is_stray = |(radius, &community): (&f64, &u32)| *radius > STRAY_RADIUS_RATIO * median_radii[community as usize];
    knn.radii.iter().zip(&communities.of_point).map(is_stray).collect_in(control)
}

fn median_radius(knn: &ClusterGraph, members: &[u32], control: &Control) -> Result<f64> {
    Ok(quantile_of(members.iter().map(|&point| knn.radii[point as usize]), 0.5, control)?.unwrap_or(0.0))
}

/// Reassigns the points of every community that is not kept. Each joins the community of its nearest neighbour in a
/// kept one, or else the kept community with the nearest mean. `requested` is the number of clusters asked for, or 1.
pub fn dissolve(knn: &ClusterGraph, communities: Partition, requested: usize, control: &Control) -> Result<Partition> {
    let is_kept = kept_communities(knn, &communities, requested, control)?;
    let kept: Vec<u32> = (0..communities.count() as u32).filter(|&community| is_kept[community as usize]).collect();
    if kept.len() <= 1 {
        return Partition::new(Buffer::filled(0, knn.points.len(), control)?, control);
    }
    let mut of_point = Buffer::copied(&communities.of_point, control)?;
    let mut unlinked = Buffer::new(control);
    for (point, community) in of_point.iter_mut().enumerate() {
        if is_kept[*community as usize] {
            continue;
        }
        let mut nearby = knn.nearest.get(point).iter().map(|&other| communities.of_point[other as usize]);
        match nearby.find(|&other| is_kept[other as usize]) {
            Some(nearest) => *community = nearest,
            None => unlinked.push(point as u32)?,
        }
    }
    if !unlinked.is_empty() {
        let nearest = communities.nearest_means(knn.points, &unlinked, &kept, control)?;
        for (&point, &community) in unlinked.iter().zip(&nearest) {
            of_point[point as usize] = community;
        }
    }
    Partition::new(of_point, control)
}

fn kept_communities(
    knn: &ClusterGraph,
    communities: &Partition,
    requested: usize,
    control: &Control,
) -> Result<Vec<bool>> {
    let mut links_out = Buffer::filled(0usize, communities.count(), control)?;
    let mut links_in = Buffer::filled(0usize, communities.count(), control)?;
    for (point, other) in knn.nearest.pairs() {
        let [from, to] = [point, other].map(|end| communities.of_point[end as usize] as usize);
        links_out[from] += usize::from(from != to);
        links_in[to] += usize::from(from != to);
    }
    let count = knn.points.len();
    let min_size = MIN_SIZE.max((MIN_SIZE_FRACTION * count as f64) as usize).min(count / requested / MAX_IMBALANCE);
    let is_kept = |community: usize| {
        let members = communities.members.get(community);
        let links = members.len() * knn.nearest.items.len() / count;
        let is_scattered = median_radius(knn, members, control)? >= SCATTERED_RADIUS_RATIO * knn.median_radius
            && links_out[community] as f64 >= SCATTERED_OUT_FRACTION * links as f64
            && links_out[community] >= SCATTERED_OUT_IN_RATIO * links_in[community];
        Ok(members.len() >= min_size && !is_scattered)
    };
    (0..communities.count()).map(is_kept).collect()
}
