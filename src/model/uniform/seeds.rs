//! Orders points by their proximity to a few seeds, along the graph.
//!
//! The k that suits depth gives steps as wide as the cloud, so seeds get a local graph with a small k. On that graph
//! the scores soon fall below the solver's error. The points beyond are ordered by their number of hops to a scored
//! point.

use crate::graph::Graph;
use crate::linalg::distance::distance2;
use crate::model::cloud::PointSet;
use crate::model::ranking::SortKey;
use crate::prelude::*;
use crate::util::simd;

/// A score of at most this size is indistinguishable from the solver's error, and is set to 0. It is a round value,
/// about 500 times the `f64` rounding error of scores that sum to 1.
const NOISE_FLOOR: f64 = 1e-13;
/// The lower bound on `distance` in the tie-breaker of [`order_by_hops`], which keeps ln(0) out. It is derived: no
/// positive distance is smaller, since its square would underflow.
const MIN_DISTANCE: f64 = 1e-170;
/// The divisor of ln(distance) in that tie-breaker. It is derived: |ln(distance)| < 400, so any value above 800 keeps
/// the term within one hop.
const LOG_DISTANCE_SCALE: f64 = 1000.0;

/// Gives each row whose score is noise the score 0 and the tie-breaker
///
/// ```text
/// hops + ln(max(distance, MIN_DISTANCE)) / LOG_DISTANCE_SCALE + 1/2
/// ```
///
/// where `distance` is measured from the deepest point. So distance only orders rows with equal hops, or with no path
/// at all. `keys` must have one key for each row.
pub fn order_by_hops(keys: &mut [SortKey], points: &PointSet, graph: &Graph, control: &Control) -> Result<()> {
    let transitions = &graph.transitions;
    let position = |key: &SortKey| transitions.positions[graph.nodes.node_of(key.row)] as usize;
    let mut hops = Buffer::filled(u32::MAX, transitions.len(), control)?;
    for key in keys.iter().filter(|key| key.score > NOISE_FLOOR) {
        hops[position(key)] = 0;
    }
    let mut queue = (0..hops.len() as u32).filter(|&position| hops[position as usize] == 0).collect_in(control)?;
    let mut head = 0;
    // The breadth-first search follows edges backwards, because an outlier has outgoing edges but no incoming ones.
    while let Some(&visited) = queue.get(head) {
        head += 1;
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
    for key in keys.iter_mut().filter(|key| key.score <= NOISE_FLOOR) {
        let within_hop = distance(key).max(MIN_DISTANCE).ln() / LOG_DISTANCE_SCALE + 0.5;
        let hops = f64::from(hops[position(key)].min(transitions.len() as u32));
        *key = SortKey { score: 0.0, tie_breaker: hops + within_hop, row: key.row };
    }
    Ok(())
}
