//! K-means on `f32` rows, for exemplars and for the cells of IVF. Rows and centroids lie side by side in flat slices.

use super::panel::{Panel, STRIP, dot, least};
use crate::prelude::*;
use crate::util::simd;

const BATCH: usize = 96;

/// Centroids, packed so that many rows can be measured against them.
pub struct Centroids {
    panel: Panel,
    lengths2: Vec<f32>,
    width: usize,
}

impl Centroids {
    pub fn new(values: &[f32], width: usize, control: &Control) -> Result<Self> {
        let lengths2 = values.chunks(width).map(|centroid| dot(centroid, centroid)).collect();
        Ok(Self { panel: Panel::for_products(values, width, control)?, lengths2, width })
    }

    pub fn len(&self) -> usize {
        self.lengths2.len()
    }

    /// Gives `consume` each row's index and its squared distances from all centroids, padded with infinity.
    #[inline(always)]
    pub fn each_distances2(&self, rows: &[f32], mut consume: impl FnMut(usize, &[f32])) {
        let rows: Vec<&[f32]> = rows.chunks(self.width).collect();
        let mut distances2 = vec![f32::INFINITY; self.len().next_multiple_of(STRIP)];
        self.panel.score(
            simd::best(),
            &rows,
            #[inline(always)]
            |row, products| {
                let own = dot(rows[row], rows[row]);
                for ((distance2, product), other) in distances2.iter_mut().zip(products).zip(&self.lengths2) {
                    *distance2 = (own + other - 2.0 * product).max(0.0);
                }
                consume(row, &distances2);
            },
        );
    }

    /// The squared distances of each row from all centroids, row by row.
    pub fn distances2(&self, rows: &[f32], control: &Control) -> Result<Buffer<f32>> {
        let count = self.len();
        let mut all = Buffer::filled(0.0, rows.len() / self.width * count, control)?;
        all.par_chunks_mut(BATCH * count).zip(rows.par_chunks(BATCH * self.width)).try_for_each(|(all, rows)| {
            let store = |row: usize, own: &[f32]| all[row * count..][..count].copy_from_slice(&own[..count]);
            self.each_distances2(rows, store);
            control.check()
        })?;
        Ok(all)
    }

    /// Each row's nearest centroid, and its squared distance from it.
    pub fn assign(&self, rows: &[f32], control: &Control) -> Result<Buffer<(usize, f32)>> {
        let mut nearest = Buffer::filled((0, 0.0), rows.len() / self.width, control)?;
        nearest.par_chunks_mut(BATCH).zip(rows.par_chunks(BATCH * self.width)).try_for_each(|(nearest, rows)| {
            self.each_distances2(
                rows,
                #[inline(always)]
                |row, distances2| nearest[row] = least(distances2),
            );
            control.check()
        })?;
        Ok(nearest)
    }
}

/// Improves `means` by Lloyd's method. A mean whose cluster is empty stays where it is.
pub fn lloyd(rows: &[f32], width: usize, means: &mut [f32], rounds: usize, control: &Control) -> Result<()> {
    for _ in 0..rounds {
        let nearest = Centroids::new(means, width, control)?.assign(rows, control)?;
        let mut sums = Buffer::filled(0.0, means.len(), control)?;
        let mut sizes = vec![0.0; means.len() / width];
        for (row, &(cluster, _)) in rows.chunks(width).zip(&nearest) {
            sums[cluster * width..].iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
            sizes[cluster] += 1.0;
        }
        for (at, mean) in means.iter_mut().enumerate().filter(|(at, _)| sizes[at / width] > 0.0) {
            *mean = sums[at] / sizes[at / width];
        }
    }
    Ok(())
}

/// Greedy k-means++ (Arthur and Vassilvitskii, 2007): each seed is the best of a few rows, drawn in proportion to
/// their squared distance from the seeds so far. It takes a pass over the rows for each seed.
pub fn seed_one_by_one(rows: &[f32], width: usize, count: usize, control: &Control) -> Result<Buffer<f32>> {
    const DRAWS: usize = 4;
    let mut random = fastrand::Rng::with_seed(12);
    // Each row's squared distance from its nearest seed.
    let mut gaps = vec![1e30f32; rows.len() / width];
    let mut seeds = Buffer::with_capacity(count * width, control)?;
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
        let all = Centroids::new(&drawn.concat(), width, control)?.distances2(rows, control)?;
        let cost = |draw: usize| gaps.iter().zip(all.chunks(DRAWS)).map(|(gap, own)| gap.min(own[draw])).sum::<f32>();
        let best = (0..DRAWS).min_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap_or(0);
        gaps.iter_mut().zip(all.chunks(DRAWS)).for_each(|(gap, own)| *gap = gap.min(own[best]));
        seeds.extend_from_slice(drawn[best])?;
    }
    Ok(seeds)
}

/// About `count` seeds, drawn with the weights of k-means++ but many in each pass, as in k-means‖.
pub fn seed_in_passes(rows: &[f32], width: usize, count: usize, control: &Control) -> Result<Buffer<f32>> {
    const PASSES: usize = 8;
    let mut random = fastrand::Rng::with_seed(5);
    let mut gaps = vec![f32::MAX; rows.len() / width];
    let mut seeds = Buffer::with_capacity(count * width, control)?;
    for _ in 0..PASSES {
        // The rows with the least exponential variates, at these rates, are a sample weighted by the rates.
        let variate = |(row, &gap): (usize, &f32)| (-(1.0 - random.f64()).ln() / f64::from(gap), row);
        let mut variates: Vec<(f64, usize)> = gaps.iter().enumerate().map(variate).collect();
        let picked = variates.select_nth_unstable_by(count / PASSES, |a, b| a.0.total_cmp(&b.0)).0;
        let first = seeds.len();
        seeds.extend(picked.iter().flat_map(|&(_, row)| &rows[row * width..][..width]).copied())?;
        let nearest = Centroids::new(&seeds[first..], width, control)?.assign(rows, control)?;
        gaps.iter_mut().zip(&nearest).for_each(|(gap, &(_, distance2))| *gap = gap.min(distance2));
    }
    Ok(seeds)
}
