//! What a solve is given, and what it reports.

use crate::prelude::*;

/// Nodes and their shares, which sum to 1. A node may appear more than once.
pub type Teleport = Buffer<(u32, f64)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SolverOptions {
    /// The teleport probability.
    pub alpha: f64,
    /// The bound wanted on the L1 error of each score vector.
    pub tolerance: f64,
}

impl Default for SolverOptions {
    fn default() -> Self {
        Self { alpha: 0.05, tolerance: 1e-8 }
    }
}

/// The worst over all solves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Convergence {
    /// Passes over the edges.
    pub iterations: usize,
    /// The true residual divided by α.
    pub error_bound: f64,
}

impl Convergence {
    pub fn warning(self, options: SolverOptions) -> Option<Warning> {
        (self.error_bound > options.tolerance).then(|| {
            let message = format!(
                "rounding stopped the solver at an error bound of {:e}, above the `tolerance` of {:e}",
                self.error_bound, options.tolerance
            );
            Warning::new("not_converged", message)
        })
    }

    pub fn worst(self, other: Self) -> Self {
        Self { iterations: self.iterations.max(other.iterations), error_bound: self.error_bound.max(other.error_bound) }
    }
}
