//! Spreads the caller's verdicts on some rows to similar rows of the same class.
//!
//! Feedback works on *severity* ([`Outlyingness::severity`]), which is 0 at the middle of the ranking and 1 where outliers
//! begin. A walk from each judged node finds the nodes that are similar to it ([`spread_verdicts`]), and the verdict *pulls*
//! on each of those. A node then moves to the weighted mean of its own severity and the targets of the verdicts
//! ([`Pull::apply`]), and gets the score that belongs to its new place in the [`Baseline`].

use std::collections::BTreeMap;

use super::baseline::{Baseline, Placement, SortedScores};
use super::class::ClassModel;
use super::outlyingness::Outlyingness;
use super::remoteness::MIN_TASK_SIZE;
use crate::graph::{Kernel, KnnLinks, TwoWayEdges};
use crate::linalg::Subset;
use crate::pagerank::reach;
use crate::prelude::*;
use crate::util::lazy::Lazy;
use crate::util::sampling::{evenly_spaced, quantile};

/// The probability that the walker in reach(x, j) stops at each step. Hand-set.
const STOP_PROBABILITY: f64 = 0.2;
/// The unpushed probability that the forward push for reach(x, j) may leave at a node. Hand-set; a walk then touches a few thousand nodes.
const PUSH_TOLERANCE: f32 = 2e-5;
/// With more verdicts than this, that tolerance grows in proportion, which bounds the total time. Hand-set.
const MAX_FULL_WALKS: f32 = 50.0;
/// The maximum to which that tolerance grows. Hand-set.
const MAX_PUSH_TOLERANCE: f32 = 0.01;
/// A smaller reach adds nothing to similarity(x, j). Hand-set.
const MIN_REACH: f32 = 1e-3;
/// The maximum of the total pull of one outlier verdict on all nodes. Without it, one verdict among many similar rows would
/// flag them all. Hand-set.
const MAX_OUTWARD_PULL: f32 = 20.0;
/// similarity(j, j) for vectors, where `MIN_REACH` is neglected. Derived: the reach is 1.
const VECTOR_SELF_SIMILARITY: f32 = 1.0;
/// similarity(j, j) in a table, likewise. Derived: the reach and the agreement are both 1.
const TABLE_SELF_SIMILARITY: f32 = 2.0;

/// In match(x), two scaled values that are this far apart count 1/e. Hand-set.
const AGREEMENT_BANDWIDTH: f64 = 1.5;
/// The quantile of match(x) that counts as chance in agreement(x, j). Hand-set.
const CHANCE_QUANTILE: f64 = 0.9;
/// The maximum number of nodes on which that quantile is estimated. Hand-set.
const CHANCE_SAMPLE_SIZE: usize = 128;
/// The minimum of the denominator 1 − chance in agreement(x, j), which avoids a division by 0. Hand-set.
const MIN_AGREEMENT_RANGE: f32 = 1e-6;

/// An inlier excuses an outlier of a table only if δ(x) is below this fraction of its distance from the centre. Hand-set.
const MAX_RESEMBLANCE_RATIO: f64 = 0.5;

/// The weight of a node's own severity in the weighted mean, where a full pull has the weight 1. Hand-set.
const PRIOR_WEIGHT: f64 = 0.3;
/// The severity that an outlier verdict pulls towards. Hand-set.
const OUTLIER_TARGET: f64 = 2.5;
/// The severity that an inlier verdict pulls towards. Hand-set.
const INLIER_TARGET: f64 = -0.5;
/// Feedback divides a positive severity by at most this; see [`min_severity`]. Hand-set.
const MAX_SEVERITY_DIVISOR: f64 = 100.0;

/// The caller's feedback on a row.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize, strum::IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Verdict {
    /// The row is normal.
    Inlier,
    /// The row is an outlier.
    Outlier,
}

impl HeapSize for Verdict {
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// The sums of the pulls of all verdicts on one point.
#[derive(Clone, Copy, Default)]
struct Pull {
    /// The sum over the outlier verdicts.
    outward: f32,
    /// The sum over the inlier verdicts.
    inward: f32,
    /// The same sum, with each pull multiplied by the severity that its judged node had before feedback.
    inlier_severity_sum: f32,
}

impl Pull {
    fn add(&mut self, other: Self, weight: f32) {
        self.outward += weight * other.outward;
        self.inward += weight * other.inward;
        self.inlier_severity_sum += weight * other.inlier_severity_sum;
    }

    /// Returns the log remoteness of a point after feedback. With t its severity before, and t_in the weighted mean severity
    /// of the inliers that pull on it:
    ///
    /// ```text
    /// inward′ = inward / (1 + max(0, t − t_in))²
    /// mean    = (PRIOR_WEIGHT · t + outward · max(t, OUTLIER_TARGET) + inward′ · INLIER_TARGET)
    ///           / (PRIOR_WEIGHT + outward + inward′)
    /// t′      = max(mean, min_severity(t))
    /// ```
    ///
    /// An inlier says little about a row that lies much farther out. That is the reason for inward′, and for one more limit:
    /// outlyingness is divided by at most the outlyingness at the severity max(t_in, 1).
    fn apply(self, log_remoteness: f64, scale: &Outlyingness) -> f64 {
        let severity = scale.severity(log_remoteness);
        let outward = f64::from(self.outward);
        let inward = f64::from(self.inward);
        let inlier_severity = if inward > 0.0 { f64::from(self.inlier_severity_sum) / inward } else { 0.0 };
        let inward = inward / (1.0 + (severity - inlier_severity).max(0.0)).powi(2);
        let sum = PRIOR_WEIGHT * severity + outward * severity.max(OUTLIER_TARGET) + inward * INLIER_TARGET;
        let new_severity = (sum / (PRIOR_WEIGHT + outward + inward)).max(min_severity(severity));
        let max_decrease =
            scale.log_remoteness_of_severity(inlier_severity.max(1.0)) - scale.log_remoteness_of_severity(0.0);
        scale.log_remoteness_of_severity(new_severity).max(log_remoteness - max_decrease)
    }

    /// Returns the placement of a point after feedback.
    fn move_placement(self, placement: Placement, baseline: &Baseline) -> Placement {
        if self.outward + self.inward == 0.0 {
            return placement;
        }
        baseline.at_log_remoteness(self.apply(placement.log_remoteness, &baseline.scale))
    }
}

/// The minimum to which feedback can lower a severity t: min(t, t / `MAX_SEVERITY_DIVISOR`). So an inlier moves no deeper than
/// the middle of the ranking, and inliers keep their order.
fn min_severity(severity: f64) -> f64 {
    severity.min(severity / MAX_SEVERITY_DIVISOR)
}

/// One class before feedback.
#[derive(Clone, Copy)]
pub struct FeedbackInput<'a> {
    pub model: &'a ClassModel,
    pub baseline: &'a Baseline,
    pub kernel: Kernel,
    /// The scaled points of the nodes, if they are rows of a table.
    pub table_points: Option<Subset<'a>>,
}

/// One class after feedback.
pub struct ClassFeedback {
    /// The placement of each node.
    pub placements: Buffer<Placement>,
    /// The pulls on each node.
    pulls: Buffer<Pull>,
    scores: Lazy<SortedScores>,
}

impl ClassFeedback {
    /// Applies the `verdicts`, which are keyed by node. A judged node itself, of severity t, moves straight to
    /// max(t, `OUTLIER_TARGET`) or to [`min_severity`].
    pub fn new(input: FeedbackInput, verdicts: &BTreeMap<u32, Verdict>, control: &Control) -> Result<Self> {
        let baseline = input.baseline;
        let severity_of = |node: u32| baseline.scale.severity(baseline.placements[node as usize].log_remoteness);
        let mut pulls = Buffer::filled(Pull::default(), baseline.placements.len(), control)?;
        let resemblance = input.table_points.map(Resemblance::new);
        for ((&judged, &verdict), influence) in verdicts.iter().zip(spread_verdicts(input, verdicts, control)?) {
            let full_pull = match verdict {
                Verdict::Outlier => Pull { outward: 1.0, ..Pull::default() },
                Verdict::Inlier => {
                    Pull { inward: 1.0, inlier_severity_sum: severity_of(judged) as f32, ..Pull::default() }
                }
            };
            for &(node, mut similarity) in &influence.similarities {
                if let (Verdict::Inlier, Some(resemblance)) = (verdict, &resemblance)
                    && severity_of(node) > 1.0
                {
                    similarity *= resemblance.between(node, judged);
                }
                pulls[node as usize].add(full_pull, similarity / influence.divisor);
            }
        }
        let nodes = baseline.placements.par_iter().zip(&*pulls).with_min_len(MIN_TASK_SIZE);
        let mut placements =
            nodes.map(|(&placement, pull)| pull.move_placement(placement, baseline)).par_collect_in(control)?;
        for (&node, verdict) in verdicts {
            let severity = severity_of(node);
            let new_severity = match verdict {
                Verdict::Outlier => severity.max(OUTLIER_TARGET),
                Verdict::Inlier => min_severity(severity),
            };
            placements[node as usize] = if new_severity == severity {
                baseline.placements[node as usize]
            } else {
                baseline.at_log_remoteness(baseline.scale.log_remoteness_of_severity(new_severity))
            };
        }
        Ok(Self { placements, pulls, scores: Lazy::default() })
    }

    /// The scores of all members after feedback. The first call sorts them in parallel, and must not be made from inside a
    /// parallel loop.
    pub fn sorted_scores(&self, model: &ClassModel, control: &Control) -> Result<&SortedScores> {
        let scores = model.graph.nodes.of_row.iter().map(|&node| self.placements[node as usize].score);
        self.scores.get_or_build(control, || scores.collect_in(control).map(SortedScores::new))
    }

    /// Moves a new point's `placement` by the kernel-weighted mean of the pulls on its `nearest` nodes, which are given as
    /// `(squared distance, node)`. The result is blended with that of the nearest node, which has the weight `blend`.
    pub fn place_new_point(
        &self,
        baseline: &Baseline,
        placement: Placement,
        nearest: &[(f64, u32)],
        blend: f64,
    ) -> Placement {
        let (_, nearest_node) = nearest[0];
        let nearest_placement = self.placements[nearest_node as usize];
        if blend == 1.0 {
            return nearest_placement;
        }
        let (max_distance2, _) = nearest[nearest.len() - 1];
        let weight = |distance2: f64| Kernel::Gaussian.weight_within(distance2, max_distance2);
        let total_weight: f64 = nearest.iter().map(|&(distance2, _)| weight(distance2)).sum();
        let mut pull = Pull::default();
        for &(distance2, node) in nearest {
            pull.add(self.pulls[node as usize], (weight(distance2) / total_weight) as f32);
        }
        let moved = pull.move_placement(placement, baseline);
        if moved.log_remoteness == placement.log_remoteness {
            return placement;
        }
        baseline.at_log_remoteness(blend * nearest_placement.log_remoteness + (1.0 - blend) * moved.log_remoteness)
    }
}

/// The pulls of the verdict on one node j.
struct Influence {
    /// `(x, similarity(x, j))` for each node x that the walk touched.
    similarities: Buffer<(u32, f32)>,
    /// divisor(j).
    divisor: f32,
}

/// Computes the influence of each verdict, in the order of the judged nodes j.
///
/// ```text
/// reach(x, j)      = the probability that a walker from x arrives at j, along edges in both directions
/// similarity(x, j) = max(0, √reach(x, j) − √MIN_REACH) + agreement(x, j)², the last term only in a table
/// crowd(j)         = max(1, Σ similarity(x, j) over the x that have the same verdict as j / similarity(j, j))
/// divisor(j)       = max(crowd(j), Σ_x similarity(x, j) / MAX_OUTWARD_PULL), the last term only for an outlier
/// pull of j on x   = similarity(x, j) / divisor(j)
/// ```
///
/// Equal verdicts on similar nodes share their pull through crowd(j). Otherwise many verdicts on one clump would reach ever
/// farther.
fn spread_verdicts(
    input: FeedbackInput,
    verdicts: &BTreeMap<u32, Verdict>,
    control: &Control,
) -> Result<Vec<Influence>> {
    let FeedbackInput { model, kernel, table_points, .. } = input;
    let masses =
        model.weighs_targets.then(|| model.weights.of_each(&model.log_remoteness_before_vote, control)).transpose()?;
    let links = KnnLinks { neighbors: &model.neighbors, k: &|_| model.k, kernel, masses: masses.as_deref() };
    let edges = &TwoWayEdges::new(&model.graph, links, control)?;
    let tolerance = (PUSH_TOLERANCE * (verdicts.len() as f32 / MAX_FULL_WALKS).max(1.0)).min(MAX_PUSH_TOLERANCE);
    let self_similarity = if table_points.is_some() { TABLE_SELF_SIMILARITY } else { VECTOR_SELF_SIMILARITY };
    let influence_of = |&judged: &u32| {
        // Each reach is replaced by the similarity in place.
        let mut similarities = reach(edges, judged, STOP_PROBABILITY, tolerance.into(), control)?;
        let agreement = table_points.map(|points| Agreement::new(points, judged));
        for (node, value) in similarities.iter_mut() {
            let from_walk = (value.sqrt() - MIN_REACH.sqrt()).max(0.0);
            *value = from_walk + agreement.as_ref().map_or(0.0, |agreement| agreement.with(*node).powi(2));
        }
        let same_verdict = similarities.iter().filter(|(node, _)| verdicts.get(node) == verdicts.get(&judged));
        let crowd = (same_verdict.map(|&(_, similarity)| similarity).sum::<f32>() / self_similarity).max(1.0);
        let total: f32 = similarities.iter().map(|&(_, similarity)| similarity).sum();
        let divisor = match verdicts[&judged] {
            Verdict::Outlier => crowd.max(total / MAX_OUTWARD_PULL),
            Verdict::Inlier => crowd,
        };
        Ok(Influence { similarities, divisor })
    };
    let judged_nodes: Vec<u32> = verdicts.keys().copied().collect();
    judged_nodes.par_iter().map(influence_of).par_try_collect()
}

/// Whether an outlier x of a table is of the same kind as a judged row j. Isolated rows are each other's neighbours however
/// different they are, so the walk cannot tell. The pull of an inlier verdict on j is multiplied by
///
/// ```text
/// max(0, 1 − (δ(x) / (MAX_RESEMBLANCE_RATIO · ‖z(x) − c‖))²)
/// ```
///
/// where c has the median of each dimension over an evenly spaced sample of the nodes, and δ(x) is the distance from z(x)
/// to the segment from c to z(j).
struct Resemblance<'a> {
    /// The scaled points z of the nodes.
    points: Subset<'a>,
    centre: Vec<f64>,
}

impl<'a> Resemblance<'a> {
    fn new(points: Subset<'a>) -> Self {
        let median_in = |dimension: usize| {
            let sample = evenly_spaced(points.len(), CHANCE_SAMPLE_SIZE);
            let mut values: Vec<f64> = sample.map(|node| points.matrix.get(points.rows[node], dimension)).collect();
            quantile(&mut values, 0.5).unwrap_or(0.0)
        };
        Self { points, centre: (0..points.columns()).map(median_in).collect() }
    }

    fn between(&self, outlier: u32, judged: u32) -> f32 {
        let offset = |node: u32| -> Vec<f64> {
            let point = self.points.matrix.row(self.points.row_of(node));
            point.iter().zip(&self.centre).map(|(value, centre)| value - centre).collect()
        };
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>().max(f64::MIN_POSITIVE);
        let (outlier, judged) = (offset(outlier), offset(judged));
        let along = (dot(&outlier, &judged) / dot(&judged, &judged)).min(1.0);
        let distance2: f64 = outlier.iter().zip(&judged).map(|(x, j)| (x - along * j).powi(2)).sum();
        (1.0 - distance2 / (MAX_RESEMBLANCE_RATIO.powi(2) * dot(&outlier, &outlier))).max(0.0) as f32
    }
}

/// How well the values of other rows of a table agree with those of one judged row j. Unlike a distance, it tolerates any
/// difference in a few columns.
///
/// ```text
/// match(x)        = the mean over the dimensions i of exp(−|z_i(x) − z_i(j)| / AGREEMENT_BANDWIDTH)
/// chance          = Q_CHANCE_QUANTILE(match) over an evenly spaced sample of the nodes
/// agreement(x, j) = max(0, match(x) − chance) / (1 − chance)
/// ```
struct Agreement<'a> {
    /// The scaled points z of the nodes.
    points: Subset<'a>,
    /// z(j).
    judged_point: Vec<f64>,
    chance: f32,
}

impl<'a> Agreement<'a> {
    fn new(points: Subset<'a>, judged: u32) -> Self {
        // With a chance of 0, the agreement is match(x).
        let uncorrected = Self { points, judged_point: points.matrix.row(points.row_of(judged)), chance: 0.0 };
        let sample = evenly_spaced(points.len(), CHANCE_SAMPLE_SIZE);
        let mut matches: Vec<f64> = sample.map(|node| f64::from(uncorrected.with(node as u32))).collect();
        Self { chance: quantile(&mut matches, CHANCE_QUANTILE).unwrap_or(0.0) as f32, ..uncorrected }
    }

    /// agreement(x, j) for the node x, from 0 to 1.
    fn with(&self, node: u32) -> f32 {
        let row = self.points.row_of(node);
        let match_in = |(dimension, judged_value): (usize, &f64)| {
            let difference = (self.points.matrix.get(row, dimension) - judged_value).abs();
            ((-difference / AGREEMENT_BANDWIDTH) as f32).exp()
        };
        let sum: f32 = self.judged_point.iter().enumerate().map(match_in).sum();
        let mean = sum / self.judged_point.len() as f32;
        (mean - self.chance).max(0.0) / (1.0 - self.chance).max(MIN_AGREEMENT_RANGE)
    }
}
