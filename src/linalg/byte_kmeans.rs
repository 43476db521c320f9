//! K-means on quantised codes: the coarse quantiser of the inverted files.

use super::byte_panel::{BytePanel, CodeMatrix};
use super::panel::{argmin, each_at_most, limit_for_count};
use crate::prelude::*;
use crate::util::sampling::draw;
use crate::util::simd::{self, vectorized};

pub const TRAINING_ROWS_PER_CENTROID: usize = 24;
const ITERATIONS: usize = 2;
const BATCH_SIZE: usize = 512;

/// Centroids, which are themselves codes, packed for computing their distances from many rows.
pub struct CodeCentroids {
    panel: BytePanel,
    pub count: usize,
}

impl CodeCentroids {
    /// Trains up to `count` centroids on a sample, from random seeds.
    pub fn train(codes: &CodeMatrix, count: usize, control: &Control) -> Result<Self> {
        let training = draw(codes.len(), count * TRAINING_ROWS_PER_CENTROID, 0);
        Self::at_rows(codes, &draw(codes.len(), count, 0), control)?.refined(codes, &training, 1, control)
    }

    pub fn at_rows(codes: &CodeMatrix, rows: &[u32], control: &Control) -> Result<Self> {
        Ok(Self { panel: BytePanel::new(codes, rows, control)?, count: rows.len() })
    }

    /// Runs a few iterations of Lloyd's algorithm on the `training` rows. A cell with fewer than `min_size` of them is
    /// dropped, so there must be at least that many rows for each centroid.
    pub fn refined(self, codes: &CodeMatrix, training: &[u32], min_size: usize, control: &Control) -> Result<Self> {
        let mut centroids = self;
        for _ in 0..ITERATIONS {
            let nearest = centroids.nearest(codes, training, 1, control)?;
            let members =
                Lists::grouped(centroids.count, nearest.iter().copied().zip(training.iter().copied()), control)?;
            let cells: Vec<&[u32]> =
                (0..members.len()).map(|cell| members.get(cell)).filter(|rows| rows.len() >= min_size).collect();
            centroids = Self::at_means(codes, &cells, control)?;
        }
        Ok(centroids)
    }

    /// One centroid at the mean of each list of rows. No list may be empty.
    pub fn at_means(codes: &CodeMatrix, cells: &[&[u32]], control: &Control) -> Result<Self> {
        let means = CodeMatrix::new(cells.len(), codes.columns(), control, |first, out| {
            for (out, rows) in out.zip(&cells[first..]) {
                write_mean(codes, rows, out);
            }
        })?;
        Self::at_rows(&means, &(0..cells.len() as u32).collect::<Vec<_>>(), control)
    }

    /// Calls `consume` with each index into `rows`, and that row's squared distances from all centroids, padded to
    /// whole strips with infinity.
    #[inline(always)]
    pub fn each_distances2(&self, codes: &CodeMatrix, rows: &[u32], consume: impl FnMut(usize, &[f32])) {
        self.panel.distances(simd::best(), codes, rows, self.count, &mut Vec::new(), consume);
    }

    /// The `probes` nearest centroids of each of `rows`, nearest first. `probes` must not exceed the number of
    /// centroids.
    pub fn nearest(&self, codes: &CodeMatrix, rows: &[u32], probes: usize, control: &Control) -> Result<Buffer<u32>> {
        self.nearest_within(codes, rows, probes, f32::MAX, control)
    }

    /// Like [`Self::nearest`], but a centroid with `d² > max_ratio · (nearest d² + 1)` is replaced by the nearest one.
    pub fn nearest_within(
        &self,
        codes: &CodeMatrix,
        rows: &[u32],
        probes: usize,
        max_ratio: f32,
        control: &Control,
    ) -> Result<Buffer<u32>> {
        let mut nearest = Buffer::filled(0, rows.len() * probes, control)?;
        nearest.par_chunks_mut(BATCH_SIZE * probes).zip(rows.par_chunks(BATCH_SIZE)).par_try_for_each(
            |(nearest, rows)| {
                let mut keys = Vec::new();
                self.each_distances2(
                    codes,
                    rows,
                    #[inline(always)]
                    |index, distances| {
                        pick_nearest(distances, max_ratio, &mut keys, &mut nearest[index * probes..][..probes])
                    },
                );
                control.check()
            },
        )?;
        Ok(nearest)
    }
}

/// Fills `picked` for one row of [`CodeCentroids::nearest_within`]. `keys` is scratch space.
#[inline(always)]
fn pick_nearest(distances: &[f32], max_ratio: f32, keys: &mut Vec<u64>, picked: &mut [u32]) {
    if let [only] = picked {
        let (centroid, _) = argmin(distances);
        *only = centroid as u32;
        return;
    }
    let limit = limit_for_count(distances, picked.len());
    keys.clear();
    each_at_most(distances, limit, |centroid, distance2| {
        keys.push(u64::from(distance2.to_bits()) << 32 | centroid as u64)
    });
    keys.sort_unstable();
    let distance2 = |key: u64| f32::from_bits((key >> 32) as u32);
    for (picked, &key) in picked.iter_mut().zip(&*keys) {
        *picked = if distance2(key) > max_ratio * (distance2(keys[0]) + 1.0) { keys[0] } else { key } as u32;
    }
}

/// Writes the rounded mean of the given `rows` of `codes`.
fn write_mean(codes: &CodeMatrix, rows: &[u32], out: &mut [u8]) {
    let mut sums = vec![0u32; out.len()];
    let weight = (rows.len() as f32).recip();
    vectorized!(simd::best(), {
        for &row in rows {
            sums.iter_mut().zip(codes.row(row)).for_each(|(sum, &code)| *sum = sum.wrapping_add(code.into()));
        }
    });
    for (out, sum) in out.iter_mut().zip(sums) {
        *out = (sum as f32 * weight + 0.5) as u8;
    }
}
