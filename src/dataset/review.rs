//! The rows that are most worth a verdict.

use super::plan::Plan;
use crate::model::{Ranked, Ranking};
use crate::prelude::*;

/// The `count` most outlying points that have no verdict yet, each with the index of its ranking.
pub fn to_review(
    rankings: &[Ranking],
    plan: &Plan,
    count: usize,
    control: &Control,
) -> Result<Buffer<(usize, Ranked)>> {
    let mut points = Buffer::new(control);
    for (index, ranking) in rankings.iter().enumerate() {
        let unjudged = ranking.points.iter().rev().filter(|point| plan.verdict_on(point.row).is_none());
        points.extend(unjudged.take(count).map(|&point| (index, point)))?;
    }
    // The sort is stable, so ties keep the order of their ranks.
    let outlyingness = |(_, point): &(usize, Ranked)| point.outlyingness.unwrap_or(0.0);
    points.sort_by(|a, b| outlyingness(b).total_cmp(&outlyingness(a)));
    points.truncate(count);
    Ok(points)
}
