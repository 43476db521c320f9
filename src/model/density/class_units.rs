//! Rescales the numeric columns of a table within one class.
//!
//! A table is scaled on all of its rows. A column that separates the classes therefore gets a large unit, in which it
//! hardly varies within any one class. So each class stretches its numeric dimensions until their spreads are equal.

use std::ops::Range;

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::{median, quantile};

/// The maximum of factor_j, which a dimension reaches if it is almost constant in the class. Hand-set.
const MAX_FACTOR: f64 = 1000.0;
/// The deviations in spread_j are capped at this quantile, so that one extreme value cannot set it. Hand-set.
const CAP_QUANTILE: f64 = 0.9;

/// The factor by which one class multiplies each dimension.
pub struct ClassUnits {
    factors: Vec<f64>,
}

impl ClassUnits {
    /// Fits a factor for each dimension j in `numbers`, on a `sample` of the scaled points z of the class.
    ///
    /// ```text
    /// e        = |z_j − Q_0.5(z_j)|
    /// spread_j = Σ min(e, Q_CAP_QUANTILE(e))
    /// factor_j = min(MAX_FACTOR, the largest spread / spread_j)
    /// ```
    ///
    /// The factor is 1 for the other dimensions, and where the spread is 0.
    pub fn fit(sample: Subset, numbers: Range<usize>, control: &Control) -> Result<Self> {
        let mut spreads = vec![0.0; sample.columns()];
        for dimension in numbers {
            let mut values = sample.rows.iter().map(|&row| sample.matrix.get(row, dimension)).collect_in(control)?;
            let centre = median(&mut values).unwrap_or(0.0);
            let mut deviations = values;
            for value in deviations.iter_mut() {
                *value = (*value - centre).abs();
            }
            let cap = quantile(&mut deviations, CAP_QUANTILE).unwrap_or(0.0);
            spreads[dimension] = deviations.iter().map(|deviation| deviation.min(cap)).sum();
        }
        let max_spread = spreads.iter().copied().fold(0.0, f64::max);
        let factor = |&spread: &f64| if spread > 0.0 { (max_spread / spread).min(MAX_FACTOR) } else { 1.0 };
        Ok(Self { factors: spreads.iter().map(factor).collect() })
    }

    /// Returns a new matrix with one stretched row for each of the `points`.
    pub fn apply(&self, points: Subset, control: &Control) -> Result<Matrix> {
        let stretch = |point: &mut [f64]| {
            for (value, factor) in point.iter_mut().zip(&self.factors) {
                *value *= factor;
            }
        };
        points.mapped(stretch, control)
    }
}
