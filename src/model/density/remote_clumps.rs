//! Junk among embeddings is often alike, and such a clump's points leave each other no residual. So a point is also
//! judged by how far its neighbours are from the bulk. In many dimensions, those are otherwise deeper than it is.

use super::remoteness::Queries;
use crate::prelude::*;
use crate::util::sampling::quantile;

/// Neighbours that are on average this many spreads out make a point as remote as the middle one.
const REMOTE: f64 = 0.75;
/// Each further spread of theirs counts as this many of the point's own.
const STEEPNESS: f64 = 5.0;
/// Farther out, the point's own distance decides, and no longer that of its neighbours.
const MAX_EXCESS: f64 = 3.0;

pub struct RemoteClumps {
    /// By node.
    pub to_bulk: Buffer<f64>,
    of_distances: LogScale,
    of_remoteness: LogScale,
}

/// The median of some logarithms, and their spread from there to the 90th percentile.
struct LogScale {
    median: f64,
    spread: f64,
}

impl LogScale {
    fn of(logs: impl Iterator<Item = f64>, control: &Control) -> Result<Self> {
        let mut logs = logs.collect_in(control)?;
        let median = quantile(&mut logs, 0.5).unwrap_or(0.0);
        let least_spread = f64::max(0.002, 1.0 / logs.len() as f64);
        Ok(Self { median, spread: (quantile(&mut logs, 0.9).unwrap_or(0.0) - median).max(least_spread) })
    }
}

impl RemoteClumps {
    /// Takes each node's distance from the bulk, and the logarithm of its remoteness.
    pub fn fit(to_bulk: Buffer<f64>, logs: &[f64], control: &Control) -> Result<Self> {
        let of_distances = LogScale::of(to_bulk.iter().map(|distance| distance.ln()), control)?;
        Ok(Self { to_bulk, of_distances, of_remoteness: LogScale::of(logs.iter().copied(), control)? })
    }

    /// Raises the `logs` of those queries whose neighbours are remote. `to_bulk` has the queries' own distances.
    pub fn raise(&self, queries: Queries, to_bulk: &[f64], logs: &mut [f64]) {
        logs.par_iter_mut().enumerate().with_min_len(1024).for_each(|(at, log)| {
            let theirs =
                (queries.nearest_of)(at).mean(queries.nodes, to_bulk[at], |link| self.to_bulk[link.1 as usize]);
            let excess = (theirs.ln() - self.of_distances.median) / self.of_distances.spread - REMOTE;
            if excess > 0.0 {
                *log =
                    log.max(self.of_remoteness.median + self.of_remoteness.spread * STEEPNESS * excess.min(MAX_EXCESS));
            }
        });
    }
}
