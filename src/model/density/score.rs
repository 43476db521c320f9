//! The depth that new points would have in a stored cloud, under density weighting.
//!
//! A new point's score is the right-hand side of the PageRank equation at that point. Close to a stored point, that
//! would count the stored one as a neighbour, so there the score blends into the stored point's own.

use super::class::{ClassModel, ClassModels};
use super::feedback::JudgedClass;
use super::judged::Judged;
use super::rank::DENSITY_SOLVER;
use super::remoteness::{Nearest, Queries};
use super::space::Space;
use super::standing::{Placing, SortedScores, Standing};
use super::vectors::residual;
use crate::graph::Kernel;
use crate::index::{Index, Neighborhood};
use crate::linalg::{Matrix, Subset};
use crate::model::cloud::Context;
use crate::model::options::PAPER_K;
use crate::model::ranking::{Scored, score_in_batches};
use crate::prelude::*;
use crate::util::lazy::Lazy;

/// The ridge of the residual that chooses among classes.
const RIDGE: f64 = 0.2;

pub struct DensityScorer {
    /// One for each class.
    indexes: Vec<Box<dyn Index>>,
    /// Built when a class first has to be chosen for a point.
    labelled: Lazy<LabelledIndex>,
}

impl DensityScorer {
    pub fn fit(context: Context, ClassModels { classes, space, .. }: ClassModels) -> Result<Self> {
        context.control.begin(Step::Index, 1)?;
        let index = |ClassModel { graph, .. }: &ClassModel| {
            let points = graph.nodes.within(space.coordinates().searched);
            context.options.index(points, PAPER_K, &graph.kth_distances2, &context.control.quiet())
        };
        Ok(Self { indexes: classes.par_iter().map(index).collect::<Result<_>>()?, labelled: Lazy::default() })
    }

    /// A point without a `given` class is scored in each class of its nearest points, and gets the one whose nearest
    /// points reconstruct it best.
    pub fn score(
        &self,
        context: Context,
        ClassModels { classes: models, space, voters }: ClassModels,
        judged: &Judged,
        points: &Matrix,
        given: &[Option<usize>],
    ) -> Result<Buffer<Scored>> {
        let Context { cloud, options, control } = context;
        if models.len() > 1 && given.contains(&None) {
            let build = || LabelledIndex::new(Context { control: &control.quiet(), ..context }, space);
            self.labelled.get_or_build(control, build)?;
        }
        let scorer = |(class, model)| ClassScorer::new(model, judged, class, control);
        let scorers: Vec<_> = models.iter().enumerate().map(scorer).collect::<Result<_>>()?;
        let stored = space.coordinates();
        let table = space.points.transform.scaled_and_whitened(points, control)?;
        let coordinates = space.coordinates_of(points, &table);
        let points = coordinates.searched;
        score_in_batches(points, control, |queries, scored| {
            let mut least_misfits = vec![None; queries.len()];
            for pairs in self.candidate_classes(stored.searched, queries, given, control)?.chunk_by(|a, b| a.0 == b.0) {
                let class = pairs[0].0 as usize;
                let model = &models[class];
                let rows: Vec<u32> = pairs.iter().map(|&(_, query)| queries.row_of(query)).collect();
                let new = queries.with_rows(&rows);
                let nodes = model.graph.nodes.within(stored.searched);
                let k = PAPER_K.min(nodes.len());
                let found = self.indexes[class].search(nodes, new, k, control)?;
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
                        scored[query as usize] = scorers[class].score(&found[at], logs[at], options.kernel);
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
        let class_of = |query: u32| given[queries.row_of(query) as usize].or((self.indexes.len() == 1).then_some(0));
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

/// What a new point is placed by, within one class.
struct ClassScorer<'a> {
    model: &'a ClassModel,
    standing: &'a Standing,
    judged: Option<&'a JudgedClass>,
    /// After any feedback.
    scores: &'a SortedScores,
}

impl<'a> ClassScorer<'a> {
    fn new(model: &'a ClassModel, judged: &'a Judged, class: usize, control: &Control) -> Result<Self> {
        let standing = &judged.standings[class];
        let judged = judged.classes[class].as_ref();
        let scores = judged.map_or(Ok(&standing.scores), |judged| judged.sorted_scores(model, control))?;
        Ok(Self { model, standing, judged, scores })
    }

    /// `own_log` is the logarithm of the new point's remoteness.
    fn score(&self, found: &Neighborhood, own_log: f64, kernel: Kernel) -> Scored {
        let Self { model, standing, .. } = *self;
        let graph = &model.graph;
        let inflow_from = |&(distance2, node): &(f64, u32)| {
            let node = node as usize;
            let degree = graph.transitions.degrees[node];
            let mass = standing.placings[node].score * f64::from(graph.nodes.copies[node]);
            if degree > 0.0 { kernel.weight_within(distance2, graph.kth_distances2[node]) * mass / degree } else { 0.0 }
        };
        let alpha = DENSITY_SOLVER.alpha;
        let teleport_share = (model.weights.log(own_log) + standing.log_unit).min(0.0).exp();
        let inflow: f64 = found.reverse.iter().map(inflow_from).sum();
        let own_score = (alpha * teleport_share + (1.0 - alpha) * inflow).max(f64::MIN_POSITIVE);

        // The nearest node's weight in the blend is 1 at that node, and 0 where the second nearest is as near.
        let (distance2, nearest) = found.nearest[0];
        let ratio2 = match found.nearest.get(1) {
            Some(second) => distance2 / second.0.max(f64::MIN_POSITIVE),
            None => f64::from(distance2 > 0.0),
        };
        let blend = (1.0 - ratio2).powi(2);
        let stored_score = standing.placings[nearest as usize].score;
        let score = stored_score * (own_score / stored_score).powf(1.0 - blend);
        let log = blend * model.log_remoteness[nearest as usize] + (1.0 - blend) * own_log;
        let own = standing.at_score(score, log);
        let Placing { score, log } =
            self.judged.map_or(own, |judged| judged.place_new(standing, own, &found.nearest, blend));
        Scored {
            class: None,
            score,
            depth: self.scores.depth(score),
            outlyingness: Some(standing.scale.of_log(log)),
            p_value: Some(self.scores.p_value(score)),
        }
    }
}
