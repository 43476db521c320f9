//! How new a vector is to a class of embeddings, judged by its nearest stored points.
//!
//! Real embeddings form many small groups. A new point between the groups is foreign although it is central, and one within an
//! outer group is familiar. Among the stored points the same evidence would mislead, because junk comes in groups too. So it
//! only decides which of the stored remotenesses a new point gets.
//!
//! G(x) is the remoteness from [`super::vectors`], d₁(x) the distance to the nearest other node, and s̄(x) the mean of s over the
//! ten nearest. σ is the class's median of R / s. Quantiles are over the nodes.
//!
//! ```text
//! Λ(x) = ln d₁(x) − DENSITY_EXPONENT · ln s̄(x)
//! c    = σ · (Q_0.75 − Q_0.25 of ln(d₁ / B′))
//! ω    = MAX_WEIGHT · clamp((c − MIN_CLUMPINESS) / (FULL_CLUMPINESS − MIN_CLUMPINESS), 0, 1)
//! H(x) = ω · Λ(x) + (1 − ω) · ln B′(x)
//! ```
//!
//! A new point whose H is at the p-quantile of the nodes' H gets Q_p(G), by linear interpolation. Beyond the largest H it gets
//! max G + H(x) − max H. So its p-value stays calibrated.
//!
//! In a smooth cloud, distances to neighbours would only add noise. The *clumpiness* c is at most about 0.06 for a Gaussian of
//! any intrinsic dimension, since σ rises with the dimension and the other factor falls. With ω = 0, a new point keeps its G.

use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// The weight of ln s̄ in Λ(x). A local outlier factor would have 1. Tuned on held-out classes.
const DENSITY_EXPONENT: f64 = 0.3;
/// The clumpiness from which ω is positive. Derived from Gaussian clouds, as above.
const MIN_CLUMPINESS: f64 = 0.07;
/// The clumpiness at which ω reaches its maximum. Tuned on held-out classes.
const FULL_CLUMPINESS: f64 = 0.1;
/// The maximum of ω. Tuned on held-out classes.
const MAX_WEIGHT: f64 = 0.85;

/// The lengths that are measured at one point. All but the first are positive.
#[derive(Clone, Copy, Default)]
pub struct NoveltyTerms {
    /// d₁(x).
    pub nearest_distance: f64,
    /// s̄(x).
    pub neighbors_spacing: f64,
    /// B′(x).
    pub bulk_distance: f64,
}

/// The fitted function from a new point's terms to its remoteness.
pub struct Novelty {
    /// ω.
    weight: f64,
    /// H and G of the nodes, each in ascending order.
    novelties: Buffer<f64>,
    remotenesses: Buffer<f64>,
}

impl Novelty {
    /// Takes the `terms` and G of each node, and σ. Returns `None` if ω = 0.
    pub fn fit(
        terms: &[NoveltyTerms],
        remotenesses: &[f64],
        median_sine: f64,
        control: &Control,
    ) -> Result<Option<Self>> {
        let log_ratios = || terms.iter().map(|terms| (terms.nearest_distance / terms.bulk_distance).ln());
        let quantile = |probability| quantile_of(log_ratios(), probability, control).map(Option::unwrap_or_default);
        let clumpiness = median_sine * (quantile(0.75)? - quantile(0.25)?);
        if !clumpiness.is_finite() || clumpiness <= MIN_CLUMPINESS {
            return Ok(None);
        }
        let weight = MAX_WEIGHT * ((clumpiness - MIN_CLUMPINESS) / (FULL_CLUMPINESS - MIN_CLUMPINESS)).min(1.0);
        let mut novelties = terms.iter().map(|terms| novelty(terms, weight)).collect_in(control)?;
        let mut remotenesses = Buffer::copied(remotenesses, control)?;
        novelties.par_sort_unstable_by(f64::total_cmp);
        remotenesses.par_sort_unstable_by(f64::total_cmp);
        Ok(Some(Self { weight, novelties, remotenesses }))
    }

    pub fn remoteness(&self, terms: &NoveltyTerms) -> f64 {
        let Self { novelties, remotenesses, .. } = self;
        let novelty = novelty(terms, self.weight);
        let next = novelties.partition_point(|&other| other < novelty);
        let Some(previous) = next.checked_sub(1) else { return remotenesses[0] };
        let excess = novelty - novelties[previous];
        if next == novelties.len() {
            return remotenesses[previous] + excess;
        }
        let fraction = excess / (novelties[next] - novelties[previous]);
        remotenesses[previous] + fraction * (remotenesses[next] - remotenesses[previous])
    }
}

/// H(x).
fn novelty(terms: &NoveltyTerms, weight: f64) -> f64 {
    let local = terms.nearest_distance.max(f64::MIN_POSITIVE).ln() - DENSITY_EXPONENT * terms.neighbors_spacing.ln();
    weight * local + (1.0 - weight) * terms.bulk_distance.ln()
}
