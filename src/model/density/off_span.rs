//! Finds vectors that leave the low-dimensional surface on which their class lies, such as rough curves among smooth ones.
//!
//! Such a point need not be far from anything, but its neighbours do not span it. R₀(x) is the [`super::residual`] with the
//! ridge `SMALL_RIDGE`, so R₀(x) / s(x) is about the sine of the angle between x and that span. G(x) is the remoteness from
//! [`super::vectors`], and τ is the threshold of [`super::outlyingness`] for G. Quantiles are over the nodes.
//!
//! ```text
//! u(x)   = ln(R₀(x) / s(x))
//! off(x) = (u(x) − Q_0.5(u)) / max(SPREADS · (Q_0.95(u) − Q_0.5(u)), ln MIN_RATIO, ln MIN_SINE − Q_0.5(u))
//! t(x)   = 1 + SLOPE · (off(x) − 1)
//! L₀(x)  = max(G(x), Q_0.5(G) + τ · t(x))  if t(x) > 0, and otherwise G(x)
//! ```
//!
//! So a point with off(x) = 1 lies where the outliers begin.

use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// The ridge penalty in R₀(x), with which a point in the span of its neighbours has almost no residual. Hand-set.
pub const SMALL_RIDGE: f64 = 1e-3;
/// The number of upper spreads of u at which off(x) reaches 1. Hand-set: a power law exceeds it once in 600 times.
const SPREADS: f64 = 2.5;
/// off(x) reaches 1 only if R₀ / s is at least this multiple of its median. Hand-set.
const MIN_RATIO: f64 = 2.0;
/// It also needs R₀ / s of at least this. Hand-set, above what the rim of a clean surface has.
const MIN_SINE: f64 = 0.35;
/// The slope in t(x). Hand-set, so that typical points keep their order.
const SLOPE: f64 = 2.5;

/// The fitted function from G(x) and u(x) to L₀(x).
pub struct OffSpan {
    median_log_sine: f64,
    /// The divisor in off(x).
    unit: f64,
    /// Q_0.5(G).
    median_remoteness: f64,
    /// τ.
    threshold: f64,
    /// Whether a node has off(x) ≥ 1.
    pub has_outliers: bool,
}

impl OffSpan {
    /// `log_sines` has u for each node.
    pub fn fit(log_sines: &[f64], median_remoteness: f64, threshold: f64, control: &Control) -> Result<Self> {
        let quantile =
            |probability| quantile_of(log_sines.iter().copied(), probability, control).map(Option::unwrap_or_default);
        let median_log_sine = quantile(0.5)?;
        let unit =
            (SPREADS * (quantile(0.95)? - median_log_sine)).max(MIN_RATIO.ln()).max(MIN_SINE.ln() - median_log_sine);
        let has_outliers = log_sines.iter().any(|log_sine| log_sine - median_log_sine >= unit);
        Ok(Self { median_log_sine, unit, median_remoteness, threshold, has_outliers })
    }

    /// L₀(x), from G(x) and u(x).
    pub fn raise(&self, remoteness: f64, log_sine: f64) -> f64 {
        let excess = 1.0 + SLOPE * ((log_sine - self.median_log_sine) / self.unit - 1.0);
        if excess > 0.0 { remoteness.max(self.median_remoteness + self.threshold * excess) } else { remoteness }
    }
}
