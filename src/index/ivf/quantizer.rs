//! The coarse quantizer: the centres of the cells, and how far around it a point must look.
//!
//! A point probes every cell whose centre is at most a little farther, in squared distance, than its
//! own: `margin` times the sum of that distance and its cell's typical one. Points near a border and
//! outliers thus probe many cells, and others few.

use rayon::prelude::*;

use super::sketch::Sketch;
use crate::cloud::{Matrix, Values};
use crate::control::Control;
use crate::error::Result;
use crate::index::recall::GroundTruth;
use crate::linalg::bisect::bisect;
use crate::linalg::panel::{Panel, dot, least};
use crate::sampling::{draw, median, sufficient};
use crate::simd;

const TRAINING_POINTS_PER_CELL: usize = 24;
const SEEDING_ROUNDS: usize = 8;
const LLOYD_ROUNDS: usize = 3;
/// Quantizer per panel, so that one stays in the cache while a batch of points passes.
const PANEL: usize = 512;
pub const BATCH: usize = 96;

/// A row's nearest centre, and its squared distance from it.
type Home = (usize, f32);

pub struct Quantizer {
    pub values: Vec<f32>,
    panels: Vec<Panel>,
    count: usize,
    /// The share of the training points in each cell.
    shares: Vec<f64>,
    /// The mean squared distance of each cell's points from its centre.
    spreads: Vec<f32>,
}

impl Quantizer {
    /// K-means on a sample. `2√n` cells balance the cost of routing against that of scanning.
    pub fn train(sketch: &Sketch, control: &Control) -> Result<Self> {
        let (len, width) = (sketch.points.len(), sketch.width());
        let count = (2.0 * (len as f64).sqrt()) as usize;
        let _memory = control.lease(4 * (width + 8) * count * (TRAINING_POINTS_PER_CELL + 4))?;
        let training = sketch.load_all(&draw(len, count * TRAINING_POINTS_PER_CELL, 4)).0;
        let (mut centres, mut homes) = seed(&training, width, count, control)?;
        for round in 1..=LLOYD_ROUNDS {
            let means = means(&training, width, &homes, centres.len() / width);
            centres = if round < LLOYD_ROUNDS { means } else { near_ones_together(means, width)? };
            homes = Self::of(&centres, width).nearest(&training, width, control)?;
        }
        let mut trained = Self::of(&centres, width);
        // A mean uses up one point, so the median point takes its place in every cell.
        let typical = median(&mut homes.iter().map(|home| home.1.into()).collect::<Vec<_>>()).unwrap_or(0.0);
        let mut totals = vec![(0.0f32, typical as f32); trained.count];
        homes.iter().for_each(|&(cell, distance2)| totals[cell] = (totals[cell].0 + 1.0, totals[cell].1 + distance2));
        trained.shares = totals.iter().map(|total| f64::from(total.0) / homes.len() as f64).collect();
        trained.spreads = totals.iter().map(|(size, sum)| sum / size.max(1.0)).collect();
        Ok(trained)
    }

    pub fn of(centres: &[f32], width: usize) -> Self {
        let panel = |centres: &[f32]| {
            Panel::new(centres.len() / width, width, |centre, out| {
                out.copy_from_slice(&centres[centre * width..][..width]);
                dot(out, out)
            })
        };
        let count = centres.len() / width;
        Self {
            values: centres.to_vec(),
            panels: centres.chunks(PANEL * width).map(panel).collect(),
            count,
            shares: vec![0.0; count],
            spreads: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// Gives `visit` each row's scores against all centres, with the row's squared length.
    #[inline(always)]
    pub fn score(&self, rows: &[f32], width: usize, mut visit: impl FnMut(&[f32], f32)) {
        let rows: Vec<&[f32]> = rows.chunks_exact(width).collect();
        let stride = self.count.next_multiple_of(16);
        let mut all = vec![0.0; rows.len().min(BATCH) * stride];
        for rows in rows.chunks(BATCH) {
            for (index, panel) in self.panels.iter().enumerate() {
                panel.score(simd::best(), rows, |row: usize, scores: &[f32]| {
                    all[row * stride + index * PANEL..][..scores.len()].copy_from_slice(scores)
                });
            }
            simd::vectorized!(simd::best(), {
                for (row, scores) in rows.iter().zip(all.chunks_exact(stride)) {
                    visit(scores, dot(row, row));
                }
            });
        }
    }

    fn nearest(&self, rows: &[f32], width: usize, control: &Control) -> Result<Vec<Home>> {
        let batch = |rows: &[f32]| {
            let mut homes = Vec::new();
            self.score(
                rows,
                width,
                #[inline(always)]
                |scores, length2| {
                    let (cell, score) = least(scores);
                    homes.push((cell, (score + length2).max(0.0)));
                },
            );
            control.check().map(|()| homes)
        };
        Ok(rows.par_chunks(4 * BATCH * width).map(batch).collect::<Result<Vec<_>>>()?.concat())
    }

    /// The least margin that reaches enough of the sample's neighbours, and the share of all
    /// points that a query then meets.
    pub fn calibrate(
        &self,
        sketch: &Sketch,
        sample: &GroundTruth,
        misses: f64,
        control: &Control,
    ) -> Result<(f32, f64)> {
        let width = sketch.width();
        let margins_of = |points: &[u32]| {
            let mut rows: Vec<(usize, Vec<f32>)> = Vec::new();
            self.score(&sketch.load_all(points).0, width, |scores, length2| {
                let (home, nearest) = least(scores);
                let unit = self.unit(home, nearest, length2);
                rows.push((home, scores[..self.count].iter().map(|score| (score - nearest) / unit).collect()));
            });
            rows
        };
        let per_query = |index: usize| {
            let points = [&[sample.queries[index]], sample.neighbors.of(index).0].concat();
            let mut rows = margins_of(&points);
            let needs: Vec<f32> = rows[1..].iter().map(|(home, _)| rows[0].1[*home]).collect();
            control.check().map(|()| (needs, rows.swap_remove(0).1))
        };
        let (needs, margins): (Vec<_>, Vec<_>) =
            (0..sample.queries.len()).into_par_iter().map(per_query).collect::<Result<_>>()?;
        let margin = sufficient(needs.concat(), misses) * (1.0 + 1e-5);
        let met = |row: &Vec<f32>| {
            row.iter().zip(&self.shares).filter(|cell| *cell.0 <= margin).map(|cell| cell.1).sum::<f64>()
        };
        Ok((margin, margins.iter().map(met).sum::<f64>() / margins.len() as f64))
    }

    /// The extra distance for a margin of 1, which is never less than what rounding can hide.
    #[inline(always)]
    pub fn unit(&self, home: usize, score: f32, length2: f32) -> f32 {
        (score + length2 + self.spreads[home]).max(1e-5 * length2).max(1e-30)
    }
}

/// Picks centres among the rows, favouring rows far from those already picked, so that no cluster
/// goes without. Also returns each row's nearest.
fn seed(rows: &[f32], width: usize, count: usize, control: &Control) -> Result<(Vec<f32>, Vec<Home>)> {
    let mut random = fastrand::Rng::with_seed(5);
    let mut homes = vec![(0, f32::MAX); rows.len() / width];
    let mut centres = Vec::new();
    for _ in 0..SEEDING_ROUNDS {
        // The rows whose exponential clocks ring first are a sample weighted by their rates.
        let clock = |(row, home): (usize, &Home)| (-(1.0 - random.f64()).ln() / f64::from(home.1), row);
        let mut clocks: Vec<(f64, usize)> = homes.iter().enumerate().map(clock).collect();
        let picked = clocks.select_nth_unstable_by(count / SEEDING_ROUNDS, |a, b| a.0.total_cmp(&b.0)).0;
        let added: Vec<f32> = picked.iter().flat_map(|&(_, row)| &rows[row * width..][..width]).copied().collect();
        for (home, (cell, distance2)) in
            homes.iter_mut().zip(Quantizer::of(&added, width).nearest(rows, width, control)?)
        {
            if distance2 < home.1 {
                *home = (centres.len() / width + cell, distance2);
            }
        }
        centres.extend(added);
    }
    Ok((centres, homes))
}

/// The mean of each cell that has any rows.
fn means(rows: &[f32], width: usize, homes: &[Home], count: usize) -> Vec<f32> {
    let (mut sums, mut sizes) = (vec![0.0; count * width], vec![0.0f32; count]);
    for (row, &(cell, _)) in rows.chunks_exact(width).zip(homes) {
        sums[cell * width..].iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
        sizes[cell] += 1.0;
    }
    let cells = sums.chunks_exact(width).zip(sizes).filter(|&(_, size)| size > 0.0);
    cells.flat_map(|(sums, size)| sums.iter().map(move |sum| sum / size)).collect()
}

/// Queries from cells with close numbers then look into the same cells, and share the cache.
fn near_ones_together(centres: Vec<f32>, width: usize) -> Result<Vec<f32>> {
    let centres = Matrix::new(Values::Single(centres), width)?;
    let mut order: Vec<u32> = (0..centres.rows() as u32).collect();
    bisect(&centres, &mut order, 1);
    Ok(order.into_iter().flat_map(|centre| centres.row(centre)).map(|value| value as f32).collect())
}
