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

use super::outlyingness::Outlyingness;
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
    /// H of the nodes, in ascending order.
    novelties: Buffer<f64>,
    /// The scale of the nodes' G.
    remotenesses: Outlyingness,
}

impl Novelty {
    /// Takes the `terms` of each node, the scale of their G, and σ. Returns `None` if ω = 0.
    pub fn fit(
        terms: &[NoveltyTerms],
        remotenesses: Outlyingness,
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
        novelties.par_sort_unstable_by(f64::total_cmp);
        Ok(Some(Self { weight, novelties, remotenesses }))
    }

    pub fn remoteness(&self, terms: &NoveltyTerms) -> f64 {
        match_quantile(novelty(terms, self.weight), &self.novelties, self.remotenesses.sorted())
    }

    /// Whether G = `remoteness` reaches the outlier threshold, as fitted before the vote.
    pub fn is_outlier(&self, remoteness: f64) -> bool {
        self.remotenesses.is_outlier(remoteness)
    }

    /// Converts the G of a point without a label to the `scale` of L. There is no label for the vote to doubt, so the point
    /// keeps the quantile and the outlyingness that it has among the nodes' G.
    pub fn without_vote(&self, remoteness: f64, scale: &Outlyingness) -> NewRemoteness {
        NewRemoteness {
            for_rank: match_quantile(remoteness, self.remotenesses.sorted(), scale.sorted()),
            for_outlyingness: scale.log_remoteness_of_severity(self.remotenesses.severity(remoteness)),
        }
    }
}

/// The L of a new point. The two values differ only after [`Novelty::without_vote`].
#[derive(Clone, Copy)]
pub struct NewRemoteness {
    pub for_rank: f64,
    pub for_outlyingness: f64,
}

/// Returns the quantile of `to` at which `value` lies in `from`, by linear interpolation. Both are ascending. Any excess
/// over the maximum is kept.
fn match_quantile(value: f64, from: &[f64], to: &[f64]) -> f64 {
    let next = from.partition_point(|&other| other < value);
    let Some(previous) = next.checked_sub(1) else { return to[0] };
    let excess = value - from[previous];
    let last = to.len() - 1;
    if next == from.len() {
        return to[last] + excess;
    }
    let probability = (previous as f64 + excess / (from[next] - from[previous])) / (from.len() - 1) as f64;
    let position = probability * last as f64;
    let below = to[position as usize];
    below + position.fract() * (to[last.min(position as usize + 1)] - below)
}

/// H(x).
fn novelty(terms: &NoveltyTerms, weight: f64) -> f64 {
    let local = terms.nearest_distance.max(f64::MIN_POSITIVE).ln() - DENSITY_EXPONENT * terms.neighbors_spacing.ln();
    weight * local + (1.0 - weight) * terms.bulk_distance.ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_matched_between_samples_of_different_sizes() {
        let matched = |value| match_quantile(value, &[0.0, 1.0, 3.0], &[10.0, 20.0, 40.0, 80.0, 160.0]);
        assert_eq!([-1.0, 0.25, 1.0, 2.0, 3.0, 5.0].map(matched), [10.0, 15.0, 40.0, 80.0, 160.0, 162.0]);
    }
}
