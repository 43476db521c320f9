//! Raises the remoteness of a vector whose neighbours are far from the bulk.
//!
//! Junk items among embeddings are often alike. They form a clump whose points reconstruct each other well, so the residual
//! does not find them. But in many dimensions the neighbours of an ordinary point are nearer to the bulk than the point
//! itself, and those of a point in a remote clump are not.
//!
//! With A(x) and B′(x) as in [`super::vectors`], and quantiles over the m nodes of the class:
//!
//! ```text
//! spread(f) = max(Q_SPREAD_QUANTILE(f) − Q_0.5(f), MIN_SPREAD, 1 / m)
//! t(x)      = (ln(the mean of B′ over N(x)) − Q_0.5(ln B′)) / spread(ln B′) − EXCESS_THRESHOLD
//! G(x)     = max(A(x), Q_0.5(A) + SLOPE · spread(A) · min(t(x), MAX_EXCESS))   if t(x) > 0
//! G(x)     = A(x)                                                              otherwise
//! ```

use super::remoteness::Queries;
use crate::prelude::*;
use crate::util::sampling::quantile;

/// The offset in t(x). A point whose neighbours are this many spreads above the median is at least as remote as the median
/// point. Hand-set.
const EXCESS_THRESHOLD: f64 = 0.75;
/// The number of spreads of A that each unit of t(x) adds to G(x). Hand-set.
const SLOPE: f64 = 5.0;
/// The cap on t(x) in G(x). Farther out, a point's own distance decides its order. Hand-set.
const MAX_EXCESS: f64 = 3.0;
/// The upper quantile in spread(f). Hand-set.
const SPREAD_QUANTILE: f64 = 0.9;
/// The minimum of spread(f), so that values that hardly vary are not magnified. Hand-set.
const MIN_SPREAD: f64 = 0.002;
/// The minimum number of points in a parallel task. Speed only.
const MIN_POINTS_PER_TASK: usize = 1024;

/// The fitted correction for one class.
pub struct RemoteClumps {
    /// B′ for each node.
    pub bulk_distances: Buffer<f64>,
    /// The median and spread of ln B′.
    distance_scale: RobustScale,
    /// The median and spread of A.
    remoteness_scale: RobustScale,
}

/// Q_0.5(f) and spread(f) of some values f.
struct RobustScale {
    median: f64,
    spread: f64,
}

impl RobustScale {
    fn fit(values: impl Iterator<Item = f64>, control: &Control) -> Result<Self> {
        let mut values = values.collect_in(control)?;
        let median = quantile(&mut values, 0.5).unwrap_or(0.0);
        let upper = quantile(&mut values, SPREAD_QUANTILE).unwrap_or(0.0);
        let min_spread = MIN_SPREAD.max(1.0 / values.len() as f64);
        Ok(Self { median, spread: (upper - median).max(min_spread) })
    }
}

impl RemoteClumps {
    /// Takes B′ and A for each node.
    pub fn fit(bulk_distances: Buffer<f64>, log_remoteness: &[f64], control: &Control) -> Result<Self> {
        let distance_scale = RobustScale::fit(bulk_distances.iter().map(|distance| distance.ln()), control)?;
        let remoteness_scale = RobustScale::fit(log_remoteness.iter().copied(), control)?;
        Ok(Self { bulk_distances, distance_scale, remoteness_scale })
    }

    /// Replaces each query's A(x) in `log_remoteness` by G(x). `query_distances` has B′ for each query.
    pub fn raise(&self, queries: Queries, query_distances: &[f64], log_remoteness: &mut [f64]) {
        let Self { bulk_distances, distance_scale, remoteness_scale } = self;
        log_remoteness.par_iter_mut().enumerate().with_min_len(MIN_POINTS_PER_TASK).par_for_each(|(query, value)| {
            let nearest = (queries.nearest_of)(query);
            let neighbor_mean =
                nearest.mean(queries.nodes, query_distances[query], |_, node| bulk_distances[node as usize]);
            let excess = (neighbor_mean.ln() - distance_scale.median) / distance_scale.spread - EXCESS_THRESHOLD;
            if excess > 0.0 {
                *value = value.max(remoteness_scale.median + remoteness_scale.spread * SLOPE * excess.min(MAX_EXCESS));
            }
        });
    }
}
