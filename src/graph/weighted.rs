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

const MIN_NODES_PER_TASK: usize = 4096;

/// A random walk among the nodes of a cloud. A clone shares its arrays.
#[derive(Clone)]
pub struct Graph {
    pub transitions: Arc<Transitions>,
    pub nodes: Arc<Nodes>,
    /// Each node's squared k-th distance, which breaks ties of score: smaller is deeper. A geometric graph stores 1 /
    /// degree here instead.
    pub kth_distances2: Arc<Buffer<f64>>,
    /// The number of edges between rows. With copies, this exceeds the number of edges between nodes.
    pub edges: u64,
}

impl Graph {
    /// For each node, the other nodes that it links to, in no particular order.
    pub fn targets(&self, control: &Control) -> Result<Lists> {
        let node_at = &self.transitions.nodes_by_position(control)?;
        let edges_into = |position: usize| {
            let sources = self.transitions.sources_of(position).iter();
            sources.map(move |&source| (node_at[source as usize], node_at[position])).filter(|(from, to)| from != to)
        };
        Lists::grouped(self.nodes.len(), (0..self.nodes.len()).flat_map(edges_into), control)
    }
}

/// The specification of a kNN graph's edges.
pub struct KnnLinks<'a> {
    /// Each node's nearest other nodes.
    pub neighbors: &'a Neighbors,
    /// Returns a node's k, the number of points that it links to.
    pub k: &'a (dyn Fn(usize) -> usize + Sync),
    pub kernel: Kernel,
    /// A factor on the weights of the edges into each node. `None` means 1. For a graph on a sample, it is the number of
    /// points of the cloud that each copy of the node represents.
    pub masses: Option<&'a [f64]>,
}

/// Builds the paper's kNN graph: x links to each y of its k nearest points with weight Φ(|x − y| / d_k(x)).
pub fn knn(knn_links: &KnnLinks, nodes: Arc<Nodes>, control: &Control) -> Result<Graph> {
    let link_count = |node| {
        let mut count = 0;
        knn_links.each_link(&nodes, node, |_, _, _| count += 1);
        count
    };
    let write_targets = |node, targets: &mut [u32]| {
        let mut index = 0;
        knn_links.each_link(&nodes, node, |target, _, _| {
            targets[index] = target;
            index += 1;
        });
    };
    let links = Lists::from_fn(nodes.len(), link_count, write_targets, control)?;
    let mut kth_distances2 = Buffer::par_filled(0.0, nodes.len(), control)?;
    let measure = |(node, kth_distance2): (usize, &mut f64)| {
        let mut neighbor_count = 0;
        knn_links.each_link(&nodes, node, |_, distance2, multiplicity| {
            *kth_distance2 = distance2;
            neighbor_count += multiplicity as u64;
        });
        u64::from(nodes.copies[node]) * neighbor_count
    };
    let edges = kth_distances2.par_iter_mut().enumerate().with_min_len(MIN_NODES_PER_TASK).map(measure).par_sum();
    let weigh = |node: usize, _: &mut dyn Iterator<Item = u32>, weights: &mut Vec<f64>| {
        // Nodes are visited out of order. Reading the last distance here saves a cache miss on `kth_distances2`.
        let mut kth_distance2 = 0.0;
        knn_links.each_link(&nodes, node, |_, distance2, _| kth_distance2 = distance2);
        knn_links.each_link(&nodes, node, |target, distance2, multiplicity| {
            let mass = knn_links.masses.map_or(1.0, |masses| masses[target as usize]);
            weights.push(multiplicity as f64 * mass * knn_links.kernel.weight_within(distance2, kth_distance2));
        });
    };
    let transitions = Transitions::new(links, knn_links.neighbors.locality.as_deref(), &weigh, control)?;
    Ok(Graph { transitions: Arc::new(transitions), nodes, kth_distances2: Arc::new(kth_distances2), edges })
}

impl KnnLinks<'_> {
    /// Calls `link` with each target of `node`, its squared distance, and its multiplicity: how many of the k nearest
    /// points it accounts for. A node's k nearest points are its own other copies, followed by the copies of its
    /// nearest nodes.
    #[inline]
    pub(super) fn each_link(&self, nodes: &Nodes, node: usize, mut link: impl FnMut(u32, f64, usize)) {
        let (targets, distances2) = self.neighbors.of(node);
        let mut remaining = (self.k)(node);
        let mut add_link = |target, distance2, copies: u32| {
            let multiplicity = remaining.min(copies as usize);
            remaining -= multiplicity;
            if multiplicity > 0 {
                link(target, distance2, multiplicity);
            }
        };
        add_link(node as u32, 0.0, nodes.copies[node] - 1);
        let all_distinct = nodes.len() == nodes.of_row.len();
        for (&target, &distance2) in targets.iter().zip(distances2) {
            add_link(target, distance2, if all_distinct { 1 } else { nodes.copies[target as usize] });
        }
    }
}

/// An edge takes 4 bytes for its target in the link lists, and 4 + 8 for its source and probability in the matrix.
const BYTES_PER_EDGE: usize = 16;
/// The number of nodes whose degrees are counted to estimate the size of a geometric graph.
const DEGREE_SAMPLE_SIZE: usize = 256;
/// The number of nodes in one parallel batch of range searches.
const SEARCH_BATCH_LEN: usize = 64;
/// The number of nodes in one parallel batch of [`symmetrize`].
const SYMMETRIZE_BATCH_LEN: usize = 256;

/// Builds the paper's directed geometric graph. The weights are not divided by the kernel's integral; see
/// [`super::log_kernel_integral`].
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
    let links = Lists::collect(nodes.len(), SEARCH_BATCH_LEN, control, |batch, links| {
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
    let weigh = |node: usize, targets: &mut dyn Iterator<Item = u32>, weights: &mut Vec<f64>| match kernel {
        Kernel::Uniform => weights.extend(targets.map(|target| f64::from(copies(target)))),
        // Repeating the search is cheaper than storing the length of every edge.
        Kernel::Gaussian => {
            search.each_within(node as u32, |target, t2| weights.push(f64::from(copies(target)) * kernel.weight(t2)))
        }
    };
    let edges_from = |node| {
        u64::from(copies(node)) * links.get(node as usize).iter().map(|&target| u64::from(copies(target))).sum::<u64>()
    };
    let edges = (0..nodes.len() as u32).into_par_iter().map(edges_from).par_sum();
    let transitions = Transitions::new(links, Some(search.locality()), &weigh, control)?;
    let kth_distances2 = transitions.degrees.iter().map(|degree| degree.recip()).collect_in(control)?;
    Ok(Graph { transitions: Arc::new(transitions), nodes, kth_distances2: Arc::new(kth_distances2), edges })
}

/// Estimates the number of edges from a sample of nodes, and refuses a radius whose graph would not fit in memory.
fn check_size(search: &RangeSearch, count: usize, radius: f64, control: &Control) -> Result<()> {
    let sample = draw(count, DEGREE_SAMPLE_SIZE, 0);
    let degree = |&node: &u32| {
        let mut degree = 0;
        search.each_within(node, |_, _| degree += 1);
        control.check()?;
        Ok(degree)
    };
    let sampled: usize = sample.par_iter().map(degree).par_sum::<Result<_>>()?;
    let edges = (sampled as f64 * count as f64 / sample.len() as f64) as usize;
    let trial = control.lease(edges.saturating_mul(BYTES_PER_EDGE));
    trial.map(drop).map_err(|error| error.within(&format!("`radius` {radius} gives about {edges} edges")))
}

/// Builds the walk on W + Wᵀ, where W holds the graph's weights before normalisation.
pub fn symmetrize(graph: &Graph, control: &Control) -> Result<Transitions> {
    let Graph { transitions, nodes, .. } = graph;
    let node_at = transitions.nodes_by_position(control)?;
    let successors = Successors::new(transitions, control)?;
    let degree = |node: u32| transitions.degrees[node as usize] * f64::from(nodes.copies[node as usize]);
    let undirected_edges = |node: usize| {
        let position = transitions.positions[node] as usize;
        let mut edges: Vec<_> = successors.of(node as u32).collect();
        for (_, weight) in &mut edges {
            *weight *= degree(node as u32);
        }
        for edge in transitions.edges(position) {
            let source = node_at[transitions.sources()[edge] as usize];
            edges.push((source, transitions.probabilities()[edge] * degree(source)));
        }
        edges.sort_unstable_by_key(|&(target, _)| target);
        edges.dedup_by(|(target, weight), (kept_target, kept_weight)| {
            let is_parallel = target == kept_target;
            if is_parallel {
                *kept_weight += *weight;
            }
            is_parallel
        });
        edges.into_iter()
    };
    let links = Lists::collect(transitions.len(), SYMMETRIZE_BATCH_LEN, control, |nodes, links| {
        for node in nodes {
            links.push(undirected_edges(node).map(|(target, _)| target))?;
        }
        Ok(())
    })?;
    let weigh = |node, _: &mut dyn Iterator<Item = u32>, weights: &mut Vec<f64>| {
        weights.extend(undirected_edges(node).map(|(_, weight)| weight));
    };
    Transitions::new(links, Some(&node_at), &weigh, control)
}
