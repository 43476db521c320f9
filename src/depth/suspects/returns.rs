//! A walker's visits to its own start, which say nothing about its label.

use rayon::prelude::*;

use crate::cloud::Sites;
use crate::control::Control;
use crate::error::Result;
use crate::graph::Transitions;
use crate::pagerank::ReversePush;

/// With a smaller share of rows labelled, a walker's long loops outweigh the labels that it meets.
const FEW_LABELLED: f64 = 0.1;

/// How often a walker from the node of each `labelled` row comes back to it.
pub fn returns(walk: &Transitions, sites: &Sites, labelled: &[u32], alpha: f64, control: &Control) -> Result<Vec<f64>> {
    let (mut returns, share) =
        (short_returns(walk, alpha, control)?, labelled.len() as f64 / sites.of_row.len() as f64);
    if share >= FEW_LABELLED {
        return Ok(returns);
    }
    // A push costs the inverse of its error, so all of them cost the same however few they are.
    let by_push = |push: &mut Result<ReversePush>, &row: &u32| {
        let (push, site) = (push.as_mut().map_err(|error| error.clone())?, sites.of_row[row as usize] as usize);
        let start = walk.permutation[site];
        let amounts = push.run(walk, [(start, 1.0)].into_iter(), alpha, share / 30.0, control)?;
        Ok((site, amounts.iter().find(|amount| amount.0 == start).map_or(0.0, |amount| amount.1 / alpha - 1.0)))
    };
    let pushed = labelled.par_iter().with_min_len(16).map_init(|| ReversePush::new(walk, control), by_push);
    for (site, pushed) in pushed.collect::<Result<Vec<_>>>()? {
        returns[site] = returns[site].max(pushed);
    }
    Ok(returns)
}

/// By loops of up to three steps. Longer ones would cost a solve for every point.
fn short_returns(walk: &Transitions, alpha: f64, control: &Control) -> Result<Vec<f64>> {
    /// Past so many edges a node's loops are too faint to be worth their cost.
    const MOST_EDGES: usize = 128;
    let (follow, matrix) = (1.0 - alpha, &walk.incoming);
    let of_position = |position: usize| {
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
    };
    walk.permutation
        .par_iter()
        .with_min_len(256)
        .map(|&position| control.check().map(|()| of_position(position as usize)))
        .collect()
}
