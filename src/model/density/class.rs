//! One class under density weighting: the graph of its own points, their remoteness, weights and outlyingness.

use std::sync::Arc;

use super::remoteness::Remoteness;
use super::space::Space;
use super::vote::{Dissent, Voters};
use crate::graph::Graph;
use crate::index::Neighbors;
use crate::prelude::*;
use crate::sampling::{median, quantile_of};

/// Weights fall as a power of remoteness. These cap the exponent: overall, and near the median remoteness.
const SHARPNESS: f64 = 16.0;
const CENTRAL_SHARPNESS: f64 = 128.0;
/// Once log remoteness is this far from its median, weights change ever more slowly, and so stay within `f64`.
const KNEE: f64 = 4.0;

/// The models of all classes, with what they share.
#[derive(Clone, Copy)]
pub struct ClassModels<'a> {
    pub classes: &'a [ClassModel],
    pub space: &'a Space,
    pub voters: Option<&'a Voters>,
}

pub struct ClassModel {
    /// Its nodes' `of_row` goes by the index among the class's members.
    pub graph: Arc<Graph>,
    pub neighbors: Neighbors,
    pub k: usize,
    pub remoteness: Box<dyn Remoteness>,
    pub dissent: Dissent,
    /// By node of `graph`.
    pub log_remoteness: Buffer<f64>,
    pub weights: Weights,
}

impl ClassModel {
    pub fn log_remoteness_of(&self, member: usize) -> f64 {
        self.log_remoteness[self.graph.nodes.of_row[member] as usize]
    }
}

/// Turns remoteness into a teleport weight.
#[derive(Clone, Copy)]
pub struct Weights {
    median_log: f64,
    central_sharpness: f64,
}

impl Weights {
    /// Weights change by about a factor e along a typical edge. With steeper weights, scores would only
    /// count hops from the peak. With flatter ones, the walk's noise would decide the order.
    ///
    /// `logs` has the logarithm of each node's remoteness.
    pub fn fit(graph: &Graph, logs: &[f64], control: &Control) -> Result<Self> {
        let transitions = &graph.transitions;
        let mut by_position =
            transitions.nodes_by_position(control)?.iter().map(|&node| logs[node as usize]).collect_in(control)?;
        // The steps are summed in fixed point, so that the order of a node's edges cannot change their mean.
        let mean_step = |(position, own): (usize, &f64)| {
            let sources = transitions.sources_of(position);
            let steps = sources.iter().map(|&source| ((by_position[source as usize] - own).abs() * 1e12) as u64);
            (!sources.is_empty()).then(|| steps.fold(0, u64::saturating_add) as f64 / 1e12 / sources.len() as f64)
        };
        let typical_step = quantile_of(by_position.iter().enumerate().filter_map(mean_step), 0.5, control)?;
        let central_sharpness = typical_step.map_or(SHARPNESS, f64::recip).clamp(1.0, CENTRAL_SHARPNESS);
        Ok(Self { median_log: median(&mut by_position).unwrap_or(0.0), central_sharpness })
    }

    /// The logarithm of the weight for a logarithm of remoteness.
    pub fn log(self, log_remoteness: f64) -> f64 {
        let excess = log_remoteness - self.median_log;
        let sharpness = self.central_sharpness.min(SHARPNESS);
        let damped = (excess.abs().min(KNEE) + (excess.abs() - KNEE).max(0.0).ln_1p()).copysign(excess);
        -(sharpness * damped + (self.central_sharpness - sharpness) * excess.tanh())
    }
}

/// The outlyingness from which a point counts as an outlier.
const OUTLIER: f64 = 5.0;
/// For vectors, the outlyingness at the upper quartile. Fixing it lets one threshold serve in any number of dimensions.
const UPPER_QUARTILE: f64 = 1.2;
/// The least gap in log remoteness from median to quartile, so that an even cloud, such as a ring, is not stretched.
const LEAST_SPREAD: f64 = 0.02;

/// The i-th deepest point is given the i-th least remoteness, so outlyingness never contradicts depth.
pub struct Outlyingness {
    /// Logarithms of remoteness, in rising order.
    sorted: Buffer<f64>,
    /// How far above the median an outlyingness of 5 lies, if the quartile is not to decide that.
    outlier_gap: Option<f64>,
}

impl Outlyingness {
    pub fn new(mut logs: Buffer<f64>, outlier_gap: Option<f64>) -> Self {
        logs.par_sort_unstable_by(f64::total_cmp);
        Self { sorted: logs, outlier_gap }
    }

    /// The logarithm of remoteness at the rank that has `deeper` points ahead of it.
    pub fn log_at(&self, deeper: usize) -> f64 {
        self.sorted[deeper.min(self.sorted.len() - 1)]
    }

    pub fn of_log(&self, log_remoteness: f64) -> f64 {
        let count = self.sorted.len();
        let middle = self.log_at(count / 2);
        if let Some(gap) = self.outlier_gap {
            return (OUTLIER.ln() * (log_remoteness - middle) / gap).min(700.0).exp();
        }
        let quartile = self.log_at(3 * (count - 1) / 4);
        // Among a few points, the median and the quartile may be close by chance.
        let spread = (quartile - middle).max(LEAST_SPREAD).max(1.0 / count as f64);
        (UPPER_QUARTILE.ln() * (log_remoteness - middle) / spread).min(700.0).exp()
    }

    pub fn at_depth(&self, depth: f64) -> f64 {
        self.of_log(self.log_at(((1.0 - depth) * self.sorted.len() as f64).round() as usize))
    }
}
