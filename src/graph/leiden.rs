//! Community detection by the Leiden method of Traag, Waltman and van Eck (2019), which maximises modularity.
//!
//! Each node moves to the neighbouring community that increases modularity most. Each community is then refined into
//! well-connected parts, the parts become the nodes of a smaller graph, and the method recurses on that graph. It uses
//! a fixed seed and one thread, so the result is deterministic.

use std::collections::VecDeque;

use super::undirected::{GroupSums, Undirected, renumber};
use crate::prelude::*;

/// Nodes are shuffled only within chunks of this length, which keeps their edges in the cache.
const SHUFFLE_CHUNK_LEN: usize = 4096;
/// A move must gain more than this fraction of its edge weight, since a smaller gain may be `f32` rounding error.
const MIN_RELATIVE_GAIN: f64 = 1e-5;

/// Improves the assignment of nodes to `communities` in place, numbers them from 0, and returns their count. A higher
/// `resolution` gives more communities.
pub fn leiden(graph: &Undirected, resolution: f64, communities: &mut [u32], control: &Control) -> Result<usize> {
    let total_volume: f64 = graph.volumes.iter().sum();
    improve(graph, resolution / total_volume.max(f64::MIN_POSITIVE), communities, control)?;
    renumber(communities, control)
}

/// Runs one pass of moving, refining and recursing.
///
/// Merging two sets of nodes A and B gains `weight(A, B) − penalty · volume(A) · volume(B)`.
fn improve(graph: &Undirected, penalty: f64, communities: &mut [u32], control: &Control) -> Result<()> {
    let mut order = (0..graph.len() as u32).collect_in(control)?;
    let mut random = fastrand::Rng::with_seed(0);
    for chunk in order.chunks_mut(SHUFFLE_CHUNK_LEN) {
        random.shuffle(chunk);
    }
    move_nodes(graph, penalty, &order, communities, control)?;
    renumber(communities, control)?;

    let mut parts = refine(graph, penalty, &order, communities, control)?;
    let part_count = renumber(&mut parts, control)?;
    // If contraction would keep over 95% of the nodes, recursing would cost much and gain little.
    if part_count * 20 > graph.len() * 19 {
        return Ok(());
    }
    let mut community_of_part = Buffer::filled(0, part_count, control)?;
    for (&part, &community) in parts.iter().zip(&*communities) {
        community_of_part[part as usize] = community;
    }
    improve(&graph.contracted(&parts, part_count, control)?, penalty, &mut community_of_part, control)?;
    for (community, &part) in communities.iter_mut().zip(&parts) {
        *community = community_of_part[part as usize];
    }
    Ok(())
}

/// Moves single nodes between communities until no move gains. A node is revisited only after a neighbour has moved.
fn move_nodes(
    graph: &Undirected,
    penalty: f64,
    order: &[u32],
    communities: &mut [u32],
    control: &Control,
) -> Result<()> {
    let mut volumes = Buffer::filled(0.0, graph.len(), control)?;
    for (&community, volume) in communities.iter().zip(&graph.volumes) {
        volumes[community as usize] += volume;
    }
    let _queue_memory = control.lease(size_of_val(order))?;
    let mut queue = VecDeque::from(order.to_vec());
    let mut is_queued = Buffer::filled(true, graph.len(), control)?;
    let mut weights = GroupSums::new(graph.len(), control)?;
    while let Some(node) = queue.pop_front() {
        control.check()?;
        let node = node as usize;
        is_queued[node] = false;
        for (other, weight) in graph.edges(node) {
            weights.add(communities[other], weight);
        }
        let current = communities[node];
        volumes[current as usize] -= graph.volumes[node];
        let gain = |community: u32, weight: f32| {
            f64::from(weight) - penalty * graph.volumes[node] * volumes[community as usize]
        };
        let best = best_group(current, gain(current, weights.of(current)), weights.drain(), gain);
        volumes[best as usize] += graph.volumes[node];
        if best != current {
            communities[node] = best;
            for (other, _) in graph.edges(node) {
                if !is_queued[other] && communities[other] != best {
                    is_queued[other] = true;
                    queue.push_back(other as u32);
                }
            }
        }
    }
    Ok(())
}

/// Splits each community into well-connected parts. Every node starts as a singleton, and if it still is one when it is
/// visited, it joins the best part within its community.
fn refine(
    graph: &Undirected,
    penalty: f64,
    order: &[u32],
    communities: &[u32],
    control: &Control,
) -> Result<Buffer<u32>> {
    let mut parts = (0..graph.len() as u32).collect_in(control)?;
    let mut volumes = Buffer::copied(&graph.volumes, control)?;
    let mut is_alone = Buffer::filled(true, graph.len(), control)?;
    let mut weights = GroupSums::new(graph.len(), control)?;
    for node in order.iter().map(|&node| node as usize) {
        control.check()?;
        if !is_alone[node] {
            continue;
        }
        let inner_edges = graph.edges(node).filter(|&(other, _)| communities[other] == communities[node]);
        for (other, weight) in inner_edges {
            weights.add(parts[other], weight);
        }
        let gain = |part: u32, weight: f32| f64::from(weight) - penalty * graph.volumes[node] * volumes[part as usize];
        parts[node] = best_group(node as u32, 0.0, weights.drain(), gain);
        if parts[node] != node as u32 {
            volumes[parts[node] as usize] += graph.volumes[node];
            is_alone[parts[node] as usize] = false;
        }
    }
    Ok(parts)
}

/// Returns the candidate with the highest gain, or the `current` group if none beats it by more than rounding error.
fn best_group(
    current: u32,
    current_gain: f64,
    candidates: impl Iterator<Item = (u32, f32)>,
    gain: impl Fn(u32, f32) -> f64,
) -> u32 {
    let mut best = current;
    let mut best_gain = current_gain;
    for (candidate, weight) in candidates {
        let gain = gain(candidate, weight);
        if gain > best_gain + MIN_RELATIVE_GAIN * f64::from(weight) {
            best = candidate;
            best_gain = gain;
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_of_cliques_splits_into_its_cliques() {
        let control = &Control::default();
        let within = (0..48u32).flat_map(|node| (node + 1..node / 6 * 6 + 6).map(move |other| (node, other, 1.0)));
        let between = (0..8).map(|clique| (6 * clique, (6 * clique + 7) % 48, 1.0));
        let graph = Undirected::new(48, within.chain(between), control).unwrap();
        let mut communities: Vec<u32> = (0..48).collect();
        assert_eq!(leiden(&graph, 1.0, &mut communities, control).unwrap(), 8);
        assert!(communities.into_iter().eq((0..48).map(|node| node / 6)));
    }
}
