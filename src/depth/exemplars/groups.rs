//! Splits points into groups by k-means, and finds those nearest each group's mean.

use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::dot;
use crate::linalg::pca::{panel_of, products};
use crate::sampling::draw;

const TRAINING_ROWS_PER_GROUP: usize = 150;
const MOST_TRAINING_ROWS: usize = 20_000;
const ROUNDS: usize = 12;
const BATCH: usize = 256;

/// The squared distances of each of `rows` from each of `others`. All have `width` numbers.
pub fn distances2(rows: &[f32], others: &[f32], width: usize) -> Vec<f32> {
    let lengths2: Vec<f32> = others.chunks(width).map(|other| dot(other, other)).collect();
    let mut all = products(rows, width, &panel_of(others, width), lengths2.len());
    for (products, row) in all.chunks_mut(lengths2.len()).zip(rows.chunks(width)) {
        let own = dot(row, row);
        products
            .iter_mut()
            .zip(&lengths2)
            .for_each(|(product, other)| *product = (own + other - 2.0 * *product).max(0.0));
    }
    all
}

pub fn nearest(distances2: &[f32]) -> (usize, f32) {
    distances2
        .iter()
        .copied()
        .enumerate()
        .fold((0, f32::INFINITY), |best, next| if next.1 < best.1 { next } else { best })
}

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
    let mut means = spread_out(&training, width, count, control)?;
    for _ in 0..ROUNDS {
        let (mut sums, mut sizes) = (vec![0.0; means.len()], vec![0.0; count]);
        for batch in training.chunks(BATCH * width) {
            for (row, distances2) in batch.chunks(width).zip(distances2(batch, &means, width).chunks(count)) {
                let group = nearest(distances2).0;
                sums[group * width..].iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
                sizes[group] += 1.0;
            }
            control.check()?;
        }
        for ((mean, sum), &size) in
            means.chunks_mut(width).zip(sums.chunks(width)).zip(&sizes).filter(|group| *group.1 > 0.0)
        {
            mean.iter_mut().zip(sum).for_each(|(mean, sum)| *mean = sum / size);
        }
    }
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

/// The start of k-means++ (Arthur and Vassilvitskii, 2007), each time with the best of a few draws.
fn spread_out(rows: &[f32], width: usize, count: usize, control: &Control) -> Result<Vec<f32>> {
    const DRAWS: usize = 4;
    let (mut random, mut gaps, mut means) =
        (fastrand::Rng::with_seed(12), vec![1e30f32; rows.len() / width], Vec::new());
    for _ in 0..count {
        let total: f64 = gaps.iter().map(|&gap| f64::from(gap)).sum();
        let mut pick = || {
            let mut left = random.f64() * total;
            let is_picked = |&gap: &f32| {
                left -= f64::from(gap);
                left < 0.0
            };
            &rows[gaps.iter().position(is_picked).unwrap_or(0) * width..][..width]
        };
        let drawn = [(); DRAWS].map(|()| pick());
        let all = distances2(rows, &drawn.concat(), width);
        let left = |draw: usize| gaps.iter().zip(all.chunks(DRAWS)).map(|(gap, own)| gap.min(own[draw])).sum::<f32>();
        let best = nearest(&std::array::from_fn::<_, DRAWS, _>(left)).0;
        gaps.iter_mut().zip(all.chunks(DRAWS)).for_each(|(gap, own)| *gap = gap.min(own[best]));
        means.extend(drawn[best]);
        control.check()?;
    }
    Ok(means)
}
