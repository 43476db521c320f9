//! Solves for the correction to an iterate by successive over-relaxation (SOR): Gauss-Seidel sweeps that overshoot by a
//! fixed factor.
//!
//! Most of a kNN graph's weight is on mutual links, so its walk is nearly reversible. SOR then needs about as many sweeps
//! as a Krylov method, and reads just one vector out of order. On a graph of one-way links it may diverge.

use std::ops::Range;

use super::lanes::Lanes;
use super::system::{LinearSystem, Residual};
use crate::prelude::*;
use crate::util::simd;

/// A larger factor diverges on most kNN graphs.
const MAX_FACTOR: f64 = 1.57;
/// A correction in `f32` can be trusted to bring a residual down to this share.
const MIN_SHARE: f64 = 5e-5;
/// Sweeps go on for as long as each run of `RUN` of them divides the residual by `MIN_GAIN`.
const RUN: usize = 8;
const MIN_GAIN: f64 = 3.0;

/// Scratch vectors, reused from one component to the next.
pub struct Sor<'a, const L: usize> {
    system: LinearSystem<'a>,
    /// By position. It is zero between corrections, so that nothing flows in from other components.
    correction: Buffer<Lanes<L, f32>>,
    /// These two are by position within the component.
    right_side: Buffer<Lanes<L, f32>>,
    factors: Buffer<f32>,
}

pub struct Relaxation {
    pub sweeps: usize,
    pub has_stalled: bool,
}

impl<'a, const L: usize> Sor<'a, L> {
    pub fn new(system: LinearSystem<'a>) -> Result<Self> {
        let control = system.control;
        let correction = Buffer::zeroed(system.walk.len(), control)?;
        Ok(Self { system, correction, right_side: Buffer::new(control), factors: Buffer::new(control) })
    }

    /// Must come before the corrections at `positions`.
    pub fn prepare(&mut self, positions: Range<usize>) -> Result<()> {
        let LinearSystem { walk, options, .. } = self.system;
        let follow = 1.0 - options.alpha;
        // Young's optimum is for graphs without odd cycles. Triangles move it up a little.
        let young = 2.0 / (1.0 + (1.0 - follow * follow).sqrt());
        let factor = (1.0 + 1.07 * (young - 1.0)).min(MAX_FACTOR);
        self.factors.truncate(0);
        self.factors.extend(positions.map(|position| (factor / (1.0 - follow * walk.self_loop(position))) as f32))
    }

    /// Moves `x`, the values at `positions`, toward the solution. Leaves no negative value.
    pub fn correct(
        &mut self,
        positions: Range<usize>,
        x: &mut [Lanes<L>],
        residual: Residual<L>,
    ) -> Result<Relaxation> {
        let scale = residual.scale();
        let right_side = residual.stepped.iter().zip(&*x).map(|(&new, &old)| ((new - old) * scale).narrowed());
        self.right_side.truncate(0);
        simd::run_narrow(
            #[inline(always)]
            || self.right_side.extend(right_side),
        )?;

        let goal = (residual.goal * scale).map(|goal| goal.max(MIN_SHARE));
        let mut due = Lanes::splat(f64::MAX);
        let mut sweeps = 0;
        let left = loop {
            self.system.control.check()?;
            let left = simd::run_narrow(
                #[inline(always)]
                || self.sweep(positions.start),
            )
            .widened();
            let ends_run = sweeps % RUN == 0;
            sweeps += 1;
            if left.all_at_most(goal) || ends_run && !left.all_at_most(due.combine(goal, f64::max)) {
                break left;
            } else if ends_run {
                due = left / Lanes::splat(MIN_GAIN);
            }
        };

        // A lane that has diverged keeps its old values.
        let unit = residual.norm.combine(left, |norm, left| if left < 1.0 { norm } else { 0.0 });
        simd::run_narrow(
            #[inline(always)]
            || {
                for (x, correction) in x.iter_mut().zip(&mut self.correction[positions]) {
                    *x = x.corrected(std::mem::replace(correction, Lanes::splat(0.0)).widened() * unit);
                }
            },
        );
        Ok(Relaxation { sweeps, has_stalled: !left.all_at_most(goal) })
    }

    /// Relaxes the component that starts at `first`. Returns the L1 norm of the residuals that it met.
    #[inline(always)]
    fn sweep(&mut self, first: usize) -> Lanes<L, f32> {
        let LinearSystem { walk, options, .. } = self.system;
        let follow = Lanes::splat((1.0 - options.alpha) as f32);
        let values = &mut self.correction[..];
        let mut norm = Lanes::splat(0.0);
        for (row, (right_side, &factor)) in self.right_side.iter().zip(self.factors.iter()).enumerate() {
            let position = first + row;
            let residual = *right_side + follow * walk.inflow(position, values) - values[position];
            values[position] = (values[position] + Lanes::splat(factor) * residual).flushed();
            norm = norm + residual.map(f32::abs);
        }
        // Left to see how the sums are used, the compiler splits the vectors that feed them.
        std::hint::black_box(norm)
    }
}
