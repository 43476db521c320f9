//! A walker's visits to its own start, which say nothing about its label.

use rayon::prelude::*;

use crate::cloud::Sites;
use crate::control::Control;
use crate::error::Result;
use crate::graph::Transitions;
use crate::pagerank::ReversePush;

/// With a smaller share of rows labelled, a walker's long loops outweigh the labels that it meets.
const FEW_LABELLED: f64 = 0.1;

/// By site: how often a walker from the site of a `labelled` row comes back to it.
pub fn returns(walk: &Transitions, sites: &Sites, labelled: &[u32], alpha: f64, control: &Control) -> Result<Vec<f64>> {
    let (mut is_wanted, share) = (vec![false; walk.len()], labelled.len() as f64 / sites.of_row.len() as f64);
    labelled.iter().for_each(|&row| is_wanted[sites.of_row[row as usize] as usize] = true);
    let new_push = || (share < FEW_LABELLED).then(|| ReversePush::new(walk, control)).transpose();
    let of_site = |push: &mut Result<Option<ReversePush>>, (&start, is_wanted): (&u32, bool)| {
        control.check()?;
        if !is_wanted {
            return Ok(0.0);
        }
        let short = short_returns(walk, start as usize, alpha);
        let Some(push) = push.as_mut().map_err(|error| error.clone())? else { return Ok(short) };
        // A push costs the inverse of its error, so all of them cost the same however few they are.
        let amounts = push.run(walk, [(start, 1.0)].into_iter(), alpha, share / 30.0, control)?;
        Ok(amounts.iter().find(|amount| amount.0 == start).map_or(short, |amount| short.max(amount.1 / alpha - 1.0)))
    };
    walk.permutation.par_iter().zip(is_wanted).with_min_len(256).map_init(new_push, of_site).collect()
}

/// By loops of up to three steps. Longer ones would cost a solve for every point.
fn short_returns(walk: &Transitions, position: usize, alpha: f64) -> f64 {
    /// Past so many edges a node's loops are too faint to be worth their cost.
    const MOST_EDGES: usize = 128;
    let (follow, matrix) = (1.0 - alpha, &walk.incoming);
    let Some(to_start) = matrix.outer_view(position).filter(|row| row.nnz() <= MOST_EDGES) else { return 0.0 };
    let mut first_return = follow * to_start.get(position).copied().unwrap_or(0.0);
    // The loops start → middle → start, and start → first → middle → start.
    for (middle, back) in to_start.iter().filter(|edge| edge.0 != position) {
        let Some(to_middle) = matrix.outer_view(middle) else { continue };
        let via = |(first, onward): (usize, &f64)| match first == position {
            true => *onward,
            false => to_start
                .nnz_index(first)
                .and_then(|_| matrix.get(first, position))
                .map_or(0.0, |out| follow * out * onward),
        };
        first_return += follow * follow * back * to_middle.iter().map(via).sum::<f64>();
    }
    first_return / (1.0 - first_return)
}
