//! Solves `x = β Pᵀ x + teleport` within one strongly connected component.
//!
//! Each round measures the residual on the true matrix, and corrects it on the packed one. The correction is usually
//! good for six digits but promises nothing; plain steps of the walk always converge. So a solve
//! that a round made worse goes on by such steps, from where it was.

use std::ops::Range;

use super::bicgstab::{Bicgstab, Residual};
use super::chunks::Chunks;
use super::lanes::Lanes;
use super::tiles::TileCache;
use crate::graph::Transitions;
use crate::prelude::*;

/// A residual this small, relative to the solution, is rounding.
const ROUNDING: f64 = f64::EPSILON;
/// After this many plain steps, divided by α, any residual that is left is rounding too.
const DECAY_TO_ROUNDING: f64 = 50.0;

/// A smaller α needs long runs of BiCGSTAB, which lose their way in `f32`.
fn suits_f32(alpha: f64) -> bool {
    alpha >= 0.01
}

/// Solves the components of one block, with the same scratch vectors.
pub struct ComponentSolver<'a, const L: usize> {
    walk: &'a Transitions,
    tiles: &'a TileCache,
    alpha: f64,
    control: &'a Control,
    teleport: Buffer<Lanes<L>>,
    stepped: Buffer<Lanes<L>>,
    best: Buffer<Lanes<L>>,
    single: Bicgstab<L, f32>,
    double: Bicgstab<L, f64>,
}

impl<'a, const L: usize> ComponentSolver<'a, L> {
    pub fn new(walk: &'a Transitions, tiles: &'a TileCache, alpha: f64, control: &'a Control) -> Self {
        let [teleport, stepped, best] = std::array::from_fn(|_| Buffer::new(control));
        Self {
            walk,
            tiles,
            alpha,
            control,
            teleport,
            stepped,
            best,
            single: Bicgstab::new(control),
            double: Bicgstab::new(control),
        }
    }

    /// `x` is solved before `positions`, and holds the teleport term within them. Solves it there until
    /// its residual is at most `target` times its sum, or as far as rounding allows. Leaves no
    /// negative value, and returns the number of passes over the edges.
    pub fn solve(&mut self, positions: Range<usize>, x: &mut [Lanes<L>], target: f64) -> Result<usize> {
        let Self { walk, alpha, control, .. } = *self;
        let chunks = walk.chunks(positions.clone(), L);
        let matrix = self.tiles.get(walk, positions.clone(), 1.0 - alpha, chunks, control)?;
        self.teleport.truncate(0);
        self.teleport.extend_from_slice(&x[positions.clone()])?;
        self.stepped.resize(positions.len(), Lanes::ZERO)?;
        self.best.resize(positions.len(), Lanes::ZERO)?;
        x[positions.clone()].fill(Lanes::ZERO);

        // About what BiCGSTAB needs for a round when it goes badly.
        let round = (40.0 / alpha.sqrt()) as usize;
        let mut passes = 0;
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
            if error.all_at_most(limit) || steps_due > 0 {
                own.copy_from_slice(&self.stepped);
                if error.all_at_most(limit) {
                    return Ok(passes);
                }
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
                    last_run > round && least_error.all_at_most(limit + sum * Lanes::splat(128.0 * ROUNDING));
                if is_close || last_run as f64 * alpha > DECAY_TO_ROUNDING {
                    return Ok(passes);
                }
                last_run = round.max(2 * last_run);
                steps_due = last_run;
                least_error = Lanes::splat(f64::INFINITY);
                continue;
            }

            let goal = Lanes(std::array::from_fn(|lane| {
                let [change, error, limit] = [change, error, limit].map(|lanes| lanes.0[lane]);
                // A lane that is done is left alone, and any other must show progress.
                if error <= limit { change } else { limit.min(change / 16.0) }
            }));
            let residual = Residual { stepped: &self.stepped, norm: change, goal };
            passes += if suits_f32(alpha) {
                self.single.correct(&matrix, own, residual, round, control)
            } else {
                self.double.correct(&matrix, own, residual, round, control)
            }?;
        }
    }

    /// Takes one step of the walk from `x`. Returns the change's L1 norm and sum, and the result's sum.
    fn step(&mut self, positions: Range<usize>, chunks: Chunks, x: &[Lanes<L>], from_zero: bool) -> [Lanes<L>; 3] {
        let walk = self.walk;
        let follow = Lanes::splat(1.0 - self.alpha);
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
