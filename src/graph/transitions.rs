//! The transition matrix, arranged for the solver.

use std::ops::Range;

use super::ordering::{self, components};
use crate::prelude::*;
use crate::util::lists::starts_of;

/// Nodes are sorted by in-degree within runs of this length, which are short enough to keep their locality.
const SORTED_RUN: usize = 4096;

/// A square CSR matrix in leased memory.
pub type SparseMatrix = sprs::CsMatBase<f64, u32, Buffer<usize>, Buffer<u32>, Buffer<f64>, usize>;

/// The transition matrix of a walk. Nodes are renumbered into *positions*, which are grouped by strongly connected
/// component, upstream first.
pub struct Transitions {
    /// Pᵀ, indexed by position: row x holds the probabilities of stepping to x.
    pub matrix: SparseMatrix,
    /// Each node's position.
    pub positions: Buffer<u32>,
    /// Where each component starts, and then where the last one ends.
    pub component_starts: Buffer<usize>,
    /// By node: the sum of its outgoing weights before they were normalised.
    pub degrees: Buffer<f64>,
}

impl Transitions {
    /// `weigh` appends the positive weights of a node's links, in their order. `locality` lists
    /// the nodes with linked ones near each other, which keeps the solver in the cache; without
    /// it, such an order is found from the links.
    pub fn new(
        links: &Lists,
        locality: Option<&[u32]>,
        weigh: impl Fn(usize, &mut Vec<f64>) + Sync,
        control: &Control,
    ) -> Result<Self> {
        let count = links.len();
        control.begin(Step::Link, count)?;
        let found_order = || locality.is_none().then(|| ordering::locality(links, control)).transpose();
        let (components, (found_order, in_degrees)) = rayon::join(
            || components(links, control),
            || (found_order(), starts_of(count, links.items.iter().copied(), control)),
        );
        let (component_of, components) = components?;
        let in_degrees = in_degrees?;
        let found_order = found_order?;
        let near_together = locality.or(found_order.as_deref()).unwrap_or_default().iter();
        let mut order =
            Lists::grouped(components, near_together.map(|&node| (component_of[node as usize], node)), control)?;
        drop((component_of, found_order));
        // Rows of equal length side by side make the solver's inner loop predictable.
        for component in 0..order.len() {
            let span = order.span(component);
            for nodes in order.items[span].chunks_mut(SORTED_RUN) {
                nodes.sort_by_cached_key(|&node| (in_degrees[node as usize + 1] - in_degrees[node as usize]) as u32);
            }
        }
        let mut positions = Buffer::filled(0, count, control)?;
        let mut next = Buffer::filled(0, count, control)?;
        let mut starts = Buffer::filled(0, count + 1, control)?;
        for (position, &node) in order.items.iter().enumerate() {
            let node = node as usize;
            positions[node] = position as u32;
            next[node] = starts[position];
            starts[position + 1] = starts[position] + in_degrees[node + 1] - in_degrees[node];
        }
        drop(in_degrees);

        // Weights are computed a few batches ahead of being stored, so that only one copy of the matrix
        // ever exists. Storing them in the order of their sources' positions leaves every row sorted.
        let mut sources = Buffer::filled(0, links.items.len(), control)?;
        let mut probabilities = Buffer::filled(0.0, links.items.len(), control)?;
        let mut degrees = Buffer::filled(0.0, count, control)?;
        let _weights_in_flight = control.lease(2 * size_of::<f64>() * links.items.len().min(1 << 18))?;
        let batch = ((1 << 14) * count / links.items.len().max(count)).max(1);
        let normalized = |nodes: &[u32]| {
            let mut weights = Vec::with_capacity(nodes.iter().map(|&node| links.span(node as usize).len()).sum());
            let normalize = |&node: &u32| {
                let first = weights.len();
                weigh(node as usize, &mut weights);
                let degree: f64 = weights[first..].iter().sum();
                weights[first..].iter_mut().for_each(|weight| *weight /= degree);
                degree
            };
            (nodes.iter().map(normalize).collect::<Vec<f64>>(), weights)
        };
        let mut store = |nodes: &[u32], batches: Vec<(Vec<f64>, Vec<f64>)>| {
            for (nodes, (batch_degrees, weights)) in nodes.chunks(batch).zip(batches) {
                let mut weights = weights.into_iter();
                for (&node, degree) in nodes.iter().zip(batch_degrees) {
                    let position = positions[node as usize];
                    degrees[node as usize] = degree;
                    for (&target, probability) in links.get(node as usize).iter().zip(&mut weights) {
                        let at = &mut next[target as usize];
                        sources[*at] = position;
                        probabilities[*at] = probability;
                        *at += 1;
                    }
                }
            }
        };
        let mut made_for: &[u32] = &[];
        let mut made = Vec::new();
        for nodes in order.items.chunks(16 * batch) {
            control.advance(nodes.len())?;
            made = rayon::join(|| store(made_for, made), || nodes.par_chunks(batch).map(normalized).collect()).1;
            made_for = nodes;
        }
        store(made_for, made);
        let matrix = SparseMatrix::try_new((count, count), starts, sources, probabilities)
            .map_err(|(.., error)| Code::Internal.because(format!("the transition matrix is malformed: {error}")))?;
        Ok(Self { matrix, positions, component_starts: order.starts, degrees })
    }

    /// Where each position's incoming edges start, and then where the last one's end.
    #[inline(always)]
    pub fn starts(&self) -> &[usize] {
        self.matrix.indptr().into_raw_storage()
    }

    /// For each edge, the position that it comes from. Those of one row are sorted.
    #[inline(always)]
    pub fn sources(&self) -> &[u32] {
        self.matrix.indices()
    }

    /// For each edge, its probability.
    #[inline(always)]
    pub fn probabilities(&self) -> &[f64] {
        self.matrix.data()
    }

    #[inline(always)]
    pub fn edges(&self, position: usize) -> Range<usize> {
        self.starts()[position]..self.starts()[position + 1]
    }

    #[inline(always)]
    pub fn sources_of(&self, position: usize) -> &[u32] {
        &self.sources()[self.edges(position)]
    }

    pub fn nodes_by_position(&self, control: &Control) -> Result<Buffer<u32>> {
        let mut nodes = Buffer::filled(0, self.len(), control)?;
        self.positions.iter().zip(0..).for_each(|(&position, node)| nodes[position as usize] = node);
        Ok(nodes)
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    pub fn components(&self) -> impl Iterator<Item = Range<usize>> {
        self.component_starts.windows(2).map(|pair| pair[0]..pair[1])
    }

    /// Whether some node has no outgoing edge.
    pub fn has_dead_ends(&self) -> bool {
        self.degrees.contains(&0.0)
    }
}
