//! The neighbour lists within a cluster, from those among all points and without a new search.

use crate::graph::Nodes;
use crate::index::{NONE, Neighbors, nearer_first};
use crate::linalg::Matrix;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::simd;

/// Limits the neighbours' neighbours that are tried, of which a large k has k².
const CANDIDATES_PER_LINK: usize = 10;

/// A cluster's own nodes, and how they relate to those of all points.
pub struct ClusterNodes<'a> {
    pub own: &'a Nodes,
    pub all: &'a Nodes,
    /// For each of all nodes: its number among the cluster's own, if it is one of those.
    pub number_of: &'a (dyn Fn(u32) -> Option<u32> + Sync),
}

/// Neighbours in other clusters are replaced by the nearest of the neighbours' neighbours in this one.
pub fn lists_within(nodes: ClusterNodes, all: &Neighbors, matrix: &Matrix, control: &Control) -> Result<Neighbors> {
    let ClusterNodes { own, number_of, .. } = nodes;
    let k = all.k.min(own.len() - 1);
    let mut lists = Neighbors::empty(own.len(), k, control)?;
    let nearest = |node: usize, links: &mut Vec<(f64, u32)>| {
        let row = own.rows[node];
        let among_all = nodes.all.node_of(row);
        links.clear();
        links.extend(all.pairs(among_all).filter_map(|(distance2, other)| Some((distance2, number_of(other)?))));
        if links.len() >= k {
            return;
        }
        let two_steps = all.of(among_all).0.iter().flat_map(|&other| all.of(other as usize).0);
        let two_steps = two_steps.take(CANDIDATES_PER_LINK * k);
        // A stray may have no links into its cluster at all.
        let others = (0..own.len() as u32).step_by(own.len() / (k + 1));
        let mut candidates = two_steps.filter_map(|&other| number_of(other)).chain(others);
        let mut found = 0;
        while let Some(other) = candidates.next().filter(|_| links.len() < k || found < k) {
            if other as usize != node && links.iter().all(|link| link.1 != other) {
                links.push((distance2(simd::best(), matrix, row, matrix, own.rows[other as usize]), other));
                found += 1;
            }
        }
        links.sort_unstable_by(nearer_first);
    };
    let slots = lists.points.par_chunks_mut(k.max(1)).zip(lists.distances2.par_chunks_mut(k.max(1)));
    slots.enumerate().with_min_len(256).try_for_each_init(Vec::new, |links, (node, (points, distances2))| {
        nearest(node, links);
        for (at, (point, distance2)) in points.iter_mut().zip(distances2).enumerate() {
            (*distance2, *point) = links.get(at).copied().unwrap_or((0.0, NONE));
        }
        control.check()
    })?;
    Ok(lists)
}
