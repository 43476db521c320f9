//! Outlyingness and the outlier flag: remoteness on a scale that is 1 at the middle of a ranking, and 5 where its outliers
//! begin.
//!
//! Let ℓ_0 ≤ … ≤ ℓ_(n−1) be the sorted log remoteness L of the n ranked points, and M = ℓ_⌊n/2⌋ its median. A point with i
//! strictly deeper points is given ℓ_i in place of its own L, so that outlyingness never contradicts the ranking.
//!
//! ```text
//! outlyingness = 5^((ℓ_i − M) / τ)
//! outlier flag = outlyingness ≥ 5, which is ℓ_i − M ≥ τ
//! ```
//!
//! [`Outlyingness::fit`] chooses the threshold τ, from the model of the tail in [`Spreads::excess_at`]. With
//! `contamination`, the flag instead marks that fraction of the points, from the end of the ranking.

use std::f64::consts::LN_10;

use crate::prelude::*;
use crate::util::sampling::{normal_quantile, quantile_of_sorted};

/// The outlyingness from which a point is flagged as an outlier. Hand-set: it only fixes the unit of the public scale, and
/// does not change which points are flagged.
pub const OUTLIER_THRESHOLD: f64 = 5.0;
/// The maximum of ln(outlyingness). Derived: `exp` overflows above 709.
const MAX_LOG_OUTLYINGNESS: f64 = 700.0;

/// −ln of the false discovery rate in τ_m: beyond the threshold there are e times as many points as the tail model expects.
/// Hand-set.
const LOG_DISCOVERY_RATIO: f64 = 1.0;
/// S_min in τ_m for a power law, which inliers exceed once in 1,330 times. Hand-set.
const MIN_POWER_LAW_SURPRISE: f64 = 6.5;
/// S_min in τ_m for a skewed normal tail, which inliers exceed once in 148 times. Hand-set.
const MIN_SKEWED_NORMAL_SURPRISE: f64 = 5.0;
/// The maximum of the margin in τ_m, which allows for the uncertainty of a tail that is fitted on few points. Hand-set.
const SMALL_CLASS_MARGIN: f64 = 4.0;
/// The n up to which the whole margin applies. Hand-set.
const SMALL_CLASS_SIZE: f64 = 30.0;

/// The quantile p through which tails are fitted. Derived in part: a tenth as many points exceed it as exceed the median,
/// which is the ln 10 in the formulas of the power laws. The factor of ten is hand-set.
const TAIL_QUANTILE: f64 = 0.95;
/// The minimum of n · (1 − p), which leaves two points above the quantile. Hand-set.
const MIN_POINTS_IN_TAIL: f64 = 2.5;
/// The minimum of both spreads, so that the differences in a uniform cloud, such as a ring, are not magnified. Hand-set.
const MIN_SPREAD: f64 = 0.02;
/// Both spreads are at least this divided by n, because in a small class two quantiles may be close by chance. Hand-set.
const SMALL_CLASS_SPREAD: f64 = 3.0;
/// The factor in γ. Tukey's own estimate has 1, but the far tail is more skewed than the quantiles show. Hand-set.
const SKEW_FACTOR: f64 = 2.0;
/// The minimum of γ. A long lower tail consists mostly of near-copies, and must not shorten the upper one. Hand-set, just
/// above the 0 at which X(S) would be 0 / 0.
const MIN_SKEW: f64 = 1e-3;
/// The maximum of γ. Hand-set.
const MAX_SKEW: f64 = 1.0;

/// The quantile p through which the tail of n values is fitted. It is lower for n < 50, where the 95th percentile could be an
/// outlier itself.
///
/// ```text
/// p = clamp(1 − MIN_POINTS_IN_TAIL / n, 0.5, TAIL_QUANTILE)
/// ```
pub fn tail_quantile(count: usize) -> f64 {
    (1.0 - MIN_POINTS_IN_TAIL / count as f64).clamp(0.5, TAIL_QUANTILE)
}

/// The assumed distribution of the remoteness of inliers.
#[derive(Clone, Copy)]
pub enum TailModel {
    /// A power law, in which L grows by `spread` each time the tail probability falls by a factor of ten. A table gives the
    /// spread σ_1 of its first view. For vectors with D < 32 it is `None`, and is estimated from L.
    PowerLaw { spread: Option<f64> },
    /// L is normal except for a skew, as a sum over many dimensions is. This is the model for vectors with D ≥ 32.
    SkewedNormal,
    /// Outliers begin at L = `level`, which is positive, whatever the other points are. This is the model for surfaces.
    Fixed { level: f64 },
}

impl TailModel {
    /// S_min: the minimum −ln(tail probability) of an outlier, however many outliers there are.
    fn min_surprise(self) -> f64 {
        match self {
            Self::PowerLaw { .. } => MIN_POWER_LAW_SURPRISE,
            Self::SkewedNormal => MIN_SKEWED_NORMAL_SURPRISE,
            Self::Fixed { .. } => f64::INFINITY,
        }
    }
}

/// The distances from the median of L to its quantiles on either side, with p = [`tail_quantile`].
///
/// ```text
/// lower = max(M − Q_(1−p)(L), MIN_SPREAD, SMALL_CLASS_SPREAD / n)
/// upper = max(Q_p(L) − M,     MIN_SPREAD, SMALL_CLASS_SPREAD / n)
/// ```
struct Spreads {
    /// M.
    median: f64,
    lower: f64,
    upper: f64,
}

impl Spreads {
    fn of(sorted: &[f64], model: TailModel) -> Self {
        let p = tail_quantile(sorted.len());
        let min_spread = MIN_SPREAD.max(SMALL_CLASS_SPREAD / sorted.len() as f64);
        let [low, median, high] = [1.0 - p, 0.5, p].map(|probability| quantile_of_sorted(sorted, probability));
        let (lower, upper) = (min_spread.max(median - low), min_spread.max(high - median));
        match model {
            // Most rows may be copies of one outlier, as a depth camera's invalid pixels are.
            TailModel::Fixed { level } => Self { median: median.min(level / 2.0), lower, upper },
            _ => Self { median, lower, upper },
        }
    }

    /// X(S): the excess L − M that the `model` expects inliers to exceed with a probability of exp(−S), or
    /// exp(−S) / 2 under the power law, which starts at the median. S is called the *surprise*.
    /// The skewed normal is Tukey's g distribution, with g = γ.
    ///
    /// ```text
    /// power law:      X(S) = spread · S / ln 10, where the spread is `upper` unless the model gives one
    /// skewed normal:  γ    = clamp(SKEW_FACTOR · ln(upper / lower) / Φ⁻¹(0.95), MIN_SKEW, MAX_SKEW)
    ///                 X(S) = upper · (exp(−γ · Φ⁻¹(exp(−S))) − 1) / (exp(γ · Φ⁻¹(0.95)) − 1)
    /// fixed:          X(S) = level − M, where M is at most level / 2
    /// ```
    fn excess_at(&self, model: TailModel, surprise: f64) -> f64 {
        match model {
            TailModel::PowerLaw { spread } => spread.unwrap_or(self.upper) * surprise / LN_10,
            TailModel::Fixed { level } => level - self.median,
            TailModel::SkewedNormal => {
                let upper_z_score = normal_quantile(TAIL_QUANTILE);
                let skew = (SKEW_FACTOR * (self.upper / self.lower).ln() / upper_z_score).clamp(MIN_SKEW, MAX_SKEW);
                let z_score = -normal_quantile((-surprise).exp());
                self.upper * (skew * z_score).exp_m1() / (skew * upper_z_score).exp_m1()
            }
        }
    }
}

/// The fitted outlyingness scale of one ranking.
pub struct Outlyingness {
    /// ℓ_0 to ℓ_(n−1).
    sorted: Buffer<f64>,
    /// M.
    median: f64,
    /// τ.
    threshold: f64,
}

impl Outlyingness {
    /// Fits the scale on the `log_remoteness` of all n ranked points, in any order.
    ///
    /// The threshold follows the Benjamini-Hochberg procedure, so many outliers lower it for each other. τ_m is the threshold
    /// that would hold if there were m outliers:
    ///
    /// ```text
    /// margin = SMALL_CLASS_MARGIN · min(1, SMALL_CLASS_SIZE / n)
    /// τ_m    = X(max(ln(n / m) + LOG_DISCOVERY_RATIO, S_min) + margin)
    /// τ      = τ_m for the largest m with ℓ_(n−m) − M ≥ τ_m, or τ_1 if there is none
    /// ```
    ///
    /// m runs from 1 to ⌈n · exp(`LOG_DISCOVERY_RATIO` − S_min)⌉. From there on, S_min sets τ_m.
    pub fn fit(log_remoteness: Buffer<f64>, model: TailModel) -> Self {
        let mut sorted = log_remoteness;
        sorted.par_sort_unstable_by(f64::total_cmp);
        let count = sorted.len();
        let spreads = Spreads::of(&sorted, model);
        let margin = SMALL_CLASS_MARGIN * (SMALL_CLASS_SIZE / count as f64).min(1.0);
        let threshold_for = |outliers: usize| {
            let surprise = (count as f64 / outliers as f64).ln() + LOG_DISCOVERY_RATIO;
            spreads.excess_at(model, surprise.max(model.min_surprise()) + margin)
        };
        let exceed_threshold = |&outliers: &usize| sorted[count - outliers] - spreads.median >= threshold_for(outliers);
        let max_outliers = (count as f64 * (LOG_DISCOVERY_RATIO - model.min_surprise()).exp()).ceil() as usize;
        let threshold = threshold_for((1..=max_outliers).rev().find(exceed_threshold).unwrap_or(1));
        Self { sorted, median: spreads.median, threshold }
    }

    /// M and τ.
    pub fn median_and_threshold(&self) -> (f64, f64) {
        (self.median, self.threshold)
    }

    /// ℓ_0 to ℓ_(n−1).
    pub fn sorted(&self) -> &[f64] {
        &self.sorted
    }

    /// ℓ_i for the point that has i = `deeper_count` deeper points. Beyond the last point, it is the last one's.
    pub fn log_remoteness_at(&self, deeper_count: usize) -> f64 {
        self.sorted[deeper_count.min(self.sorted.len() - 1)]
    }

    /// The outlyingness 5^((ℓ − M) / τ) for ℓ = `log_remoteness`.
    pub fn at_log_remoteness(&self, log_remoteness: f64) -> f64 {
        (OUTLIER_THRESHOLD.ln() * (log_remoteness - self.median) / self.threshold).min(MAX_LOG_OUTLYINGNESS).exp()
    }

    /// Whether the outlyingness for this `log_remoteness` is at least [`OUTLIER_THRESHOLD`].
    pub fn is_outlier(&self, log_remoteness: f64) -> bool {
        // The first test only spares most points the exponential.
        2.0 * (log_remoteness - self.median) > self.threshold
            && self.at_log_remoteness(log_remoteness) >= OUTLIER_THRESHOLD
    }

    /// The outlyingness of a ranked point. Its `depth` is (n − i) / n, where i points are deeper.
    pub fn at_depth(&self, depth: f64) -> f64 {
        let deeper_count = ((1.0 - depth) * self.sorted.len() as f64).round() as usize;
        self.at_log_remoteness(self.log_remoteness_at(deeper_count))
    }

    /// The number of ℓ_i that are below `log_remoteness`.
    pub fn count_below(&self, log_remoteness: f64) -> usize {
        self.sorted.partition_point(|&value| value < log_remoteness)
    }

    /// The number of ℓ_i that reach the outlier threshold.
    pub fn outlier_count(&self) -> usize {
        self.sorted.len() - self.sorted.partition_point(|&value| !self.is_outlier(value))
    }

    /// The *severity*, on which feedback works: 0 at the median and 1 at the outlier threshold. Beyond that it grows
    /// logarithmically, so that an extreme outlier does not dominate a mean of severities.
    ///
    /// ```text
    /// t        = (ℓ − M) / τ
    /// severity = t if t ≤ 1, and otherwise 1 + ln t
    /// ```
    pub fn severity(&self, log_remoteness: f64) -> f64 {
        let excess = (log_remoteness - self.median) / self.threshold;
        if excess > 1.0 { 1.0 + excess.ln() } else { excess }
    }

    /// The inverse of [`Self::severity`].
    pub fn log_remoteness_of_severity(&self, severity: f64) -> f64 {
        let excess = if severity > 1.0 { (severity - 1.0).exp() } else { severity };
        self.median + self.threshold * excess
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The scale of 3,000 points, of which `far_count` have L = `far` and the rest 0. The tail has X(S) = S, and the margin
    /// is 4 · 30 / 3000 = 0.04.
    fn scale_with(far_count: usize, far: f64) -> Outlyingness {
        let mut values = vec![0.0; 3000];
        values[..far_count].fill(far);
        Outlyingness::fit(Buffer::unleased(values), TailModel::PowerLaw { spread: Some(LN_10) })
    }

    #[test]
    fn outlyingness_is_one_at_the_median_and_five_at_the_threshold() {
        let scale = scale_with(0, 0.0);
        let threshold = 3000f64.ln() + 1.04;
        assert_eq!(scale.at_log_remoteness(0.0), 1.0);
        assert!((scale.at_log_remoteness(threshold) - 5.0).abs() < 1e-9);
        assert!((scale.at_log_remoteness(2.0 * threshold) - 25.0).abs() < 1e-9);
        assert!((scale.severity(2.0 * threshold) - (1.0 + 2f64.ln())).abs() < 1e-9);
        assert!((scale.log_remoteness_of_severity(1.0 + 2f64.ln()) - 2.0 * threshold).abs() < 1e-9);
    }

    #[test]
    fn outliers_lower_the_threshold_for_each_other_down_to_the_minimum() {
        // τ_2 = ln 1500 + 1.04 = 8.35, τ_3 = ln 1000 + 1.04 = 7.95, and no τ_m is below 6.54.
        assert_eq!(scale_with(2, 8.0).outlier_count(), 0);
        assert_eq!(scale_with(3, 8.0).outlier_count(), 3);
        assert_eq!(scale_with(100, 6.6).outlier_count(), 100);
        assert_eq!(scale_with(100, 6.5).outlier_count(), 0);
    }
}
