//! Gives every node a class and a confidence, from walks that restart at each class's labels.
//!
//! Let h be the mean number of edges from a node to its nearest label, f the fraction of the nodes that are labelled,
//! and s\[v\] the relative score of [`super::walk`] for the restart distribution v.
//!
//! ```text
//! α   = DIFFUSION_RATE / h² + LABEL_RATE · f          γ = 1 / h^PRIOR_DECAY
//! t_c = (m_c / max m)^γ · s[v_c]                      v_c is uniform on the m_c labelled nodes of class c
//! z_c = (M_c / max M)^γ · s[LABEL_WEIGHT · v_c + u_c / M_c]
//! ```
//!
//! 1. **The walk's length.** A walk of 1/α steps gets about 1/√α edges far, so α falls as 1 / h². Among many labels a
//!    short walk meets enough of them, and is a vote of the neighbours.
//! 2. **Class sizes.** s\[v_c\] is a density of class c, and Bayes' rule multiplies it by the size of the class. A long
//!    walk flattens the densities, so the sizes are flattened too, by γ, or else the largest class would win everywhere.
//! 3. **Self-training.** An example may lie at the edge of its class, or be wrong. So the walks are repeated from all
//!    nodes, each in its best class c with the weight u_c(x) of [`Leaders::certainty`]. M_c = Σ u_c estimates the size
//!    of the class. The class of a node is the one with the largest z in the last round.
//! 4. **Confidence** is t_c² / (Σ t² + BACKGROUND²) for that class. It comes from the first walks, since later ones
//!    confirm their own mistakes.

use super::given::{GivenLabels, NodeLabel};
use super::nearest_label::NearestLabels;
use super::walk::{ClassWalks, Restart};
use crate::prelude::*;
use crate::similarity::BaseGraph;
use crate::table::Labels;

/// In α. Measured; it makes α about 0.005 with one label a class.
const DIFFUSION_RATE: f32 = 0.07;
/// In α: a walker restarts after it has met about 1 / `LABEL_RATE` labels. Measured.
const LABEL_RATE: f32 = 0.5;
/// The minimum α, which bounds the number of sweeps and keeps 1 − α well apart from 1 in `f32`.
const MIN_TELEPORT_PROBABILITY: f32 = 1e-5;
/// In γ. Hand-set between two measured values: 1 suits classes of very different sizes a little better, and 2 equal ones.
const PRIOR_DECAY: f32 = 1.5;
/// In z: the weight of the given labels, relative to all the nodes that self-training adds. Hand-set; accuracy
/// changes little from 0 to 0.5.
const LABEL_WEIGHT: f32 = 0.3;
/// The number of rounds of self-training. Measured: the first gains 0.012 of accuracy and the second 0.004.
const SELF_TRAINING_ROUNDS: usize = 2;
/// With a smaller h most nodes have a labelled neighbour, and self-training only costs the small classes. Measured.
const MIN_HOPS_FOR_SELF_TRAINING: f32 = 1.25;
/// The score of a class that nobody has labelled. It competes with the others, so a node that the walks hardly reach
/// gets a low confidence. A class's scores are about 1 or more among its own nodes. Hand-set.
const BACKGROUND: f32 = 0.1;
/// A lower score is within the error of the solver, and the node gets the class of its nearest label. Hand-set.
const MIN_RELIABLE_SCORE: f32 = 1e-3;
/// The number of classes whose scores are kept for each node.
const KEPT_CLASSES: usize = 4;

/// A class for a point, and an estimate of the probability that it is right.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LabelSuggestion {
    pub class: u32,
    pub confidence: f32,
}

pub struct Propagation {
    /// For each node, the suggestion for an unlabelled row that lies on it.
    pub by_node: Buffer<LabelSuggestion>,
}

impl Propagation {
    /// `labels` must have a class.
    pub fn new(graph: &BaseGraph, labels: &Labels, control: &Control) -> Result<Self> {
        let given = GivenLabels::new(labels, graph.space.nodes(), control)?;
        let class_count = given.class_count();
        let nearest = NearestLabels::new(graph, &given, control)?;
        let hops = nearest.mean_hops;
        let labelled_fraction = given.by_node().count() as f32 / graph.len() as f32;
        let alpha = DIFFUSION_RATE / (hops * hops) + LABEL_RATE * labelled_fraction;
        let walks =
            ClassWalks { graph, class_count, teleport_probability: alpha.max(MIN_TELEPORT_PROBABILITY), control };
        let classifier = WalkClassifier { walks, given: &given, prior_exponent: hops.powf(-PRIOR_DECAY) };
        let rounds = if hops < MIN_HOPS_FOR_SELF_TRAINING { 0 } else { SELF_TRAINING_ROUNDS };

        control.begin(Step::Propagate, (1 + rounds) * class_count)?;
        let first = classifier.walk_from_labels()?;
        let mut last: Option<Buffer<Leaders>> = None;
        for _ in 0..rounds {
            last = Some(classifier.self_train(last.as_ref().unwrap_or(&first))?);
        }
        let suggest = |((first, last), &nearest_class): ((&Leaders, &Leaders), &u32)| {
            let (class, score) = last.best[0];
            let class = if score >= MIN_RELIABLE_SCORE { class } else { nearest_class };
            LabelSuggestion { class, confidence: first.confidence(class) }
        };
        let summaries = first.iter().zip(last.as_ref().unwrap_or(&first));
        let mut by_node = summaries.zip(&nearest.classes).map(suggest).collect_in(control)?;
        for labels in given.by_node() {
            let suggestion = &mut by_node[labels[0].node as usize];
            *suggestion = vote_of_copies(labels, *suggestion);
        }
        Ok(Self { by_node })
    }
}

/// The suggestion for a row that equals labelled ones. Each of those has a vote, and the walks have a vote of the weight
/// of their confidence: confidence = votes for the class / (labelled rows + 1).
fn vote_of_copies(labels: &[NodeLabel], by_walks: LabelSuggestion) -> LabelSuggestion {
    let voters = labels.iter().map(|label| label.count as f32).sum::<f32>() + 1.0;
    let tally = |label: &NodeLabel| {
        let from_walks = if label.class == by_walks.class { by_walks.confidence } else { 0.0 };
        LabelSuggestion { class: label.class, confidence: (label.count as f32 + from_walks) / voters }
    };
    labels.iter().map(tally).max_by(|a, b| a.confidence.total_cmp(&b.confidence)).unwrap_or(by_walks)
}

struct WalkClassifier<'a> {
    walks: ClassWalks<'a>,
    given: &'a GivenLabels,
    /// γ.
    prior_exponent: f32,
}

impl WalkClassifier<'_> {
    /// The scores t.
    fn walk_from_labels(&self) -> Result<Buffer<Leaders>> {
        self.walk(self.label_restarts(1.0).collect_in(self.walks.control)?, &self.given.class_totals)
    }

    /// The scores z, from the `previous` ones.
    fn self_train(&self, previous: &[Leaders]) -> Result<Buffer<Leaders>> {
        let control = self.walks.control;
        let restart_at = |(node, leaders): (usize, &Leaders)| {
            let (class, _) = leaders.best[0];
            Restart { class, node: node as u32, weight: leaders.certainty() }
        };
        let mut restarts = Buffer::with_capacity(previous.len() + self.given.entries().len(), control)?;
        restarts.extend(previous.iter().enumerate().map(restart_at))?;
        let mut sizes = Buffer::filled(0.0, self.walks.class_count, control)?;
        for restart in &restarts {
            sizes[restart.class as usize] += f64::from(restart.weight);
        }
        let sizes = sizes.iter().map(|&size| (size as f32).max(1.0)).collect_in(control)?;
        for restart in restarts.iter_mut() {
            restart.weight /= sizes[restart.class as usize];
        }
        restarts.extend(self.label_restarts(LABEL_WEIGHT))?;
        self.walk(restarts, &sizes)
    }

    /// The distributions v_c, each scaled to sum to `total`.
    fn label_restarts(&self, total: f32) -> impl Iterator<Item = Restart> {
        self.given.entries().iter().map(move |&NodeLabel { node, class, share, .. }| {
            let weight = total * share / self.given.class_totals[class as usize];
            Restart { class, node, weight }
        })
    }

    /// Walks from the `restarts`, and weights each class by its entry of `sizes`.
    fn walk(&self, restarts: Buffer<Restart>, sizes: &[f32]) -> Result<Buffer<Leaders>> {
        let max_size = sizes.iter().copied().fold(0.0, f32::max);
        let priors = sizes.iter().map(|size| (size / max_size).powf(self.prior_exponent));
        let priors = priors.collect_in(self.walks.control)?;
        self.walks
            .fold(restarts, |leaders: &mut Leaders, class, score| leaders.add(class, priors[class as usize] * score))
    }
}

/// What is kept of the scores of all classes at one node.
#[derive(Clone, Default)]
struct Leaders {
    /// The classes with the highest scores, and those scores, in descending order.
    best: [(u32, f32); KEPT_CLASSES],
    sum: f32,
    sum_of_squares: f32,
}

impl Leaders {
    #[inline(always)]
    fn add(&mut self, class: u32, score: f32) {
        self.sum += score;
        self.sum_of_squares += score * score;
        let mut entry = (class, score);
        for kept in &mut self.best {
            if entry.1 > kept.1 {
                std::mem::swap(kept, &mut entry);
            }
        }
    }

    /// u = √((best score − second best) / Σ) · Σ / (Σ + BACKGROUND), where Σ is the sum of the scores.
    fn certainty(&self) -> f32 {
        let [(_, first), (_, second), ..] = self.best;
        ((first - second) * self.sum).sqrt() / (self.sum + BACKGROUND)
    }

    /// A `class` that was not kept counts with the lowest score that was.
    fn confidence(&self, class: u32) -> f32 {
        let &(_, score) = self.best.iter().find(|&&(kept, _)| kept == class).unwrap_or(&self.best[KEPT_CLASSES - 1]);
        score * score / (self.sum_of_squares + BACKGROUND * BACKGROUND)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn confidence_is_the_share_of_the_squared_scores() {
        let mut leaders = Leaders::default();
        for (class, score) in (0..).zip([1.0, 4.0, 0.0, 2.0, 2.0]) {
            leaders.add(class, score);
        }
        assert_eq!(leaders.best[0], (1, 4.0));
        assert!((leaders.confidence(1) - 16.0 / 25.01).abs() < 1e-6);
        assert!((leaders.certainty() - (2.0f32 / 9.0).sqrt() * 9.0 / 9.1).abs() < 1e-6);
    }
}
