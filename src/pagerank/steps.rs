//! Plain steps of the walk, `r ← (1 − α) Pᵀ r + α v`: a given number of them, or until every score has settled.
//!
//! Steps only add positive terms, so nothing cancels, and each score is accurate relative to its own size. A Krylov
//! method would bury the smallest scores under the rounding of the largest.

use super::block;
use super::lanes::Lanes;
use super::system::{Convergence, LinearSystem, SolverOptions};
use crate::graph::Transitions;
use crate::prelude::*;

/// Anything smaller counts as zero, which keeps out the slow subnormal numbers.
const SMALLEST: f64 = 1e-300;
/// Below this α, steps alone would take too long, and only polish what the Krylov solver finds.
const MIN_ALPHA: f64 = 0.02;
const POLISHING_STEPS: usize = 300;
const MAX_STEPS: usize = 4000;

/// A node's score is `restart` times its teleport share, plus its inflow.
pub struct RelativeSolution {
    pub restart: f64,
    /// By node.
    pub inflows: Buffer<f64>,
    pub report: Convergence,
}

/// `teleport` has a share for each node, and sums to 1. The answer is the same on any number of threads.
pub fn solve_relative(
    walk: &Transitions,
    teleport: &[f64],
    options: SolverOptions,
    control: &Control,
) -> Result<RelativeSolution> {
    let alpha = options.alpha;
    let supply = by_position(walk, teleport, alpha, control)?;
    let (mut x, mut report, most) = if alpha < MIN_ALPHA {
        let (x, report) = large_scores(LinearSystem { walk, options, control }, teleport, &supply)?;
        (x, report, report.iterations + POLISHING_STEPS)
    } else {
        (supply.iter().map(|&supply| Lanes([supply])).collect_in(control)?, Convergence::default(), MAX_STEPS)
    };

    let mut next = Buffer::copied(&x, control)?;
    let chunks = walk.chunks(0..walk.len());
    let mut total = 1.0;
    let settled = (alpha * options.tolerance.min(1e-8) / 2.0).max(4.0 * f64::EPSILON);
    while report.iterations < most {
        control.check()?;
        let [unsettled, change, sum] = chunks.each(
            &mut next,
            #[inline(always)]
            |offset, next| {
                let [mut unsettled, mut change, mut sum] = [0.0; 3];
                for (position, next) in (offset..).zip(next) {
                    let new = supply[position] + (1.0 - alpha) * walk.inflow(position, &x).0[0];
                    let new = if new > SMALLEST { new } else { 0.0 };
                    let moved = (new - x[position].0[0]).abs();
                    unsettled += f64::from(moved > settled * new);
                    change += moved;
                    sum += new;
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
    let inflow = |&position: &u32| (1.0 - alpha) * walk.inflow(position as usize, &next).0[0] / total;
    let inflows = walk.positions.iter().map(inflow).collect_in(control)?;
    Ok(RelativeSolution { restart: alpha / total, inflows, report })
}

/// By position: the Krylov solver's score where that is well above its rounding error, and elsewhere only the `supply`.
fn large_scores(system: LinearSystem, teleport: &[f64], supply: &[f64]) -> Result<(Buffer<Lanes<1>>, Convergence)> {
    let LinearSystem { walk, options, control } = system;
    let shares = (0..).zip(teleport.iter().copied()).collect_in(control)?;
    let options = SolverOptions { tolerance: 1e-11, ..options };
    let quiet = LinearSystem { walk, options, control: &control.quiet() };
    let solved = block::solve::<1>(quiet, &[shares])?;
    let mut scores = Buffer::with_capacity(walk.len(), control)?;
    // Each component is solved to a share of its own sum, however small that is.
    for positions in walk.components() {
        let inflows = &solved.inflows[positions.clone()];
        let factor = options.alpha / solved.restarts[0];
        let least = 1e-14 * inflows.iter().sum::<f64>();
        let score =
            |(&inflow, supply): (&f64, &f64)| Lanes([supply + if inflow > least { inflow * factor } else { 0.0 }]);
        scores.extend(inflows.iter().zip(&supply[positions]).map(score))?;
    }
    Ok((scores, solved.report))
}

/// What flows into each node in the last of `steps` steps, at least one, from the state `initial`.
pub fn evolve(
    walk: &Transitions,
    initial: &[f64],
    source: &[f64],
    alpha: f64,
    steps: usize,
    control: &Control,
) -> Result<Buffer<f64>> {
    control.begin(Step::Solve, steps)?;
    let mut state = by_position(walk, initial, 1.0, control)?.cast::<Lanes<1>>();
    let supply = by_position(walk, source, alpha, control)?.cast::<Lanes<1>>();
    let mut next = Buffer::copied(&state, control)?;
    for step in 1..=steps {
        walk.chunks(0..walk.len()).update(&mut next, |offset, next| {
            for (position, next) in (offset..).zip(next) {
                let inflow = Lanes::splat(1.0 - alpha) * walk.inflow(position, &state);
                *next = if step < steps { inflow + supply[position] } else { inflow };
            }
        });
        std::mem::swap(&mut state, &mut next);
        control.advance(1)?;
    }
    walk.positions.iter().map(|&position| state[position as usize].0[0]).collect_in(control)
}

/// `factor` times the nodes' `values`, in the order of their positions.
fn by_position(walk: &Transitions, values: &[f64], factor: f64, control: &Control) -> Result<Buffer<f64>> {
    let mut permuted = Buffer::zeroed(walk.len(), control)?;
    walk.positions.iter().zip(values).for_each(|(&position, value)| permuted[position as usize] = factor * value);
    Ok(permuted)
}
