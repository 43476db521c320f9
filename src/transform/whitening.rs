//! Cholesky whitening of a table's scaled columns, and imputation of missing values from the same covariance.
//!
//! With mean μ and covariance Σ = LLᵀ, a row x is whitened to z = W(x − μ), where W = L⁻¹. Then ‖z‖ is the row's
//! Mahalanobis distance, so a row that breaks a correlation stands out even if each of its values is ordinary.

use serde::{Deserialize, Serialize};

use crate::linalg::cholesky::Cholesky;
use crate::prelude::*;
use crate::util::sampling::quantile;

/// After the first round, μ and Σ are estimated from this fraction of the rows, those with the smallest ‖z‖, so that
/// outliers do not distort them.
const INLIER_FRACTION: f64 = 0.95;
/// The number of times that μ and Σ are estimated.
const ROUNDS: usize = 3;
/// Σ is regularised by adding RIDGE + SHRINKAGE · d / n to its diagonal, for n rows and d non-constant dimensions. The
/// first term keeps an exact linear relation from magnifying rounding errors.
const RIDGE: f64 = 0.001;
/// See [`RIDGE`]. This term damps the chance correlations of a small sample.
const SHRINKAGE: f64 = 0.25;
/// The minimum number of sampled rows for a class to contribute to the within-class covariance.
const MIN_CLASS_ROWS: usize = 8;

/// A fitted μ and W. The field names are part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Whitening {
    mean: Vec<f64>,
    /// The columns of W. It is lower triangular, so the first j entries of column j are 0.
    columns: Vec<Vec<f64>>,
}

impl Whitening {
    /// Fits on `sample`, a row-major matrix of `width` columns with NaN for missing values. These start at 0, the
    /// centre of a scaled column, and are imputed again in each round.
    pub fn fit(sample: &[f64], width: usize, control: &Control) -> Result<Self> {
        let mut filled = sample.iter().map(|&value| if value.is_nan() { 0.0 } else { value }).collect_in(control)?;
        let mut fitted = Self::from_rows(&filled.chunks(width).collect::<Vec<_>>());
        for _ in 1..ROUNDS {
            control.check()?;
            filled.copy_from_slice(sample);
            let squared_norm = |row: &mut [f64]| {
                fitted.impute(row);
                fitted.apply(row).iter().map(|value| value * value).sum::<f64>()
            };
            let squared_norms: Vec<f64> = filled.par_chunks_mut(width).map(squared_norm).par_collect();
            let threshold = quantile(&mut squared_norms.clone(), INLIER_FRACTION).unwrap_or(0.0);
            let inliers =
                filled.chunks(width).zip(squared_norms).filter(|(_, squared_norm)| *squared_norm <= threshold);
            fitted = Self::from_rows(&inliers.map(|(row, _)| row).collect::<Vec<_>>());
        }
        Ok(fitted)
    }

    /// Fits the pooled within-class covariance, from each row's difference to the mean of its class. Returns `None`
    /// unless at least two classes are large enough, and those hold more than half of the sample.
    pub fn fit_within(classes: &[Option<usize>], sample: &[f64], control: &Control) -> Result<Option<Self>> {
        let width = sample.len() / classes.len();
        let labelled = classes.iter().zip(sample.chunks(width)).filter_map(|(&class, row)| Some((class?, row)));
        let mut labelled: Vec<(usize, &[f64])> = labelled.collect();
        labelled.sort_by_key(|&(class, _)| class);
        let mut offsets = Buffer::new(control);
        let mut class_count = 0;
        for members in labelled.chunk_by(|(a, _), (b, _)| a == b).filter(|members| members.len() >= MIN_CLASS_ROWS) {
            let mean_of = |index: usize| {
                let filled = || members.iter().map(|(_, row)| row[index]).filter(|value| !value.is_nan());
                filled().sum::<f64>() / filled().count() as f64
            };
            let mean: Vec<f64> = (0..width).map(mean_of).collect();
            for (_, row) in members {
                offsets.extend(row.iter().zip(&mean).map(|(value, mean)| value - mean))?;
            }
            class_count += 1;
        }
        if class_count < 2 || 2 * offsets.len() <= sample.len() {
            return Ok(None);
        }
        Self::fit(&offsets, width, control).map(Some)
    }

    /// Estimates μ and Σ from complete rows. Only the lower triangle of Σ is computed.
    fn from_rows(rows: &[&[f64]]) -> Self {
        let width = rows[0].len();
        let count = rows.len() as f64;
        let mean: Vec<f64> = (0..width).map(|index| rows.iter().map(|row| row[index]).sum::<f64>() / count).collect();
        let mut covariance = vec![0.0; width * width];
        covariance.par_chunks_mut(width).enumerate().par_for_each(|(i, sums)| {
            for row in rows {
                let weight = (row[i] - mean[i]) / count;
                for ((sum, value), mean) in sums[..=i].iter_mut().zip(*row).zip(&mean) {
                    *sum += weight * (value - mean);
                }
            }
        });
        let varying = covariance.iter().step_by(width + 1).filter(|&&variance| variance > 0.0).count();
        for variance in covariance.iter_mut().step_by(width + 1) {
            *variance += RIDGE + SHRINKAGE * varying as f64 / count;
        }
        let factor = Cholesky::new(covariance, RIDGE / 2.0);
        let column = |index: usize| factor.forward((0..width).map(|other| f64::from(other == index)).collect());
        Self { mean, columns: (0..width).map(column).collect() }
    }

    /// Returns z = W(x − μ) for the row x. A missing value counts as the mean.
    pub fn apply(&self, row: &[f64]) -> Vec<f64> {
        let mut whitened = vec![0.0; row.len()];
        for index in (0..row.len()).filter(|&index| !row[index].is_nan()) {
            let offset = row[index] - self.mean[index];
            whitened[index..]
                .iter_mut()
                .zip(&self.columns[index][index..])
                .for_each(|(sum, weight)| *sum += offset * weight);
        }
        whitened
    }

    /// Given a whitened row z, returns for each dimension j the standardised residual of xⱼ when it is regressed on all
    /// other dimensions: rⱼ = wⱼ · z / ‖wⱼ‖, where wⱼ is column j of W. Omitting dimension j reduces ‖z‖² by rⱼ².
    pub fn residuals(&self, whitened: &[f64]) -> Vec<f64> {
        self.columns.iter().map(|column| dot(column, whitened) / dot(column, column).sqrt()).collect()
    }

    /// Replaces the NaNs in `row` by their conditional means given its other values. Returns the remaining uncertainty,
    /// Σᵢ 1 / Cᵢᵢ², where C is the Cholesky factor of the missing dimensions' precision matrix. For one missing value
    /// this is its conditional variance.
    pub fn impute(&self, row: &mut [f64]) -> f64 {
        let missing: Vec<usize> = (0..row.len()).filter(|&index| row[index].is_nan()).collect();
        if missing.is_empty() {
            return 0.0;
        }
        // The conditional means minimise ‖z‖². With M the missing dimensions' columns of W, their offsets δ from μ
        // solve the normal equations MᵀMδ = −Mᵀz.
        let whitened = self.apply(row);
        let pairs = missing.iter().flat_map(|&i| missing.iter().map(move |&j| (i, j)));
        let precision =
            pairs.map(|(i, j)| if j <= i { dot(&self.columns[i][i..], &self.columns[j][i..]) } else { 0.0 });
        let factor = Cholesky::new(precision.collect(), 1e-12);
        let offsets = factor.solve(missing.iter().map(|&index| -dot(&self.columns[index], &whitened)).collect());
        for (&index, offset) in missing.iter().zip(offsets) {
            row[index] = self.mean[index] + offset;
        }
        factor.diagonal().map(|entry| entry.powi(-2)).sum()
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
