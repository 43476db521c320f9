//! Replaces each group of near-copies by one of its points.
//!
//! Near-copies fill each other's neighbour lists, so the graph does not show what else they are near. The lists among
//! the remaining points do. The tight groups are all taken for near-copies, or none is, since contracting some groups
//! of a kind would leave the others looking like clusters. They are if
//!
//! ```text
//! the median gap ≥ MIN_NEAR_COPY_GAP, and
//! the median radius after the contraction ≥ MIN_NEAR_COPY_GAP · the median spread
//! ```
//!
//! A group is a small cluster instead, and is restored, if it lies apart from the cluster that it has joined, or if its
//! spread exceeds that cluster's median radius. A group with fewer rows than the caller allows a cluster is always
//! contracted.

use super::cluster_graph::{ClusterGraph, SearchedCloud};
use super::partition::Partition;
use super::search::neighbors_of;
use super::small_groups::is_large_enough;
use super::tight_groups::{Group, TightGroups, is_apart};
use crate::index::{NONE, Neighbors, estimate_dimension};
use crate::model::options::{GraphOptions, PAPER_K};
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// It is a round value: copies are taken to differ by at most a third of what separates them from other items.
const MIN_NEAR_COPY_GAP: f64 = 3.0;
/// Groups are contracted only if at least this fraction of the links lie within them. It is a round value, which spares
/// a cloud with a few duplicates the second search.
const MIN_WASTED_LINK_FRACTION: f64 = 0.01;

/// The groups to contract.
pub struct NearCopies<'a> {
    knn: &'a ClusterGraph<'a>,
    groups: &'a TightGroups,
    min_size: Option<usize>,
    selected: Buffer<&'a Group>,
    /// Whether the groups could be the clusters themselves: those that are large enough hold at least half the points.
    pub could_be_clusters: bool,
}

impl<'a> NearCopies<'a> {
    pub fn select(
        knn: &'a ClusterGraph<'a>,
        groups: &'a TightGroups,
        min_size: Option<usize>,
        control: &Control,
    ) -> Result<Self> {
        // A small cluster is a tight group too, and must not hide the near-copies within it. A few points have a wide
        // gap by chance more often, so they need its square.
        let is_clearly_copies = |group: &Group| {
            group.gap() >= if 2 * group.len() >= PAPER_K { MIN_NEAR_COPY_GAP } else { MIN_NEAR_COPY_GAP.powi(2) }
        };
        let mut selected = groups.select_preferring(Group::is_tight, is_clearly_copies, control)?;
        let gaps = selected.iter().flat_map(|group| std::iter::repeat_n(group.gap(), group.len()));
        let are_copies = quantile_of(gaps, 0.5, control)?.is_some_and(|gap| gap >= MIN_NEAR_COPY_GAP);
        let holds_half = |size: usize| 2 * size >= knn.points.len();
        if holds_half(selected.iter().map(|group| group.len()).sum()) {
            groups.add_weak(&mut selected, |_| true, control)?;
        }
        let is_large = |group: &Group| is_large_enough(knn, groups.members(group), min_size);
        selected.retain(|group| are_copies || min_size.is_some() && !is_large(group));
        let could_be_clusters =
            holds_half(selected.iter().filter(|group| is_large(group)).map(|group| group.len()).sum());
        Ok(Self { knn, groups, min_size, selected, could_be_clusters })
    }

    /// Whether the median point's group has more than √n points, so that the groups are larger than they are many.
    pub fn are_few_and_large(&self) -> bool {
        let is_large = |size: &usize| size * size > self.knn.points.len();
        let sizes = self.selected.iter().map(|group| group.len());
        2 * sizes.clone().filter(is_large).sum::<usize>() > sizes.sum()
    }

    /// The number of groups that are large enough to be clusters.
    pub fn candidate_count(&self) -> usize {
        let is_large = |group: &&&Group| is_large_enough(self.knn, self.groups.members(group), self.min_size);
        self.selected.iter().filter(is_large).count()
    }

    /// Returns `None` if there are too few near-copies to matter.
    pub fn contract(&self, options: &GraphOptions, control: &Control) -> Result<Option<Contraction>> {
        let knn = self.knn;
        let wasted_links: usize = self.selected.iter().map(|group| group.len() * knn.k().min(group.len() - 1)).sum();
        if wasted_links == 0 || (wasted_links as f64) < MIN_WASTED_LINK_FRACTION * knn.nearest.items.len() as f64 {
            return Ok(None);
        }
        Contraction::new(knn, self.groups, &self.selected, options, control).map(Some)
    }

    /// Drops the groups that the `clusters` of their `contraction` show not to be near-copies. Returns whether there
    /// were any.
    pub fn drop_dense_clusters(
        &mut self,
        contraction: &Contraction,
        clusters: &[u32],
        control: &Control,
    ) -> Result<bool> {
        let Self { knn, groups, min_size, .. } = *self;
        let median_radius = |points: &[u32]| {
            let radii = points.iter().map(|&point| contraction.distances(point).next_back().unwrap_or(0.0));
            Ok::<_, Error>(quantile_of(radii, 0.5, control)?.unwrap_or(0.0))
        };
        let Partition { of_point, members } = Partition::new(Buffer::copied(clusters, control)?, control)?;
        let radii: Vec<f64> =
            (0..members.len()).map(|cluster| median_radius(members.get(cluster))).collect::<Result<_>>()?;
        let spread = quantile_of(self.selected.iter().map(|group| group.spread), 0.5, control)?.unwrap_or(0.0);
        let are_copies = median_radius(&members.items)? >= MIN_NEAR_COPY_GAP * spread;
        let dimension = estimate_dimension(&contraction.neighbors).min(knn.points.columns() as f64);
        let count = self.selected.len();
        self.selected.retain(|group| {
            let members = groups.members(group);
            let point = contraction.of_point[members[0] as usize];
            let distance_out = contraction.distances(point).next().unwrap_or(0.0);
            let radius = radii[of_point[point as usize] as usize];
            let is_embedded = group.spread < radius && !is_apart(distance_out, radius, dimension);
            !is_large_enough(knn, members, min_size) || are_copies && is_embedded
        });
        Ok(self.selected.len() < count)
    }
}

/// The points that are left of a cloud.
pub struct Contraction {
    /// For each point of the cloud, the one here that stands for it.
    pub of_point: Buffer<u32>,
    /// The matrix row of each point here.
    rows: Buffer<u32>,
    row_counts: Buffer<u32>,
    neighbors: Neighbors,
}

impl Contraction {
    fn new(
        knn: &ClusterGraph,
        groups: &TightGroups,
        selected: &[&Group],
        options: &GraphOptions,
        control: &Control,
    ) -> Result<Self> {
        let count = knn.points.len();
        let mut representatives = (0..count as u32).collect_in(control)?;
        for members in selected.iter().map(|group| groups.members(group)) {
            for &point in members {
                representatives[point as usize] = members[0];
            }
        }
        let kept = (0..count as u32).filter(|&point| representatives[point as usize] == point).collect_in(control)?;
        let mut number_of = Buffer::filled(NONE, count, control)?;
        for (&point, number) in kept.iter().zip(0..) {
            number_of[point as usize] = number;
        }
        let of_point = representatives.iter().map(|&point| number_of[point as usize]).collect_in(control)?;
        let mut row_counts = Buffer::filled(0, kept.len(), control)?;
        for (&number, point) in of_point.iter().zip(0..) {
            row_counts[number as usize] += knn.row_count(&[point]) as u32;
        }
        let rows = kept.iter().map(|&point| knn.points.row_of(point)).collect_in(control)?;

        // Only the lists that have lost a neighbour are searched again.
        let k = knn.k().min(kept.len() - 1);
        let mut neighbors = Neighbors::empty(kept.len(), k, control)?;
        let mut incomplete = Buffer::new(control);
        for (number, &point) in kept.iter().enumerate() {
            let others = knn.nearest.get(point as usize).iter().map(|&other| number_of[other as usize]);
            let remaining = knn.distances2(point).iter().copied().zip(others).filter(|&(_, other)| other != NONE);
            if remaining.clone().count() < k {
                incomplete.push(number as u32)?;
            } else {
                neighbors.set(number, remaining);
            }
        }
        let found = neighbors_of(&incomplete, knn.points.with_rows(&rows), k, options, control)?;
        neighbors.fill_from(incomplete.iter().copied(), &found);
        Ok(Self { of_point, rows, row_counts, neighbors })
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// `knn` is the cloud that was contracted.
    pub fn cloud<'a>(&'a self, knn: &ClusterGraph<'a>) -> SearchedCloud<'a> {
        let points = knn.points.with_rows(&self.rows);
        SearchedCloud { points, row_counts: &self.row_counts, neighbors: &self.neighbors }
    }

    /// The distances from a point to its neighbours, nearest first.
    fn distances(&self, point: u32) -> impl DoubleEndedIterator<Item = f64> {
        self.neighbors.distances2_of(point as usize).iter().map(|distance2| distance2.sqrt())
    }
}
