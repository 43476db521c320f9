//! The depth that new points would have in a stored cloud, under density weighting.
//!
//! A new point's score is the right-hand side of the PageRank equation at that point. Close to a stored point, that
//! would count the stored one as a neighbour, so there the score blends into the stored point's own.

use super::class::{ClassModel, ClassModels};
use super::outlyingness::Outlyingness;
use super::rank::{DENSITY_SOLVER, DensityScores, PRECISION};
use super::remoteness::{Nearest, Queries};
use super::space::{Coordinates, Space};
use super::vectors::residual;
use crate::graph::Kernel;
use crate::index::{Index, Neighborhood};
use crate::lazy::Lazy;
use crate::linalg::{Matrix, Subset};
use crate::model::cloud::Context;
use crate::model::options::PAPER_K;
use crate::model::ranking::{Scored, SortKey, score_in_batches};
use crate::prelude::*;

/// The ridge of the residual that chooses among classes.
const RIDGE: f64 = 0.2;

pub struct DensityScorer {
    classes: Vec<ClassScorer>,
    /// Built when a class first has to be chosen for a point.
    labelled: Lazy<LabelledIndex>,
}

impl DensityScorer {
    pub fn fit(context: Context, ClassModels { classes, space, .. }: ClassModels) -> Result<Self> {
        context.control.begin(Step::Index, 1)?;
        let fit = |class| ClassScorer::new(Context { control: &context.control.quiet(), ..context }, space, class);
        Ok(Self { classes: classes.par_iter().map(fit).collect::<Result<_>>()?, labelled: Lazy::default() })
    }

    /// A point without a `given` class is scored in each class of its nearest points, and gets the one whose nearest
    /// points reconstruct it best.
    pub fn score(
        &self,
        context: Context,
        ClassModels { classes: models, space, voters }: ClassModels,
        points: &Matrix,
        given: &[Option<usize>],
    ) -> Result<Buffer<Scored>> {
        let Context { cloud, options, control } = context;
        if models.len() > 1 && given.contains(&None) {
            let build = || LabelledIndex::new(Context { control: &control.quiet(), ..context }, space);
            self.labelled.get_or_build(control, build)?;
        }
        let stored = space.coordinates();
        let table = space.points.transform.scaled_and_whitened(points, control)?;
        let coordinates = Coordinates::new(&space.points.transform, points, &table);
        let points = coordinates.searched;
        score_in_batches(points, control, |queries, scored| {
            let mut least_misfits = vec![None; queries.len()];
            for pairs in self.candidate_classes(stored.searched, queries, given, control)?.chunk_by(|a, b| a.0 == b.0) {
                let class = pairs[0].0 as usize;
                let model = &models[class];
                let scorer = &self.classes[class];
                let rows: Vec<u32> = pairs.iter().map(|&(_, query)| queries.row_of(query)).collect();
                let new = queries.with_rows(&rows);
                let nodes = model.graph.nodes.within(stored.searched);
                let k = PAPER_K.min(nodes.len());
                let found = scorer.index.search(nodes, new, k, control)?;
                let nearest_of = &|at: usize| Nearest { links: found[at].nearest.clone(), copies: 0 };
                let measured =
                    Queries { coordinates, rows: &rows, nearest_of, stored, nodes: &model.graph.nodes, control };
                let mut logs = model.remoteness.of_new(measured)?;
                if let Some(voters) = voters {
                    let supports =
                        voters.supports(Subset { matrix: coordinates.scaled, rows: &rows }, class, control)?;
                    model.dissent.add_to(&mut logs, &supports);
                }
                for (at, &(_, query)) in pairs.iter().enumerate() {
                    let nearest = &found[at].nearest;
                    let misfit = if models.len() > 1 { residual(points, rows[at], nodes, nearest, RIDGE) } else { 0.0 };
                    if least_misfits[query as usize].is_none_or(|least| misfit < least) {
                        least_misfits[query as usize] = Some(misfit);
                        scored[query as usize] = scorer.score(model, &found[at], logs[at], options.kernel);
                        scored[query as usize].class = (cloud.labels.class_count() > 0).then_some(class);
                    }
                }
            }
            Ok(())
        })
    }

    /// The classes that each query is to be scored in, as sorted pairs of class and query.
    fn candidate_classes(
        &self,
        matrix: &Matrix,
        queries: Subset,
        given: &[Option<usize>],
        control: &Control,
    ) -> Result<Vec<(u32, u32)>> {
        let class_of = |query: u32| given[queries.row_of(query) as usize].or((self.classes.len() == 1).then_some(0));
        let all = 0..queries.len() as u32;
        let mut pairs: Vec<_> = all.clone().filter_map(|query| Some((class_of(query)? as u32, query))).collect();
        let undecided: Vec<u32> = all.filter(|&query| class_of(query).is_none()).collect();
        let labelled = self.labelled.get().filter(|_| !undecided.is_empty());
        if let Some(LabelledIndex { rows, classes, index }) = labelled {
            let k = PAPER_K.min(rows.len());
            let new = queries.rows_of(&undecided);
            let found = index.search(Subset { matrix, rows }, queries.with_rows(&new), k, control)?;
            for (&query, Neighborhood { nearest, .. }) in undecided.iter().zip(found) {
                // A point that is all but equal to a stored one is in that one's class.
                let is_copy = nearest.len() > 1 && nearest[0].0 <= 1e-4 * nearest[1].0;
                for &(_, point) in nearest.iter().take(if is_copy { 1 } else { k }) {
                    pairs.extend(classes.get(point as usize).iter().map(|&class| (class, query)));
                }
            }
        }
        pairs.sort_unstable();
        pairs.dedup();
        Ok(pairs)
    }
}

/// An index of every distinct labelled point, with its classes.
struct LabelledIndex {
    rows: Buffer<u32>,
    classes: Lists,
    index: Box<dyn Index>,
}

impl LabelledIndex {
    fn new(Context { cloud, options, control }: Context, space: &Space) -> Result<Self> {
        let labelled = |row: u32| Some((space.nodes.of_row[row as usize], cloud.labels.class_of(row)? as u32));
        let mut pairs = (0..cloud.len() as u32).filter_map(labelled).collect_in(control)?;
        pairs.par_sort_unstable();
        let mut rows = Buffer::new(control);
        let mut classes = Lists::with_capacity(0, 0, control)?;
        for on_node in pairs.chunk_by(|a, b| a.0 == b.0) {
            rows.push(space.nodes.rows[on_node[0].0 as usize])?;
            classes.push(on_node.chunk_by(PartialEq::eq).map(|same| same[0].1))?;
        }
        // All radii are 0, which turns off the search for reverse neighbours.
        let radii2 = Buffer::filled(0.0, rows.len(), control)?;
        let index =
            options.index(Subset { matrix: space.coordinates().searched, rows: &rows }, PAPER_K, &radii2, control)?;
        Ok(Self { rows, classes, index })
    }
}

struct ClassScorer {
    index: Box<dyn Index>,
    /// By node: the score of each of its copies.
    scores: Buffer<f64>,
    /// The members' scores, deepest first.
    sorted_scores: Buffer<f64>,
    log_unit: f64,
    scale: Outlyingness,
}

impl ClassScorer {
    fn new(Context { options, control, .. }: Context, space: &Space, model: &ClassModel) -> Result<Self> {
        let nodes = &model.graph.nodes;
        let solved = DensityScores::within(model, DENSITY_SOLVER, control)?;
        let mut scores = Buffer::filled(0.0, nodes.len(), control)?;
        for (member, &node) in nodes.of_row.iter().enumerate() {
            scores[node as usize] = SortKey::new(0, solved.score(member), 0.0, PRECISION).score.max(f64::MIN_POSITIVE);
        }
        let mut sorted_scores = nodes.of_row.iter().map(|&node| scores[node as usize]).collect_in(control)?;
        sorted_scores.par_sort_unstable_by(|a, b| b.total_cmp(a));
        let scale = model.outlyingness(control)?;
        let points = nodes.within(space.coordinates().searched);
        let index = options.index(points, PAPER_K, &model.graph.kth_distances2, control)?;
        Ok(Self { index, scores, sorted_scores, log_unit: solved.log_unit, scale })
    }

    /// `own_log` is the logarithm of the new point's remoteness.
    fn score(&self, model: &ClassModel, found: &Neighborhood, own_log: f64, kernel: Kernel) -> Scored {
        let graph = &model.graph;
        let inflow_from = |&(distance2, node): &(f64, u32)| {
            let node = node as usize;
            let degree = graph.transitions.degrees[node];
            let mass = self.scores[node] * f64::from(graph.nodes.copies[node]);
            if degree > 0.0 { kernel.weight_within(distance2, graph.kth_distances2[node]) * mass / degree } else { 0.0 }
        };
        let alpha = DENSITY_SOLVER.alpha;
        let teleport_share = (model.weights.log(own_log) + self.log_unit).min(0.0).exp();
        let inflow: f64 = found.reverse.iter().map(inflow_from).sum();
        let own_score = (alpha * teleport_share + (1.0 - alpha) * inflow).max(f64::MIN_POSITIVE);

        // The nearest node's weight in the blend is 1 at that node, and 0 where the second nearest is as near.
        let (distance2, nearest) = found.nearest[0];
        let ratio2 = match found.nearest.get(1) {
            Some(second) => distance2 / second.0.max(f64::MIN_POSITIVE),
            None => f64::from(distance2 > 0.0),
        };
        let blend = (1.0 - ratio2).powi(2);
        let stored_score = self.scores[nearest as usize];
        let score = stored_score * (own_score / stored_score).powf(1.0 - blend);
        let log = blend * model.log_remoteness[nearest as usize] + (1.0 - blend) * own_log;
        let (depth, log) = self.interpolate(score, log);
        let count = self.sorted_scores.len();
        let no_deeper = count - self.sorted_scores.partition_point(|&other| other > score);
        let p_value = Some((no_deeper + 1) as f64 / (count + 1) as f64);
        Scored { class: None, score, depth, outlyingness: Some(self.scale.of_log(log)), p_value }
    }

    /// The depth and the logarithm of remoteness that go with `score`, between those of the members on either side.
    /// Beyond the last member, depth fades to 0 and the point's `own_log` counts.
    fn interpolate(&self, score: f64, own_log: f64) -> (f64, f64) {
        let sorted = &self.sorted_scores;
        let deeper_than = |score: f64| sorted.partition_point(|&other| other > score);
        let at = |deeper: usize| ((sorted.len() - deeper) as f64 / sorted.len() as f64, self.scale.log_at(deeper));
        let next = deeper_than(score);
        let Some(&above) = sorted[..next].last().filter(|_| sorted.get(next) != Some(&score)) else { return at(next) };
        let from = at(deeper_than(above));
        let (to, span) = match sorted.get(next) {
            Some(below) => (at(next), (above / below).ln()),
            None => ((0.0, own_log.max(self.scale.log_at(next))), 1.0),
        };
        let share = ((above / score).ln() / span).min(1.0);
        (from.0 * (1.0 - share) + to.0 * share, from.1 * (1.0 - share) + to.1 * share)
    }
}
