//! The transition matrix, arranged for the solver.

use std::ops::Range;

use super::ordering::{self, components};
use crate::prelude::*;
use crate::util::lists::csr_offsets;

/// Nodes are sorted by in-degree only within chunks of this length, which are short enough to preserve locality.
const SORT_CHUNK_LEN: usize = 4096;
/// Weights are computed in parallel batches of about this many edges.
const EDGES_PER_BATCH: usize = 1 << 14;
/// The number of batches that are computed while the previous ones are being stored.
const BATCHES_PER_ROUND: usize = 16;

/// A square CSR matrix in leased memory.
pub type SparseMatrix = sprs::CsMatBase<f64, u32, Buffer<usize>, Buffer<u32>, Buffer<f64>, usize>;

/// The transition matrix of a walk. Nodes are renumbered into *positions*, which are grouped by strongly connected
/// component, upstream first.
pub struct Transitions {
    /// Pᵀ, indexed by position: row x holds the probabilities of stepping to x.
    pub matrix: SparseMatrix,
    /// Each node's position.
    pub positions: Buffer<u32>,
    /// The first position of each component, followed by the number of positions.
    pub component_starts: Buffer<usize>,
    /// For each node, the sum of its outgoing weights before normalisation.
    pub degrees: Buffer<f64>,
}

impl Transitions {
    /// Builds the matrix from each node's outgoing `links`.
    ///
    /// `append_weights` must append one positive weight for each link of a node, in the order of the links. `locality`
    /// is an order of the nodes in which linked nodes are close together, which makes the solver cache-friendly. If it
    /// is `None`, such an order is computed from the links.
    pub fn new(
        links: &Lists,
        locality: Option<&[u32]>,
        append_weights: impl Fn(usize, &mut Vec<f64>) + Sync,
        control: &Control,
    ) -> Result<Self> {
        let count = links.len();
        control.begin(Step::Link, count)?;
        let compute_order = || match locality {
            Some(_) => Ok(None),
            None => ordering::locality(links, control).map(Some),
        };
        let (components, (computed_order, in_edge_starts)) = rayon::join(
            || components(links, control),
            || (compute_order(), csr_offsets(count, links.items.iter().copied(), control)),
        );
        let (component_of, component_count) = components?;
        let in_edge_starts = in_edge_starts?;
        let computed_order = computed_order?;
        let local_order = locality.or(computed_order.as_deref()).unwrap_or_default();
        let with_components = local_order.iter().map(|&node| (component_of[node as usize], node));
        let mut order = Lists::grouped(component_count, with_components, control)?;
        drop((component_of, computed_order));
        // Consecutive rows of equal length make the branches of the solver's inner loop predictable.
        for component in 0..order.len() {
            let span = order.span(component);
            for nodes in order.items[span].chunks_mut(SORT_CHUNK_LEN) {
                nodes.sort_by_cached_key(|&node| {
                    (in_edge_starts[node as usize + 1] - in_edge_starts[node as usize]) as u32
                });
            }
        }
        let mut positions = Buffer::filled(0, count, control)?;
        let mut next_slot = Buffer::filled(0, count, control)?;
        let mut starts = Buffer::filled(0, count + 1, control)?;
        for (position, &node) in order.items.iter().enumerate() {
            let node = node as usize;
            positions[node] = position as u32;
            next_slot[node] = starts[position];
            starts[position + 1] = starts[position] + in_edge_starts[node + 1] - in_edge_starts[node];
        }
        drop(in_edge_starts);

        // Weights are computed only a few batches ahead of being stored, so there is never a second copy of the matrix.
        // Storing them in the order of their sources' positions leaves every row sorted.
        let mut sources = Buffer::filled(0, links.items.len(), control)?;
        let mut probabilities = Buffer::filled(0.0, links.items.len(), control)?;
        let mut degrees = Buffer::filled(0.0, count, control)?;
        let edges_per_round = links.items.len().min(BATCHES_PER_ROUND * EDGES_PER_BATCH);
        let _weights_in_flight = control.lease(2 * size_of::<f64>() * edges_per_round)?;
        let batch_len = (EDGES_PER_BATCH * count / links.items.len().max(count)).max(1);
        // Returns the degrees of a batch of nodes, and the probabilities of all their edges.
        let compute = |nodes: &[u32]| {
            let mut weights = Vec::with_capacity(nodes.iter().map(|&node| links.span(node as usize).len()).sum());
            let normalize = |&node: &u32| {
                let first = weights.len();
                append_weights(node as usize, &mut weights);
                let degree: f64 = weights[first..].iter().sum();
                for weight in &mut weights[first..] {
                    *weight /= degree;
                }
                degree
            };
            (nodes.iter().map(normalize).collect::<Vec<f64>>(), weights)
        };
        let mut store = |nodes: &[u32], batches: Vec<(Vec<f64>, Vec<f64>)>| {
            for (nodes, (batch_degrees, weights)) in nodes.chunks(batch_len).zip(batches) {
                let mut weights = weights.into_iter();
                for (&node, degree) in nodes.iter().zip(batch_degrees) {
                    let position = positions[node as usize];
                    degrees[node as usize] = degree;
                    for (&target, probability) in links.get(node as usize).iter().zip(&mut weights) {
                        let slot = &mut next_slot[target as usize];
                        sources[*slot] = position;
                        probabilities[*slot] = probability;
                        *slot += 1;
                    }
                }
            }
        };
        let mut pending_nodes: &[u32] = &[];
        let mut pending = Vec::new();
        for nodes in order.items.chunks(BATCHES_PER_ROUND * batch_len) {
            control.advance(nodes.len())?;
            ((), pending) =
                rayon::join(|| store(pending_nodes, pending), || nodes.par_chunks(batch_len).map(compute).collect());
            pending_nodes = nodes;
        }
        store(pending_nodes, pending);
        let matrix = SparseMatrix::try_new((count, count), starts, sources, probabilities)
            .map_err(|(.., error)| Code::Internal.because(format!("the transition matrix is malformed: {error}")))?;
        Ok(Self { matrix, positions, component_starts: order.starts, degrees })
    }

    /// The CSR row pointers: the index of each position's first incoming edge, followed by the number of edges.
    #[inline(always)]
    pub fn starts(&self) -> &[usize] {
        self.matrix.indptr().into_raw_storage()
    }

    /// The CSR column indices: the source position of each edge. They are sorted within each row.
    #[inline(always)]
    pub fn sources(&self) -> &[u32] {
        self.matrix.indices()
    }

    /// The CSR values: the transition probability of each edge.
    #[inline(always)]
    pub fn probabilities(&self) -> &[f64] {
        self.matrix.data()
    }

    /// The indices of the edges that lead into `position`.
    #[inline(always)]
    pub fn edges(&self, position: usize) -> Range<usize> {
        self.starts()[position]..self.starts()[position + 1]
    }

    /// The positions that have an edge into `position`, in ascending order.
    #[inline(always)]
    pub fn sources_of(&self, position: usize) -> &[u32] {
        &self.sources()[self.edges(position)]
    }

    /// The probability of stepping from one position to another, or `None` if there is no such edge.
    #[inline]
    pub fn probability(&self, from: usize, to: usize) -> Option<f64> {
        self.matrix.get(to, from).copied()
    }

    /// The inverse of [`Self::positions`].
    pub fn nodes_by_position(&self, control: &Control) -> Result<Buffer<u32>> {
        let mut nodes = Buffer::filled(0, self.len(), control)?;
        for (&position, node) in self.positions.iter().zip(0..) {
            nodes[position as usize] = node;
        }
        Ok(nodes)
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    /// The positions of each strongly connected component, in topological order.
    pub fn components(&self) -> impl Iterator<Item = Range<usize>> {
        self.component_starts.windows(2).map(|pair| pair[0]..pair[1])
    }

    /// Whether some node has no outgoing edge.
    pub fn has_dead_ends(&self) -> bool {
        self.degrees.contains(&0.0)
    }
}
