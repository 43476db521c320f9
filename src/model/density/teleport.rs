//! The teleport weight w(x), which falls as a power of remoteness. The walk restarts at x with probability
//! v(x) = w(x) / Σ w.

use super::remoteness::MIN_TASK_SIZE;
use crate::graph::Graph;
use crate::index::Neighbors;
use crate::prelude::*;
use crate::util::sampling::median;

/// The maximum of β, the exponent that holds far from the median remoteness. Hand-set.
const MAX_EXPONENT: f64 = 16.0;
/// The minimum of β_c, the exponent that holds near the median remoteness. Hand-set.
const MIN_CENTRAL_EXPONENT: f64 = 1.0;
/// The maximum of β_c. Hand-set.
const MAX_CENTRAL_EXPONENT: f64 = 128.0;
/// damp(t) is linear up to this |t| and logarithmic beyond, which keeps the weights within the range of `f64`. Hand-set.
const DAMPING_THRESHOLD: f64 = 4.0;
/// The terms of Δ(y) are multiplied by this and summed as integers, so that the order of a node's edges cannot change the
/// sum. Hand-set, far finer than the rounding error of L₀.
const FIXED_POINT_SCALE: f64 = 1e12;

/// The fitted function from log remoteness to teleport weight.
#[derive(Clone, Copy)]
pub struct TeleportWeights {
    /// Q_0.5(L₀) over the nodes.
    median_log_remoteness: f64,
    /// β_c.
    central_exponent: f64,
}

impl TeleportWeights {
    /// Chooses the exponent so that weights change by about a factor e along a typical edge. With steeper weights, scores
    /// would only count the hops from the densest point. With flatter ones, the noise of the walk would decide the order.
    ///
    /// ```text
    /// Δ(y) = the mean of |L₀(x) − L₀(y)| over the nodes x that have an edge to y
    /// β_c  = clamp(1 / Q_0.5(Δ), MIN_CENTRAL_EXPONENT, MAX_CENTRAL_EXPONENT)
    /// ```
    ///
    /// The median is over the nodes that have an incoming edge; if there is none, β_c = `MAX_EXPONENT`. `log_remoteness`
    /// has L₀ for each node.
    pub fn fit(graph: &Graph, log_remoteness: &[f64], control: &Control) -> Result<Self> {
        let transitions = &graph.transitions;
        let mut by_position = {
            let nodes = transitions.nodes_by_position(control)?;
            let nodes = nodes.par_iter().with_min_len(MIN_TASK_SIZE);
            nodes.map(|&node| log_remoteness[node as usize]).par_collect_in(control)?
        };
        // It is NaN for a node without an incoming edge.
        let mean_difference = |(position, target_value): (usize, &f64)| {
            let sources = transitions.sources_of(position);
            let differences = sources.iter().map(|&source| (by_position[source as usize] - target_value).abs());
            let sum =
                differences.map(|difference| (difference * FIXED_POINT_SCALE) as u64).fold(0, u64::saturating_add);
            sum as f64 / FIXED_POINT_SCALE / sources.len() as f64
        };
        let targets = by_position.par_iter().enumerate().with_min_len(MIN_TASK_SIZE);
        let mut differences = targets.map(mean_difference).par_collect_in(control)?;
        differences.retain(|difference| !difference.is_nan());
        Ok(Self::new(median(&mut differences), &mut by_position))
    }

    /// Like [`Self::fit`], for a graph that depends on the weights and so is not built yet. Δ(y) is the mean over the
    /// `neighbors` of y instead.
    pub fn fit_on_lists(neighbors: &Neighbors, mut log_remoteness: Buffer<f64>, control: &Control) -> Result<Self> {
        let mean_difference = |(node, value): (usize, &f64)| {
            let others = neighbors.points_of(node);
            let sum: f64 = others.iter().map(|&other| (log_remoteness[other as usize] - value).abs()).sum();
            sum / others.len().max(1) as f64
        };
        let nodes = log_remoteness.par_iter().enumerate().with_min_len(MIN_TASK_SIZE);
        let median_difference = median(&mut nodes.map(mean_difference).par_collect_in(control)?);
        Ok(Self::new(median_difference, &mut log_remoteness))
    }

    /// `median_difference` is Q_0.5(Δ). Reorders `log_remoteness`.
    fn new(median_difference: Option<f64>, log_remoteness: &mut [f64]) -> Self {
        let exponent = median_difference.map_or(MAX_EXPONENT, f64::recip);
        Self {
            median_log_remoteness: median(log_remoteness).unwrap_or(0.0),
            central_exponent: exponent.clamp(MIN_CENTRAL_EXPONENT, MAX_CENTRAL_EXPONENT),
        }
    }

    /// Returns w(x) for each of the values of L(x).
    pub fn of_each(self, log_remoteness: &[f64], control: &Control) -> Result<Buffer<f64>> {
        let values = log_remoteness.par_iter().with_min_len(MIN_TASK_SIZE);
        values.map(|&value| self.log_weight(value).exp()).par_collect_in(control)
    }

    /// Returns ln w(x) for the log remoteness L(x). Its slope is −β_c at the median, and flattens to −β away from it.
    ///
    /// ```text
    /// t       = L(x) − Q_0.5(L₀)
    /// β       = min(β_c, MAX_EXPONENT)
    /// damp(t) = sign(t) · (min(|t|, DAMPING_THRESHOLD) + ln(1 + max(0, |t| − DAMPING_THRESHOLD)))
    /// ln w(x) = −β · damp(t) − (β_c − β) · tanh(t)
    /// ```
    pub fn log_weight(self, log_remoteness: f64) -> f64 {
        let excess = log_remoteness - self.median_log_remoteness;
        let exponent = self.central_exponent.min(MAX_EXPONENT);
        let linear_part = excess.abs().min(DAMPING_THRESHOLD);
        let logarithmic_part = (excess.abs() - DAMPING_THRESHOLD).max(0.0).ln_1p();
        let damped = (linear_part + logarithmic_part).copysign(excess);
        -(exponent * damped + (self.central_exponent - exponent) * excess.tanh())
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::{E, LN_2};

    use super::*;

    #[test]
    fn weights_are_a_power_of_remoteness_and_are_damped_far_from_the_median() {
        let weights = TeleportWeights { median_log_remoteness: 1.0, central_exponent: 3.0 };
        // Twice the median remoteness gives 2⁻³ of the weight.
        assert!((weights.log_weight(1.0 + LN_2).exp() - 0.125).abs() < 1e-12);
        // damp(±(3 + e)) = ±(4 + ln e) = ±5.
        assert!((weights.log_weight(1.0 + (3.0 + E)) + 15.0).abs() < 1e-12);
        assert!((weights.log_weight(1.0 - (3.0 + E)) - 15.0).abs() < 1e-12);
    }

    #[test]
    fn an_exponent_above_the_maximum_holds_only_near_the_median() {
        let weights = TeleportWeights { median_log_remoteness: 0.0, central_exponent: 100.0 };
        assert!((weights.log_weight(1e-6) / 1e-6 + 100.0).abs() < 1e-6);
        // tanh(ln 2) = 3/5.
        assert!((weights.log_weight(LN_2) + 16.0 * LN_2 + 84.0 * 0.6).abs() < 1e-12);
    }
}
