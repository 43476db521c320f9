//! Solves `x = (1 − α) Pᵀ x + teleport` within one strongly connected component.
//!
//! The method is iterative refinement: each round computes the residual and solves for a correction. There are three
//! solvers, each slower and more robust than the one before. SOR is nearly always enough. If it stalls, BiCGSTAB takes
//! over. After a round without progress, the solve continues from its best iterate by power iteration, which always
//! converges.

use std::ops::Range;

use super::bicgstab::Bicgstab;
use super::lanes::Lanes;
use super::sor::{Sor, Sweeps};
use super::system::{LinearSystem, Residual, RestartTerms, Window};
use crate::prelude::*;

/// A residual of this size relative to the solution is rounding error.
const EPSILON: f64 = f64::EPSILON;
/// After `MAX_DECAY_EXPONENT / α` power iterations the error has shrunk by e⁻⁵⁰, so what is left is rounding error.
const MAX_DECAY_EXPONENT: f64 = 50.0;
/// This many successful rounds of SOR would reduce any residual to rounding error.
const MAX_SOR_ROUNDS: usize = 5;
/// A round of BiCGSTAB gets at most `SWEEP_BUDGET / √α` sweeps, which is about what it needs in a bad case.
const SWEEP_BUDGET: f64 = 40.0;
/// Each correction aims to divide the residual by at least this factor.
const MIN_REDUCTION: f64 = 16.0;
/// An error below this always counts as converged, however small the solution is.
const ABSOLUTE_TOLERANCE: f64 = 1e-290;
/// A solve that stagnates is accepted if its relative error is within this distance of the threshold.
const STAGNATION_TOLERANCE: f64 = 128.0 * EPSILON;

/// Components up to this size are solved to machine precision. That is cheap, and gives the points of a small symmetric
/// cloud exactly equal scores.
const MAX_EXACT_COMPONENT_SIZE: usize = 64;
/// The fraction of the tolerance that the iteration may use. The rest covers the error from rounding the scores.
const TOLERANCE_FRACTION: f64 = 0.98;

/// The equations of one component, for one block of solves.
pub struct ComponentSystem<'a, const L: usize> {
    pub system: LinearSystem<'a>,
    pub restart_terms: &'a RestartTerms<L>,
    pub positions: Range<usize>,
    /// The solution at all positions before the component's.
    pub upstream: &'a [Lanes<L>],
    pub sweeps: Sweeps,
}

impl<const L: usize> ComponentSystem<'_, L> {
    /// Solves for the component's values `x`, which must be zero on entry. The result is non-negative. Returns the number
    /// of passes over the edges.
    pub fn solve(&self, x: &mut [Lanes<L>]) -> Result<usize> {
        let LinearSystem { walk, options, .. } = self.system;
        if let [only] = x {
            let position = self.positions.start;
            let leave_probability = Lanes::splat(1.0 - (1.0 - options.alpha) * walk.self_loop(position));
            *only = self.source_term(position) / leave_probability;
            return Ok(1);
        }
        let is_small = x.len() <= MAX_EXACT_COMPONENT_SIZE;
        self.refine(x, if is_small { 0.0 } else { TOLERANCE_FRACTION * options.alpha * options.tolerance })
    }

    /// Improves `x` until `‖residual‖₁ ≤ target · Σx`, or until rounding prevents further progress.
    fn refine(&self, x: &mut [Lanes<L>], target: f64) -> Result<usize> {
        let Self { system, ref positions, .. } = *self;
        let LinearSystem { options, control, .. } = system;
        let alpha = options.alpha;
        // The result of the last step of the walk from `x`.
        let mut stepped = Buffer::par_filled(Lanes::ZERO, x.len(), control)?;
        // The iterate with the smallest error so far, chosen separately for each lane.
        let mut best = Buffer::new(control);
        let mut bicgstab = Bicgstab::new(system);

        let max_sweeps = (SWEEP_BUDGET / alpha.sqrt()) as usize;
        let mut passes = 0;
        // A target of 0 asks for machine precision, which BiCGSTAB reaches in fewer sweeps than SOR.
        let mut sor = if target > 0.0 { Some(Sor::new(system, positions.clone(), self.sweeps)?) } else { None };
        let mut sor_rounds = 0;
        // The steps left in the current run of power iteration, and the length of that run.
        let mut power_steps_left = 0;
        let mut power_run_len = 0;
        let mut min_error = Lanes::splat(f64::INFINITY);
        loop {
            control.check()?;
            let iterate = if passes == 0 { &[] } else { &*x };
            let [change, growth, sum] = self.step(iterate, &mut stepped);
            // Normalising the scores later adds up to |Σ residual| to the residual's norm.
            let error = change + growth.abs();
            passes += 1;
            let threshold = sum * Lanes::splat(target.max(2.0 * EPSILON)) + Lanes::splat(ABSOLUTE_TOLERANCE);
            if error.all_at_most(threshold) {
                x.copy_from_slice(&stepped);
                return Ok(passes);
            }
            // The threshold is proportional to Σx, which can still grow by up to `growth / α`. Half of that is assumed.
            let final_threshold = threshold + growth.map(|growth| growth.max(0.0) * target / alpha / 2.0);
            // A lane that has converged needs no correction, and every other lane must make progress.
            let goal = Lanes(std::array::from_fn(|lane| {
                let change = change.0[lane];
                if error.0[lane] <= threshold.0[lane] {
                    change
                } else {
                    final_threshold.0[lane].min(change / MIN_REDUCTION)
                }
            }));
            let residual = Residual { stepped: &stepped, norm: change, goal };
            if let Some(solver) = &mut sor {
                let outcome = solver.correct(x, residual)?;
                passes += outcome.sweeps;
                sor_rounds += 1;
                if outcome.has_stalled || sor_rounds == MAX_SOR_ROUNDS {
                    sor = None;
                }
                continue;
            }
            if power_steps_left > 0 {
                x.copy_from_slice(&stepped);
                power_steps_left -= 1;
                continue;
            }

            // A round counts as progress if it halves the smallest error so far in every lane that has not converged.
            let improved = error.all_at_most((min_error / Lanes::splat(2.0)).combine(threshold, f64::max));
            let is_better: [bool; L] = std::array::from_fn(|lane| error.0[lane] < min_error.0[lane]);
            min_error = min_error.combine(error, f64::min);
            best.resize(positions.len(), Lanes::ZERO)?;
            for (best, new) in best.iter_mut().zip(&stepped) {
                *best = Lanes(std::array::from_fn(|lane| if is_better[lane] { new.0[lane] } else { best.0[lane] }));
            }
            if !improved {
                x.copy_from_slice(&best);
                let is_close = power_run_len > max_sweeps
                    && min_error.all_at_most(threshold + sum * Lanes::splat(STAGNATION_TOLERANCE));
                if is_close || power_run_len as f64 * alpha > MAX_DECAY_EXPONENT {
                    return Ok(passes);
                }
                power_run_len = max_sweeps.max(2 * power_run_len);
                power_steps_left = power_run_len;
                min_error = Lanes::splat(f64::INFINITY);
                continue;
            }

            passes += bicgstab.correct(positions.clone(), x, residual, max_sweeps)?;
        }
    }

    /// The part of a step that does not depend on the component's own values: `α v + (1 − α) · inflow from upstream`.
    #[inline(always)]
    fn source_term(&self, position: usize) -> Lanes<L> {
        let LinearSystem { walk, options, .. } = self.system;
        let restart_term = self.restart_terms.at(position);
        let upstream_edges = walk.edges_from_before(position, self.positions.start);
        if upstream_edges.is_empty() {
            return restart_term;
        }
        let inflow = walk.inflow_over(upstream_edges, Window { first: 0, values: self.upstream });
        restart_term + Lanes::splat(1.0 - options.alpha) * inflow
    }

    /// Computes `stepped = (1 − α) Pᵀ x + α v`. An empty `x` stands for zero. Returns
    /// `[‖stepped − x‖₁, Σ(stepped − x), Σ stepped]`.
    fn step(&self, x: &[Lanes<L>], stepped: &mut [Lanes<L>]) -> [Lanes<L>; 3] {
        let walk = self.system.walk;
        let damping = Lanes::splat(1.0 - self.system.options.alpha);
        let window = Window { first: self.positions.start, values: x };
        walk.chunks(self.positions.clone()).each(
            stepped,
            #[inline(always)]
            |offset, stepped| {
                let [mut change, mut growth, mut sum] = [Lanes::ZERO; 3];
                for (row, new) in (offset..).zip(stepped) {
                    let position = window.first + row;
                    *new = self.source_term(position);
                    let mut difference = *new;
                    if let Some(&old) = x.get(row) {
                        *new = *new + damping * walk.inflow_over(walk.edges(position), window);
                        difference = *new - old;
                    }
                    change = change + difference.abs();
                    growth = growth + difference;
                    sum = sum + *new;
                }
                [change, growth, sum]
            },
        )
    }
}
