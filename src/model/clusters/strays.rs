//! Dissolves the communities that are no clusters: tiny ones, and those of scattered points. Marks the strays in the rest.

use super::linked::Linked;
use super::partition::Partition;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// A community needs this many points, and this share of all.
const MIN_POINTS: usize = 8;
const MIN_SHARE: f64 = 1.0 / 2000.0;
/// The points of a scattered community are at least this many times as far apart as usual.
const SCATTERED_RADIUS: f64 = 2.0;
/// At least this share of its links lead out of it, and twice as many as lead in. A wide cluster that stands apart has fewer.
const SCATTERED_LINKS: f64 = 0.05;
/// A point whose neighbours are this many times as far as usual in its community is a stray there.
const STRAY_RADIUS: f64 = 3.0;

/// For each point, whether it is a stray in its community.
pub fn mark(linked: &Linked, communities: &Partition, control: &Control) -> Result<Buffer<bool>> {
    let usual_radius = |community| median_radius(linked, communities.members.get(community), control);
    let usual_radii: Vec<f64> = (0..communities.count()).map(usual_radius).collect::<Result<_>>()?;
    let is_stray = |(radius, &community): (&f64, &u32)| *radius > STRAY_RADIUS * usual_radii[community as usize];
    linked.radii.iter().zip(&communities.of_point).map(is_stray).collect_in(control)
}

fn median_radius(linked: &Linked, members: &[u32], control: &Control) -> Result<f64> {
    Ok(quantile_of(members.iter().map(|&point| linked.radii[point as usize]), 0.5, control)?.unwrap_or(0.0))
}

/// Each stray joins the community of its nearest neighbour that is no stray, or else that with the nearest mean. The
/// more communities are `wanted`, the smaller they may be.
pub fn dissolve(linked: &Linked, communities: Partition, wanted: usize, control: &Control) -> Result<Partition> {
    let is_kept = kept_communities(linked, &communities, wanted, control)?;
    let kept: Vec<u32> = (0..communities.count() as u32).filter(|&community| is_kept[community as usize]).collect();
    if kept.len() <= 1 {
        return Partition::new(Buffer::filled(0, linked.points.len(), control)?, control);
    }
    let mut of_point = Buffer::copied(&communities.of_point, control)?;
    let mut unlinked = Buffer::new(control);
    for (point, community) in of_point.iter_mut().enumerate().filter(|(_, own)| !is_kept[**own as usize]) {
        let mut nearby = linked.nearest.get(point).iter().map(|&other| communities.of_point[other as usize]);
        match nearby.find(|&other| is_kept[other as usize]) {
            Some(nearest) => *community = nearest,
            None => unlinked.push(point as u32)?,
        }
    }
    if !unlinked.is_empty() {
        let nearest = communities.nearest_means(linked.points, &unlinked, &kept, control)?;
        unlinked.iter().zip(&nearest).for_each(|(&point, &community)| of_point[point as usize] = community);
    }
    Partition::new(of_point, control)
}

fn kept_communities(linked: &Linked, communities: &Partition, wanted: usize, control: &Control) -> Result<Vec<bool>> {
    let mut links_out = Buffer::filled(0usize, communities.count(), control)?;
    let mut links_in = Buffer::filled(0usize, communities.count(), control)?;
    for (point, other) in linked.nearest.pairs() {
        let [from, to] = [point, other].map(|end| communities.of_point[end as usize] as usize);
        links_out[from] += usize::from(from != to);
        links_in[to] += usize::from(from != to);
    }
    let count = linked.points.len();
    let least_size = MIN_POINTS.max((MIN_SHARE * count as f64) as usize).min(count / wanted / 4);
    let is_kept = |community: usize| {
        let members = communities.members.get(community);
        let links = members.len() * linked.nearest.items.len() / count;
        let is_scattered = median_radius(linked, members, control)? >= SCATTERED_RADIUS * linked.usual_radius
            && links_out[community] as f64 >= SCATTERED_LINKS * links as f64
            && links_out[community] >= 2 * links_in[community];
        Ok(members.len() >= least_size && !is_scattered)
    };
    (0..communities.count()).map(is_kept).collect()
}
