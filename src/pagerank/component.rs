//! Solves `x = (1 − α) Pᵀ x + teleport` within one strongly connected component.
//!
//! This is iterative refinement: each round measures the residual on the `f64` matrix, and finds a correction on the
//! `f32` tiles. A correction usually gains six digits but may fail, while plain steps of the walk always converge. So
//! after a round without progress, the solve goes on by plain steps from its best iterate.

use std::ops::Range;

use super::bicgstab::{Bicgstab, Residual};
use super::chunks::Chunks;
use super::lanes::Lanes;
use super::system::LinearSystem;
use super::tiles::TileCache;
use crate::prelude::*;

/// A residual this small, relative to the solution, is rounding.
const ROUNDING: f64 = f64::EPSILON;
/// After this many plain steps, divided by α, any residual that is left is rounding too.
const DECAY_TO_ROUNDING: f64 = 50.0;
/// A smaller α needs long runs of BiCGSTAB, which stall in `f32`.
const LEAST_ALPHA_FOR_F32: f64 = 0.01;

/// Solves the components of one block, with the same scratch vectors.
pub struct ComponentSolver<'a, const L: usize> {
    system: LinearSystem<'a>,
    tiles: &'a TileCache,
    teleport: Buffer<Lanes<L>>,
    stepped: Buffer<Lanes<L>>,
    best: Buffer<Lanes<L>>,
    single: Bicgstab<L, f32>,
    double: Bicgstab<L, f64>,
}

impl<'a, const L: usize> ComponentSolver<'a, L> {
    pub fn new(system: LinearSystem<'a>, tiles: &'a TileCache) -> Self {
        let [teleport, stepped, best] = std::array::from_fn(|_| Buffer::new(system.control));
        let single = Bicgstab::new(system.control);
        let double = Bicgstab::new(system.control);
        Self { system, tiles, teleport, stepped, best, single, double }
    }

    /// `x` is solved before `positions`, and holds the teleport term within them. Solves it there until
    /// its residual is at most `target` times its sum, or as far as rounding allows. Leaves no
    /// negative value, and returns the number of passes over the edges.
    pub fn solve(&mut self, positions: Range<usize>, x: &mut [Lanes<L>], target: f64) -> Result<usize> {
        let LinearSystem { walk, options, control } = self.system;
        let alpha = options.alpha;
        let chunks = walk.chunks(positions.clone(), L);
        let matrix = self.tiles.get(self.system, positions.clone(), chunks)?;
        self.teleport.truncate(0);
        self.teleport.extend_from_slice(&x[positions.clone()])?;
        self.stepped.resize(positions.len(), Lanes::ZERO)?;
        self.best.resize(positions.len(), Lanes::ZERO)?;
        x[positions.clone()].fill(Lanes::ZERO);

        // About the sweeps that BiCGSTAB needs for a round in a bad case.
        let most_sweeps = (40.0 / alpha.sqrt()) as usize;
        let mut passes = 0;
        // The plain steps left in the present run of them, and the length of that run.
        let mut steps_due = 0;
        let mut last_run = 0;
        let mut least_error = Lanes::splat(f64::INFINITY);
        loop {
            control.check()?;
            let [change, growth, sum] = self.step(positions.clone(), chunks, x, passes == 0);
            // Normalising the scores will add the residual's sum to it.
            let error = change + growth.abs();
            let own = &mut x[positions.clone()];
            passes += 1;
            let limit = sum * Lanes::splat(target.max(2.0 * ROUNDING)) + Lanes::splat(1e-290);
            if error.all_at_most(limit) {
                own.copy_from_slice(&self.stepped);
                return Ok(passes);
            }
            if steps_due > 0 {
                own.copy_from_slice(&self.stepped);
                steps_due -= 1;
                continue;
            }

            let improved = error.all_at_most((least_error / Lanes::splat(2.0)).combine(limit, f64::max));
            let better: [bool; L] = std::array::from_fn(|lane| error.0[lane] < least_error.0[lane]);
            least_error = least_error.combine(error, f64::min);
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

            // A lane that is done is left alone, and any other must show progress.
            let goal = Lanes(std::array::from_fn(|lane| {
                if error.0[lane] <= limit.0[lane] { change.0[lane] } else { limit.0[lane].min(change.0[lane] / 16.0) }
            }));
            let residual = Residual { stepped: &self.stepped, norm: change, goal };
            passes += if alpha >= LEAST_ALPHA_FOR_F32 {
                self.single.correct(&matrix, own, residual, most_sweeps, control)
            } else {
                self.double.correct(&matrix, own, residual, most_sweeps, control)
            }?;
        }
    }

    /// Takes one step of the walk from `x`. Returns the change's L1 norm and sum, and the result's sum.
    fn step(&mut self, positions: Range<usize>, chunks: Chunks, x: &[Lanes<L>], from_zero: bool) -> [Lanes<L>; 3] {
        let walk = self.system.walk;
        let follow = Lanes::splat(1.0 - self.system.options.alpha);
        let teleport = &self.teleport;
        chunks.each(
            [&mut self.stepped[..]],
            #[inline(always)]
            |offset, [stepped]| {
                let [mut change, mut growth, mut sum] = [Lanes::ZERO; 3];
                for ((position, new), &teleport) in (positions.start + offset..).zip(stepped).zip(&teleport[offset..]) {
                    let inflow = if from_zero {
                        walk.inflow_before(positions.start, position, x)
                    } else {
                        walk.inflow(position, x)
                    };
                    *new = teleport + follow * inflow;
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
