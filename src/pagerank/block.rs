//! Solves one block of teleports, component by component from upstream down. Components that
//! nothing flows into are skipped, so their scores are exactly zero and cost almost nothing.

use std::ops::Range;

use super::component::ComponentSolver;
use super::lanes::Lanes;
use super::terms::{Convergence, SolverOptions, Teleport};
use super::tiles::TileCache;
use crate::graph::Transitions;
use crate::prelude::*;

/// Components up to this size are solved to the last digit, which costs next to nothing and lets
/// the points of a small symmetric cloud tie.
const TINY: usize = 64;

pub struct SolvedBlock {
    /// By position, and then by lane.
    pub inflows: Buffer<f64>,
    pub restarts: Vec<f64>,
    pub report: Convergence,
}

pub fn solve<const L: usize>(
    walk: &Transitions,
    tiles: &TileCache,
    teleports: &[Teleport],
    settings: SolverOptions,
    control: &Control,
) -> Result<SolvedBlock> {
    let alpha = settings.alpha;
    let follow = Lanes::<L>::splat(1.0 - alpha);
    // Until its component is solved, a position holds its own teleport term.
    let mut x = Buffer::<Lanes<L>>::zeroed(walk.len(), control)?;
    add_teleports(walk, teleports, Lanes::splat(alpha), &mut x);

    let mut solver = ComponentSolver::new(walk, tiles, alpha, control);
    let mut reached = Vec::<Range<usize>>::new();
    let mut iterations = 1;
    let mut is_reached = Buffer::filled(false, walk.len(), control)?;
    let mut is_start = Buffer::filled(false, walk.len(), control)?;
    teleports.iter().flatten().for_each(|&(node, _)| is_start[walk.positions[node as usize] as usize] = true);
    for positions in walk.components() {
        let is_fed = |position: usize| {
            let sources = walk.sources[walk.edges(position)].iter().map(|&source| source as usize);
            sources.take_while(|&source| source < positions.start).any(|source| is_reached[source])
        };
        if is_start[positions.clone()].contains(&true) || positions.clone().any(is_fed) {
            if positions.len() == 1 {
                let position = positions.start;
                let edges = walk.edges(positions.start);
                // A row is sorted, so a loop is its last edge.
                let stay = edges.last().filter(|&last| walk.sources[last] as usize == position);
                let stay = stay.map_or(Lanes::ZERO, |last| follow * Lanes::splat(walk.probabilities[last]));
                let teleport = std::mem::replace(&mut x[position], Lanes::ZERO);
                x[position] = (teleport + follow * walk.inflow(position, &x)) / (Lanes::splat(1.0) - stay);
            } else {
                // Rounding the scores adds a little.
                let target = if positions.len() <= TINY { 0.0 } else { 0.98 * alpha * settings.tolerance };
                iterations = iterations.max(solver.solve(positions.clone(), &mut x, target)?);
            }
            is_reached[positions.clone()].fill(true);
            match reached.last_mut() {
                Some(last) if last.end == positions.start => last.end = positions.end,
                _ => reached.push(positions.clone()),
            }
        }
        control.advance(positions.len())?;
    }
    drop(solver);
    finish(walk, teleports, alpha, x, &reached, iterations, control)
}

/// Normalises `x`, takes one step of the walk from it, and measures how far that step moved it.
/// The step can only bring it closer to the solution, and gives copies of a point equal scores.
fn finish<const L: usize>(
    walk: &Transitions,
    teleports: &[Teleport],
    alpha: f64,
    mut x: Buffer<Lanes<L>>,
    reached: &[Range<usize>],
    iterations: usize,
    control: &Control,
) -> Result<SolvedBlock> {
    let total = |x: &[Lanes<L>], term: fn(Lanes<L>) -> Lanes<L>| {
        // Summed in blocks, or the rounding of a million terms would show in the bound.
        let blocks = reached.iter().flat_map(|positions| x[positions.clone()].chunks(1024));
        blocks.fold(Lanes::ZERO, |sum, block| sum + block.iter().fold(Lanes::ZERO, |sum, &value| sum + term(value)))
    };
    let scale = total(&x, |value| value).map(|sum| if sum > 0.0 { sum.recip() } else { 0.0 });
    let follow = scale * Lanes::splat(1.0 - alpha);

    let mut inflows = Buffer::<Lanes<L>>::zeroed(walk.len(), control)?;
    for positions in reached {
        walk.chunks(positions.clone(), L).update(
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

    for position in reached.iter().cloned().flatten() {
        x[position] = inflows[position] - x[position] * scale;
    }
    add_teleports(walk, teleports, restarts, &mut x);
    let residual = total(&x, Lanes::abs).0.into_iter().fold(0.0, f64::max);
    let report = Convergence { iterations, error_bound: residual / alpha };
    Ok(SolvedBlock { inflows: inflows.cast(), restarts: restarts.0.to_vec(), report })
}

fn add_teleports<const L: usize>(walk: &Transitions, teleports: &[Teleport], factors: Lanes<L>, x: &mut [Lanes<L>]) {
    for (lane, teleport) in teleports.iter().enumerate() {
        for &(node, share) in teleport {
            x[walk.positions[node as usize] as usize].0[lane] += factors.0[lane] * share;
        }
    }
}
