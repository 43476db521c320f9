//! One class under density weighting: the graph of its own points, their remoteness and their weights.

use std::iter::repeat_n;
use std::sync::Arc;

use super::outlyingness::{OUTLIER, Outlyingness};
use super::remoteness::Remoteness;
use super::space::Space;
use super::vote::{Dissent, Voters};
use crate::graph::Graph;
use crate::index::Neighbors;
use crate::prelude::*;
use crate::util::sampling::{median, quantile_of};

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

    pub fn outlyingness(&self, control: &Control) -> Result<Outlyingness> {
        let logs = (0..self.graph.nodes.of_row.len()).map(|member| self.log_remoteness_of(member));
        Ok(Outlyingness::new(logs.collect_in(control)?, self.remoteness.tail_model()))
    }

    /// A row for each member that is no outlier, in the order of their nodes.
    pub fn ordinary_rows(&self, control: &Control) -> Result<Buffer<u32>> {
        let scale = self.outlyingness(control)?;
        let nodes = &self.graph.nodes;
        let ordinary = (0..nodes.len()).filter(|&node| scale.of_log(self.log_remoteness[node]) < OUTLIER);
        ordinary.flat_map(|node| repeat_n(nodes.rows[node], nodes.copies[node] as usize)).collect_in(control)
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
