//! A *region*: the nodes that walkers from a few starting points are likely to reach, and the walk among them.

use std::collections::BinaryHeap;

use foldhash::HashMap;

use super::system::Teleport;
use crate::graph::{Successors, Transitions};
use crate::prelude::*;

/// The memory that one node of a region takes in the hash map and the heap.
const BYTES_PER_NODE: usize = 96;
/// A growing region leases memory, and checks for cancellation, once per this many nodes.
const NODES_PER_LEASE: usize = 1024;

/// Decides which nodes a region includes.
#[derive(Clone, Copy)]
pub struct RegionBounds<'a> {
    /// Whether a walker at this node might get back to a starting point. Other nodes are left out.
    pub may_return: &'a dyn Fn(u32) -> bool,
    /// A node is included if it is reached by a path whose probability, `Π damping · P(edge)`, is at least the minimum.
    pub damping: f64,
    pub min_path_probability: f64,
    pub max_nodes: usize,
}

pub struct Region {
    /// Maps each node of the full graph that is in the region to its node number in `walk`.
    local_ids: HashMap<u32, u32>,
    /// The walk within the region. It ends with two extra dead ends. The first represents the nodes from which no walker
    /// returns, and the second all other nodes outside.
    pub walk: Transitions,
    _memory: Lease,
}

impl Region {
    /// Grows a region from `starts` by Dijkstra's algorithm. Returns `None` if it would have too many nodes.
    pub fn grow(
        successors: &Successors,
        starts: &[u32],
        bounds: RegionBounds,
        control: &Control,
    ) -> Result<Option<Self>> {
        let RegionBounds { may_return, damping, min_path_probability, max_nodes } = bounds;
        let mut memory = control.empty_lease();
        let mut nodes = Buffer::new(control);
        let mut local_ids = HashMap::default();
        // Positive floats sort in the same order as their bit patterns.
        let mut frontier: BinaryHeap<(u64, u32)> = starts.iter().map(|&node| (1f64.to_bits(), node)).collect();
        while let Some((probability_bits, node)) = frontier.pop() {
            if local_ids.contains_key(&node) {
                continue;
            } else if nodes.len() >= max_nodes {
                return Ok(None);
            } else if nodes.len().is_multiple_of(NODES_PER_LEASE) {
                control.check()?;
                memory.grow(NODES_PER_LEASE * BYTES_PER_NODE)?;
            }
            local_ids.insert(node, nodes.len() as u32);
            nodes.push(node)?;
            for (target, probability) in successors.of(node) {
                let path_probability = f64::from_bits(probability_bits) * damping * probability;
                if path_probability >= min_path_probability && !local_ids.contains_key(&target) && may_return(target) {
                    frontier.push((path_probability.to_bits(), target));
                }
            }
        }

        let [gone, outside] = [0, 1].map(|nth| nodes.len() as u32 + nth);
        let mut links = Lists::with_capacity(nodes.len() + 2, 0, control)?;
        let mut probabilities = Buffer::new(control);
        for &node in &nodes {
            let mut exits = [(gone, 0.0), (outside, 0.0)];
            for (target, probability) in successors.of(node) {
                match local_ids.get(&target) {
                    Some(&local_id) => {
                        links.items.push(local_id)?;
                        probabilities.push(probability)?;
                    }
                    None => exits[usize::from(may_return(target))].1 += probability,
                }
            }
            for (exit, probability) in exits.into_iter().filter(|&(_, probability)| probability > 0.0) {
                links.items.push(exit)?;
                probabilities.push(probability)?;
            }
            links.starts.push(links.items.len())?;
        }
        links.push([])?;
        links.push([])?;
        let starts = Buffer::copied(&links.starts, control)?;
        let weigh = |node: usize, _: &mut dyn Iterator<Item = u32>, weights: &mut Vec<f64>| {
            weights.extend_from_slice(&probabilities[starts[node]..starts[node + 1]]);
        };
        let discovery_order: Vec<u32> = (0..=outside).collect();
        let walk = Transitions::new(links, Some(&discovery_order), &weigh, control)?;
        Ok(Some(Self { local_ids, walk, _memory: memory }))
    }

    /// The same distribution on the region's node numbers. Its nodes must be among the starting points.
    pub fn localize(&self, teleport: &Teleport, control: &Control) -> Result<Teleport> {
        teleport.iter().map(|&(node, probability)| (self.local_ids[&node], probability)).collect_in(control)
    }

    /// The position of the dead end that represents the nodes outside from which a walker might return.
    pub fn outside_position(&self) -> usize {
        self.walk.positions[self.walk.len() - 1] as usize
    }

    pub fn position_of(&self, node: u32) -> Option<usize> {
        Some(self.walk.positions[*self.local_ids.get(&node)? as usize] as usize)
    }
}
