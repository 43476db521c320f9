//! Derives the neighbour lists within a cluster from those among all points, without a new search.

use crate::graph::Nodes;
use crate::index::{NONE, Neighbors, nearer_first};
use crate::linalg::Matrix;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::simd;

/// At most `CANDIDATES_PER_LINK` · k of the k² neighbours of neighbours are tried. It equals the default k, so by
/// default all are.
const CANDIDATES_PER_LINK: usize = 10;
/// The minimum number of nodes in one parallel task. It is a round value that affects only speed.
const MIN_NODES_PER_TASK: usize = 256;

/// The nodes of one cluster, and their relation to the nodes of the whole cloud.
pub struct ClusterNodes<'a> {
    /// The cluster's nodes.
    pub cluster: &'a Nodes,
    /// The nodes of the whole cloud.
    pub all: &'a Nodes,
    /// Maps a node of the whole cloud to its number within the cluster, or to `None` if it is outside.
    pub number_of: &'a (dyn Fn(u32) -> Option<u32> + Sync),
}

/// Returns each node's nearest neighbours within its cluster. Neighbours in other clusters are replaced by the nearest
/// neighbours of neighbours in this one.
pub fn lists_within(nodes: ClusterNodes, all: &Neighbors, matrix: &Matrix, control: &Control) -> Result<Neighbors> {
    let ClusterNodes { cluster, number_of, .. } = nodes;
    let k = all.k.min(cluster.len() - 1);
    let mut lists = Neighbors::empty(cluster.len(), k, control)?;
    let nearest = |node: usize, links: &mut Vec<(f64, u32)>| {
        let row = cluster.rows[node];
        let among_all = nodes.all.node_of(row);
        links.clear();
        links.extend(all.pairs(among_all).filter_map(|(distance2, other)| Some((distance2, number_of(other)?))));
        if links.len() >= k {
            return;
        }
        let neighbors_of = |node: usize| {
            let (neighbors, _) = all.of(node);
            neighbors
        };
        let two_hops = neighbors_of(among_all).iter().flat_map(|&other| neighbors_of(other as usize));
        let two_hops = two_hops.take(CANDIDATES_PER_LINK * k);
        // A stray may have no path into its cluster at all, so evenly spaced members are the fallback.
        let fallback = (0..cluster.len() as u32).step_by(cluster.len() / (k + 1));
        let mut found = 0;
        for other in two_hops.filter_map(|&other| number_of(other)).chain(fallback) {
            if links.len() >= k && found >= k {
                break;
            }
            if other as usize != node && links.iter().all(|&(_, listed)| listed != other) {
                links.push((distance2(simd::best(), matrix, row, matrix, cluster.rows[other as usize]), other));
                found += 1;
            }
        }
        links.sort_unstable_by(nearer_first);
    };
    let slots = lists.points.par_chunks_mut(k.max(1)).zip(lists.distances2.par_chunks_mut(k.max(1)));
    slots.enumerate().with_min_len(MIN_NODES_PER_TASK).try_for_each_init(
        Vec::new,
        |links, (node, (points, distances2))| {
            nearest(node, links);
            for (rank, (point, distance2)) in points.iter_mut().zip(distances2).enumerate() {
                (*distance2, *point) = links.get(rank).copied().unwrap_or((0.0, NONE));
            }
            control.check()
        },
    )?;
    Ok(lists)
}
