//! Solves one block of teleports, component by component from upstream down. Components that
//! nothing flows into are skipped, so their scores are exactly zero and cost almost nothing.

use std::ops::Range;

use super::component::{self, ComponentSolver};
use super::csr::Csr;
use super::lanes::Lanes;
use super::terms::{Convergence, SolverOptions, Teleport};
use super::tiles::TileCache;
use crate::control::Control;
use crate::error::Result;
use crate::graph::Transitions;
use crate::memory::Held;

/// Components up to this size are solved to the last digit, which costs next to nothing and lets
/// the points of a small symmetric cloud tie.
const TINY: usize = 64;

pub struct SolvedBlock {
    /// Place by position, lane by lane.
    pub inflows: Held<Vec<f64>>,
    pub restarts: Vec<f64>,
    pub report: Convergence,
}

/// What a block of so many `lanes` needs, at most.
pub fn most_bytes(walk: &Transitions, lanes: usize, alpha: f64) -> usize {
    let values = walk.len() * lanes * size_of::<f64>();
    values + component::working_bytes(walk.len(), lanes, alpha) + TileCache::most_bytes(walk.len(), walk.incoming.nnz())
}

pub fn solve<const L: usize>(
    walk: &Transitions,
    tiles: &TileCache,
    teleports: &[Teleport],
    settings: SolverOptions,
    control: &Control,
) -> Result<SolvedBlock> {
    let (csr, alpha) = (Csr::of(walk), settings.alpha);
    let follow = Lanes::<L>::splat(1.0 - alpha);
    let _memory = control.lease(walk.len() * (size_of::<Lanes<L>>() + 2))?;
    // Until its component is solved, a position holds its own teleport term.
    let mut x: Vec<Lanes<L>> = bytemuck::zeroed_vec(walk.len());
    add_teleports(walk, teleports, Lanes::splat(alpha), &mut x);

    let mut solver = ComponentSolver::new(csr, tiles, alpha, control)?;
    let (mut reached, mut iterations) = (Vec::<Range<usize>>::new(), 1);
    let (mut is_reached, mut is_start) = (vec![false; walk.len()], vec![false; walk.len()]);
    teleports.iter().flatten().for_each(|&(node, _)| is_start[walk.permutation[node as usize] as usize] = true);
    for positions in walk.components() {
        let is_fed = |position: usize| {
            let sources = csr.sources[csr.edges(position)].iter().map(|&source| source as usize);
            sources.take_while(|&source| source < positions.start).any(|source| is_reached[source])
        };
        if is_start[positions.clone()].contains(&true) || positions.clone().any(is_fed) {
            if positions.len() == 1 {
                let (position, edges) = (positions.start, csr.edges(positions.start));
                // A row is sorted, so a loop is its last edge.
                let stay = edges.last().filter(|&last| csr.sources[last] as usize == position);
                let stay = stay.map_or(Lanes::ZERO, |last| follow * Lanes::splat(csr.probabilities[last]));
                let teleport = std::mem::replace(&mut x[position], Lanes::ZERO);
                x[position] = (teleport + follow * csr.inflow(position, &x)) / (Lanes::splat(1.0) - stay);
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
    mut x: Vec<Lanes<L>>,
    reached: &[Range<usize>],
    iterations: usize,
    control: &Control,
) -> Result<SolvedBlock> {
    let memory = control.lease(size_of_val(&x[..]))?;
    let csr = Csr::of(walk);
    let total = |x: &[Lanes<L>], term: fn(Lanes<L>) -> Lanes<L>| {
        // Summed in blocks, or the rounding of a million terms would show in the bound.
        let blocks = reached.iter().flat_map(|positions| x[positions.clone()].chunks(1024));
        blocks.fold(Lanes::ZERO, |sum, block| sum + block.iter().fold(Lanes::ZERO, |sum, &value| sum + term(value)))
    };
    let scale = total(&x, |value| value).map(|sum| if sum > 0.0 { sum.recip() } else { 0.0 });
    let follow = scale * Lanes::splat(1.0 - alpha);

    let mut inflows: Vec<Lanes<L>> = bytemuck::zeroed_vec(walk.len());
    for positions in reached {
        csr.chunks(positions.clone(), L).update(
            &mut inflows[positions.clone()],
            #[inline(always)]
            |offset, inflows| {
                for (position, inflow) in (positions.start + offset..).zip(inflows) {
                    *inflow = follow * csr.inflow(position, &x);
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
    Ok(SolvedBlock { inflows: memory.holding(bytemuck::cast_vec(inflows)), restarts: restarts.0.to_vec(), report })
}

fn add_teleports<const L: usize>(walk: &Transitions, teleports: &[Teleport], factors: Lanes<L>, x: &mut [Lanes<L>]) {
    for (lane, teleport) in teleports.iter().enumerate() {
        for &(node, share) in teleport {
            x[walk.permutation[node as usize] as usize].0[lane] += factors.0[lane] * share;
        }
    }
}
