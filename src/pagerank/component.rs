//! Solves `x = (1 − α) Pᵀ x + teleport` within one strongly connected component.
//!
//! The method is iterative refinement: each round computes the residual and solves for a correction. There are three
//! solvers, each slower and more robust than the one before. SOR is nearly always enough. If it stalls, BiCGSTAB takes
//! over. After a round without progress, the solve continues from its best iterate by power iteration, which always
//! converges.

use std::ops::Range;

use super::bicgstab::Bicgstab;
use super::lanes::Lanes;
use super::sor::Sor;
use super::system::{LinearSystem, Residual, RestartTerms};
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

/// What is known about the iterate within the component.
enum Iterate {
    Zero,
    Any,
}

/// Solves the components of one block, reusing its scratch vectors.
pub struct ComponentSolver<'a, const L: usize> {
    system: LinearSystem<'a>,
    restart_terms: &'a RestartTerms<L>,
    /// The result of the last step of the walk from the iterate.
    stepped: Buffer<Lanes<L>>,
    /// The iterate with the smallest error so far, chosen separately for each lane.
    best: Buffer<Lanes<L>>,
    sor: Sor<'a, L>,
    bicgstab: Bicgstab<'a, L>,
}

impl<'a, const L: usize> ComponentSolver<'a, L> {
    pub fn new(system: LinearSystem<'a>, restart_terms: &'a RestartTerms<L>) -> Result<Self> {
        let [stepped, best] = std::array::from_fn(|_| Buffer::new(system.control));
        Ok(Self { system, restart_terms, stepped, best, sor: Sor::new(system)?, bicgstab: Bicgstab::new(system) })
    }

    /// Solves for `x` at `positions`, until `‖residual‖₁ ≤ target · Σx` or rounding prevents further progress.
    ///
    /// On entry, `x` must be solved before `positions` and zero within them. The result is non-negative. Returns the
    /// number of passes over the edges.
    pub fn solve(&mut self, positions: Range<usize>, x: &mut [Lanes<L>], target: f64) -> Result<usize> {
        let LinearSystem { options, control, .. } = self.system;
        let alpha = options.alpha;
        self.stepped.resize(positions.len(), Lanes::ZERO)?;

        let max_sweeps = (SWEEP_BUDGET / alpha.sqrt()) as usize;
        let mut passes = 0;
        // A target of 0 asks for machine precision, which BiCGSTAB reaches in fewer sweeps than SOR.
        let mut sor_rounds_left = if target > 0.0 { MAX_SOR_ROUNDS } else { 0 };
        if sor_rounds_left > 0 {
            self.sor.prepare(positions.clone())?;
        }
        // The steps left in the current run of power iteration, and the length of that run.
        let mut power_steps_left = 0;
        let mut power_run_len = 0;
        let mut min_error = Lanes::splat(f64::INFINITY);
        loop {
            control.check()?;
            let start = if passes == 0 { Iterate::Zero } else { Iterate::Any };
            let [change, growth, sum] = self.step(positions.clone(), x, start);
            // Normalising the scores later adds up to |Σ residual| to the residual's norm.
            let error = change + growth.abs();
            let component_x = &mut x[positions.clone()];
            passes += 1;
            let threshold = sum * Lanes::splat(target.max(2.0 * EPSILON)) + Lanes::splat(ABSOLUTE_TOLERANCE);
            if error.all_at_most(threshold) {
                component_x.copy_from_slice(&self.stepped);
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
            let residual = Residual { stepped: &self.stepped, norm: change, goal };
            if sor_rounds_left > 0 {
                let outcome = self.sor.correct(positions.clone(), component_x, residual)?;
                passes += outcome.sweeps;
                sor_rounds_left = if outcome.has_stalled { 0 } else { sor_rounds_left - 1 };
                continue;
            }
            if power_steps_left > 0 {
                component_x.copy_from_slice(&self.stepped);
                power_steps_left -= 1;
                continue;
            }

            // A round counts as progress if it halves the smallest error so far in every lane that has not converged.
            let improved = error.all_at_most((min_error / Lanes::splat(2.0)).combine(threshold, f64::max));
            let is_better: [bool; L] = std::array::from_fn(|lane| error.0[lane] < min_error.0[lane]);
            min_error = min_error.combine(error, f64::min);
            self.best.resize(positions.len(), Lanes::ZERO)?;
            for (best, new) in self.best.iter_mut().zip(&self.stepped) {
                *best = Lanes(std::array::from_fn(|lane| if is_better[lane] { new.0[lane] } else { best.0[lane] }));
            }
            if !improved {
                component_x.copy_from_slice(&self.best);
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

            passes += self.bicgstab.correct(positions.clone(), component_x, residual, max_sweeps)?;
        }
    }

    /// Computes `stepped = (1 − α) Pᵀ x + α v` at `positions`. Returns `[‖stepped − x‖₁, Σ(stepped − x), Σ stepped]`.
    fn step(&mut self, positions: Range<usize>, x: &[Lanes<L>], iterate: Iterate) -> [Lanes<L>; 3] {
        let from_zero = matches!(iterate, Iterate::Zero);
        let walk = self.system.walk;
        let damping = Lanes::splat(1.0 - self.system.options.alpha);
        let restart_terms = self.restart_terms;
        walk.chunks(positions.clone()).each(
            &mut self.stepped,
            #[inline(always)]
            |offset, stepped| {
                let [mut change, mut growth, mut sum] = [Lanes::ZERO; 3];
                for (position, new) in (positions.start + offset..).zip(stepped) {
                    // If x is zero within the component, only upstream sources contribute. Rows are sorted, so the
                    // first source shows whether there are any.
                    let has_inflow = !from_zero || (walk.sources_of(position)[0] as usize) < positions.start;
                    let inflow = if has_inflow { walk.inflow(position, x) } else { Lanes::ZERO };
                    *new = restart_terms.at(position) + damping * inflow;
                    let difference = *new - x[position];
                    change = change + difference.abs();
                    growth = growth + difference;
                    sum = sum + *new;
                }
                [change, growth, sum]
            },
        )
    }
}
