//! A walker's visits to its own start, which say nothing about its label.

use rayon::prelude::*;

use crate::control::Control;
use crate::error::Result;
use crate::graph::Transitions;

/// How often a walker from each node comes back to it, by loops of up to three steps. Longer loops
/// would cost a solve for every point, and are a small part.
pub fn returns(walk: &Transitions, alpha: f64, control: &Control) -> Result<Vec<f64>> {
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
