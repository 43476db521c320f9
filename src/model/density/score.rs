//! Scores new points against a fitted model, without changing it.
//!
//! The score of a new point x is the right-hand side of the PageRank equation at x. The sum is over its *reverse
//! neighbours*: the stored points y with ‖x − y‖ ≤ d_k(y).
//!
//! ```text
//! r_new(x) = α · min(1, w(x) / Σ w) + (1 − α) · Σ_y r(y) · W(y, x) / Σ_z W(y, z)
//! ```
//!
//! Close to a stored point y₁, that formula would count y₁ as a neighbour, which y₁ does not do for itself. So there the
//! result blends into that of y₁. With y₁ and y₂ the two nearest stored nodes:
//!
//! ```text
//! b     = (1 − ‖x − y₁‖² / ‖x − y₂‖²)²
//! score = r(y₁)^b · r_new(x)^(1 − b)
//! ```
//!
//! Depth, outlyingness and the p-value follow from the place of that score in the [`Baseline`] of the class.
//!
//! Where L(x) comes from [`super::novelty`], the inflow from deeper neighbours would blur it. The point is then placed by its
//! log remoteness instead, at b · ℓ(y₁) + (1 − b) · L(x), where ℓ(y₁) belongs to the rank of y₁.

use std::sync::Arc;

use super::baseline::{Baseline, Placement, SortedScores};
use super::class::{ClassModel, ClassModels};
use super::feedback::ClassFeedback;
use super::feedback_state::FeedbackState;
use super::novelty::NewRemoteness;
use super::rank::DENSITY_SOLVER;
use super::remoteness::{NearestNodes, Queries};
use super::residual::residual;
use super::space::DensitySpace;
use crate::graph::Kernel;
use crate::index::{Index, Neighborhood};
use crate::linalg::{Matrix, Subset};
use crate::model::cloud::Context;
use crate::model::options::PAPER_K;
use crate::model::ranking::{Scored, score_in_batches};
use crate::prelude::*;
use crate::util::lazy::Lazy;

/// The ridge penalty in the residual R(x) that chooses among classes. It is a compromise between the distance to the affine
/// hull of a class's nearest points and the distance to their mean. Hand-set.
const CLASS_CHOICE_RIDGE: f64 = 0.2;
/// A new point counts as a copy of y₁, and gets its class, if ‖x − y₁‖² ≤ this · ‖x − y₂‖². Hand-set.
const MAX_COPY_DISTANCE2_RATIO: f64 = 1e-4;

/// The search indexes that scoring needs.
pub struct DensityScorer {
    /// One index for each class.
    indexes: Vec<Arc<dyn Index>>,
    /// Built when a class first has to be chosen for a point.
    labelled: Lazy<LabelledIndex>,
}

/// A class in which a query is to be scored. Candidates sort by class first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ClassCandidate {
    class: u32,
    /// The index of the query in its batch.
    query: u32,
}

/// Builds the index that finds the neighbours and the reverse neighbours of a new point in one `class`.
pub fn class_index(context: Context, class: &ClassModel, space: &DensitySpace) -> Result<Arc<dyn Index>> {
    let points = class.graph.nodes.within(space.coordinates().searched);
    Ok(context.options.index(points, PAPER_K, &class.graph.kth_distances2, &context.control.quiet())?.into())
}

impl DensityScorer {
    /// `indexes` has the [`class_index`] of each class.
    pub fn new(indexes: Vec<Arc<dyn Index>>) -> Self {
        Self { indexes, labelled: Lazy::default() }
    }

    /// Scores each of the `points` in its entry of `given_classes`. A point without one is tried in each class of its nearest
    /// stored points, and gets the class in which its residual R(x) is smallest.
    pub fn score(
        &self,
        context: Context,
        ClassModels { classes: models, space, voters }: ClassModels,
        feedback: &FeedbackState,
        points: &Matrix,
        given_classes: &[Option<usize>],
    ) -> Result<Buffer<Scored>> {
        let Context { cloud, options, control } = context;
        if models.len() > 1 && given_classes.contains(&None) {
            let build = || LabelledIndex::new(Context { control: &control.quiet(), ..context }, space);
            self.labelled.get_or_build(control, build)?;
        }
        let scorer_of_class = |(class, model)| ClassScorer::new(model, feedback, class, control);
        let scorers: Vec<_> = models.iter().enumerate().map(scorer_of_class).collect::<Result<_>>()?;
        let stored = space.coordinates();
        let table = space.points.transform.scaled_and_whitened(points, control)?;
        let coordinates = space.coordinates_of(points, &table);
        score_in_batches(coordinates.searched, control, |batch, scored| {
            let mut min_residuals = vec![None; batch.len()];
            let all_candidates = self.candidate_classes(stored.searched, batch, given_classes, control)?;
            for candidates in all_candidates.chunk_by(|a, b| a.class == b.class) {
                let class = candidates[0].class as usize;
                let model = &models[class];
                let nodes = &*model.graph.nodes;
                let class_points = nodes.within(stored.searched);
                let rows: Vec<u32> = candidates.iter().map(|candidate| batch.row_of(candidate.query)).collect();
                let k = PAPER_K.min(nodes.len());
                let neighborhoods = self.indexes[class].search(class_points, batch.with_rows(&rows), k, control)?;

                let nearest_of =
                    &|index: usize| NearestNodes { neighbors: neighborhoods[index].nearest.clone(), other_copies: 0 };
                let queries = Queries { coordinates, rows: &rows, nearest_of, stored, nodes, control };
                let before_vote = model.remoteness.of_new_points(queries)?;
                let mut log_remoteness = Buffer::copied(&before_vote, control)?;
                if let Some(voters) = voters {
                    let scaled = Subset { matrix: coordinates.scaled, rows: &rows };
                    model.vote_penalty.add_to(&mut log_remoteness, &voters.supports(scaled, class, control)?);
                }

                for (index, candidate) in candidates.iter().enumerate() {
                    let query = candidate.query as usize;
                    let neighborhood = &neighborhoods[index];
                    let residual = if models.len() > 1 {
                        let neighbors = &neighborhood.nearest;
                        residual(coordinates.searched, rows[index], class_points, neighbors, CLASS_CHOICE_RIDGE)
                    } else {
                        0.0
                    };
                    if min_residuals[query].is_none_or(|minimum| residual < minimum) {
                        min_residuals[query] = Some(residual);
                        let has_label = given_classes[rows[index] as usize].is_some();
                        let log_remoteness = match model.remoteness.novelty() {
                            Some(novelty) if voters.is_some() && !has_label => {
                                novelty.without_vote(before_vote[index], &scorers[class].baseline.scale)
                            }
                            _ => NewRemoteness {
                                for_rank: log_remoteness[index],
                                for_outlyingness: log_remoteness[index],
                            },
                        };
                        let bound = model.remoteness.lower_bound(coordinates.scaled, rows[index]);
                        scored[query] = scorers[class].score(neighborhood, log_remoteness, bound, options.kernel);
                        scored[query].class = (cloud.labels.class_count() > 0).then_some(class);
                    }
                }
            }
            Ok(())
        })
    }

    /// Lists the classes in which each of the `queries` is to be scored, in sorted order. `matrix` has the stored points.
    fn candidate_classes(
        &self,
        matrix: &Matrix,
        queries: Subset,
        given_classes: &[Option<usize>],
        control: &Control,
    ) -> Result<Vec<ClassCandidate>> {
        let only_class = (self.indexes.len() == 1).then_some(0);
        let mut candidates = Vec::new();
        let mut undecided = Vec::new();
        for query in 0..queries.len() as u32 {
            match given_classes[queries.row_of(query) as usize].or(only_class) {
                Some(class) => candidates.push(ClassCandidate { class: class as u32, query }),
                None => undecided.push(query),
            }
        }
        if !undecided.is_empty()
            && let Some(LabelledIndex { rows, classes, index }) = self.labelled.get()
        {
            let k = PAPER_K.min(rows.len());
            let undecided_rows = queries.rows_of(&undecided);
            let neighborhoods =
                index.search(Subset { matrix, rows }, queries.with_rows(&undecided_rows), k, control)?;
            for (&query, Neighborhood { nearest, .. }) in undecided.iter().zip(neighborhoods) {
                let is_copy = match nearest[..] {
                    [(first2, _), (second2, _), ..] => first2 <= MAX_COPY_DISTANCE2_RATIO * second2,
                    _ => false,
                };
                for &(_, point) in nearest.iter().take(if is_copy { 1 } else { k }) {
                    candidates.extend(classes.get(point as usize).iter().map(|&class| ClassCandidate { class, query }));
                }
            }
        }
        candidates.sort_unstable();
        candidates.dedup();
        Ok(candidates)
    }
}

/// A search index over the distinct labelled points of all classes.
struct LabelledIndex {
    /// One row for each of those points.
    rows: Buffer<u32>,
    /// The classes of each point. There are several if its copies have different labels.
    classes: Lists,
    index: Box<dyn Index>,
}

impl LabelledIndex {
    fn new(Context { cloud, options, control }: Context, space: &DensitySpace) -> Result<Self> {
        let node_and_class = |row: u32| Some((space.nodes.of_row[row as usize], cloud.labels.class_of(row)? as u32));
        let mut pairs = (0..cloud.len() as u32).filter_map(node_and_class).collect_in(control)?;
        pairs.par_sort_unstable();
        let mut rows = Buffer::new(control);
        let mut classes = Lists::with_capacity(0, 0, control)?;
        for on_node in pairs.chunk_by(|(node, _), (next_node, _)| node == next_node) {
            let (node, _) = on_node[0];
            rows.push(space.nodes.rows[node as usize])?;
            let distinct = on_node.chunk_by(PartialEq::eq).map(|equal| equal[0]);
            classes.push(distinct.map(|(_, class)| class))?;
        }
        // Radii of 0 turn off the search for reverse neighbours.
        let radii2 = Buffer::filled(0.0, rows.len(), control)?;
        let points = Subset { matrix: space.coordinates().searched, rows: &rows };
        let index = options.index(points, PAPER_K, &radii2, control)?;
        Ok(Self { rows, classes, index })
    }
}

/// Scores new points within one class.
struct ClassScorer<'a> {
    model: &'a ClassModel,
    baseline: &'a Baseline,
    /// Present if a row of the class has a verdict.
    feedback: Option<&'a ClassFeedback>,
    /// The scores of the members, after any feedback.
    scores: &'a SortedScores,
}

impl<'a> ClassScorer<'a> {
    fn new(model: &'a ClassModel, state: &'a FeedbackState, class: usize, control: &Control) -> Result<Self> {
        let baseline = &state.baselines[class];
        let feedback = state.classes[class].as_ref();
        let scores = match feedback {
            Some(feedback) => feedback.sorted_scores(model, control)?,
            None => &baseline.scores,
        };
        Ok(Self { model, baseline, feedback, scores })
    }

    /// Scores a new point with the log remoteness L(x), by the formulas at the top of this file. If it lacks cells,
    /// the `bound` on its L₀ caps its score as it does a stored row's.
    fn score(
        &self,
        neighborhood: &Neighborhood,
        log_remoteness: NewRemoteness,
        bound: Option<f64>,
        kernel: Kernel,
    ) -> Scored {
        let Self { model, baseline, .. } = *self;
        // The blend b is 1 at the nearest node, and 0 where the second nearest is equally near.
        let (nearest_distance2, nearest) = neighborhood.nearest[0];
        let distance2_ratio = match neighborhood.nearest.get(1) {
            Some((second_distance2, _)) => nearest_distance2 / second_distance2.max(f64::MIN_POSITIVE),
            None => f64::from(nearest_distance2 > 0.0),
        };
        let blend = (1.0 - distance2_ratio).powi(2);
        let blended = |at_nearest: f64, own: f64| blend * at_nearest + (1.0 - blend) * own;
        let NewRemoteness { for_rank, for_outlyingness } = log_remoteness;
        let at_nearest = baseline.placements[nearest as usize];
        let mut placement = if model.remoteness.novelty().is_some() && blend < 1.0 {
            Placement {
                score: baseline.at_log_remoteness(blended(at_nearest.log_remoteness, for_rank)).score,
                log_remoteness: blended(at_nearest.log_remoteness, for_outlyingness),
            }
        } else {
            let cap =
                bound.map_or(f64::INFINITY, |bound| (model.weights.log_weight(bound) + baseline.log_normalizer).exp());
            let new_score = self.equation_score(neighborhood, for_rank, kernel).min(cap.max(f64::MIN_POSITIVE));
            let score = at_nearest.score * (new_score / at_nearest.score).powf(1.0 - blend);
            baseline.at_score(score, blended(model.log_remoteness[nearest as usize], for_outlyingness))
        };
        if let Some(feedback) = self.feedback {
            placement = feedback.place_new_point(baseline, placement, &neighborhood.nearest, blend);
        }
        let Placement { score, log_remoteness } = placement;
        Scored {
            class: None,
            score,
            depth: self.scores.depth(score),
            outlyingness: Some(baseline.scale.at_log_remoteness(log_remoteness)),
            p_value: Some(self.scores.p_value(score)),
        }
    }

    /// r_new(x).
    fn equation_score(&self, neighborhood: &Neighborhood, log_remoteness: f64, kernel: Kernel) -> f64 {
        let Self { model, baseline, .. } = *self;
        let graph = &model.graph;
        let log_weight = model.weights.log_weight(log_remoteness);
        let inflow_from = |&(distance2, node): &(f64, u32)| {
            let node = node as usize;
            let degree = graph.transitions.degrees[node];
            let mass = baseline.placements[node].score * f64::from(graph.nodes.copies[node]);
            let mut weight = kernel.weight_within(distance2, graph.kth_distances2[node]);
            if model.weighs_targets {
                weight = degree.min(weight * log_weight.exp());
            }
            if degree > 0.0 { weight * mass / degree } else { 0.0 }
        };
        let alpha = DENSITY_SOLVER.alpha;
        let teleport_probability = (log_weight + baseline.log_normalizer).min(0.0).exp();
        let inflow: f64 = neighborhood.reverse.iter().map(inflow_from).sum();
        (alpha * teleport_probability + (1.0 - alpha) * inflow).max(f64::MIN_POSITIVE)
    }
}
