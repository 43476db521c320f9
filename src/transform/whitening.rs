//! The linear relations among a table's scaled columns. Undoing them makes a row off the trend stand out, and
//! following them fills a gap with what the row's other cells suggest.

use serde::{Deserialize, Serialize};

use crate::linalg::cholesky::Cholesky;
use crate::prelude::*;
use crate::util::sampling::quantile;

/// The relations are fitted on this share of the rows, so that those off the trend cannot bend it.
const INNER_SHARE: f64 = 0.95;
const ROUNDS: usize = 3;
/// Added to each variance, so that an exact relation does not stretch rounding errors.
const RIDGE: f64 = 0.001;
/// A class with fewer rows in the sample says too little of how its rows vary.
const MIN_CLASS_ROWS: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub struct Whitening {
    mean: Vec<f64>,
    /// Column by column, the inverse of the covariance's Cholesky factor. Column j is 0 above its j-th entry.
    columns: Vec<Vec<f64>>,
}

impl Whitening {
    /// `sample` has rows of `width` numbers, with NaN for a gap.
    pub fn fit(sample: &[f64], width: usize, control: &Control) -> Result<Self> {
        let mut filled = sample.iter().map(|&value| if value.is_nan() { 0.0 } else { value }).collect_in(control)?;
        let mut fitted = Self::of_rows(&filled.chunks(width).collect::<Vec<_>>());
        for _ in 1..ROUNDS {
            control.check()?;
            filled.copy_from_slice(sample);
            let radius2 = |row: &mut [f64]| {
                fitted.fill_gaps(row);
                fitted.apply(row).iter().map(|value| value * value).sum::<f64>()
            };
            let radii2: Vec<f64> = filled.par_chunks_mut(width).map(radius2).collect();
            let limit = quantile(&mut radii2.clone(), INNER_SHARE).unwrap_or(0.0);
            let inner = filled.chunks(width).zip(radii2).filter(|(_, radius2)| *radius2 <= limit);
            fitted = Self::of_rows(&inner.map(|(row, _)| row).collect::<Vec<_>>());
        }
        Ok(fitted)
    }

    /// Fits on each row's offset from the mean of its class. `None` unless most rows are in classes, two at least.
    pub fn fit_within(classes: &[Option<usize>], sample: &[f64], control: &Control) -> Result<Option<Self>> {
        let width = sample.len() / classes.len();
        let labelled = classes.iter().zip(sample.chunks(width)).filter_map(|(&class, row)| Some((class?, row)));
        let mut labelled: Vec<(usize, &[f64])> = labelled.collect();
        labelled.sort_by_key(|&(class, _)| class);
        let mut offsets = Buffer::new(control);
        let mut count = 0;
        for members in labelled.chunk_by(|a, b| a.0 == b.0).filter(|members| members.len() >= MIN_CLASS_ROWS) {
            let mean_of = |at: usize| {
                let filled = || members.iter().map(|(_, row)| row[at]).filter(|value| !value.is_nan());
                filled().sum::<f64>() / filled().count() as f64
            };
            let mean: Vec<f64> = (0..width).map(mean_of).collect();
            for (_, row) in members {
                offsets.extend(row.iter().zip(&mean).map(|(value, mean)| value - mean))?;
            }
            count += 1;
        }
        (count >= 2 && 2 * offsets.len() > sample.len()).then(|| Self::fit(&offsets, width, control)).transpose()
    }

    fn of_rows(rows: &[&[f64]]) -> Self {
        let width = rows[0].len();
        let count = rows.len() as f64;
        let mean: Vec<f64> = (0..width).map(|at| rows.iter().map(|row| row[at]).sum::<f64>() / count).collect();
        let mut covariance = vec![0.0; width * width];
        covariance.par_chunks_mut(width).enumerate().for_each(|(i, sums)| {
            for row in rows {
                let weight = (row[i] - mean[i]) / count;
                sums[..=i]
                    .iter_mut()
                    .zip(*row)
                    .zip(&mean)
                    .for_each(|((sum, value), mean)| *sum += weight * (value - mean));
            }
        });
        // Few rows show relations by chance, and more so the more dimensions vary.
        let varying = covariance.iter().step_by(width + 1).filter(|&&variance| variance > 0.0).count();
        covariance
            .iter_mut()
            .step_by(width + 1)
            .for_each(|variance| *variance += RIDGE + 0.25 * varying as f64 / count);
        let factor = Cholesky::new(covariance, RIDGE / 2.0);
        let column = |at: usize| factor.forward((0..width).map(|other| f64::from(other == at)).collect());
        Self { mean, columns: (0..width).map(column).collect() }
    }

    /// A gap counts as the mean.
    pub fn apply(&self, row: &[f64]) -> Vec<f64> {
        let mut whitened = vec![0.0; row.len()];
        for at in (0..row.len()).filter(|&at| !row[at].is_nan()) {
            let offset = row[at] - self.mean[at];
            whitened[at..].iter_mut().zip(&self.columns[at][at..]).for_each(|(sum, weight)| *sum += offset * weight);
        }
        whitened
    }

    /// For each entry of a `whitened` row's original: what all the others do not explain of it, in deviations. Leaving
    /// out that entry takes the square of this off the whitened row's squared length.
    pub fn unexplained(&self, whitened: &[f64]) -> Vec<f64> {
        self.columns.iter().map(|column| dot(column, whitened) / dot(column, column).sqrt()).collect()
    }

    /// Replaces each NaN by its expected value given the other cells, and returns the variance that is left in them.
    pub fn fill_gaps(&self, row: &mut [f64]) -> f64 {
        let gaps: Vec<usize> = (0..row.len()).filter(|&at| row[at].is_nan()).collect();
        if gaps.is_empty() {
            return 0.0;
        }
        // The expected values are those that make the whitened row shortest: a least-squares problem.
        let whitened = self.apply(row);
        let pairs = gaps.iter().flat_map(|&i| gaps.iter().map(move |&j| (i, j)));
        let precision =
            pairs.map(|(i, j)| if j <= i { dot(&self.columns[i][i..], &self.columns[j][i..]) } else { 0.0 });
        let factor = Cholesky::new(precision.collect(), 1e-12);
        let offsets = factor.solve(gaps.iter().map(|&at| -dot(&self.columns[at], &whitened)).collect());
        gaps.iter().zip(offsets).for_each(|(&at, offset)| row[at] = self.mean[at] + offset);
        factor.diagonal().map(|entry| entry.powi(-2)).sum()
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
