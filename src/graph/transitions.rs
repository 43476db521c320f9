//! The transition matrix, arranged for the solver.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;
use sprs::CsMatI;

use super::components::components;
use super::locality;
use crate::control::{Control, Step};
use crate::error::{Code, Result};
use crate::lists::{Lists, starts_of};
use crate::memory::Lease;

/// Few enough nodes that reordering them keeps their locality.
const SORTED_RUN: usize = 512;

/// The rows and columns are permuted to lie component by component, upstream first.
pub struct Transitions {
    /// Pᵀ in CSR form: row x holds the probabilities of stepping to x.
    pub incoming: CsMatI<f64, u32, usize>,
    /// The position of each node in the matrix.
    pub permutation: Vec<u32>,
    /// Where each strongly connected component starts, and then where the last one ends.
    pub component_starts: Vec<usize>,
    /// The sum of each node's outgoing weights before they were normalised.
    pub degrees: Vec<f64>,
    _memory: Lease,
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
        // Components and orders, and the weights that wait to be filed.
        let mut scratch = control.lease(count * if locality.is_some() { 56 } else { 112 })?;
        let near_together =
            || locality.map_or_else(|| locality::locality(links, control).map(Cow::Owned), |given| Ok(given.into()));
        let (components, (near_together, in_degrees)) = rayon::join(
            || components(links, control),
            || (near_together(), starts_of(count, links.items.iter().copied())),
        );
        let (component_of, components) = components?;
        let mut order =
            Lists::grouped(components, near_together?.iter().map(|&node| (component_of[node as usize], node)));
        drop(component_of);
        // Rows of equal length side by side make the solver's inner loop predictable.
        for component in 0..order.len() {
            let span = order.span(component);
            for nodes in order.items[span].chunks_mut(SORTED_RUN) {
                nodes.sort_by_cached_key(|&node| (in_degrees[node as usize + 1] - in_degrees[node as usize]) as u32);
            }
        }
        let (mut permutation, mut next, mut starts) = (vec![0; count], vec![0; count], vec![0]);
        starts.reserve_exact(count);
        for (position, &node) in order.items.iter().enumerate() {
            let node = node as usize;
            (permutation[node], next[node]) = (position as u32, starts[position]);
            starts.push(starts[position] + in_degrees[node + 1] - in_degrees[node]);
        }

        // Weights are made a few batches ahead of being filed, so that only one copy of the matrix
        // ever exists. Filing them by position leaves every row sorted.
        scratch.resize(32 * count + 16 * links.items.len().min(1 << 18))?;
        let memory = control.lease(Self::bytes(count, links.items.len()))?;
        let (mut sources, mut probabilities) = (vec![0; links.items.len()], vec![0.0; links.items.len()]);
        let mut degrees = vec![0.0; count];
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
        let mut file = |nodes: &[u32], batches: Vec<(Vec<f64>, Vec<f64>)>| {
            for (nodes, (batch_degrees, weights)) in nodes.chunks(batch).zip(batches) {
                let mut weights = weights.into_iter();
                for (&node, degree) in nodes.iter().zip(batch_degrees) {
                    let position = permutation[node as usize];
                    degrees[node as usize] = degree;
                    for (&target, probability) in links.get(node as usize).iter().zip(&mut weights) {
                        let at = &mut next[target as usize];
                        (sources[*at], probabilities[*at]) = (position, probability);
                        *at += 1;
                    }
                }
            }
        };
        let (mut made_for, mut made): (&[u32], _) = Default::default();
        for nodes in order.items.chunks(16 * batch) {
            control.advance(nodes.len())?;
            made = rayon::join(|| file(made_for, made), || nodes.par_chunks(batch).map(normalized).collect()).1;
            made_for = nodes;
        }
        file(made_for, made);
        Self::from_parts(starts, sources, probabilities, permutation, order.starts, degrees, memory)
    }

    pub fn bytes(nodes: usize, edges: usize) -> usize {
        28 * nodes + 12 * edges
    }

    pub fn from_parts(
        starts: Vec<usize>,
        sources: Vec<u32>,
        probabilities: Vec<f64>,
        permutation: Vec<u32>,
        component_starts: Vec<usize>,
        degrees: Vec<f64>,
        memory: Lease,
    ) -> Result<Self> {
        let incoming = CsMatI::try_new((degrees.len(), degrees.len()), starts, sources, probabilities)
            .map_err(|(.., error)| Code::Internal.because(format!("malformed graph: {error}")))?;
        Ok(Self { incoming, permutation, component_starts, degrees, _memory: memory })
    }

    pub fn len(&self) -> usize {
        self.permutation.len()
    }

    pub fn components(&self) -> impl Iterator<Item = Range<usize>> {
        self.component_starts.windows(2).map(|pair| pair[0]..pair[1])
    }

    /// Whether some node has no way out.
    pub fn has_dead_ends(&self) -> bool {
        self.degrees.contains(&0.0)
    }
}
