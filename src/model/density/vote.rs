//! The vote of other classes: a point whose surroundings carry other labels is foreign to its own class, and gets a penalty
//! on its log remoteness.
//!
//! A search among all points would cost several times as much as the searches within the classes. So the surroundings are
//! taken from a sample of *voters* ([`super::voter_sample`]). Distances are measured among the vectors or a table's scaled points, after a projection
//! on the voters' leading principal axes if D > `MAX_AXES`.
//!
//! The *support* u(x) is the fraction of the voters near x that are in the class of x ([`Voters::support`]). With quantiles
//! over the nodes of the class:
//!
//! ```text
//! chance      = the fraction of all voters that are in the class
//! reliability = clamp(RELIABILITY_SLOPE · (Q_0.5(u) − chance) / (1 − chance) − RELIABILITY_OFFSET, 0, 1)
//! weight      = PENALTY_WEIGHT · reliability · (Q_SPREAD_QUANTILE(L₀) − Q_0.5(L₀))
//! expected    = SUPPORT_THRESHOLD · Q_0.5(u)
//! penalty(x)  = weight · max(0, ln((expected + SUPPORT_OFFSET) / (u(x) + SUPPORT_OFFSET)))
//! L(x)        = L₀(x) + penalty(x)
//! ```
//!
//! The reliability corrects the agreement for chance, as Cohen's kappa does. It is 0 where the labels are unrelated to
//! location, and the vote would only be noise.

use std::sync::Arc;

use super::voter_sample::VoterSample;
use crate::linalg::panel::{Panel, dot, each_at_most, limit_for_count};
use crate::linalg::pca::Projection;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::{median, quantile};
use crate::util::simd;

/// The maximum number of dimensions in which distances to voters are measured. Hand-set, to bound the time for each point.
const MAX_AXES: usize = 32;
/// The radius ρ in u(x) reaches the nearest voter of this many of the 16 groups. Hand-set; it takes in about 15 voters.
const GROUPS_WITHIN_RADIUS: usize = 10;
/// In u(x), a voter whose squared distance is at most this fraction of ρ² counts as x itself, and does not vote. Hand-set,
/// to exceed the rounding error of `f32`.
const SAME_POINT_FRACTION: f32 = 1e-3;

/// Added to both supports in penalty(x), so that a support of 0 has a finite logarithm. Hand-set.
const SUPPORT_OFFSET: f64 = 0.02;
/// Only a support below this fraction of the class's median is penalised, so the order of typical points is kept. Hand-set.
const SUPPORT_THRESHOLD: f64 = 0.8;
/// The factor in `weight`: dividing a low support by e adds about this many spreads of L₀ to the penalty. Hand-set.
const PENALTY_WEIGHT: f64 = 3.5;
/// The upper quantile of the spread of L₀ in `weight`. Hand-set.
const SPREAD_QUANTILE: f64 = 0.75;
/// The slope of `reliability`. Hand-set.
const RELIABILITY_SLOPE: f64 = 3.0;
/// The offset of `reliability`, which then rises from 0 at a kappa of 0.1 to 1 at about 0.43. Hand-set.
const RELIABILITY_OFFSET: f64 = 0.3;

/// The number of points that one parallel task compares with the voters. Speed only.
const BATCH_SIZE: usize = 192;

/// A sample of the nodes of all classes.
pub struct Voters {
    pub sample: VoterSample,
    projection: Arc<Projection>,
    /// The projected voters, packed for a matrix product.
    panel: Arc<Panel>,
}

impl Voters {
    /// `matrix` has the vectors, or a table's scaled points.
    pub fn new(sample: VoterSample, matrix: &Matrix, control: &Control) -> Result<Self> {
        let voters = Subset { matrix, rows: &sample.rows };
        let projection = Projection::fit(voters, MAX_AXES, control)?;
        let projected = projection.apply(voters, control)?;
        let mut panel = Panel::empty(control);
        panel.refill(voters.len(), projection.width, |voter, out| {
            out.copy_from_slice(&projected[voter * projection.width..][..projection.width]);
            dot(out, out)
        })?;
        Ok(Self { sample, projection: Arc::new(projection), panel: Arc::new(panel) })
    }

    /// The same voters in another cloud, where they are this `sample`.
    pub fn renumbered(&self, sample: VoterSample) -> Self {
        Self { sample, projection: self.projection.clone(), panel: self.panel.clone() }
    }

    /// Returns u(x) for each of the `points`, taken as members of `class`.
    pub fn supports(&self, points: Subset, class: usize, control: &Control) -> Result<Buffer<f64>> {
        let mut supports = Buffer::filled(0.0, points.len(), control)?;
        let batches = supports.par_chunks_mut(BATCH_SIZE).zip(points.rows.par_chunks(BATCH_SIZE));
        batches.par_try_for_each(|(supports, rows)| {
            let projected = self.projection.apply(points.with_rows(rows), control)?;
            let rows: Vec<&[f32]> = projected.chunks_exact(self.projection.width).collect();
            self.panel.score(
                simd::best(),
                &rows,
                #[inline(always)]
                |index, scores| supports[index] = self.support(scores, dot(rows[index], rows[index]), class as u32),
            );
            control.check()
        })?;
        Ok(supports)
    }

    /// The support of one point x. Voter i is in group i mod 16, which is its SIMD lane, and so the near voters are found
    /// without a sort.
    ///
    /// ```text
    /// ρ    = the GROUPS_WITHIN_RADIUS-th smallest of the 16 groups' minimum distances to x
    /// near = the voters y with SAME_POINT_FRACTION · ρ² < ‖x − y‖² ≤ ρ²
    /// u(x) = the fraction of the near voters that are in the class, or 1 if there is none
    /// ```
    ///
    /// `scores` has ‖x − y‖² − ‖x‖² for each voter y, and `norm2` is ‖x‖².
    #[inline(always)]
    fn support(&self, scores: &[f32], norm2: f32, class: u32) -> f64 {
        let max_score = limit_for_count(scores, GROUPS_WITHIN_RADIUS);
        let mut agreeing = 0u32;
        let mut total = 0u32;
        each_at_most(scores, max_score, |voter, score| {
            let is_other_point = score + norm2 > SAME_POINT_FRACTION * (max_score + norm2);
            agreeing += u32::from(is_other_point && self.sample.classes.get(voter) == Some(&class));
            total += u32::from(is_other_point);
        });
        if total == 0 { 1.0 } else { f64::from(agreeing) / f64::from(total) }
    }

    /// The fraction of all voters that are in `class`: the support that a point would get by chance.
    pub fn fraction_in(&self, class: usize) -> f64 {
        let count = self.sample.classes.iter().filter(|&&voter_class| voter_class as usize == class).count();
        count as f64 / self.sample.classes.len() as f64
    }
}

/// The fitted function penalty(x) of one class, by the formulas at the top of this file. The default adds no penalty.
#[derive(Clone, Copy, Default)]
pub struct VotePenalty {
    expected_support: f64,
    weight: f64,
}

impl VotePenalty {
    /// `supports` and `log_remoteness` have u and L₀ for each node of the class.
    pub fn fit(chance: f64, supports: &[f64], log_remoteness: &[f64], control: &Control) -> Result<Self> {
        let median_support = median(&mut Buffer::copied(supports, control)?).unwrap_or(0.0);
        let mut values = Buffer::copied(log_remoteness, control)?;
        let spread = quantile(&mut values, SPREAD_QUANTILE).unwrap_or(0.0) - median(&mut values).unwrap_or(0.0);
        let reliability =
            (RELIABILITY_SLOPE * (median_support - chance) / (1.0 - chance) - RELIABILITY_OFFSET).clamp(0.0, 1.0);
        Ok(Self { expected_support: SUPPORT_THRESHOLD * median_support, weight: PENALTY_WEIGHT * reliability * spread })
    }

    /// Replaces each point's L₀(x) in `log_remoteness` by L(x).
    pub fn add_to(self, log_remoteness: &mut [f64], supports: &[f64]) {
        for (value, support) in log_remoteness.iter_mut().zip(supports) {
            let shortfall = (self.expected_support + SUPPORT_OFFSET) / (support + SUPPORT_OFFSET);
            *value += self.weight * shortfall.ln().max(0.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The penalties for supports of 1, 0.8 and 0, in a class whose L₀ has a spread of 1.
    fn penalties(chance: f64, median_support: f64) -> [f64; 3] {
        let penalty = VotePenalty::fit(chance, &[median_support; 4], &[0.0, 1.0, 2.0, 3.0], &Control::default());
        let mut penalties = [0.0; 3];
        penalty.unwrap().add_to(&mut penalties, &[1.0, 0.8, 0.0]);
        penalties
    }

    #[test]
    fn only_a_low_support_is_penalised() {
        let [full, at_threshold, none] = penalties(0.5, 1.0);
        assert_eq!([full, at_threshold], [0.0; 2]);
        assert!((none - 3.5 * 41f64.ln()).abs() < 1e-12);
    }

    #[test]
    fn labels_that_agree_only_by_chance_give_no_penalty() {
        assert_eq!(penalties(0.5, 0.5), [0.0; 3]);
    }
}
