//! Dissolves the communities that are too small or too scattered to be clusters, and marks the strays in the others.
//!
//! A point's *radius* is its k-th distance. A community of a cloud of n points is kept if it is large enough and not
//! scattered:
//!
//! ```text
//! large enough:  size ≥ min(max(MIN_SIZE, MIN_SIZE_FRACTION · n), n / requested clusters / MAX_IMBALANCE,
//!                           the caller's minimum size)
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

/// The minimum size of a community in a small cloud.
pub const MIN_SIZE: usize = 8;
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
    let of_community = |community| knn.median_radius_of(communities.members.get(community).iter().copied(), control);
    let median_radii: Vec<f64> = (0..communities.count()).map(of_community).collect::<Result<_>>()?;
    let is_stray = |(radius, &community): (&f64, &u32)| *radius > STRAY_RADIUS_RATIO * median_radii[community as usize];
    knn.radii.iter().zip(&communities.of_point).map(is_stray).collect_in(control)
}

/// Dissolves every community that is not kept. `requested` is the number of clusters asked for, or 1.
pub fn dissolve(
    knn: &ClusterGraph,
    communities: Partition,
    requested: usize,
    min_size: Option<usize>,
    control: &Control,
) -> Result<Partition> {
    let is_kept = kept_communities(knn, &communities, requested, min_size, control)?;
    communities.dissolved(knn, &is_kept, control)
}

fn kept_communities(
    knn: &ClusterGraph,
    communities: &Partition,
    requested: usize,
    min_size: Option<usize>,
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
    let default_min_size = MIN_SIZE.max((MIN_SIZE_FRACTION * count as f64) as usize);
    let min_size = default_min_size.min(count / requested / MAX_IMBALANCE).min(min_size.unwrap_or(usize::MAX));
    let is_kept = |community: usize| {
        let members = communities.members.get(community);
        let links = members.len() * knn.nearest.items.len() / count;
        let median_radius = knn.median_radius_of(members.iter().copied(), control)?;
        let is_scattered = median_radius >= SCATTERED_RADIUS_RATIO * knn.median_radius
            && links_out[community] as f64 >= SCATTERED_OUT_FRACTION * links as f64
            && links_out[community] >= SCATTERED_OUT_IN_RATIO * links_in[community];
        Ok(members.len() >= min_size && !is_scattered)
    };
    (0..communities.count()).map(is_kept).collect()
}
