//! K-means on `f32` rows, for exemplars and for the cells of an inverted file. Rows and centroids are passed as flat,
//! row-major slices.

use super::panel::{Panel, STRIP, argmin, dot};
use crate::prelude::*;
use crate::util::simd;

const BATCH_SIZE: usize = 96;

/// Centroids, packed for computing their distances from many rows.
pub struct Centroids {
    panel: Panel,
    norms2: Vec<f32>,
    width: usize,
}

impl Centroids {
    pub fn new(values: &[f32], width: usize, control: &Control) -> Result<Self> {
        let norms2 = values.chunks(width).map(|centroid| dot(centroid, centroid)).collect();
        Ok(Self { panel: Panel::for_products(values, width, control)?, norms2, width })
    }

    pub fn len(&self) -> usize {
        self.norms2.len()
    }

    /// Calls `consume` with each row's index and its squared distances from all centroids, padded to whole strips with
    /// infinity.
    #[inline(always)]
    pub fn each_distances2(&self, rows: &[f32], mut consume: impl FnMut(usize, &[f32])) {
        let rows: Vec<&[f32]> = rows.chunks(self.width).collect();
        let mut distances2 = vec![f32::INFINITY; self.len().next_multiple_of(STRIP)];
        self.panel.score(
            simd::best(),
            &rows,
            #[inline(always)]
            |row, products| {
                let row_norm2 = dot(rows[row], rows[row]);
                for ((distance2, product), centroid_norm2) in distances2.iter_mut().zip(products).zip(&self.norms2) {
                    *distance2 = (row_norm2 + centroid_norm2 - 2.0 * product).max(0.0);
                }
                consume(row, &distances2);
            },
        );
    }

    /// The row-major matrix of squared distances from each row to each centroid.
    pub fn distances2(&self, rows: &[f32], control: &Control) -> Result<Buffer<f32>> {
        let count = self.len();
        let mut all = Buffer::filled(0.0, rows.len() / self.width * count, control)?;
        all.par_chunks_mut(BATCH_SIZE * count).zip(rows.par_chunks(BATCH_SIZE * self.width)).par_try_for_each(
            |(all, rows)| {
                let store =
                    |row: usize, distances2: &[f32]| all[row * count..][..count].copy_from_slice(&distances2[..count]);
                self.each_distances2(rows, store);
                control.check()
            },
        )?;
        Ok(all)
    }

    /// The `(centroid, distance2)` pair of each row's nearest centroid.
    pub fn assign(&self, rows: &[f32], control: &Control) -> Result<Buffer<(usize, f32)>> {
        let mut nearest = Buffer::filled((0, 0.0), rows.len() / self.width, control)?;
        nearest.par_chunks_mut(BATCH_SIZE).zip(rows.par_chunks(BATCH_SIZE * self.width)).par_try_for_each(
            |(nearest, rows)| {
                self.each_distances2(
                    rows,
                    #[inline(always)]
                    |row, distances2| nearest[row] = argmin(distances2),
                );
                control.check()
            },
        )?;
        Ok(nearest)
    }
}

/// Improves `means` by Lloyd's algorithm. The mean of an empty cluster does not move.
pub fn lloyd(rows: &[f32], width: usize, means: &mut [f32], iterations: usize, control: &Control) -> Result<()> {
    for _ in 0..iterations {
        let nearest = Centroids::new(means, width, control)?.assign(rows, control)?;
        let mut sums = Buffer::filled(0.0, means.len(), control)?;
        let mut sizes = vec![0.0; means.len() / width];
        for (row, &(cluster, _)) in rows.chunks(width).zip(&nearest) {
            for (sum, value) in sums[cluster * width..].iter_mut().zip(row) {
                *sum += value;
            }
            sizes[cluster] += 1.0;
        }
        for (index, mean) in means.iter_mut().enumerate().filter(|(index, _)| sizes[index / width] > 0.0) {
            *mean = sums[index] / sizes[index / width];
        }
    }
    Ok(())
}

/// Chooses `count` seeds by greedy k-means++ (Arthur and Vassilvitskii, 2007). For each seed, a few rows are drawn with
/// probability proportional to their squared distance from the nearest seed, and the one that lowers the cost most is
/// kept. Each seed takes one pass over the rows.
pub fn greedy_kmeans_plus_plus(rows: &[f32], width: usize, count: usize, control: &Control) -> Result<Buffer<f32>> {
    const TRIALS: usize = 4;
    let mut random = fastrand::Rng::with_seed(12);
    // Each row's squared distance from its nearest seed.
    let mut min_distances2 = vec![1e30f32; rows.len() / width];
    let mut seeds = Buffer::with_capacity(count * width, control)?;
    for _ in 0..count {
        let total: f64 = min_distances2.iter().map(|&min_distance2| f64::from(min_distance2)).sum();
        let mut pick = || {
            let mut remaining = random.f64() * total;
            let is_picked = |&min_distance2: &f32| {
                remaining -= f64::from(min_distance2);
                remaining < 0.0
            };
            &rows[min_distances2.iter().position(is_picked).unwrap_or(0) * width..][..width]
        };
        let candidates: [&[f32]; TRIALS] = std::array::from_fn(|_| pick());
        let distances2 = Centroids::new(&candidates.concat(), width, control)?.distances2(rows, control)?;
        let cost = |trial: usize| {
            let rows = min_distances2.iter().zip(distances2.chunks(TRIALS));
            rows.map(|(min_distance2, to_candidates)| min_distance2.min(to_candidates[trial])).sum::<f32>()
        };
        let best = (0..TRIALS).min_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap_or(0);
        for (min_distance2, to_candidates) in min_distances2.iter_mut().zip(distances2.chunks(TRIALS)) {
            *min_distance2 = min_distance2.min(to_candidates[best]);
        }
        seeds.extend_from_slice(candidates[best])?;
    }
    Ok(seeds)
}

/// Chooses about `count` seeds with the weights of k-means++, but draws many in each pass, as k-means‖ does.
pub fn seed_in_passes(rows: &[f32], width: usize, count: usize, control: &Control) -> Result<Buffer<f32>> {
    const PASSES: usize = 8;
    let mut random = fastrand::Rng::with_seed(5);
    let mut min_distances2 = vec![f32::MAX; rows.len() / width];
    let mut seeds = Buffer::with_capacity(count * width, control)?;
    for _ in 0..PASSES {
        // Weighted sampling without replacement: each row draws an exponential variate whose rate is its weight, and
        // the rows with the smallest variates are picked.
        let variate =
            |(row, &min_distance2): (usize, &f32)| (-(1.0 - random.f64()).ln() / f64::from(min_distance2), row);
        let mut variates: Vec<(f64, usize)> = min_distances2.iter().enumerate().map(variate).collect();
        let (picked, _, _) = variates.select_nth_unstable_by(count / PASSES, |(a, _), (b, _)| a.total_cmp(b));
        let first = seeds.len();
        seeds.extend(picked.iter().flat_map(|&(_, row)| &rows[row * width..][..width]).copied())?;
        let nearest = Centroids::new(&seeds[first..], width, control)?.assign(rows, control)?;
        for (min_distance2, &(_, distance2)) in min_distances2.iter_mut().zip(&nearest) {
            *min_distance2 = min_distance2.min(distance2);
        }
    }
    Ok(seeds)
}
