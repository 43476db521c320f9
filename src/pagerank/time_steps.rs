//! The random surfer in time: `r ← (1 − α) Pᵀ r + α v`, step by step.

use super::csr::Csr;
use super::lanes::Lanes;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::graph::Transitions;

/// What flows into each node in the last of `steps` steps, at least one, from the state `initial`.
pub fn evolve(
    walk: &Transitions,
    initial: &[f64],
    source: &[f64],
    alpha: f64,
    steps: usize,
    control: &Control,
) -> Result<Vec<f64>> {
    control.begin(Step::Solve, steps)?;
    let _memory = control.lease(32 * walk.len())?;
    let permuted = |values: &[f64], factor: f64| {
        let mut placed = vec![Lanes::<1>::ZERO; walk.len()];
        walk.permutation
            .iter()
            .zip(values)
            .for_each(|(&position, value)| placed[position as usize].0 = [factor * value]);
        placed
    };
    let (mut state, supply) = (permuted(initial, 1.0), permuted(source, alpha));
    let mut next = state.clone();
    let csr = Csr::of(walk);
    for step in 1..=steps {
        csr.chunks(0..walk.len(), 1).update(&mut next, |offset, next| {
            for (position, next) in (offset..).zip(next) {
                let inflow = Lanes::splat(1.0 - alpha) * csr.inflow(position, &state);
                *next = if step < steps { inflow + supply[position] } else { inflow };
            }
        });
        std::mem::swap(&mut state, &mut next);
        control.advance(1)?;
    }
    Ok(walk.permutation.iter().map(|&position| state[position as usize].0[0]).collect())
}
