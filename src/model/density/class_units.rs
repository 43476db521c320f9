//! A column that sets the classes apart gets a large unit, in which it hardly varies within one of them. So each class
//! stretches its numbers until they vary alike.

use std::ops::Range;

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::{median, quantile};

/// A number that is all but constant in the class is stretched no more than this.
const MAX_FACTOR: f64 = 1000.0;

pub struct ClassUnits {
    /// By dimension.
    factors: Vec<f64>,
}

impl ClassUnits {
    /// Only the dimensions in `numbers` are stretched.
    pub fn fit(sample: Subset, numbers: Range<usize>, control: &Control) -> Result<Self> {
        let mut spreads = vec![0.0; sample.columns()];
        for dimension in numbers {
            let mut values = sample.rows.iter().map(|&row| sample.matrix.get(row, dimension)).collect_in(control)?;
            let centre = median(&mut values).unwrap_or(0.0);
            values.iter_mut().for_each(|value| *value = (*value - centre).abs());
            // The mean deviation, with the greatest capped so that a wild cell does not set it.
            let cap = quantile(&mut values, 0.9).unwrap_or(0.0);
            spreads[dimension] = values.iter().map(|deviation| deviation.min(cap)).sum();
        }
        let widest = spreads.iter().copied().fold(0.0, f64::max);
        let factor = |&spread: &f64| if spread > 0.0 { (widest / spread).min(MAX_FACTOR) } else { 1.0 };
        Ok(Self { factors: spreads.iter().map(factor).collect() })
    }

    /// A matrix of just these `points`.
    pub fn apply(&self, points: Subset, control: &Control) -> Result<Matrix> {
        let stretch =
            |point: &mut [f64]| point.iter_mut().zip(&self.factors).for_each(|(value, factor)| *value *= factor);
        points.mapped(stretch, control)
    }
}
