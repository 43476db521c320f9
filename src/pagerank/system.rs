//! The linear system: what a solve is given, what it reports, and products with the `f64` transition matrix.

use std::ops::Range;

use super::chunks::Chunks;
use super::lanes::Lanes;
use crate::graph::Transitions;
use crate::prelude::*;

/// `x = (1 − α) Pᵀ x + α v`, for any teleport distribution `v`.
#[derive(Clone, Copy)]
pub struct LinearSystem<'a> {
    pub walk: &'a Transitions,
    pub options: SolverOptions,
    pub control: &'a Control,
}

/// Nodes and their shares, which sum to 1. A node may appear more than once.
pub type Teleport = Buffer<(u32, f64)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SolverOptions {
    /// The teleport probability.
    pub alpha: f64,
    /// The bound wanted on the L1 error of each score vector.
    pub tolerance: f64,
}

impl Default for SolverOptions {
    fn default() -> Self {
        Self { alpha: 0.05, tolerance: 1e-8 }
    }
}

/// The worst over all solves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Convergence {
    /// Passes over the edges.
    pub iterations: usize,
    /// The true residual divided by α.
    pub error_bound: f64,
}

impl Convergence {
    pub fn warning(self, options: SolverOptions) -> Option<Warning> {
        (self.error_bound > options.tolerance).then(|| {
            let message = format!(
                "rounding stopped the solver at an error bound of {:e}, above the `tolerance` of {:e}",
                self.error_bound, options.tolerance
            );
            Warning::new("not_converged", message)
        })
    }

    pub fn worst(self, other: Self) -> Self {
        Self { iterations: self.iterations.max(other.iterations), error_bound: self.error_bound.max(other.error_bound) }
    }
}

impl Transitions {
    pub fn edge_count(&self, positions: Range<usize>) -> usize {
        self.starts[positions.end] - self.starts[positions.start]
    }

    /// How the rows of `positions` are split among threads, for a block of `lanes` solves.
    pub fn chunks(&self, positions: Range<usize>, lanes: usize) -> Chunks {
        Chunks::new(positions.len(), self.edge_count(positions), lanes)
    }

    /// The inflow of `position` from the positions before `end`.
    #[inline(always)]
    pub fn inflow_before<const L: usize>(&self, end: usize, position: usize, values: &[Lanes<L>]) -> Lanes<L> {
        let edges = self.edges(position).take_while(|&edge| (self.sources[edge] as usize) < end);
        edges.fold(Lanes::ZERO, |sum, edge| {
            sum + Lanes::splat(self.probabilities[edge]) * values[self.sources[edge] as usize]
        })
    }

    /// The inflow of `position` in one step of the walk from `values`.
    #[inline(always)]
    pub fn inflow<const L: usize>(&self, position: usize, values: &[Lanes<L>]) -> Lanes<L> {
        let mut sources = &self.sources[self.edges(position)];
        let mut probabilities = &self.probabilities[self.edges(position)];
        let mut sum = Lanes::ZERO;
        // In a long row a single running sum would be bound by the latency of each addition.
        if sources.len() >= 32 {
            let (source_fours, probability_fours);
            (source_fours, sources) = sources.as_chunks::<4>();
            (probability_fours, probabilities) = probabilities.as_chunks::<4>();
            for (sources, probabilities) in source_fours.iter().zip(probability_fours) {
                let term = |at: usize| Lanes::splat(probabilities[at]) * values[sources[at] as usize];
                sum = sum + ((term(0) + term(1)) + (term(2) + term(3)));
            }
        }
        for (&source, &probability) in sources.iter().zip(probabilities) {
            sum = sum + Lanes::splat(probability) * values[source as usize];
        }
        sum
    }
}
