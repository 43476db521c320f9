//! Solves to an accuracy that is relative to each score, however small that is.
//!
//! Steps of the walk only add positive terms, so nothing cancels. A Krylov method would bury the
//! smallest scores under the rounding of the largest.

use super::block;
use super::csr::Csr;
use super::lanes::Lanes;
use super::terms::{Convergence, SolverOptions};
use super::tiles::TileCache;
use crate::control::Control;
use crate::error::Result;
use crate::graph::Transitions;
use crate::memory::Held;

/// Anything smaller counts as zero, which keeps out the slow subnormal numbers.
const SMALLEST: f64 = 1e-300;
/// Below this α, steps alone would take too long, and only polish what the usual solver finds.
const LEAST_ALPHA: f64 = 0.02;
const POLISHING_STEPS: usize = 300;
const MOST_STEPS: usize = 4000;

/// A node's score is `restart` times its teleport share, plus its inflow.
pub struct RelativeSolution {
    pub restart: f64,
    /// By node.
    pub inflows: Held<Vec<f64>>,
    pub report: Convergence,
}

/// `teleport` has a share for each node, and sums to 1. The answer is the same on any number of threads.
pub fn solve_relative(
    walk: &Transitions,
    teleport: &[f64],
    options: SolverOptions,
    control: &Control,
) -> Result<RelativeSolution> {
    let (csr, alpha) = (Csr::of(walk), options.alpha);
    let (memory, _scratch) = (control.lease(8 * walk.len())?, control.lease(24 * walk.len())?);
    let mut supply = vec![0.0; walk.len()];
    walk.permutation.iter().zip(teleport).for_each(|(&position, share)| supply[position as usize] = alpha * share);
    let (mut x, mut report, most) = if alpha < LEAST_ALPHA {
        let (x, report) = large_scores(walk, teleport, &supply, alpha, control)?;
        (x, report, report.iterations + POLISHING_STEPS)
    } else {
        (supply.iter().map(|&supply| Lanes([supply])).collect(), Convergence::default(), MOST_STEPS)
    };

    let (mut next, chunks) = (x.clone(), csr.chunks(0..walk.len(), 1));
    let (mut total, settled) = (1.0, (alpha * options.tolerance.min(1e-8) / 2.0).max(4.0 * f64::EPSILON));
    while report.iterations < most {
        control.check()?;
        let [unsettled, change, sum] = chunks.each(
            [&mut next[..]],
            #[inline(always)]
            |offset, [next]| {
                let [mut unsettled, mut change, mut sum] = [0.0; 3];
                for (position, next) in (offset..).zip(next) {
                    let new = supply[position] + (1.0 - alpha) * csr.inflow(position, &x).0[0];
                    let new = if new > SMALLEST { new } else { 0.0 };
                    let moved = (new - x[position].0[0]).abs();
                    (unsettled, change, sum) =
                        (unsettled + f64::from(moved > settled * new), change + moved, sum + new);
                    *next = Lanes([new]);
                }
                [unsettled, change, sum].map(|value| Lanes([value]))
            },
        );
        std::mem::swap(&mut x, &mut next);
        total = sum.0[0];
        report = Convergence { iterations: report.iterations + 1, error_bound: change.0[0] / total / alpha };
        if unsettled.0[0] == 0.0 {
            break;
        }
    }
    // Dividing by the total also sends the walkers in dead ends back to the teleport.
    let inflow = |&position: &u32| (1.0 - alpha) * csr.inflow(position as usize, &next).0[0] / total;
    Ok(RelativeSolution {
        restart: alpha / total,
        inflows: memory.holding(walk.permutation.iter().map(inflow).collect()),
        report,
    })
}

/// The scores that the usual solver can vouch for, by position; for the rest, their own `supply`.
fn large_scores(
    walk: &Transitions,
    teleport: &[f64],
    supply: &[f64],
    alpha: f64,
    control: &Control,
) -> Result<(Vec<Lanes<1>>, Convergence)> {
    let _memory = control.lease(16 * walk.len())?;
    let (shares, options) = ((0..).zip(teleport.iter().copied()).collect(), SolverOptions { alpha, tolerance: 1e-11 });
    let solved = block::solve::<1>(walk, &TileCache::default(), &[shares], options, &control.quiet())?;
    let mut scores = Vec::with_capacity(walk.len());
    // Each component is solved to a share of its own sum, however small that is.
    for positions in walk.components() {
        let (inflows, factor) = (&solved.inflows[positions.clone()], alpha / solved.restarts[0]);
        let least = 1e-14 * inflows.iter().sum::<f64>();
        let score =
            |(&inflow, supply): (&f64, &f64)| Lanes([supply + if inflow > least { inflow * factor } else { 0.0 }]);
        scores.extend(inflows.iter().zip(&supply[positions]).map(score));
    }
    Ok((scores, solved.report))
}
