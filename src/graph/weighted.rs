//! A weighted, directed graph on the nodes of a cloud, built from nearest neighbours or from a radius.

use std::sync::Arc;

use super::kernel::Kernel;
use super::nodes::Nodes;
use super::successors::Successors;
use super::transitions::Transitions;
use crate::index::{Geometry, Neighbors, RangeSearch};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::util::sampling::draw;

/// A random walk among the nodes of a cloud.
pub struct Graph {
    pub transitions: Transitions,
    pub nodes: Arc<Nodes>,
    /// Breaks ties of score, smaller first. On a geometric graph, the inverse of a node's degree stands in.
    pub kth_distances2: Buffer<f64>,
    /// The number of edges between rows, not between nodes.
    pub edges: u64,
}

impl Graph {
    /// The other nodes that each node links to, in no order.
    pub fn targets(&self, control: &Control) -> Result<Lists> {
        let node_at = &self.transitions.nodes_by_position(control)?;
        let edges_into = |position: usize| {
            let sources = self.transitions.sources_of(position).iter();
            sources.map(move |&source| (node_at[source as usize], node_at[position])).filter(|(from, to)| from != to)
        };
        Lists::grouped(self.nodes.len(), (0..self.nodes.len()).flat_map(edges_into), control)
    }
}

pub struct KnnLinks<'a> {
    /// Each node's nearest other nodes.
    pub neighbors: &'a Neighbors,
    /// How many points each node links to.
    pub k: &'a (dyn Fn(usize) -> usize + Sync),
    pub kernel: Kernel,
    /// How many points of the cloud each copy of a node stands for, if not one.
    pub masses: Option<&'a [f64]>,
}

/// The paper's k-nearest-neighbour graph.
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
    pub(super) fn each_link(&self, nodes: &Nodes, node: usize, mut link: impl FnMut(u32, f64, usize)) {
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

/// An edge's target in the lists of links, and its source and probability in the matrix.
const BYTES_PER_EDGE: usize = 16;

/// The paper's directed geometric graph. Weights are left unscaled: see [`super::log_kernel_integral`].
pub fn geometric(
    matrix: &Matrix,
    nodes: Arc<Nodes>,
    geometry: &Geometry,
    kernel: Kernel,
    control: &Control,
) -> Result<Graph> {
    control.begin(Step::Index, nodes.len())?;
    let search = RangeSearch::new(nodes.within(matrix), geometry, control)?;
    check_size(&search, nodes.len(), geometry.radius, control)?;

    control.begin(Step::Search, nodes.len())?;
    let links = Lists::collect(nodes.len(), 64, control, |batch, links| {
        let mut targets = Vec::new();
        for node in batch {
            search.each_within(
                node as u32,
                #[inline(always)]
                |target, _| targets.push(target),
            );
            links.push(targets.drain(..))?;
            control.advance(1)?;
        }
        Ok(())
    })?;

    let copies = |node: u32| nodes.copies[node as usize];
    let weigh = |node: usize, weights: &mut Vec<f64>| match kernel {
        Kernel::Uniform => weights.extend(links.get(node).iter().map(|&target| f64::from(copies(target)))),
        // Searching again is cheaper than the memory for every edge's length.
        Kernel::Gaussian => {
            search.each_within(node as u32, |target, t2| weights.push(f64::from(copies(target)) * kernel.weight(t2)))
        }
    };
    let transitions = Transitions::new(&links, Some(search.locality()), weigh, control)?;
    let edges_from = |node| {
        u64::from(copies(node)) * links.get(node as usize).iter().map(|&target| u64::from(copies(target))).sum::<u64>()
    };
    let edges = (0..nodes.len() as u32).into_par_iter().map(edges_from).sum();
    let kth_distances2 = transitions.degrees.iter().map(|degree| degree.recip()).collect_in(control)?;
    Ok(Graph { transitions, nodes, kth_distances2, edges })
}

/// Refuses a radius that is too large for the memory before the search, from a sample of the degrees.
fn check_size(search: &RangeSearch, count: usize, radius: f64, control: &Control) -> Result<()> {
    let sample = draw(count, 256, 0);
    let degree = |&node: &u32| {
        let mut degree = 0;
        search.each_within(node, |_, _| degree += 1);
        control.check().map(|()| degree)
    };
    let sampled: usize = sample.par_iter().map(degree).sum::<Result<_>>()?;
    let edges = (sampled as f64 * count as f64 / sample.len() as f64) as usize;
    let trial = control.lease(edges.saturating_mul(BYTES_PER_EDGE));
    trial.map(drop).map_err(|error| error.within(&format!("`radius` {radius} gives about {edges} edges")))
}

/// The walk on `W + Wᵀ`, where `W` holds the graph's weights before normalising.
pub fn symmetrize(graph: &Graph, control: &Control) -> Result<Transitions> {
    let Graph { transitions, nodes, .. } = graph;
    let node_at = transitions.nodes_by_position(control)?;
    let successors = Successors::new(transitions, control)?;
    let degree = |node: u32| transitions.degrees[node as usize] * f64::from(nodes.copies[node as usize]);
    let both_ways = |node: usize| {
        let position = transitions.positions[node] as usize;
        let mut edges: Vec<_> = successors.of(node as u32).collect();
        edges.iter_mut().for_each(|edge| edge.1 *= degree(node as u32));
        for edge in transitions.edges(position) {
            let source = node_at[transitions.sources()[edge] as usize];
            edges.push((source, transitions.probabilities()[edge] * degree(source)));
        }
        edges.sort_unstable_by_key(|edge| edge.0);
        edges.dedup_by(|next, kept| {
            kept.1 += if next.0 == kept.0 { next.1 } else { 0.0 };
            next.0 == kept.0
        });
        edges.into_iter()
    };
    let links = Lists::collect(transitions.len(), 256, control, |mut nodes, links| {
        nodes.try_for_each(|node| links.push(both_ways(node).map(|edge| edge.0)))
    })?;
    let weigh = |node, weights: &mut Vec<f64>| weights.extend(both_ways(node).map(|edge| edge.1));
    Transitions::new(&links, Some(&node_at), weigh, control)
}
