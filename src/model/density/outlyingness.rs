//! Outlyingness: remoteness on a scale that is 1 at the middle of a ranking, and 5 where its outliers begin.
//!
//! A model of the tail says how many ordinary points would lie beyond any remoteness. The outliers begin where there
//! are far more than that. This is Benjamini and Hochberg's rule, so many outliers lower the cut for each other.

use std::f64::consts::LN_10;

use crate::prelude::*;
use crate::util::sampling::{normal_quantile, quantile_in_order};

/// The outlyingness from which a point counts as an outlier.
pub const OUTLIER: f64 = 5.0;
/// Beyond the cut there are e to this power times as many points as the tail explains.
const EXCESS: f64 = 1.0;
/// The far tail is more skewed than the percentiles show.
const SKEW_MARGIN: f64 = 2.0;
/// A tail that is fitted on few points is uncertain. With up to so many, a surprise must be greater by the whole margin.
const FEW_POINTS: f64 = 30.0;
const FEW_POINTS_MARGIN: f64 = 4.0;

/// How the remoteness of ordinary points is expected to thin out. A point's *surprise* is −ln of the share beyond it.
#[derive(Clone, Copy)]
pub enum TailModel {
    /// A power law, in which log remoteness grows by `spread` for each tenth as many points. If that is not given, it
    /// is measured.
    PowerLaw { spread: Option<f64> },
    /// Log remoteness is normal but for a skew, as it is for a sum over many dimensions.
    SkewedNormal,
}

impl TailModel {
    /// However many points share it, a lesser surprise makes no outlier.
    fn least_surprise(self) -> f64 {
        match self {
            Self::PowerLaw { .. } => 6.5,
            Self::SkewedNormal => 5.0,
        }
    }
}

/// The gaps in log remoteness from the median to the 5th and the 95th percentile.
struct Spreads {
    lower: f64,
    upper: f64,
}

impl Spreads {
    fn of(sorted: &[f64]) -> Self {
        let count = sorted.len() as f64;
        // Among a few points, the 95th percentile would be the outlier itself, and may be close to the median by chance.
        let high = (1.0 - 2.5 / count).clamp(0.5, 0.95);
        // An even cloud, such as a ring, is not to be stretched.
        let least = f64::max(0.02, 3.0 / count);
        let [low, middle, high] = [1.0 - high, 0.5, high].map(|share| quantile_in_order(sorted, share));
        Self { lower: least.max(middle - low), upper: least.max(high - middle) }
    }

    /// How far above the median the `model` puts a `surprise`.
    fn gap(&self, model: TailModel, surprise: f64) -> f64 {
        match model {
            TailModel::PowerLaw { spread } => spread.unwrap_or(self.upper) * surprise / LN_10,
            TailModel::SkewedNormal => {
                // Tukey's g distribution. A long lower tail is mostly near-copies, and does not shorten the upper one.
                let at_upper = normal_quantile(0.95);
                let skew = (SKEW_MARGIN * (self.upper / self.lower).ln() / at_upper).clamp(1e-3, 1.0);
                let deviations = -normal_quantile((-surprise).exp());
                self.upper * (skew * deviations).exp_m1() / (skew * at_upper).exp_m1()
            }
        }
    }
}

/// The i-th deepest point is given the i-th least remoteness, so outlyingness never contradicts depth.
pub struct Outlyingness {
    /// Logarithms of remoteness, in rising order.
    sorted: Buffer<f64>,
    /// How far above the median the outliers begin.
    outlier_gap: f64,
}

impl Outlyingness {
    pub fn new(mut sorted: Buffer<f64>, model: TailModel) -> Self {
        sorted.par_sort_unstable_by(f64::total_cmp);
        let count = sorted.len();
        let spreads = Spreads::of(&sorted);
        let margin = FEW_POINTS_MARGIN * (FEW_POINTS / count as f64).min(1.0);
        let gap_for = |outliers: usize| {
            let surprise = (count as f64 / outliers as f64).ln() + EXCESS;
            spreads.gap(model, surprise.max(model.least_surprise()) + margin)
        };
        let are_beyond = |&outliers: &usize| sorted[count - outliers] - sorted[count / 2] >= gap_for(outliers);
        // For more outliers than this, the least surprise sets the cut.
        let most = (count as f64 * (EXCESS - model.least_surprise()).exp()).ceil() as usize;
        let outlier_gap = gap_for((1..=most).rev().find(are_beyond).unwrap_or(1));
        Self { sorted, outlier_gap }
    }

    /// The logarithm of remoteness at the rank that has `deeper` points ahead of it.
    pub fn log_at(&self, deeper: usize) -> f64 {
        self.sorted[deeper.min(self.sorted.len() - 1)]
    }

    pub fn of_log(&self, log_remoteness: f64) -> f64 {
        (OUTLIER.ln() * (log_remoteness - self.middle()) / self.outlier_gap).min(700.0).exp()
    }

    /// How many of the ranks have a lesser logarithm of remoteness.
    pub fn count_below(&self, log_remoteness: f64) -> usize {
        self.sorted.partition_point(|&log| log < log_remoteness)
    }

    /// 0 at the middle and 1 where outliers begin. Beyond that it grows as a logarithm, so that levels can be averaged.
    pub fn level(&self, log_remoteness: f64) -> f64 {
        let gaps = (log_remoteness - self.middle()) / self.outlier_gap;
        if gaps > 1.0 { 1.0 + gaps.ln() } else { gaps }
    }

    pub fn log_of_level(&self, level: f64) -> f64 {
        self.middle() + self.outlier_gap * if level > 1.0 { (level - 1.0).exp() } else { level }
    }

    fn middle(&self) -> f64 {
        self.log_at(self.sorted.len() / 2)
    }

    pub fn at_depth(&self, depth: f64) -> f64 {
        self.of_log(self.log_at(((1.0 - depth) * self.sorted.len() as f64).round() as usize))
    }

    /// The number of ranks whose outlyingness is an outlier's.
    pub fn outliers(&self) -> usize {
        self.sorted.len() - self.sorted.partition_point(|&log| self.of_log(log) < OUTLIER)
    }
}
