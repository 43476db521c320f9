//! Solves `x = (1 − α) Pᵀ x + teleport` within one strongly connected component.
//!
//! This is iterative refinement: each round measures the residual, and finds a correction for it. Three methods take
//! turns, each slower and surer than the one before. SOR is nearly always enough. Where it stalls, BiCGSTAB takes over.
//! After a round without progress, the solve goes on from its best iterate by plain steps of the walk, which always converge.

use std::ops::Range;

use super::bicgstab::Bicgstab;
use super::lanes::Lanes;
use super::sor::Sor;
use super::system::{LinearSystem, Residual, Supply};
use crate::prelude::*;

/// A residual this small, relative to the solution, is rounding.
const ROUNDING: f64 = f64::EPSILON;
/// After this many plain steps, divided by α, any residual that is left is rounding too.
const DECAY_TO_ROUNDING: f64 = 50.0;
/// So many rounds of SOR would take any residual below rounding.
const MAX_SOR_ROUNDS: usize = 5;

/// Solves the components of one block, with the same scratch vectors.
pub struct ComponentSolver<'a, const L: usize> {
    system: LinearSystem<'a>,
    supply: &'a Supply<L>,
    stepped: Buffer<Lanes<L>>,
    best: Buffer<Lanes<L>>,
    sor: Sor<'a, L>,
    bicgstab: Bicgstab<'a, L>,
}

impl<'a, const L: usize> ComponentSolver<'a, L> {
    pub fn new(system: LinearSystem<'a>, supply: &'a Supply<L>) -> Result<Self> {
        let [stepped, best] = std::array::from_fn(|_| Buffer::new(system.control));
        Ok(Self { system, supply, stepped, best, sor: Sor::new(system)?, bicgstab: Bicgstab::new(system) })
    }

    /// `x` is solved before `positions`, and zero within them. Solves it there until its residual is at most `target`
    /// times its sum, or as far as rounding allows. Leaves no negative value, and returns the number of passes over the
    /// edges.
    pub fn solve(&mut self, positions: Range<usize>, x: &mut [Lanes<L>], target: f64) -> Result<usize> {
        let LinearSystem { options, control, .. } = self.system;
        let alpha = options.alpha;
        self.stepped.resize(positions.len(), Lanes::ZERO)?;

        // About the sweeps that BiCGSTAB needs for a round in a bad case.
        let most_sweeps = (40.0 / alpha.sqrt()) as usize;
        let mut passes = 0;
        // BiCGSTAB gets down to rounding in fewer sweeps.
        let mut sor_rounds_left = if target > 0.0 { MAX_SOR_ROUNDS } else { 0 };
        if sor_rounds_left > 0 {
            self.sor.prepare(positions.clone())?;
        }
        // The plain steps left in the present run of them, and the length of that run.
        let mut steps_due = 0;
        let mut last_run = 0;
        let mut least_error = Lanes::splat(f64::INFINITY);
        loop {
            control.check()?;
            let [change, growth, sum] = self.step(positions.clone(), x, passes == 0);
            // Normalising the scores will add the residual's sum to it.
            let error = change + growth.abs();
            let own = &mut x[positions.clone()];
            passes += 1;
            let limit = sum * Lanes::splat(target.max(2.0 * ROUNDING)) + Lanes::splat(1e-290);
            if error.all_at_most(limit) {
                own.copy_from_slice(&self.stepped);
                return Ok(passes);
            }
            // The limit grows with the sum, which has yet to gain up to 1/α times the last step's growth.
            let later_limit = limit + growth.map(|growth| growth.max(0.0) * target / alpha / 2.0);
            // A lane that is done is left alone, and any other must show progress.
            let goal = Lanes(std::array::from_fn(|lane| {
                let change = change.0[lane];
                if error.0[lane] <= limit.0[lane] { change } else { later_limit.0[lane].min(change / 16.0) }
            }));
            let residual = Residual { stepped: &self.stepped, norm: change, goal };
            if sor_rounds_left > 0 {
                let outcome = self.sor.correct(positions.clone(), own, residual)?;
                passes += outcome.sweeps;
                sor_rounds_left = if outcome.has_stalled { 0 } else { sor_rounds_left - 1 };
                continue;
            }
            if steps_due > 0 {
                own.copy_from_slice(&self.stepped);
                steps_due -= 1;
                continue;
            }

            let improved = error.all_at_most((least_error / Lanes::splat(2.0)).combine(limit, f64::max));
            let better: [bool; L] = std::array::from_fn(|lane| error.0[lane] < least_error.0[lane]);
            least_error = least_error.combine(error, f64::min);
            self.best.resize(positions.len(), Lanes::ZERO)?;
            for (best, new) in self.best.iter_mut().zip(&self.stepped) {
                *best = Lanes(std::array::from_fn(|lane| if better[lane] { new.0[lane] } else { best.0[lane] }));
            }
            if !improved {
                own.copy_from_slice(&self.best);
                let is_close =
                    last_run > most_sweeps && least_error.all_at_most(limit + sum * Lanes::splat(128.0 * ROUNDING));
                if is_close || last_run as f64 * alpha > DECAY_TO_ROUNDING {
                    return Ok(passes);
                }
                last_run = most_sweeps.max(2 * last_run);
                steps_due = last_run;
                least_error = Lanes::splat(f64::INFINITY);
                continue;
            }

            passes += self.bicgstab.correct(positions.clone(), own, residual, most_sweeps)?;
        }
    }

    /// Takes one step of the walk from `x`. Returns the change's L1 norm and sum, and the result's sum.
    fn step(&mut self, positions: Range<usize>, x: &[Lanes<L>], from_zero: bool) -> [Lanes<L>; 3] {
        let walk = self.system.walk;
        let follow = Lanes::splat(1.0 - self.system.options.alpha);
        let supply = self.supply;
        walk.chunks(positions.clone()).each(
            &mut self.stepped,
            #[inline(always)]
            |offset, stepped| {
                let [mut change, mut growth, mut sum] = [Lanes::ZERO; 3];
                for (position, new) in (positions.start + offset..).zip(stepped) {
                    // A row is sorted, so its first source tells whether any is upstream.
                    let is_fed = !from_zero || (walk.sources_of(position)[0] as usize) < positions.start;
                    let inflow = if is_fed { walk.inflow(position, x) } else { Lanes::ZERO };
                    *new = supply.at(position) + follow * inflow;
                    let moved = *new - x[position];
                    change = change + moved.abs();
                    growth = growth + moved;
                    sum = sum + *new;
                }
                [change, growth, sum]
            },
        )
    }
}
