//! Computes the correction to an iterate by successive over-relaxation (SOR): Gauss-Seidel sweeps whose updates are
//! multiplied by a relaxation factor ω > 1.
//!
//! Most of a kNN graph's weight is on mutual links, so its walk is nearly reversible. SOR then needs about as many
//! sweeps as a Krylov method, and accesses only one vector at random. On a graph of one-way links it may diverge.

use std::ops::Range;

use super::lanes::Lanes;
use super::system::{LinearSystem, Residual};
use crate::prelude::*;
use crate::util::simd;

/// The upper bound on ω. A larger factor diverges on most kNN graphs.
const MAX_RELAXATION: f64 = 1.57;
/// ω = 1 + `RELAXATION_BOOST` · (Young's optimum − 1). Young's formula holds for graphs without odd cycles, and
/// triangles raise the optimum a little.
const RELAXATION_BOOST: f64 = 1.07;
/// A correction in `f32` can reliably reduce a residual to this fraction of its size, and no further.
const MIN_RELATIVE_RESIDUAL: f64 = 5e-5;
/// Progress is checked once per this many sweeps.
const CHECK_INTERVAL: usize = 8;
/// SOR has stalled if the residual does not shrink by this factor between two checks.
const MIN_REDUCTION: f64 = 3.0;

/// The solver's scratch vectors, which are reused from one component to the next.
pub struct Sor<'a, const L: usize> {
    system: LinearSystem<'a>,
    /// Indexed by position. It is zero between corrections, so that nothing flows in from other components.
    correction: Buffer<Lanes<L, f32>>,
    /// The scaled residual, indexed from the component's first position.
    right_side: Buffer<Lanes<L, f32>>,
    /// ω / (1 − (1 − α) P(x, x)) for each node x, indexed like `right_side`.
    factors: Buffer<f32>,
}

pub struct SorOutcome {
    pub sweeps: usize,
    pub has_stalled: bool,
}

impl<'a, const L: usize> Sor<'a, L> {
    pub fn new(system: LinearSystem<'a>) -> Result<Self> {
        let control = system.control;
        let correction = Buffer::zeroed(system.walk.len(), control)?;
        Ok(Self { system, correction, right_side: Buffer::new(control), factors: Buffer::new(control) })
    }

    /// Computes the relaxation factors of the component at `positions`. It must be called before [`Self::correct`].
    pub fn prepare(&mut self, positions: Range<usize>) -> Result<()> {
        let LinearSystem { walk, options, .. } = self.system;
        let damping = 1.0 - options.alpha;
        let young_optimum = 2.0 / (1.0 + (1.0 - damping * damping).sqrt());
        let factor = (1.0 + RELAXATION_BOOST * (young_optimum - 1.0)).min(MAX_RELAXATION);
        self.factors.truncate(0);
        self.factors.extend(positions.map(|position| (factor / (1.0 - damping * walk.self_loop(position))) as f32))
    }

    /// Moves `x`, the values at `positions`, toward the solution. The result is non-negative.
    pub fn correct(
        &mut self,
        positions: Range<usize>,
        x: &mut [Lanes<L>],
        residual: Residual<L>,
    ) -> Result<SorOutcome> {
        let scale = residual.scale();
        let right_side = residual.stepped.iter().zip(&*x).map(|(&new, &old)| ((new - old) * scale).narrowed());
        self.right_side.truncate(0);
        simd::run_narrow(
            #[inline(always)]
            || self.right_side.extend(right_side),
        )?;

        let goal = (residual.goal * scale).map(|goal| goal.max(MIN_RELATIVE_RESIDUAL));
        let mut required = Lanes::splat(f64::MAX);
        let mut sweeps = 0;
        let relative_residual = loop {
            self.system.control.check()?;
            let relative_residual = simd::run_narrow(
                #[inline(always)]
                || self.sweep(positions.start),
            )
            .widened();
            let is_checkpoint = sweeps % CHECK_INTERVAL == 0;
            sweeps += 1;
            if relative_residual.all_at_most(goal)
                || is_checkpoint && !relative_residual.all_at_most(required.combine(goal, f64::max))
            {
                break relative_residual;
            } else if is_checkpoint {
                required = relative_residual / Lanes::splat(MIN_REDUCTION);
            }
        };

        // A lane that has diverged keeps its old values.
        let correction_scale = residual
            .norm
            .combine(relative_residual, |norm, relative_residual| if relative_residual < 1.0 { norm } else { 0.0 });
        simd::run_narrow(
            #[inline(always)]
            || {
                for (x, correction) in x.iter_mut().zip(&mut self.correction[positions]) {
                    *x = x.corrected(std::mem::replace(correction, Lanes::splat(0.0)).widened() * correction_scale);
                }
            },
        );
        Ok(SorOutcome { sweeps, has_stalled: !relative_residual.all_at_most(goal) })
    }

    /// Runs one sweep over the component that starts at position `first`. Returns the L1 norm of the residuals that it
    /// saw.
    #[inline(always)]
    fn sweep(&mut self, first: usize) -> Lanes<L, f32> {
        let LinearSystem { walk, options, .. } = self.system;
        let damping = Lanes::splat((1.0 - options.alpha) as f32);
        let values = &mut self.correction[..];
        let mut norm = Lanes::splat(0.0);
        for (row, (right_side, &factor)) in self.right_side.iter().zip(self.factors.iter()).enumerate() {
            let position = first + row;
            let residual = *right_side + damping * walk.inflow(position, values) - values[position];
            values[position] = (values[position] + Lanes::splat(factor) * residual).flushed();
            norm = norm + residual.map(f32::abs);
        }
        // Without `black_box`, the compiler sees how the sums are used and splits the SIMD vectors that feed them.
        std::hint::black_box(norm)
    }
}
