//! What lies near a few points, along the data.
//!
//! The k that suits depth takes steps as wide as the cloud, so seeds get a graph of short steps. There
//! the walk soon dies away, and the points that it hardly reaches follow by their hops from it.

use super::order::Entry;
use crate::cloud::Space;
use crate::control::Control;
use crate::error::Result;
use crate::graph::Graph;
use crate::linalg::distance::distance2;
use crate::simd;

/// Smaller scores are lost in the solver's error, and become 0.
const NOISE: f64 = 1e-13;

pub fn are_few(seeds: usize, points: usize) -> bool {
    seeds <= (points / 100).max(10) && 2 * seeds <= points
}

/// `entries` has one for each row. Points with no path to the rest go by their distance from the deepest.
pub fn order_the_unreached(entries: &mut [Entry], space: &Space, graph: &Graph, control: &Control) -> Result<()> {
    let (transitions, _memory) = (&graph.transitions, control.lease(16 * graph.sites.len())?);
    let position = |entry: &Entry| transitions.permutation[graph.sites.of_row[entry.row as usize] as usize] as usize;
    let mut hops = vec![u32::MAX; transitions.len()];
    entries.iter().filter(|entry| entry.score > NOISE).for_each(|entry| hops[position(entry)] = 0);
    let mut queue: Vec<u32> = (0..hops.len() as u32).filter(|&position| hops[position as usize] == 0).collect();
    let mut next = 0;
    // Against the edges, since nothing links to an outlier.
    while let Some(&reached) = queue.get(next) {
        next += 1;
        for &source in transitions.incoming.outer_view(reached as usize).iter().flat_map(|row| row.indices()) {
            if hops[source as usize] == u32::MAX {
                hops[source as usize] = hops[reached as usize] + 1;
                queue.push(source);
            }
        }
    }
    control.check()?;
    let deepest = entries.iter().min_by(|a, b| a.compare_depth(b)).map_or(0, |entry| entry.row);
    let distance = |entry: &Entry| distance2(simd::best(), &space.matrix, deepest, &space.matrix, entry.row).sqrt();
    for entry in entries.iter_mut().filter(|entry| entry.score <= NOISE) {
        // The distance's logarithm, which lies within ±400, only parts points of equally many hops.
        let within_hop = distance(entry).max(1e-170).ln() / 1000.0 + 0.5;
        let hops = f64::from(hops[position(entry)].min(transitions.len() as u32));
        *entry = Entry { score: 0.0, tie_breaker: hops + within_hop, row: entry.row };
    }
    Ok(())
}
