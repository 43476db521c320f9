//! Computes the correction to an iterate by successive over-relaxation (SOR): Gauss-Seidel sweeps whose updates are
//! multiplied by a relaxation factor ω > 1.
//!
//! Most of a kNN graph's weight is on mutual links, so its walk is nearly reversible. SOR then needs about as many
//! sweeps as a Krylov method, and accesses only one vector at random. On a graph of one-way links it may diverge.

use std::ops::Range;

use super::lanes::Lanes;
use super::sweep_plan::{PHASES, SweepPlan};
use super::system::{LinearSystem, Residual, Window};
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

/// Whether threads share the sweeps of a large component. That takes a copy of its edges, so it is not done if they have
/// other blocks to solve.
#[derive(Clone, Copy)]
pub enum Sweeps {
    Serial,
    Parallel,
}

/// The solver for one component. Its vectors are indexed by *row*, which counts from the component's first position.
pub struct Sor<'a, const L: usize> {
    system: LinearSystem<'a>,
    positions: Range<usize>,
    correction: Buffer<Lanes<L, f32>>,
    /// The scaled residual.
    right_side: Buffer<Lanes<L, f32>>,
    /// ω / (1 − (1 − α) P(x, x)) for each node x.
    factors: Buffer<f32>,
    parallel: Option<ParallelSweep<L>>,
}

struct ParallelSweep<const L: usize> {
    plan: SweepPlan,
    /// Each row's inflow from other parts. It is zero between phases.
    crossing_inflows: Buffer<Lanes<L, f32>>,
}

pub struct SorOutcome {
    pub sweeps: usize,
    pub has_stalled: bool,
}

impl<'a, const L: usize> Sor<'a, L> {
    /// Prepares for the component at `positions`.
    pub fn new(system: LinearSystem<'a>, positions: Range<usize>, sweeps: Sweeps) -> Result<Self> {
        let LinearSystem { walk, options, control } = system;
        let damping = 1.0 - options.alpha;
        let young_optimum = 2.0 / (1.0 + (1.0 - damping * damping).sqrt());
        let factor = (1.0 + RELAXATION_BOOST * (young_optimum - 1.0)).min(MAX_RELAXATION);
        let mut factors = Buffer::zeroed(positions.len(), control)?;
        walk.chunks(positions.clone()).update(&mut factors, |offset, factors| {
            for (position, row_factor) in (positions.start + offset..).zip(factors) {
                *row_factor = (factor / (1.0 - damping * walk.self_loop(position))) as f32;
            }
        });
        let correction = Buffer::par_filled(Lanes::splat(0.0), positions.len(), control)?;
        let right_side = Buffer::par_filled(Lanes::splat(0.0), positions.len(), control)?;
        let parallel = match sweeps {
            Sweeps::Parallel => ParallelSweep::new(system, positions.clone()),
            Sweeps::Serial => Ok(None),
        };
        // The serial sweep needs no copy of the edges, so it may still fit.
        let parallel = parallel.or_else(|error| if error.code == Code::TooLarge { Ok(None) } else { Err(error) })?;
        Ok(Self { system, positions, correction, right_side, factors, parallel })
    }

    /// Moves `x`, the component's values, toward the solution. The result is non-negative.
    pub fn correct(&mut self, x: &mut [Lanes<L>], residual: Residual<L>) -> Result<SorOutcome> {
        let scale = residual.scale();
        let chunks = self.system.walk.chunks(self.positions.clone());
        chunks.update(
            &mut self.right_side,
            #[inline(always)]
            |offset, right_side| {
                for (row, right_side) in (offset..).zip(right_side) {
                    *right_side = ((residual.stepped[row] - x[row]) * scale).narrowed();
                }
            },
        );
        self.correction.fill(Lanes::splat(0.0));

        let goal = (residual.goal * scale).map(|goal| goal.max(MIN_RELATIVE_RESIDUAL));
        let mut required = Lanes::splat(f64::MAX);
        let mut sweeps = 0;
        let relative_residual = loop {
            self.system.control.check()?;
            let relative_residual = self.sweep();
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
        chunks.update(
            x,
            #[inline(always)]
            |offset, x| {
                for (x, correction) in x.iter_mut().zip(&self.correction[offset..]) {
                    *x = x.corrected(correction.widened() * correction_scale);
                }
            },
        );
        Ok(SorOutcome { sweeps, has_stalled: !relative_residual.all_at_most(goal) })
    }

    /// Runs one sweep. Returns the L1 norm of the residuals that it saw.
    fn sweep(&mut self) -> Lanes<L> {
        let walk = self.system.walk;
        let damping = Lanes::splat((1.0 - self.system.options.alpha) as f32);
        if let Some(parallel) = &mut self.parallel {
            return parallel.sweep(&mut self.correction, &self.right_side, &self.factors, damping);
        }
        let first = self.positions.start;
        let values = &mut self.correction[..];
        let rows = self.right_side.iter().zip(self.factors.iter()).enumerate();
        let norm = simd::run_narrow(
            #[inline(always)]
            || {
                let mut norm = Lanes::splat(0.0);
                for (row, (&right_side, &factor)) in rows {
                    let inflow = walk.inflow_over(walk.edges(first + row), Window { first, values });
                    norm = norm + relax(&mut values[row], right_side + damping * inflow, factor);
                }
                // Without `black_box`, the compiler sees how the sums are used and splits the SIMD vectors that feed them.
                std::hint::black_box(norm)
            },
        );
        norm.widened()
    }
}

impl<const L: usize> ParallelSweep<L> {
    fn new(system: LinearSystem, positions: Range<usize>) -> Result<Option<Self>> {
        let Some(plan) = SweepPlan::new(system.walk, positions.clone(), system.control)? else { return Ok(None) };
        Ok(Some(Self { plan, crossing_inflows: Buffer::zeroed(positions.len(), system.control)? }))
    }

    fn sweep(
        &mut self,
        values: &mut [Lanes<L, f32>],
        right_side: &[Lanes<L, f32>],
        factors: &[f32],
        damping: Lanes<L, f32>,
    ) -> Lanes<L> {
        let SweepPlan { part_len, ref parts } = self.plan;
        let mut norm = Lanes::ZERO;
        for phase in 0..PHASES {
            self.crossing_inflows.par_chunks_mut(part_len).zip(parts).par_for_each(|(inflows, edges)| {
                edges[phase].add_crossing_inflows(values, inflows);
            });
            let vectors = values.par_chunks_mut(part_len).zip(self.crossing_inflows.par_chunks_mut(part_len));
            let part_norms = vectors.enumerate().with_max_len(1).map(|(part, (values, crossing_inflows))| {
                let right_side = &right_side[part * part_len..];
                let factors = &factors[part * part_len..];
                let mut norm = Lanes::splat(0.0);
                parts[part][phase].sweep(
                    values,
                    #[inline(always)]
                    |index, value, inflow| {
                        let inflow = inflow + std::mem::replace(&mut crossing_inflows[index], Lanes::splat(0.0));
                        norm = norm + relax(value, right_side[index] + damping * inflow, factors[index]);
                    },
                );
                norm.widened()
            });
            // The norms are added in the order of the parts, whichever threads computed them.
            norm = part_norms.par_collect().into_iter().fold(norm, |sum, part_norm| sum + part_norm);
        }
        norm
    }
}

/// Moves a `value` toward and past its Gauss-Seidel `target`. Returns the magnitude of its residual.
#[inline(always)]
fn relax<const L: usize>(value: &mut Lanes<L, f32>, target: Lanes<L, f32>, factor: f32) -> Lanes<L, f32> {
    let residual = target - *value;
    *value = (*value + Lanes::splat(factor) * residual).flushed();
    residual.map(f32::abs)
}
