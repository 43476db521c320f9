//! K-means on floats, for few centres that must be good.

use super::panel::dot;
use super::pca::{panel_of, products};
use crate::control::Control;
use crate::error::Result;

const ROUNDS: usize = 8;
pub const BATCH: usize = 96;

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

/// The means of `count` groups of `rows`, by Lloyd's method.
pub fn means(rows: &[f32], width: usize, count: usize, control: &Control) -> Result<Vec<f32>> {
    let mut means = spread_out(rows, width, count, control)?;
    for _ in 0..ROUNDS {
        let (mut sums, mut sizes) = (vec![0.0; means.len()], vec![0.0; count]);
        for batch in rows.chunks(BATCH * width) {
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
    Ok(means)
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
