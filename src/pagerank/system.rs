//! The PageRank linear system: its inputs, its convergence report, and products with the transition matrix.

use std::ops::Range;

use super::chunks::Chunks;
use super::lanes::{Lanes, Real};
use crate::graph::Transitions;
use crate::prelude::*;
use crate::util::simd;

/// A product prefetches the source values of the edges this far ahead.
const PREFETCH_DISTANCE: usize = 96;
/// Rows with at least this many edges use [`unrolled_sum`], in blocks of up to four lanes.
const MIN_UNROLLED_ROW_LEN: usize = 24;
const CACHE_LINE_BYTES: usize = 64;

/// `x = (1 − α) Pᵀ x + α v`, for any teleport distribution `v`.
#[derive(Clone, Copy)]
pub struct LinearSystem<'a> {
    pub walk: &'a Transitions,
    pub options: SolverOptions,
    pub control: &'a Control,
}

/// A sparse teleport distribution: nodes with probabilities that sum to 1. A node may appear more than once.
pub type Teleport = Buffer<(u32, f64)>;

/// The term `α v` of each solve in a block. It is stored sparsely to save cache space, since most positions have none.
pub struct RestartTerms<const L: usize> {
    /// For each position, an index into `terms`. `terms[0]` is zero.
    slots: Buffer<u32>,
    terms: Buffer<Lanes<L>>,
}

impl<const L: usize> RestartTerms<L> {
    pub fn new(system: LinearSystem, teleports: &[Teleport]) -> Result<Self> {
        let LinearSystem { walk, options, control } = system;
        let position_of = |node: u32| walk.positions[node as usize] as usize;
        let mut slots = Buffer::par_filled(0, walk.len(), control)?;
        for &(node, _) in teleports.iter().flatten() {
            slots[position_of(node)] = 1;
        }
        // Numbering the terms in position order lets a sweep read them sequentially.
        let mut count = 0;
        for slot in slots.iter_mut().filter(|slot| **slot > 0) {
            count += 1;
            *slot = count as u32;
        }
        let mut terms = Buffer::par_filled(Lanes::<L>::ZERO, count + 1, control)?;
        for (lane, teleport) in teleports.iter().enumerate() {
            for &(node, probability) in teleport {
                terms[slots[position_of(node)] as usize].0[lane] += options.alpha * probability;
            }
        }
        Ok(Self { slots, terms })
    }

    #[inline(always)]
    pub fn at(&self, position: usize) -> Lanes<L> {
        self.terms[self.slots[position] as usize]
    }

    /// Whether any solve of the block restarts at `position`.
    pub fn reaches(&self, position: usize) -> bool {
        self.slots[position] > 0
    }
}

/// The residual of an iterate `x` is `stepped − x`, the change that one step of the walk makes.
pub struct Residual<'a, const L: usize> {
    pub stepped: &'a [Lanes<L>],
    /// The L1 norm of the residual.
    pub norm: Lanes<L>,
    /// The norm that a correction should reduce it to.
    pub goal: Lanes<L>,
}

impl<const L: usize> Residual<'_, L> {
    /// Returns the factor that scales the residual to norm 1, so that nothing underflows. It is 0 in lanes that need no
    /// correction.
    pub fn scale(&self) -> Lanes<L> {
        self.norm.combine(self.goal, |norm, goal| if norm > goal { norm.recip() } else { 0.0 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SolverOptions {
    /// The teleport probability.
    pub alpha: f64,
    /// The required bound on the L1 error of each score vector.
    pub tolerance: f64,
}

impl Default for SolverOptions {
    fn default() -> Self {
        Self { alpha: 0.05, tolerance: 1e-8 }
    }
}

/// How well the solver converged. For several solves, each field is the maximum over them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Convergence {
    /// The number of passes over the edges.
    pub iterations: usize,
    /// `‖residual‖₁ / α`, which bounds the L1 error of the scores.
    pub error_bound: f64,
}

impl Convergence {
    /// Returns a warning if the error bound exceeds the tolerance.
    pub fn warning(self, options: SolverOptions) -> Option<Warning> {
        if self.error_bound > options.tolerance {
            let message = format!(
                "rounding stopped the solver at an error bound of {:e}, above the `tolerance` of {:e}",
                self.error_bound, options.tolerance
            );
            return Some(Warning::new("not_converged", message));
        }
        None
    }

    pub fn worst(self, other: Self) -> Self {
        Self { iterations: self.iterations.max(other.iterations), error_bound: self.error_bound.max(other.error_bound) }
    }
}

impl Transitions {
    /// Returns the division of the rows at `positions` among threads.
    pub fn chunks(&self, positions: Range<usize>) -> Chunks {
        Chunks::new(positions.len(), self.edge_count(positions))
    }

    /// The number of edges into `positions`.
    pub fn edge_count(&self, positions: Range<usize>) -> usize {
        self.starts()[positions.end] - self.starts()[positions.start]
    }

    /// The edges into `position` whose sources lie before `end`. Rows are sorted, so they are the first.
    #[inline(always)]
    pub fn edges_from_before(&self, position: usize, end: usize) -> Range<usize> {
        let first = self.starts()[position];
        first..first + self.sources_of(position).iter().take_while(|&&source| (source as usize) < end).count()
    }

    /// The probability that a walker stays at `position`.
    pub fn self_loop(&self, position: usize) -> f64 {
        self.probability(position, position).unwrap_or(0.0)
    }

    /// Returns the entry of `Pᵀ · values` at `position`.
    #[inline(always)]
    pub fn inflow<const L: usize, T: Real>(&self, position: usize, values: &[Lanes<L, T>]) -> Lanes<L, T> {
        self.inflow_over(self.edges(position), Window { first: 0, values })
    }

    /// Returns `Σ probability · value of the source` over some consecutive `edges`.
    #[inline(always)]
    pub fn inflow_over<const L: usize, T: Real>(&self, edges: Range<usize>, window: Window<L, T>) -> Lanes<L, T> {
        let mut sources = &self.sources()[edges.clone()];
        let ahead =
            self.sources().get(edges.start + PREFETCH_DISTANCE..edges.end + PREFETCH_DISTANCE).unwrap_or(sources);
        let mut probabilities = &self.probabilities()[edges];
        let mut sum = Lanes::splat(T::zeroed());
        if L <= 4 && sources.len() >= MIN_UNROLLED_ROW_LEN {
            let (source_chunks, probability_chunks);
            (source_chunks, sources) = sources.as_chunks();
            (probability_chunks, probabilities) = probabilities.as_chunks();
            sum = unrolled_sum(source_chunks, probability_chunks, window);
        }
        for ((&source, &probability), &ahead) in sources.iter().zip(probabilities).zip(ahead) {
            window.prefetch(ahead);
            sum = sum + Lanes::splat(T::rounded(probability)) * window.at(source);
        }
        sum
    }
}

/// The values at the positions from `first` on. All other positions count as zero.
#[derive(Clone, Copy)]
pub struct Window<'a, const L: usize, T = f64> {
    pub first: usize,
    pub values: &'a [Lanes<L, T>],
}

impl<const L: usize, T: Real> Window<'_, L, T> {
    #[inline(always)]
    fn at(self, position: u32) -> Lanes<L, T> {
        match self.values.get((position as usize).wrapping_sub(self.first)) {
            Some(&value) => value,
            None => {
                std::hint::cold_path();
                Lanes::splat(T::zeroed())
            }
        }
    }

    #[inline(always)]
    fn prefetch(self, position: u32) {
        let value = self.values.as_ptr().wrapping_sub(self.first).wrapping_add(position as usize);
        for line in 0..size_of::<Lanes<L, T>>().div_ceil(CACHE_LINE_BYTES) {
            simd::prefetch(value.cast::<[u8; CACHE_LINE_BYTES]>().wrapping_add(line));
        }
    }
}

/// Computes `Σ probability · values[source]` with eight accumulators. On a long row with few lanes, a single
/// accumulator would be limited by the latency of each addition.
#[inline(always)]
fn unrolled_sum<const L: usize, T: Real>(
    sources: &[[u32; 8]],
    probabilities: &[[f64; 8]],
    window: Window<L, T>,
) -> Lanes<L, T> {
    let mut sums = [Lanes::splat(T::zeroed()); 8];
    for (sources, probabilities) in sources.iter().zip(probabilities) {
        simd::prefetch(sources.as_ptr().wrapping_add(4 * PREFETCH_DISTANCE));
        simd::prefetch(probabilities.as_ptr().wrapping_add(4 * PREFETCH_DISTANCE));
        let mut gathered = sums;
        for index in 0..8 {
            gathered[index] = window.at(sources[index]);
        }
        for index in 0..8 {
            sums[index] = sums[index] + Lanes::splat(T::rounded(probabilities[index])) * gathered[index];
        }
    }
    // Without `black_box`, the compiler sees how the sums are used and keeps eight scalars instead of one vector.
    let [a, b, c, d, e, f, g, h] = std::hint::black_box(sums);
    ((a + b) + (c + d)) + ((e + f) + (g + h))
}
