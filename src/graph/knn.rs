//! The paper's k-nearest-neighbour graph.

use std::sync::Arc;

use super::kernel::Kernel;
use super::nodes::Nodes;
use super::transitions::Transitions;
use super::weighted::Graph;
use crate::index::Neighbors;
use crate::prelude::*;

pub struct KnnLinks<'a> {
    /// Each node's nearest other nodes.
    pub neighbors: &'a Neighbors,
    /// How many points each node links to.
    pub k: &'a (dyn Fn(usize) -> usize + Sync),
    pub kernel: Kernel,
    /// How many points of the cloud each copy of a node stands for, if not one.
    pub masses: Option<&'a [f64]>,
}

pub fn knn(spec: &KnnLinks, nodes: Arc<Nodes>, control: &Control) -> Result<Graph> {
    let mut kth_distances2 = Buffer::filled(0.0, nodes.len(), control)?;
    let self_loops = nodes.copies.iter().filter(|&&copies| copies > 1).count();
    let mut links = Lists::with_capacity(nodes.len(), spec.neighbors.points.len() + self_loops, control)?;
    let mut targets = Vec::new();
    let mut edges = 0;
    for (node, kth_distance2) in kth_distances2.iter_mut().enumerate() {
        spec.each_link(&nodes, node, |target, distance2, multiplicity| {
            targets.push(target);
            *kth_distance2 = distance2;
            edges += u64::from(nodes.copies[node]) * multiplicity as u64;
        });
        links.push(targets.drain(..))?;
    }
    let weigh = |node: usize, weights: &mut Vec<f64>| {
        spec.each_link(&nodes, node, |target, distance2, multiplicity| {
            let mass = spec.masses.map_or(1.0, |masses| masses[target as usize]);
            weights.push(multiplicity as f64 * mass * spec.kernel.weight_within(distance2, kth_distances2[node]));
        });
    };
    let transitions = Transitions::new(&links, spec.neighbors.locality.as_deref(), weigh, control)?;
    Ok(Graph { transitions, nodes, kth_distances2, edges })
}

impl KnnLinks<'_> {
    /// A node's k nearest points are its own other copies, and then the copies of its nearest nodes. `link` gets each
    /// target node, its squared distance, and how many of the k points it accounts for.
    #[inline]
    fn each_link(&self, nodes: &Nodes, node: usize, mut link: impl FnMut(u32, f64, usize)) {
        let (targets, distances2) = self.neighbors.of(node);
        let mut left = (self.k)(node);
        let mut give = |target, distance2, copies: u32| {
            let multiplicity = left.min(copies as usize);
            left -= multiplicity;
            if multiplicity > 0 {
                link(target, distance2, multiplicity);
            }
        };
        give(node as u32, 0.0, nodes.copies[node] - 1);
        let no_copies = nodes.len() == nodes.of_row.len();
        for (&target, &distance2) in targets.iter().zip(distances2) {
            give(target, distance2, if no_copies { 1 } else { nodes.copies[target as usize] });
        }
    }
}
