//! Splits points into groups by k-means, and finds those nearest each group's mean.

use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::kmeans::{self, BATCH, distances2, nearest};
use crate::sampling::draw;

const TRAINING_ROWS_PER_GROUP: usize = 100;
const MOST_TRAINING_ROWS: usize = 20_000;

/// For each of `count` groups, up to `most` rows of `points`, nearest its mean first. There must be so many
/// different points.
pub fn candidates(points: Subset, count: usize, most: usize, control: &Control) -> Result<Vec<Vec<u32>>> {
    if count == points.len() {
        return Ok(points.rows.iter().map(|&row| vec![row]).collect());
    }
    let (frame, width) = (Frame::fit(points), points.columns());
    let training = points.rows_of(&draw(
        points.len(),
        (TRAINING_ROWS_PER_GROUP * count).min(MOST_TRAINING_ROWS).max(2 * count),
        11,
    ));
    let _memory =
        control.lease(4 * (training.len() + 4 * count + BATCH) * width + 8 * BATCH * count + 32 * points.len())?;
    let training = FramedRows::new(points.with_rows(&training), &frame).values;
    let means = kmeans::means(&training, width, count, control)?;
    let mut groups = vec![Vec::new(); count];
    for rows in points.rows.chunks(BATCH) {
        let all = distances2(&FramedRows::new(points.with_rows(rows), &frame).values, &means, width);
        all.chunks(count)
            .map(nearest)
            .zip(rows)
            .for_each(|((group, distance2), &row)| groups[group].push((distance2, row)));
        control.check()?;
    }
    groups.iter_mut().for_each(|group| group.sort_by(|a, b| a.0.total_cmp(&b.0)));
    // A group that came out empty takes the farthest point of the largest.
    while let Some(empty) = groups.iter().position(Vec::is_empty) {
        let Some(farthest) = groups.iter_mut().max_by_key(|group| group.len()).and_then(Vec::pop) else { break };
        groups[empty].push(farthest);
    }
    Ok(groups
        .iter()
        .map(|group| group.iter().take(most.min(group.len().div_ceil(8))).map(|member| member.1).collect())
        .collect())
}
