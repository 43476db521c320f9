//! The random surfer in time: `r ← (1 − α) Pᵀ r + α v`, step by step.

use super::lanes::Lanes;
use super::rows::Rows;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::graph::Walk;

/// What flows into each node in the last of `steps` steps, at least one, from the state `initial`.
pub fn evolve(
    walk: &Walk,
    initial: &[f64],
    source: &[f64],
    alpha: f64,
    steps: usize,
    control: &Control,
) -> Result<Vec<f64>> {
    control.begin(Step::Solve, steps)?;
    let by_place = |values: &[f64], factor: f64| {
        let mut placed = vec![Lanes::<1>::ZERO; walk.len()];
        walk.place_of.iter().zip(values).for_each(|(&place, value)| placed[place as usize].0 = [factor * value]);
        placed
    };
    let (mut state, supply) = (by_place(initial, 1.0), by_place(source, alpha));
    let mut next = state.clone();
    let rows = Rows::of(walk);
    for step in 1..=steps {
        rows.chunks(0..walk.len(), 1).update(&mut next, |offset, next| {
            for (place, next) in (offset..).zip(next) {
                let inflow = Lanes::splat(1.0 - alpha) * rows.inflow(place, &state);
                *next = if step < steps { inflow + supply[place] } else { inflow };
            }
        });
        std::mem::swap(&mut state, &mut next);
        control.advance(1)?;
    }
    Ok(walk.place_of.iter().map(|&place| state[place as usize].0[0]).collect())
}
