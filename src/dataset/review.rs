//! The rows that are worth judging next.

use super::plan::Plan;
use crate::model::{Ranked, Ranking};
use crate::prelude::*;

/// The `count` unjudged points that lie farthest out, each after the index of its ranking.
pub fn to_review(
    rankings: &[Ranking],
    plan: &Plan,
    count: usize,
    control: &Control,
) -> Result<Buffer<(usize, Ranked)>> {
    let mut points = Buffer::new(control);
    for (at, ranking) in rankings.iter().enumerate() {
        let unjudged = ranking.points.iter().rev().filter(|point| plan.verdict_on(point.row).is_none());
        points.extend(unjudged.take(count).map(|&point| (at, point)))?;
    }
    // The sort is stable, so ties keep the order of their ranks.
    points.sort_by(|a, b| b.1.outlyingness.unwrap_or(0.0).total_cmp(&a.1.outlyingness.unwrap_or(0.0)));
    points.truncate(count);
    Ok(points)
}
