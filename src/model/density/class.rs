//! One class under density weighting: the graph of its own points, their remoteness, and what follows from that.

use std::sync::Arc;

use super::remoteness::Remoteness;
use crate::graph::Graph;
use crate::index::Neighbors;
use crate::prelude::*;
use crate::sampling::{median, quantile_of};

/// The power of remoteness that weights fall by, at most: throughout, and near the middle point.
const SHARPNESS: f64 = 16.0;
const CENTRAL_SHARPNESS: f64 = 128.0;
/// Beyond this logarithm of remoteness weights fall ever more slowly, and so stay within `f64`.
const KNEE: f64 = 4.0;

pub struct ClassModel {
    /// Its nodes' `of_row` goes by the index among the class's members.
    pub graph: Arc<Graph>,
    pub neighbors: Neighbors,
    pub k: usize,
    pub remoteness: Remoteness,
    /// By node.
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
    middle: f64,
    central_sharpness: f64,
}

impl Weights {
    /// Weights change by about a factor e along a typical edge. Were they steeper, the walk would
    /// outrun them and rank by hops from the peak; were they flatter, its noise would drown them.
    ///
    /// `logs` has the logarithm of each node's remoteness.
    pub fn fit(graph: &Graph, logs: &[f64], control: &Control) -> Result<Self> {
        let transitions = &graph.transitions;
        let mut by_position =
            transitions.nodes_by_position(control)?.iter().map(|&node| logs[node as usize]).collect_in(control)?;
        // A node's mean is summed in whole units, so that no order of its edges can change it.
        let mean_step = |(position, own): (usize, &f64)| {
            let sources = transitions.sources_of(position);
            let steps = sources.iter().map(|&source| ((by_position[source as usize] - own).abs() * 1e12) as u64);
            (!sources.is_empty()).then(|| steps.fold(0, u64::saturating_add) as f64 / 1e12 / sources.len() as f64)
        };
        let typical_step = quantile_of(by_position.iter().enumerate().filter_map(mean_step), 0.5, control)?;
        let central_sharpness = typical_step.map_or(SHARPNESS, f64::recip).clamp(1.0, CENTRAL_SHARPNESS);
        Ok(Self { middle: median(&mut by_position).unwrap_or(0.0), central_sharpness })
    }

    /// The logarithm of the weight for a logarithm of remoteness.
    pub fn log(self, log_remoteness: f64) -> f64 {
        let excess = log_remoteness - self.middle;
        let sharpness = self.central_sharpness.min(SHARPNESS);
        let tamed = (excess.abs().min(KNEE) + (excess.abs() - KNEE).max(0.0).ln_1p()).copysign(excess);
        -(sharpness * tamed + (self.central_sharpness - sharpness) * excess.tanh())
    }
}

/// The outlyingness of the point with a quarter of the ranking behind it. Fixing it makes one cut
/// serve in any number of dimensions.
const UPPER_QUARTILE: f64 = 1.2;
/// A ranking whose remoteness varies by less, such as a ring's, is not stretched further.
const LEAST_SPREAD: f64 = 0.02;

/// The i-th deepest point is given the i-th least remoteness, so outlyingness never contradicts depth.
pub struct Outlyingness {
    /// Logarithms of remoteness, in rising order.
    sorted: Buffer<f64>,
}

impl Outlyingness {
    pub fn new(mut logs: Buffer<f64>) -> Self {
        logs.par_sort_unstable_by(f64::total_cmp);
        Self { sorted: logs }
    }

    /// The logarithm of remoteness of a point that so many others are deeper than.
    pub fn log_at(&self, deeper: usize) -> f64 {
        self.sorted[deeper.min(self.sorted.len() - 1)]
    }

    pub fn of_log(&self, log_remoteness: f64) -> f64 {
        let count = self.sorted.len();
        let middle = self.log_at(count / 2);
        let quartile = self.log_at(3 * (count - 1) / 4);
        // Among a few points, two neighbours in the order are alike by chance.
        let spread = (quartile - middle).max(LEAST_SPREAD).max(1.0 / count as f64);
        (UPPER_QUARTILE.ln() * (log_remoteness - middle) / spread).min(700.0).exp()
    }

    pub fn at_depth(&self, depth: f64) -> f64 {
        self.of_log(self.log_at(((1.0 - depth) * self.sorted.len() as f64).round() as usize))
    }
}
