//! Solves one block of teleport distributions, one strongly connected component at a time, from upstream down.
//! Components that no walker can reach are skipped, so their scores are exactly zero and cost almost nothing.

use std::ops::Range;

use super::component::ComponentSystem;
use super::lanes::Lanes;
use super::sor::Sweeps;
use super::system::{Convergence, LinearSystem, RestartTerms, Teleport};
use crate::prelude::*;
use crate::util::lists::split_by_lengths;

/// The maximum number of solves in a block. Their `f32` corrections at one node fill one cache line.
pub const MAX_BLOCK_WIDTH: usize = 16;
/// A component with more nodes than this is solved on its own. Smaller ones are solved side by side, and then copied.
const MAX_COPIED_NODES: usize = 1 << 16;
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

/// Solves for up to [`MAX_BLOCK_WIDTH`] teleport distributions.
pub fn solve(system: LinearSystem, teleports: &[Teleport], sweeps: Sweeps) -> Result<SolvedBlock> {
    match teleports.len() {
        1 => solve_in_lanes::<1>(system, teleports, sweeps),
        2..=4 => solve_in_lanes::<4>(system, teleports, sweeps),
        5..=8 => solve_in_lanes::<8>(system, teleports, sweeps),
        _ => solve_in_lanes::<MAX_BLOCK_WIDTH>(system, teleports, sweeps),
    }
}

fn solve_in_lanes<const L: usize>(system: LinearSystem, teleports: &[Teleport], sweeps: Sweeps) -> Result<SolvedBlock> {
    let LinearSystem { walk, control, .. } = system;
    let restart_terms = &RestartTerms::new(system, teleports)?;
    let mut reached = reached_components(system, &|position| restart_terms.reaches(position))?;
    let mut solved = Vec::<Range<usize>>::new();
    for ReachedComponent { positions, .. } in &reached {
        match solved.last_mut() {
            Some(last) if last.end == positions.start => last.end = positions.end,
            _ => solved.push(positions.clone()),
        }
    }
    control.advance(walk.len() - solved.iter().map(Range::len).sum::<usize>())?;

    let solve_component = |positions: &Range<usize>, upstream: &[Lanes<L>], values: &mut [Lanes<L>]| {
        let passes =
            ComponentSystem { system, restart_terms, positions: positions.clone(), upstream, sweeps }.solve(values);
        control.advance(positions.len())?;
        passes
    };
    let mut x = Buffer::par_filled(Lanes::<L>::ZERO, walk.len(), control)?;
    let mut iterations = 1;
    reached.sort_unstable_by_key(|component| (component.depth, component.is_large(), component.positions.start));
    for independent in reached.chunk_by(|a, b| a.depth == b.depth && !b.is_large()) {
        if let [ReachedComponent { positions, .. }] = independent {
            let (upstream, rest) = x.split_at_mut(positions.start);
            iterations = iterations.max(solve_component(positions, upstream, &mut rest[..positions.len()])?);
            continue;
        }
        let lengths = independent.iter().map(|component| component.positions.len());
        let mut values = Buffer::par_filled(Lanes::ZERO, lengths.clone().sum(), control)?;
        let mut outputs = split_by_lengths(&mut values, lengths).collect_in(control)?;
        let passes = independent
            .par_iter()
            .zip(&mut outputs[..])
            .map(|(component, values)| solve_component(&component.positions, &x, values));
        iterations = passes.par_try_collect()?.into_iter().fold(iterations, usize::max);
        for (component, values) in independent.iter().zip(outputs.iter()) {
            x[component.positions.clone()].copy_from_slice(values);
        }
    }
    drop(reached);
    finish(system, restart_terms, x, &solved, iterations)
}

struct ReachedComponent {
    positions: Range<usize>,
    /// 1 + the maximum depth of the reached components that link to it. Those of one depth are independent.
    depth: u32,
}

impl ReachedComponent {
    fn is_large(&self) -> bool {
        self.positions.len() > MAX_COPIED_NODES
    }
}

/// Lists the components that walkers can reach from the positions where they restart, in the order of their positions.
fn reached_components(system: LinearSystem, is_restart: &dyn Fn(usize) -> bool) -> Result<Buffer<ReachedComponent>> {
    const UNREACHED: u32 = 0;
    let LinearSystem { walk, control, .. } = system;
    let mut depths = Buffer::filled(UNREACHED, walk.len(), control)?;
    let mut reached = Buffer::new(control);
    for positions in walk.components() {
        let upstream_edges = positions.clone().flat_map(|position| walk.edges_from_before(position, positions.start));
        let upstream_depth = upstream_edges.map(|edge| depths[walk.sources()[edge] as usize]).fold(UNREACHED, u32::max);
        if upstream_depth != UNREACHED || positions.clone().any(is_restart) {
            depths[positions.clone()].fill(upstream_depth + 1);
            reached.push(ReachedComponent { positions, depth: upstream_depth + 1 })?;
        }
    }
    Ok(reached)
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

    let mut inflows = Buffer::par_filled(Lanes::<L>::ZERO, walk.len(), control)?;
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
    for positions in solved {
        walk.chunks(positions.clone()).update(&mut x[positions.clone()], |offset, x| {
            for (position, x) in (positions.start + offset..).zip(x) {
                *x = inflows[position] + restart_factor * restart_terms.at(position) - *x * scale;
            }
        });
    }
    let residual = total(&x, Lanes::abs).0.into_iter().fold(0.0, f64::max);
    let report = Convergence { iterations, error_bound: residual / alpha };
    Ok(SolvedBlock { inflows: inflows.cast(), restarts: restarts.0.to_vec(), report })
}
