//! Makes clusters of tight groups.
//!
//! A group with fewer than k points must list neighbours outside itself, and modularity merges communities that are
//! small relative to the graph. So such groups are split off afterwards, in two cases:
//!
//! - The cluster *consists of groups*: there are several, and they hold at least half of its points.
//! - The group lies apart from the other points of its cluster.
//!
//! Any other group is a dense spot within its cluster. One that is far wider than the rest of its cluster is scattered
//! junk that has a gap around it by chance.

use std::iter::repeat_n;

use super::cluster_graph::ClusterGraph;
use super::partition::Partition;
use super::strays;
use super::tight_groups::{Group, TightGroups, is_apart, spread};
use crate::index::NONE;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// The minimum number of points in a group, unless the caller gives a minimum size. A pair is likelier to be one thing
/// twice.
const DEFAULT_MIN_SIZE: usize = 3;
/// By default, groups are split off only if they hold half of the cloud, or if there are `MIN_GROUP_COUNT` that hold
/// `MIN_GROUPED_FRACTION` of it. Fewer are taken for clumps of outliers. Both are round values.
const MIN_GROUP_COUNT: usize = 3;
const MIN_GROUPED_FRACTION: f64 = 0.01;
/// A group of more than `MAX_UNDIVIDED_SIZE` points is within reach of the communities, and stays divided where they
/// have divided it. It is twice the default k.
const MAX_UNDIVIDED_SIZE: usize = 20;

/// A group is junk if `spread > MAX_SPREAD_RATIO · Q1`, where Q1 is the lower quartile, over the points of its cluster,
/// of the spread of their group or else of the points in no group. It is a round value.
const MAX_SPREAD_RATIO: f64 = 4.0;

/// Whether a group has enough points to be a cluster.
pub fn is_large_enough(knn: &ClusterGraph, members: &[u32], min_size: Option<usize>) -> bool {
    min_size.map_or(members.len() >= DEFAULT_MIN_SIZE, |min_size| knn.row_count(members) >= min_size)
}

/// How the tight groups lie in one cluster.
#[derive(Clone, Copy, Default)]
struct Makeup {
    consists_of_groups: bool,
    /// The median radius of the points that are in no group.
    loose_radius: f64,
    /// The median distance out of the groups.
    distance_out: f64,
    /// The spread above which a group is junk.
    max_spread: f64,
}

/// Returns the `clusters`, with the tight groups that qualify as further ones.
pub fn split_off(
    knn: &ClusterGraph,
    groups: &TightGroups,
    clusters: Partition,
    min_size: Option<usize>,
    control: &Control,
) -> Result<Partition> {
    let is_large = |group: &Group| is_large_enough(knn, groups.members(group), min_size);
    let mut selected = groups.select(|group| group.is_tight() && is_large(group), control)?;
    let mut is_grouped = membership(knn, groups, &selected, control)?;
    let makeups = makeups(knn, groups, &selected, &is_grouped, &clusters, control)?;
    let cluster_of = |group: &Group| clusters.of_point[groups.members(group)[0] as usize] as usize;
    selected.retain(|group| {
        let makeup = makeups[cluster_of(group)];
        let stands_out =
            makeup.consists_of_groups || is_apart(group.distance_out, makeup.loose_radius, groups.dimension);
        stands_out && group.spread <= makeup.max_spread
    });
    if selected.is_empty() || min_size.is_none() && !are_common(&selected, knn.points.len()) {
        return Ok(clusters);
    }
    let is_among_groups = |group: &Group| {
        let makeup = makeups[cluster_of(group)];
        makeup.consists_of_groups && group.spread <= makeup.max_spread && is_large(group)
    };
    groups.add_weak(&mut selected, is_among_groups, control)?;
    is_grouped = membership(knn, groups, &selected, control)?;

    let parts = parts(groups, &selected, &clusters, control)?;
    let is_kept = |part: usize| {
        let members = parts.members.get(part);
        let cluster = clusters.of_point[members[0] as usize] as usize;
        if is_grouped[members[0] as usize] {
            return Ok(is_large_enough(knn, members, min_size));
        } else if members.len() == clusters.members.get(cluster).len() {
            return Ok(true);
        }
        // The remainder of a cluster stays one, unless it is only points that are scattered among the groups.
        let is_dense = knn.median_radius_of(members.iter().copied(), control)? < makeups[cluster].distance_out;
        Ok(members.len() >= strays::MIN_SIZE && is_dense && is_self_contained(knn, &parts, part))
    };
    let is_kept: Vec<bool> = (0..parts.count()).map(is_kept).collect::<Result<_>>()?;
    let split = parts.dissolved(knn, &is_kept, control)?;
    // The caller has not asked for small clusters, so their number must not get the request refused.
    let is_too_many = min_size.is_none() && control.limits.check_classes(split.count()).is_err();
    Ok(if is_too_many { clusters } else { split })
}

/// For each point, whether it is in one of the `selected` groups.
fn membership(
    knn: &ClusterGraph,
    groups: &TightGroups,
    selected: &[&Group],
    control: &Control,
) -> Result<Buffer<bool>> {
    let mut is_grouped = Buffer::filled(false, knn.points.len(), control)?;
    for &point in selected.iter().flat_map(|group| groups.members(group)) {
        is_grouped[point as usize] = true;
    }
    Ok(is_grouped)
}

fn makeups(
    knn: &ClusterGraph,
    groups: &TightGroups,
    selected: &[&Group],
    is_grouped: &[bool],
    clusters: &Partition,
    control: &Control,
) -> Result<Buffer<Makeup>> {
    let owners = selected.iter().map(|group| clusters.of_point[groups.members(group)[0] as usize]);
    let groups_by_cluster = Lists::grouped(clusters.count(), owners.zip(0..), control)?;
    let mut makeups = Buffer::with_capacity(clusters.count(), control)?;
    for cluster in 0..clusters.count() {
        let members = clusters.members.get(cluster);
        let loose = members.iter().copied().filter(|&point| !is_grouped[point as usize]).collect_in(control)?;
        let own_groups = groups_by_cluster.get(cluster).iter().map(|&index| selected[index as usize]);
        let loose_spread = if loose.len() > 1 { spread(knn, &loose) } else { f64::INFINITY };
        let spreads = own_groups.clone().flat_map(|group| repeat_n(group.spread, group.len()));
        let lower_quartile = quantile_of(spreads.chain(repeat_n(loose_spread, loose.len())), 0.25, control)?;
        let max_spread = MAX_SPREAD_RATIO * lower_quartile.unwrap_or(f64::INFINITY);
        let own_groups = own_groups.filter(|group| group.spread <= max_spread);
        let grouped_count: usize = own_groups.clone().map(|group| group.len()).sum();
        makeups.push(Makeup {
            consists_of_groups: own_groups.clone().count() > 1 && 2 * grouped_count >= members.len(),
            loose_radius: knn.median_radius_of(loose.iter().copied(), control)?,
            distance_out: quantile_of(own_groups.map(|group| group.distance_out), 0.5, control)?
                .unwrap_or(f64::INFINITY),
            max_spread,
        })?;
    }
    Ok(makeups)
}

fn are_common(selected: &[&Group], point_count: usize) -> bool {
    let fraction = selected.iter().map(|group| group.len()).sum::<usize>() as f64 / point_count as f64;
    fraction >= 0.5 || selected.len() >= MIN_GROUP_COUNT && fraction >= MIN_GROUPED_FRACTION
}

/// Divides the points into the `selected` groups and the remainder of each cluster.
fn parts(groups: &TightGroups, selected: &[&Group], clusters: &Partition, control: &Control) -> Result<Partition> {
    // Each part is named after one of its points.
    let mut of_point = Buffer::filled(NONE, clusters.of_point.len(), control)?;
    for group in selected {
        let members = groups.members(group);
        for &point in members {
            let is_in_same_part = |&&other: &&u32| {
                members.len() <= MAX_UNDIVIDED_SIZE
                    || clusters.of_point[other as usize] == clusters.of_point[point as usize]
            };
            of_point[point as usize] = *members.iter().find(is_in_same_part).unwrap_or(&point);
        }
    }
    for cluster in 0..clusters.count() {
        let mut first_loose = None;
        for &point in clusters.members.get(cluster) {
            if of_point[point as usize] == NONE {
                of_point[point as usize] = *first_loose.get_or_insert(point);
            }
        }
    }
    Partition::new(of_point, control)
}

/// Whether most links of a part's points stay within it. Those of loose points between groups do not.
fn is_self_contained(knn: &ClusterGraph, parts: &Partition, part: usize) -> bool {
    let members = parts.members.get(part);
    let linked = members.iter().flat_map(|&point| knn.nearest.get(point as usize));
    2 * linked.filter(|&&other| parts.of_point[other as usize] as usize == part).count() > members.len() * knn.k()
}
