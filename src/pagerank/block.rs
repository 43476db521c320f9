//! Solves one block of teleports, component by component from upstream down. Components that
//! nothing flows into are skipped, so their scores are exactly zero and cost almost nothing.

use std::ops::Range;

use super::component::Solver;
use super::lanes::Lanes;
use super::packed::Packing;
use super::rows::Rows;
use super::{Report, Settings, Teleport};
use crate::control::Control;
use crate::error::Result;
use crate::graph::Walk;

/// Components up to this size are solved to the last digit, which costs next to nothing and lets
/// the points of a small symmetric cloud tie.
const TINY: usize = 64;

pub struct Solved {
    /// Place by place, lane by lane.
    pub inflows: Vec<f64>,
    pub restarts: Vec<f64>,
    pub report: Report,
}

pub fn solve<const L: usize>(
    walk: &Walk,
    packing: &Packing,
    teleports: &[Teleport],
    settings: Settings,
    control: &Control,
) -> Result<Solved> {
    let (rows, alpha) = (Rows::of(walk), settings.alpha);
    let follow = Lanes::<L>::splat(1.0 - alpha);
    // Until its component is solved, a place holds its own teleport term.
    let mut x: Vec<Lanes<L>> = bytemuck::zeroed_vec(walk.len());
    add_teleports(walk, teleports, Lanes::splat(alpha), &mut x);

    let mut solver = Solver::new(rows, packing, alpha, control);
    let (mut reached, mut iterations) = (Vec::<Range<usize>>::new(), 1);
    let (mut is_reached, mut is_start) = (vec![false; walk.len()], vec![false; walk.len()]);
    teleports.iter().flatten().for_each(|&(node, _)| is_start[walk.place_of[node as usize] as usize] = true);
    for places in walk.components() {
        let is_fed = |place: usize| {
            let sources = rows.sources[rows.edges(place)].iter().map(|&source| source as usize);
            sources.take_while(|&source| source < places.start).any(|source| is_reached[source])
        };
        if is_start[places.clone()].contains(&true) || places.clone().any(is_fed) {
            if places.len() == 1 {
                let (place, edges) = (places.start, rows.edges(places.start));
                // A row is sorted, so a loop is its last edge.
                let stay = edges.last().filter(|&last| rows.sources[last] as usize == place);
                let stay = stay.map_or(Lanes::ZERO, |last| follow * Lanes::splat(rows.probabilities[last]));
                let teleport = std::mem::replace(&mut x[place], Lanes::ZERO);
                x[place] = (teleport + follow * rows.inflow(place, &x)) / (Lanes::splat(1.0) - stay);
            } else {
                // Rounding the scores adds a little.
                let target = if places.len() <= TINY { 0.0 } else { 0.98 * alpha * settings.tolerance };
                iterations = iterations.max(solver.solve(places.clone(), &mut x, target)?);
            }
            is_reached[places.clone()].fill(true);
            match reached.last_mut() {
                Some(last) if last.end == places.start => last.end = places.end,
                _ => reached.push(places.clone()),
            }
        }
        control.advance(places.len())?;
    }
    drop(solver);
    Ok(finish(walk, teleports, alpha, x, &reached, iterations))
}

/// Normalises `x`, takes one step of the walk from it, and measures how far that step moved it.
/// The step can only bring it closer to the solution, and gives copies of a point equal scores.
fn finish<const L: usize>(
    walk: &Walk,
    teleports: &[Teleport],
    alpha: f64,
    mut x: Vec<Lanes<L>>,
    reached: &[Range<usize>],
    iterations: usize,
) -> Solved {
    let rows = Rows::of(walk);
    let total = |x: &[Lanes<L>], term: fn(Lanes<L>) -> Lanes<L>| {
        // Summed in blocks, or the rounding of a million terms would show in the bound.
        let blocks = reached.iter().flat_map(|places| x[places.clone()].chunks(1024));
        blocks.fold(Lanes::ZERO, |sum, block| sum + block.iter().fold(Lanes::ZERO, |sum, &value| sum + term(value)))
    };
    let scale = total(&x, |value| value).map(|sum| if sum > 0.0 { sum.recip() } else { 0.0 });
    let follow = scale * Lanes::splat(1.0 - alpha);

    let mut inflows: Vec<Lanes<L>> = bytemuck::zeroed_vec(walk.len());
    for places in reached {
        rows.chunks(places.clone(), L).update(
            &mut inflows[places.clone()],
            #[inline(always)]
            |offset, inflows| {
                for (place, inflow) in (places.start + offset..).zip(inflows) {
                    *inflow = follow * rows.inflow(place, &x);
                }
            },
        );
    }
    let restarts =
        if walk.has_dead_ends() { Lanes::splat(1.0) - total(&inflows, |value| value) } else { Lanes::splat(alpha) };

    for place in reached.iter().cloned().flatten() {
        x[place] = inflows[place] - x[place] * scale;
    }
    add_teleports(walk, teleports, restarts, &mut x);
    let residual = total(&x, Lanes::abs).0.into_iter().fold(0.0, f64::max);
    let report = Report { iterations, error_bound: residual / alpha };
    Solved { inflows: bytemuck::cast_vec(inflows), restarts: restarts.0.to_vec(), report }
}

fn add_teleports<const L: usize>(walk: &Walk, teleports: &[Teleport], factors: Lanes<L>, x: &mut [Lanes<L>]) {
    for (lane, teleport) in teleports.iter().enumerate() {
        for &(node, share) in teleport {
            x[walk.place_of[node as usize] as usize].0[lane] += factors.0[lane] * share;
        }
    }
}
