//! How far out a place in a ranking is.

use rayon::prelude::*;

/// The outlyingness of the point with a quarter of the ranking behind it. Fixing it makes one cut
/// serve in any number of dimensions.
const UPPER_QUARTILE: f64 = 1.2;
/// A ranking whose remoteness varies by less, such as a ring's, is not stretched further.
const LEAST_SPREAD: f64 = 0.02;

/// The i-th deepest point is given the i-th least remoteness, so outlyingness never contradicts depth.
pub struct Outlyingness {
    /// Logarithms of remoteness, in rising order.
    sorted: Vec<f64>,
}

impl Outlyingness {
    pub fn new(mut logs: Vec<f64>) -> Self {
        logs.par_sort_unstable_by(f64::total_cmp);
        Self { sorted: logs }
    }

    /// The logarithm of remoteness of a point that so many others are deeper than.
    pub fn log_at(&self, deeper: usize) -> f64 {
        self.sorted[deeper.min(self.sorted.len() - 1)]
    }

    pub fn of_log(&self, log_remoteness: f64) -> f64 {
        let count = self.sorted.len();
        let (middle, quartile) = (self.log_at(count / 2), self.log_at(3 * (count - 1) / 4));
        // Among a few points, two neighbours in the order are alike by chance.
        let spread = (quartile - middle).max(LEAST_SPREAD).max(1.0 / count as f64);
        (UPPER_QUARTILE.ln() * (log_remoteness - middle) / spread).min(700.0).exp()
    }

    pub fn at_depth(&self, depth: f64) -> f64 {
        self.of_log(self.log_at(((1.0 - depth) * self.sorted.len() as f64).round() as usize))
    }
}
