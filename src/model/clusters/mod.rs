//! Finds clusters among unlabelled points, from their nearest neighbours.
//!
//! Clusters are unions of the neighbour graph's [`communities`]. Those cannot resolve [`tight_groups`] of about k points
//! or fewer, which are either [`near_copies`] within larger clusters, or [`small_groups`] that are clusters themselves.

mod cluster_graph;
mod communities;
mod cores;
mod hierarchy;
mod lists;
mod min_size;
mod near_copies;
mod options;
mod partition;
mod search;
mod separation;
mod single_linkage;
mod small_groups;
mod strays;
mod tight_groups;

pub use cluster_graph::SearchedCloud;
use cluster_graph::{ClusterGraph, Renumbering};
pub use cores::mark_cores;
pub use lists::{ClusterNodes, lists_within};
use near_copies::{Contraction, NearCopies};
pub use options::{ClusterCount, ClusterOptions};
use separation::Evidence;
use tight_groups::TightGroups;

use super::options::GraphOptions;
use crate::prelude::*;

/// Near-copies of near-copies are contracted in a second round. It is a bound on time, as each round is a search.
const MAX_CONTRACTIONS: usize = 2;

/// Returns the cluster of each point. Clusters are numbered from 0, in no particular order.
pub fn find_clusters(
    cloud: SearchedCloud,
    options: ClusterOptions,
    graph_options: &GraphOptions,
    control: &Control,
) -> Result<Buffer<u32>> {
    let contractions_left = MAX_CONTRACTIONS;
    Clustering { options, graph_options, evidence: Evidence::Ordinary, contractions_left, control }.run(cloud)
}

#[derive(Clone, Copy)]
struct Clustering<'a> {
    options: ClusterOptions,
    graph_options: &'a GraphOptions,
    evidence: Evidence,
    contractions_left: usize,
    control: &'a Control,
}

impl Clustering<'_> {
    fn run(self, cloud: SearchedCloud) -> Result<Buffer<u32>> {
        let control = self.control;
        let renumbering = Renumbering::new(cloud, control)?;
        let knn = &ClusterGraph::new(cloud, &renumbering, control)?;
        let groups = &TightGroups::find(knn, self.graph_options, control)?;
        let of_point = match self.run_without_near_copies(knn, groups)? {
            Some(of_point) => of_point,
            None => communities::cluster(knn, groups, self.options, self.evidence, control)?.of_point,
        };
        renumbering.number_of.iter().map(|&number| of_point[number as usize]).collect_in(control)
    }

    /// Clusters the points with each group of near-copies as one. Returns `None` if there are hardly any, or if the
    /// groups themselves are the better clusters.
    fn run_without_near_copies(self, knn: &ClusterGraph, groups: &TightGroups) -> Result<Option<Buffer<u32>>> {
        let control = self.control;
        if self.contractions_left == 0 {
            return Ok(None);
        }
        let mut copies = NearCopies::select(knn, groups, self.options.min_size, control)?;
        let mut found = self.run_contracted(knn, &copies)?;
        if let Some((contraction, clusters)) = &found
            && copies.drop_dense_clusters(contraction, clusters, control)?
        {
            drop(found);
            found = self.run_contracted(knn, &copies)?;
        }
        let Some((contraction, clusters)) = found else { return Ok(None) };
        contraction.of_point.iter().map(|&point| clusters[point as usize]).collect_in(control).map(Some)
    }

    /// Returns the contraction of the `copies`, and the cluster of each of its points.
    fn run_contracted(self, knn: &ClusterGraph, copies: &NearCopies) -> Result<Option<(Contraction, Buffer<u32>)>> {
        let competes_with_groups = copies.could_be_clusters && self.options.count == ClusterCount::Found;
        // A few large groups are clusters, however they are arranged.
        if competes_with_groups && copies.are_few_and_large() {
            return Ok(None);
        }
        let Some(contraction) = copies.contract(self.graph_options, self.control)? else { return Ok(None) };
        if matches!(self.options.count, ClusterCount::About(count) if count > contraction.len() / strays::MIN_SIZE) {
            return Ok(None);
        }
        let evidence = if competes_with_groups { Evidence::Strong } else { self.evidence };
        let inner = Self { evidence, contractions_left: self.contractions_left - 1, ..self };
        let clusters = inner.run(contraction.cloud(knn))?;
        // To replace the groups there must be several clusters, with at least two groups each on average.
        let count = clusters.iter().max().map_or(0, |&last| last as usize + 1);
        if competes_with_groups && !(2..=copies.candidate_count() / 2).contains(&count) {
            return Ok(None);
        }
        Ok(Some((contraction, clusters)))
    }
}
