//! What lies near a few points, along the data.
//!
//! The k that suits depth takes steps as wide as the cloud, so seeds get a graph of short steps. On that graph
//! scores soon fall below the solver's error, and the points beyond are ordered by their hops from the scored ones.

use crate::graph::Graph;
use crate::linalg::distance::distance2;
use crate::model::cloud::PointSet;
use crate::model::ranking::SortKey;
use crate::prelude::*;
use crate::util::simd;

/// Smaller scores are lost in the solver's error, and become 0.
const NOISE: f64 = 1e-13;

/// `keys` has a key for each row. Equal hops, or no path at all, are settled by the distance from the deepest point.
pub fn order_by_hops(keys: &mut [SortKey], points: &PointSet, graph: &Graph, control: &Control) -> Result<()> {
    let transitions = &graph.transitions;
    let position = |key: &SortKey| transitions.positions[graph.nodes.node_of(key.row)] as usize;
    let mut hops = Buffer::filled(u32::MAX, transitions.len(), control)?;
    keys.iter().filter(|key| key.score > NOISE).for_each(|key| hops[position(key)] = 0);
    let mut queue = (0..hops.len() as u32).filter(|&position| hops[position as usize] == 0).collect_in(control)?;
    let mut next = 0;
    // A breadth-first search against the edges, since nothing links to an outlier.
    while let Some(&visited) = queue.get(next) {
        next += 1;
        for &source in transitions.sources_of(visited as usize) {
            if hops[source as usize] == u32::MAX {
                hops[source as usize] = hops[visited as usize] + 1;
                queue.push(source)?;
            }
        }
    }
    control.check()?;
    let deepest = keys.iter().min_by(|a, b| a.compare_depth(b)).map_or(0, |key| key.row);
    let distance = |key: &SortKey| distance2(simd::best(), &points.matrix, deepest, &points.matrix, key.row).sqrt();
    for key in keys.iter_mut().filter(|key| key.score <= NOISE) {
        // The distance's logarithm, which lies within ±400, is scaled to stay within one hop.
        let within_hop = distance(key).max(1e-170).ln() / 1000.0 + 0.5;
        let hops = f64::from(hops[position(key)].min(transitions.len() as u32));
        *key = SortKey { score: 0.0, tie_breaker: hops + within_hop, row: key.row };
    }
    Ok(())
}
