//! The linear system: what a solve is given, what it reports, and products with the transition matrix.

use std::ops::Range;

use super::chunks::Chunks;
use super::lanes::{Lanes, Real};
use crate::graph::Transitions;
use crate::prelude::*;
use crate::util::simd;

/// How many edges ahead a product asks for the values at their sources.
const PREFETCHED_EDGES: usize = 96;
const LONG_ROW: usize = 24;

/// `x = (1 − α) Pᵀ x + α v`, for any teleport distribution `v`.
#[derive(Clone, Copy)]
pub struct LinearSystem<'a> {
    pub walk: &'a Transitions,
    pub options: SolverOptions,
    pub control: &'a Control,
}

/// Nodes and their shares, which sum to 1. A node may appear more than once.
pub type Teleport = Buffer<(u32, f64)>;

/// The term `α v` of each solve of a block. Most positions have none, and then take little of the cache.
pub struct Supply<const L: usize> {
    /// By position: an index into `terms`, whose first entry is zero.
    slots: Buffer<u32>,
    terms: Buffer<Lanes<L>>,
}

impl<const L: usize> Supply<L> {
    pub fn new(system: LinearSystem, teleports: &[Teleport]) -> Result<Self> {
        let LinearSystem { walk, options, control } = system;
        let position_of = |node: u32| walk.positions[node as usize] as usize;
        let mut slots = Buffer::zeroed(walk.len(), control)?;
        teleports.iter().flatten().for_each(|&(node, _)| slots[position_of(node)] = 1);
        // Numbered in the order of positions, the terms are read in one run.
        let count = slots.iter_mut().filter(|slot| **slot > 0).zip(1..).map(|(slot, number)| *slot = number).count();
        let mut terms = Buffer::<Lanes<L>>::zeroed(count + 1, control)?;
        for (lane, teleport) in teleports.iter().enumerate() {
            for &(node, share) in teleport {
                terms[slots[position_of(node)] as usize].0[lane] += options.alpha * share;
            }
        }
        Ok(Self { slots, terms })
    }

    #[inline(always)]
    pub fn at(&self, position: usize) -> Lanes<L> {
        self.terms[self.slots[position] as usize]
    }

    pub fn reaches(&self, position: usize) -> bool {
        self.slots[position] > 0
    }
}

/// The residual of an iterate `x` is `stepped − x`, the change that one step of the walk makes.
pub struct Residual<'a, const L: usize> {
    pub stepped: &'a [Lanes<L>],
    /// The L1 norm of the residual, and the norm that a correction should bring it down to.
    pub norm: Lanes<L>,
    pub goal: Lanes<L>,
}

impl<const L: usize> Residual<'_, L> {
    /// Brings the residual to a norm of 1, at which nothing underflows, or to 0 where it needs no correction.
    pub fn scale(&self) -> Lanes<L> {
        self.norm.combine(self.goal, |norm, goal| if norm > goal { norm.recip() } else { 0.0 })
    }
}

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
    /// How the rows of `positions` are split among threads.
    pub fn chunks(&self, positions: Range<usize>) -> Chunks {
        Chunks::new(positions.len(), self.starts()[positions.end] - self.starts()[positions.start])
    }

    /// The probability that a walker stays at `position`.
    pub fn self_loop(&self, position: usize) -> f64 {
        let found = self.sources_of(position).binary_search(&(position as u32));
        found.map_or(0.0, |nth| self.probabilities()[self.starts()[position] + nth])
    }

    /// The inflow of `position` in one step of the walk from `values`.
    #[inline(always)]
    pub fn inflow<const L: usize, T: Real>(&self, position: usize, values: &[Lanes<L, T>]) -> Lanes<L, T> {
        let edges = self.edges(position);
        let mut sources = &self.sources()[edges.clone()];
        let ahead = self.sources().get(edges.start + PREFETCHED_EDGES..edges.end + PREFETCHED_EDGES).unwrap_or(sources);
        let mut probabilities = &self.probabilities()[edges];
        let mut sum = Lanes::splat(T::zeroed());
        if L <= 4 && sources.len() >= LONG_ROW {
            let (source_runs, probability_runs);
            (source_runs, sources) = sources.as_chunks();
            (probability_runs, probabilities) = probabilities.as_chunks();
            sum = sum_in_runs(source_runs, probability_runs, values);
        }
        for ((&source, &probability), &ahead) in sources.iter().zip(probabilities).zip(ahead) {
            let line = values.as_ptr().wrapping_add(ahead as usize).cast::<[u8; 64]>();
            (0..size_of::<Lanes<L, T>>().div_ceil(64)).for_each(|next| simd::prefetch(line.wrapping_add(next)));
            sum = sum + Lanes::splat(T::rounded(probability)) * values[source as usize];
        }
        sum
    }
}

/// For a long row of few lanes, where a single running sum would be bound by the latency of each addition.
#[inline(always)]
fn sum_in_runs<const L: usize, T: Real>(
    sources: &[[u32; 8]],
    probabilities: &[[f64; 8]],
    values: &[Lanes<L, T>],
) -> Lanes<L, T> {
    let mut sums = [Lanes::splat(T::zeroed()); 8];
    for (sources, probabilities) in sources.iter().zip(probabilities) {
        simd::prefetch(sources.as_ptr().wrapping_add(4 * PREFETCHED_EDGES));
        simd::prefetch(probabilities.as_ptr().wrapping_add(4 * PREFETCHED_EDGES));
        let mut picked = sums;
        for at in 0..8 {
            picked[at] = values[sources[at] as usize];
        }
        for at in 0..8 {
            sums[at] = sums[at] + Lanes::splat(T::rounded(probabilities[at])) * picked[at];
        }
    }
    // Left to see how the sums are used, the compiler keeps eight scalars instead of one vector.
    let [a, b, c, d, e, f, g, h] = std::hint::black_box(sums);
    ((a + b) + (c + d)) + ((e + f) + (g + h))
}
