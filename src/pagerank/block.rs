//! Solves one block of teleports, component by component from upstream down. Components that
//! nothing flows into are skipped, so their scores are exactly zero and cost almost nothing.

use std::ops::Range;

use super::component::ComponentSolver;
use super::lanes::Lanes;
use super::system::{Convergence, LinearSystem, Supply, Teleport};
use crate::prelude::*;

/// The most solves in a block: their corrections at one node fill a cache line.
pub const BLOCK: usize = 16;
/// Components up to this size are solved to the last digit, which costs next to nothing and lets
/// the points of a small symmetric cloud tie.
const TINY: usize = 64;

pub struct SolvedBlock {
    /// By position, and then by lane.
    pub inflows: Buffer<f64>,
    pub restarts: Vec<f64>,
    pub report: Convergence,
}

impl SolvedBlock {
    /// Makes it the solution in which a walker at a dead end is lost, and does not restart.
    pub fn lose_dead_ends(&mut self, alpha: f64) {
        for inflows in self.inflows.chunks_exact_mut(self.restarts.len()) {
            inflows.iter_mut().zip(&self.restarts).for_each(|(inflow, restart)| *inflow *= alpha / restart);
        }
        self.restarts.fill(alpha);
    }

    /// One for each lane. `position_of` gives `None` for a node that the solved graph lacks.
    pub fn solutions<'a>(&'a self, position_of: PositionOf<'a>) -> impl Iterator<Item = Solution<'a>> {
        let stride = self.restarts.len();
        let solution =
            move |(lane, &restart)| Solution { restart, position_of, inflows: &self.inflows[lane..], stride };
        self.restarts.iter().enumerate().map(solution)
    }
}

type PositionOf<'a> = &'a (dyn Fn(u32) -> Option<usize> + Sync);

/// A node's score is `restart` times its teleport share, plus its inflow.
#[derive(Clone, Copy)]
pub struct Solution<'a> {
    /// α, and more if walkers teleport out of dead ends.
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

    /// The scores of all `count` nodes, given the teleport that was solved for.
    pub fn scores(&self, count: usize, teleport: &Teleport, control: &Control) -> Result<Buffer<f64>> {
        let mut scores = (0..count as u32).map(|node| self.inflow(node)).collect_in(control)?;
        teleport.iter().for_each(|&(node, share)| scores[node as usize] += self.restart * share);
        Ok(scores)
    }
}

pub fn solve<const L: usize>(system: LinearSystem, teleports: &[Teleport]) -> Result<SolvedBlock> {
    let LinearSystem { walk, options, control } = system;
    let alpha = options.alpha;
    let follow = Lanes::<L>::splat(1.0 - alpha);
    let supply = &Supply::new(system, teleports)?;
    let mut x = Buffer::<Lanes<L>>::zeroed(walk.len(), control)?;

    let mut solver = ComponentSolver::new(system, supply)?;
    let mut solved = Vec::<Range<usize>>::new();
    let mut iterations = 1;
    let mut is_solved = Buffer::filled(false, walk.len(), control)?;
    for positions in walk.components() {
        let is_fed = |position: usize| {
            let sources = walk.sources()[walk.edges(position)].iter().map(|&source| source as usize);
            sources.take_while(|&source| source < positions.start).any(|source| is_solved[source])
        };
        if positions.clone().any(|position| supply.reaches(position) || is_fed(position)) {
            if positions.len() == 1 {
                let position = positions.start;
                let leave = Lanes::splat(1.0 - (1.0 - alpha) * walk.self_loop(position));
                x[position] = (supply.at(position) + follow * walk.inflow(position, &x)) / leave;
            } else {
                // The 2% to spare are for the error that rounding the scores adds.
                let target = if positions.len() <= TINY { 0.0 } else { 0.98 * alpha * options.tolerance };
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
    finish(system, supply, x, &solved, iterations)
}

/// Normalises `x`, takes one step of the walk from it, and measures how far that step moved it.
/// The step can only bring it closer to the solution, and gives copies of a point equal scores.
fn finish<const L: usize>(
    system: LinearSystem,
    supply: &Supply<L>,
    mut x: Buffer<Lanes<L>>,
    solved: &[Range<usize>],
    iterations: usize,
) -> Result<SolvedBlock> {
    let LinearSystem { walk, options, control } = system;
    let alpha = options.alpha;
    let total = |x: &[Lanes<L>], term: fn(Lanes<L>) -> Lanes<L>| {
        // Summed in blocks, or the rounding of a million terms would show in the bound.
        let blocks = solved.iter().flat_map(|positions| x[positions.clone()].chunks(1024));
        blocks.fold(Lanes::ZERO, |sum, block| sum + block.iter().fold(Lanes::ZERO, |sum, &value| sum + term(value)))
    };
    let scale = total(&x, |value| value).map(|sum| if sum > 0.0 { sum.recip() } else { 0.0 });
    let follow = scale * Lanes::splat(1.0 - alpha);

    let mut inflows = Buffer::<Lanes<L>>::zeroed(walk.len(), control)?;
    for positions in solved {
        walk.chunks(positions.clone()).update(
            &mut inflows[positions.clone()],
            #[inline(always)]
            |offset, inflows| {
                for (position, inflow) in (positions.start + offset..).zip(inflows) {
                    *inflow = follow * walk.inflow(position, &x);
                }
            },
        );
    }
    let restarts =
        if walk.has_dead_ends() { Lanes::splat(1.0) - total(&inflows, |value| value) } else { Lanes::splat(alpha) };

    let per_supply = restarts / Lanes::splat(alpha);
    for position in solved.iter().cloned().flatten() {
        x[position] = inflows[position] + per_supply * supply.at(position) - x[position] * scale;
    }
    let residual = total(&x, Lanes::abs).0.into_iter().fold(0.0, f64::max);
    let report = Convergence { iterations, error_bound: residual / alpha };
    Ok(SolvedBlock { inflows: inflows.cast(), restarts: restarts.0.to_vec(), report })
}
