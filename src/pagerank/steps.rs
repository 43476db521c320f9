//! Power iteration, `r ← (1 − α) Pᵀ r + α v`, either for a given number of steps or until every score has converged.
//!
//! A step only adds positive terms, so there is no cancellation and each score has a small *relative* error. With a
//! Krylov method, the smallest scores would be lost in the rounding error of the largest.

use super::block;
use super::lanes::Lanes;
use super::sor::Sweeps;
use super::system::{Convergence, LinearSystem, SolverOptions};
use crate::graph::Transitions;
use crate::prelude::*;

/// Smaller scores are flushed to zero, since subnormal numbers are slow.
const MIN_SCORE: f64 = 1e-300;
/// Below this α, power iteration alone is too slow, so it only refines the Krylov solver's result.
const MIN_POWER_ITERATION_ALPHA: f64 = 0.02;
/// The maximum number of steps that refine a Krylov solution.
const POLISHING_STEPS: usize = 300;
/// The maximum number of steps without a Krylov solution.
const MAX_STEPS: usize = 4000;
/// A looser tolerance from the caller is tightened to this one.
const MAX_TOLERANCE: f64 = 1e-8;
/// The tolerance of the Krylov solve that gives the starting point.
const KRYLOV_TOLERANCE: f64 = 1e-11;
/// A Krylov inflow below this fraction of its component's total may be rounding error, and is discarded.
const KRYLOV_NOISE_FLOOR: f64 = 1e-14;
const MIN_NODES_PER_TASK: usize = 4096;

/// A solution in the form `score(node) = restart · v(node) + inflows[node]`, with a small relative error in every
/// score.
pub struct RelativeSolution {
    pub restart: f64,
    /// Indexed by node.
    pub inflows: Buffer<f64>,
    pub report: Convergence,
}

/// Solves for one `teleport` distribution, which has a probability for each node. The result is the same on any number
/// of threads.
pub fn solve_relative(
    walk: &Transitions,
    teleport: &[f64],
    options: SolverOptions,
    control: &Control,
) -> Result<RelativeSolution> {
    let alpha = options.alpha;
    let restart_terms = by_position(walk, teleport, alpha, control)?;
    let (mut x, mut report, max_iterations) = if alpha < MIN_POWER_ITERATION_ALPHA {
        let (x, report) = krylov_estimate(LinearSystem { walk, options, control }, teleport, &restart_terms)?;
        (x, report, report.iterations + POLISHING_STEPS)
    } else {
        let x = restart_terms.iter().map(|&term| Lanes([term])).collect_in(control)?;
        (x, Convergence::default(), MAX_STEPS)
    };

    let mut next = Buffer::copied(&x, control)?;
    let chunks = walk.chunks(0..walk.len());
    let mut total = 1.0;
    let relative_tolerance = (alpha * options.tolerance.min(MAX_TOLERANCE) / 2.0).max(4.0 * f64::EPSILON);
    while report.iterations < max_iterations {
        control.check()?;
        let [unconverged, change, sum] = chunks.each(
            &mut next,
            #[inline(always)]
            |offset, next| {
                let [mut unconverged, mut change, mut sum] = [0.0; 3];
                for (position, next) in (offset..).zip(next) {
                    let new = restart_terms[position] + (1.0 - alpha) * walk.inflow(position, &x).0[0];
                    let new = if new > MIN_SCORE { new } else { 0.0 };
                    let difference = (new - x[position].0[0]).abs();
                    unconverged += f64::from(difference > relative_tolerance * new);
                    change += difference;
                    sum += new;
                    *next = Lanes([new]);
                }
                [unconverged, change, sum].map(|value| Lanes([value]))
            },
        );
        std::mem::swap(&mut x, &mut next);
        total = sum.0[0];
        report = Convergence { iterations: report.iterations + 1, error_bound: change.0[0] / total / alpha };
        if unconverged.0[0] == 0.0 {
            break;
        }
    }
    // Normalising by the total is equivalent to restarting the walkers that reach a dead end.
    let inflow = |&position: &u32| (1.0 - alpha) * walk.inflow(position as usize, &next).0[0] / total;
    let inflows = walk.positions.par_iter().with_min_len(MIN_NODES_PER_TASK).map(inflow).par_collect_in(control)?;
    Ok(RelativeSolution { restart: alpha / total, inflows, report })
}

/// Returns a starting point for power iteration, indexed by position. It is the Krylov solver's score where that is
/// well above its rounding error, and only the restart term α v elsewhere.
fn krylov_estimate(
    system: LinearSystem,
    teleport: &[f64],
    restart_terms: &[f64],
) -> Result<(Buffer<Lanes<1>>, Convergence)> {
    let LinearSystem { walk, options, control } = system;
    let distribution = (0..).zip(teleport.iter().copied()).collect_in(control)?;
    let options = SolverOptions { tolerance: KRYLOV_TOLERANCE, ..options };
    let quiet = LinearSystem { walk, options, control: &control.quiet() };
    let solved = block::solve(quiet, &[distribution], Sweeps::Parallel)?;
    let mut scores = Buffer::with_capacity(walk.len(), control)?;
    // Each component is solved to a tolerance relative to its own sum, however small that is.
    for positions in walk.components() {
        let inflows = &solved.inflows[positions.clone()];
        let factor = options.alpha / solved.restarts[0];
        let noise_floor = KRYLOV_NOISE_FLOOR * inflows.iter().sum::<f64>();
        let score =
            |(&inflow, term): (&f64, &f64)| Lanes([term + if inflow > noise_floor { inflow * factor } else { 0.0 }]);
        scores.extend(inflows.iter().zip(&restart_terms[positions]).map(score))?;
    }
    Ok((scores, solved.report))
}

/// Applies `r ← (1 − α) Pᵀ r + α · source` to `initial`, `steps` ≥ 1 times. Returns each node's inflow in the last
/// step, which excludes that step's source term.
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
    let restart_terms = by_position(walk, source, alpha, control)?.cast::<Lanes<1>>();
    let mut next = Buffer::copied(&state, control)?;
    for step in 1..=steps {
        walk.chunks(0..walk.len()).update(&mut next, |offset, next| {
            for (position, next) in (offset..).zip(next) {
                let inflow = Lanes::splat(1.0 - alpha) * walk.inflow(position, &state);
                *next = if step < steps { inflow + restart_terms[position] } else { inflow };
            }
        });
        std::mem::swap(&mut state, &mut next);
        control.advance(1)?;
    }
    walk.positions.iter().map(|&position| state[position as usize].0[0]).collect_in(control)
}

/// Permutes `values` from node order to position order, and multiplies them by `factor`.
fn by_position(walk: &Transitions, values: &[f64], factor: f64, control: &Control) -> Result<Buffer<f64>> {
    let mut permuted = Buffer::zeroed(walk.len(), control)?;
    for (&position, value) in walk.positions.iter().zip(values) {
        permuted[position as usize] = factor * value;
    }
    Ok(permuted)
}
