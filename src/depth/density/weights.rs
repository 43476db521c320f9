//! Remoteness into teleport weights.

use crate::graph::Graph;
use crate::sampling::median;

/// The power of remoteness that weights fall by, at most: throughout, and near the middle point.
const SHARPNESS: f64 = 16.0;
const CENTRAL_SHARPNESS: f64 = 128.0;
/// Beyond this logarithm of remoteness weights fall ever more slowly, and so stay within `f64`.
const KNEE: f64 = 4.0;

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
    pub fn fit(graph: &Graph, logs: &[f64]) -> Self {
        let Graph { transitions, .. } = graph;
        let mut by_position = vec![0.0; logs.len()];
        transitions.permutation.iter().zip(logs).for_each(|(&position, &log)| by_position[position as usize] = log);
        // A node's mean is summed in whole units, so that no order of its edges can change it.
        let typical_step = |(row, own): (sprs::CsVecViewI<f64, u32>, &f64)| {
            let steps = row.indices().iter().map(|&source| ((by_position[source as usize] - own).abs() * 1e12) as u64);
            (row.nnz() > 0).then(|| steps.fold(0, u64::saturating_add) as f64 / 1e12 / row.nnz() as f64)
        };
        let mut steps: Vec<f64> =
            transitions.incoming.outer_iterator().zip(&by_position).filter_map(typical_step).collect();
        let central_sharpness = median(&mut steps).map_or(SHARPNESS, f64::recip).clamp(1.0, CENTRAL_SHARPNESS);
        Self { middle: median(&mut by_position).unwrap_or(0.0), central_sharpness }
    }

    /// The logarithm of the weight for a logarithm of remoteness.
    pub fn log(self, log_remoteness: f64) -> f64 {
        let (excess, sharpness) = (log_remoteness - self.middle, self.central_sharpness.min(SHARPNESS));
        let tamed = (excess.abs().min(KNEE) + (excess.abs() - KNEE).max(0.0).ln_1p()).copysign(excess);
        -(sharpness * tamed + (self.central_sharpness - sharpness) * excess.tanh())
    }
}
