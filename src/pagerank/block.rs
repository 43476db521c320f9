//! Solves one block of teleports, component by component from upstream down. Components that
//! nothing flows into are skipped, so their scores are exactly zero and cost almost nothing.

use std::ops::Range;

use super::component::Component;
use super::krylov::{self, Workspace};
use super::lanes::{Chunks, Lanes, Rows};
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
    teleports: &[Teleport],
    settings: Settings,
    control: &Control,
) -> Result<Solved> {
    let (rows, alpha) = (Rows::of(walk), settings.alpha);
    let follow = Lanes::<L>::splat(1.0 - alpha);
    // Until its component is solved, a place holds its own teleport term.
    let mut x: Vec<Lanes<L>> = bytemuck::zeroed_vec(walk.len());
    add_teleports(walk, teleports, Lanes::splat(alpha), &mut x);

    let (mut supply, mut inner_starts, mut workspace) = (Vec::new(), Vec::new(), Workspace::default());
    let (mut reached, mut iterations) = (Vec::<Range<usize>>::new(), 1);
    let mut is_reached = vec![false; walk.len()];
    for places in walk.components() {
        supply.clear();
        inner_starts.clear();
        for place in places.clone() {
            let edges = rows.edges(place);
            let upstream = rows.sources[edges.clone()].iter().take_while(|&&source| (source as usize) < places.start);
            let (count, fed) =
                upstream.fold((0, false), |(count, fed), &source| (count + 1, fed | is_reached[source as usize]));
            let inflow =
                if fed { rows.gather(edges.start..edges.start + count, |source| x[source]) } else { Lanes::ZERO };
            supply.push(x[place] + follow * inflow);
            inner_starts.push(edges.start + count);
        }
        if supply.iter().any(|&supply| supply != Lanes::ZERO) {
            let solution = &mut x[places.clone()];
            if let [alone] = solution {
                let stay = rows.gather(inner_starts[0]..rows.starts[places.end], |_| follow);
                *alone = supply[0] / (Lanes::splat(1.0) - stay);
            } else {
                // This guess is right where no mass leaves and all nodes are alike.
                solution.iter_mut().zip(&supply).for_each(|(x, &supply)| *x = supply / Lanes::splat(alpha));
                let chunks = Chunks::new(places.len(), rows.starts[places.end] - rows.starts[places.start], L);
                let component = Component {
                    rows,
                    places: places.clone(),
                    inner_starts: &inner_starts,
                    follow: 1.0 - alpha,
                    chunks,
                };
                // Normalising can double a residual, and rounding the scores adds a little.
                let target = if places.len() <= TINY { 0.0 } else { 0.49 * alpha * settings.tolerance };
                iterations =
                    iterations.max(krylov::solve(&component, &supply, solution, target, &mut workspace, control)?);
            }
            is_reached[places.clone()].fill(true);
            match reached.last_mut() {
                Some(last) if last.end == places.start => last.end = places.end,
                _ => reached.push(places.clone()),
            }
        }
        control.advance(places.len())?;
    }
    drop((supply, workspace));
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
    let scale = total(&x, |value| value).combine(Lanes::ZERO, |sum, _| if sum > 0.0 { sum.recip() } else { 0.0 });
    let follow = scale * Lanes::splat(1.0 - alpha);

    let mut inflows: Vec<Lanes<L>> = bytemuck::zeroed_vec(walk.len());
    for places in reached {
        let chunks = Chunks::new(places.len(), rows.starts[places.end] - rows.starts[places.start], L);
        chunks.each(
            [&mut inflows[places.clone()]],
            #[inline(always)]
            |offset, [inflows]| {
                for (place, inflow) in (places.start + offset..).zip(inflows) {
                    *inflow = follow
                        * rows.gather(
                            rows.edges(place),
                            #[inline(always)]
                            |source| x[source],
                        );
                }
                []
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
