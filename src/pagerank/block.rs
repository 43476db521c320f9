//! Solves one block of teleport distributions, one strongly connected component at a time, in topological order.
//! Components that no walker can reach are skipped, so their scores are exactly zero and cost almost nothing.

use std::ops::Range;

use super::component::ComponentSolver;
use super::lanes::Lanes;
use super::system::{Convergence, LinearSystem, RestartTerms, Teleport};
use crate::prelude::*;

/// The maximum number of solves in a block. Their `f32` corrections at one node fill one cache line.
pub const MAX_BLOCK_WIDTH: usize = 16;
/// Components up to this size are solved to machine precision. That is cheap, and gives the points of a small symmetric
/// cloud exactly equal scores.
const MAX_EXACT_COMPONENT_SIZE: usize = 64;
/// The fraction of the tolerance that the iteration may use. The rest covers the error from rounding the scores.
const TOLERANCE_FRACTION: f64 = 0.98;
/// Long sums are taken in chunks of this length. Otherwise the rounding error of a million terms would show in the
/// bound.
const SUM_CHUNK_LEN: usize = 1024;

pub struct SolvedBlock {
    /// The inflow (1 − α) Pᵀ r, at index `position * lanes + lane`.
    pub inflows: Buffer<f64>,
    /// [`Solution::restart`] for each lane.
    pub restarts: Vec<f64>,
    pub report: Convergence,
}

impl SolvedBlock {
    /// Rescales the solution so that walkers that reach a dead end are absorbed, where they would otherwise restart.
    pub fn absorb_at_dead_ends(&mut self, alpha: f64) {
        for inflows in self.inflows.chunks_exact_mut(self.restarts.len()) {
            for (inflow, restart) in inflows.iter_mut().zip(&self.restarts) {
                *inflow *= alpha / restart;
            }
        }
        self.restarts.fill(alpha);
    }

    /// Yields the solution of each lane. `position_of` returns `None` for a node that is not in the solved graph.
    pub fn solutions<'a>(&'a self, position_of: PositionOf<'a>) -> impl Iterator<Item = Solution<'a>> {
        let stride = self.restarts.len();
        let solution =
            move |(lane, &restart)| Solution { restart, position_of, inflows: &self.inflows[lane..], stride };
        self.restarts.iter().enumerate().map(solution)
    }
}

type PositionOf<'a> = &'a (dyn Fn(u32) -> Option<usize> + Sync);

/// The solution for one teleport distribution v, in the form `score(node) = restart · v(node) + inflow(node)`.
#[derive(Clone, Copy)]
pub struct Solution<'a> {
    /// The total probability of a restart: α, plus the mass that teleports out of dead ends.
    pub restart: f64,
    position_of: PositionOf<'a>,
    inflows: &'a [f64],
    stride: usize,
}

impl Solution<'_> {
    #[inline]
    pub fn inflow(&self, node: u32) -> f64 {
        (self.position_of)(node).map_or(0.0, |position| self.inflows[position * self.stride])
    }

    /// Returns the scores of all `count` nodes. `teleport` must be the distribution that was solved for.
    pub fn scores(&self, count: usize, teleport: &Teleport, control: &Control) -> Result<Buffer<f64>> {
        let mut scores = (0..count as u32).map(|node| self.inflow(node)).collect_in(control)?;
        for &(node, probability) in teleport {
            scores[node as usize] += self.restart * probability;
        }
        Ok(scores)
    }
}

/// Solves for up to `L` teleport distributions, one in each lane.
pub fn solve<const L: usize>(system: LinearSystem, teleports: &[Teleport]) -> Result<SolvedBlock> {
    let LinearSystem { walk, options, control } = system;
    let alpha = options.alpha;
    let damping = Lanes::<L>::splat(1.0 - alpha);
    let restart_terms = &RestartTerms::new(system, teleports)?;
    let mut x = Buffer::<Lanes<L>>::zeroed(walk.len(), control)?;

    let mut solver = ComponentSolver::new(system, restart_terms)?;
    let mut solved = Vec::<Range<usize>>::new();
    let mut iterations = 1;
    let mut is_solved = Buffer::filled(false, walk.len(), control)?;
    for positions in walk.components() {
        let has_solved_source = |position: usize| {
            let sources = walk.sources_of(position).iter().map(|&source| source as usize);
            sources.take_while(|&source| source < positions.start).any(|source| is_solved[source])
        };
        if positions.clone().any(|position| restart_terms.reaches(position) || has_solved_source(position)) {
            if positions.len() == 1 {
                let position = positions.start;
                let leave_probability = Lanes::splat(1.0 - (1.0 - alpha) * walk.self_loop(position));
                x[position] = (restart_terms.at(position) + damping * walk.inflow(position, &x)) / leave_probability;
            } else {
                let is_small = positions.len() <= MAX_EXACT_COMPONENT_SIZE;
                let target = if is_small { 0.0 } else { TOLERANCE_FRACTION * alpha * options.tolerance };
                iterations = iterations.max(solver.solve(positions.clone(), &mut x, target)?);
            }
            is_solved[positions.clone()].fill(true);
            match solved.last_mut() {
                Some(last) if last.end == positions.start => last.end = positions.end,
                _ => solved.push(positions.clone()),
            }
        }
        control.advance(positions.len())?;
    }
    drop(solver);
    finish(system, restart_terms, x, &solved, iterations)
}

/// Normalises `x`, applies one step of the walk to it, and reports the error bound `‖step(x) − x‖₁ / α`. The step is a
/// contraction, so it can only reduce the error, and it gives copies of a point equal scores.
fn finish<const L: usize>(
    system: LinearSystem,
    restart_terms: &RestartTerms<L>,
    mut x: Buffer<Lanes<L>>,
    solved: &[Range<usize>],
    iterations: usize,
) -> Result<SolvedBlock> {
    let LinearSystem { walk, options, control } = system;
    let alpha = options.alpha;
    let total = |x: &[Lanes<L>], term: fn(Lanes<L>) -> Lanes<L>| {
        let chunks = solved.iter().flat_map(|positions| x[positions.clone()].chunks(SUM_CHUNK_LEN));
        chunks.fold(Lanes::ZERO, |sum, chunk| sum + chunk.iter().fold(Lanes::ZERO, |sum, &value| sum + term(value)))
    };
    let scale = total(&x, |value| value).map(|sum| if sum > 0.0 { sum.recip() } else { 0.0 });
    let damping = scale * Lanes::splat(1.0 - alpha);

    let mut inflows = Buffer::<Lanes<L>>::zeroed(walk.len(), control)?;
    for positions in solved {
        walk.chunks(positions.clone()).update(
            &mut inflows[positions.clone()],
            #[inline(always)]
            |offset, inflows| {
                for (position, inflow) in (positions.start + offset..).zip(inflows) {
                    *inflow = damping * walk.inflow(position, &x);
                }
            },
        );
    }
    let restarts =
        if walk.has_dead_ends() { Lanes::splat(1.0) - total(&inflows, |value| value) } else { Lanes::splat(alpha) };

    let restart_factor = restarts / Lanes::splat(alpha);
    for position in solved.iter().cloned().flatten() {
        x[position] = inflows[position] + restart_factor * restart_terms.at(position) - x[position] * scale;
    }
    let residual = total(&x, Lanes::abs).0.into_iter().fold(0.0, f64::max);
    let report = Convergence { iterations, error_bound: residual / alpha };
    Ok(SolvedBlock { inflows: inflows.cast(), restarts: restarts.0.to_vec(), report })
}
