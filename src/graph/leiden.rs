//! Communities of high modularity, by the Leiden method of Traag, Waltman and van Eck (2019).
//!
//! Nodes move to the neighbouring community that gains most. Each community is then split into well-connected parts, the
//! parts become the nodes of a smaller graph, and that is treated alike. It is seeded, and runs on one thread.

use std::collections::VecDeque;

use super::undirected::{GroupSums, Undirected, renumber};
use crate::prelude::*;

/// Nodes are visited in random order within runs of this length, which keeps their edges in the cache.
const SHUFFLED_RUN: usize = 4096;

/// Improves the `communities` of the nodes, and numbers them from 0. A higher `resolution` gives more of them.
pub fn leiden(graph: &Undirected, resolution: f64, communities: &mut [u32], control: &Control) -> Result<usize> {
    let total: f64 = graph.volumes.iter().sum();
    improve(graph, resolution / total.max(f64::MIN_POSITIVE), communities, control)?;
    renumber(communities, control)
}

/// Joining two sets of nodes gains the weight between them, less `penalty` times the product of their volumes.
fn improve(graph: &Undirected, penalty: f64, communities: &mut [u32], control: &Control) -> Result<()> {
    let mut order = (0..graph.len() as u32).collect_in(control)?;
    let mut random = fastrand::Rng::with_seed(0);
    order.chunks_mut(SHUFFLED_RUN).for_each(|run| random.shuffle(run));
    move_nodes(graph, penalty, &order, communities, control)?;
    renumber(communities, control)?;

    let mut parts = refine(graph, penalty, &order, communities, control)?;
    let part_count = renumber(&mut parts, control)?;
    // Where hardly any node joins another, further levels would cost much and gain little.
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

/// Moves single nodes while that gains. A node is looked at again only after a neighbour has moved.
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
        graph.edges(node).for_each(|(other, weight)| weights.add(communities[other], weight));
        let own = communities[node];
        volumes[own as usize] -= graph.volumes[node];
        let gain = |community: u32, weight: f32| {
            f64::from(weight) - penalty * graph.volumes[node] * volumes[community as usize]
        };
        let best = best_choice((own, gain(own, weights.of(own))), weights.drain(), gain);
        volumes[best as usize] += graph.volumes[node];
        if best != own {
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

/// Splits each community into parts. Every node starts alone, and if it is still alone at its turn, joins the best part
/// of its own community.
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
        inner_edges.for_each(|(other, weight)| weights.add(parts[other], weight));
        let gain = |part: u32, weight: f32| f64::from(weight) - penalty * graph.volumes[node] * volumes[part as usize];
        parts[node] = best_choice((node as u32, 0.0), weights.drain(), gain);
        if parts[node] != node as u32 {
            volumes[parts[node] as usize] += graph.volumes[node];
            is_alone[parts[node] as usize] = false;
        }
    }
    Ok(parts)
}

/// The candidate that gains most, unless the `present` choice, with its gain, is as good but for rounding.
fn best_choice(
    present: (u32, f64),
    candidates: impl Iterator<Item = (u32, f32)>,
    gain: impl Fn(u32, f32) -> f64,
) -> u32 {
    let (mut best, mut best_gain) = present;
    for (candidate, weight) in candidates {
        let gain = gain(candidate, weight);
        if gain > best_gain + 1e-5 * f64::from(weight) {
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
    fn a_ring_of_cliques_falls_into_its_cliques() {
        let control = &Control::default();
        let within = (0..48u32).flat_map(|node| (node + 1..node / 6 * 6 + 6).map(move |other| (node, other, 1.0)));
        let between = (0..8).map(|clique| (6 * clique, (6 * clique + 7) % 48, 1.0));
        let graph = Undirected::new(48, within.chain(between), control).unwrap();
        let mut communities: Vec<u32> = (0..48).collect();
        assert_eq!(leiden(&graph, 1.0, &mut communities, control).unwrap(), 8);
        assert!(communities.into_iter().eq((0..48).map(|node| node / 6)));
    }
}
