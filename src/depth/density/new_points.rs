//! The depth that new points would have in a stored cloud, under density weighting.
//!
//! A new point gets the right-hand side of the equation there. Close to a stored point that would
//! count the stored one as its neighbour, so there it blends into the stored point's own score.

use rayon::prelude::*;

use super::class::{ClassGraph, ClassGraphs};
use super::outlyingness::Outlyingness;
use super::rank::DensityScores;
use super::residual::residual;
use crate::cloud::{Cloud, Matrix, Subset};
use crate::control::{Control, Step};
use crate::depth::choose_k::PAPER_K;
use crate::depth::input::GraphOptions;
use crate::depth::order::{Entry, Scored};
use crate::depth::plan::DENSITY_OPTIONS;
use crate::error::Result;
use crate::graph::Kernel;
use crate::index::{Around, Index};
use crate::lazy::Lazy;
use crate::lists::Lists;
use crate::memory::{Held, Lease};

/// For choosing among classes; between the flat through a class's nearest points and their mean.
const RIDGE: f64 = 0.2;

pub struct DensityScorer {
    classes: Vec<ClassFit>,
    /// Built when a class first has to be chosen for a point.
    voters: Lazy<Voters>,
    kernel: Kernel,
}

/// Every distinct labelled point, with its classes.
struct Voters {
    rows: Vec<u32>,
    classes: Lists,
    /// They reach nothing.
    no_distances: Held<Vec<f64>>,
    index: Box<dyn Index>,
}

struct ClassFit {
    index: Box<dyn Index>,
    /// By node, for each of its copies.
    scores: Vec<f64>,
    /// The members' scores, deepest first.
    ranked: Vec<f64>,
    log_unit: f64,
    scale: Outlyingness,
    _memory: Lease,
}

/// What one class makes of a point.
struct Opinion {
    query: usize,
    misfit: f64,
    scored: Scored,
}

impl DensityScorer {
    pub fn fit(cloud: &Cloud, graphs: &ClassGraphs, options: &GraphOptions, control: &Control) -> Result<Self> {
        control.begin(Step::Index, 1)?;
        let (matrix, control) = (&cloud.points()?.matrix, &control.quiet());
        let classes = graphs
            .classes
            .par_iter()
            .map(|class| ClassFit::new(matrix, class, options, control))
            .collect::<Result<_>>()?;
        Ok(Self { classes, voters: Lazy::default(), kernel: options.kernel })
    }

    /// `points` are scaled as the stored ones are.
    pub fn score(
        &self,
        cloud: &Cloud,
        graphs: &ClassGraphs,
        points: &Matrix,
        given: &[Option<usize>],
        options: &GraphOptions,
        control: &Control,
    ) -> Result<Vec<Scored>> {
        if self.classes.len() > 1 && given.contains(&None) {
            self.voters.get_or_build(control, || Voters::new(cloud, options, &control.quiet()))?;
        }
        control.begin(Step::Solve, points.rows())?;
        control.reserve(points.rows() * (2 * size_of::<Scored>() + 4))?;
        let (stored, rows): (_, Vec<u32>) = (&cloud.points()?.matrix, (0..points.rows() as u32).collect());
        let batch = |rows: &[u32]| {
            let _memory = control.lease(rows.len() * (2048 + 8 * points.columns()))?;
            let queries = Subset { matrix: points, rows };
            let mut asked = self.candidates(stored, queries, given, control)?;
            asked.sort_unstable();
            let mut best: Vec<Option<Opinion>> = rows.iter().map(|_| None).collect();
            for asked in asked.chunk_by(|a, b| a.0 == b.0) {
                for mut opinion in self.opinions(stored, graphs, queries, asked, control)? {
                    opinion.scored.class = opinion.scored.class.filter(|_| cloud.labels.class_count() > 0);
                    let best = &mut best[opinion.query];
                    *best = best.take().filter(|best| best.misfit <= opinion.misfit).or(Some(opinion));
                }
            }
            control
                .advance(rows.len())
                .map(|()| best.into_iter().flatten().map(|opinion| opinion.scored).collect::<Vec<_>>())
        };
        let size = rows.len().div_ceil(rayon::current_num_threads()).min(512);
        Ok(rows.par_chunks(size).map(batch).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Pairs of a class and a query: its given class, or else each among its nearest points.
    fn candidates(
        &self,
        stored: &Matrix,
        queries: Subset,
        given: &[Option<usize>],
        control: &Control,
    ) -> Result<Vec<(u32, u32)>> {
        let class_of = |query: u32| given[queries.row_of(query) as usize].or((self.classes.len() == 1).then_some(0));
        let mut asked: Vec<(u32, u32)> =
            (0..queries.len() as u32).filter_map(|query| Some((class_of(query)? as u32, query))).collect();
        let open: Vec<u32> = (0..queries.len() as u32).filter(|&query| class_of(query).is_none()).collect();
        if let Some(voters) = self.voters.get().filter(|_| !open.is_empty()) {
            let (points, k) = (Subset { matrix: stored, rows: &voters.rows }, PAPER_K.min(voters.rows.len()));
            let found = voters.index.around(
                points,
                &voters.no_distances,
                queries.with_rows(&queries.rows_of(&open)),
                k,
                control,
            )?;
            for (&query, Around { nearest, .. }) in open.iter().zip(found) {
                // A point that is all but equal to a stored one is in that one's class.
                let is_copy = nearest.len() > 1 && nearest[0].0 <= 1e-4 * nearest[1].0;
                let mut classes: Vec<u32> = nearest
                    .iter()
                    .take(if is_copy { 1 } else { k })
                    .flat_map(|link| voters.classes.get(link.1 as usize))
                    .copied()
                    .collect();
                classes.sort_unstable();
                classes.dedup();
                asked.extend(classes.into_iter().map(|class| (class, query)));
            }
        }
        Ok(asked)
    }

    /// Of one class, on the queries that `asked` pairs it with.
    fn opinions(
        &self,
        stored: &Matrix,
        graphs: &ClassGraphs,
        queries: Subset,
        asked: &[(u32, u32)],
        control: &Control,
    ) -> Result<Vec<Opinion>> {
        let class = asked[0].0 as usize;
        let (fit, ClassGraph { graph, yardstick, weights, logs, .. }) = (&self.classes[class], &graphs.classes[class]);
        let rows: Vec<u32> = asked.iter().map(|pair| queries.row_of(pair.1)).collect();
        let (nodes, new) = (graph.sites.within(stored), queries.with_rows(&rows));
        let found = fit.index.around(nodes, &graph.kth_distances2, new, PAPER_K.min(nodes.len()), control)?;
        let nearest: Vec<&[(f64, u32)]> = found.iter().map(|around| &around.nearest[..]).collect();
        let own_logs = yardstick.of_new(new, stored, &graph.sites, &nearest, control)?;

        let opinion = |(at, Around { nearest, reaching }): (usize, &Around)| {
            let sent = |&(distance2, node): &(f64, u32)| {
                let (node, degree) = (node as usize, graph.transitions.degrees[node as usize]);
                let mass = fit.scores[node] * f64::from(graph.sites.copies[node]);
                if degree > 0.0 {
                    self.kernel.weight_within(distance2, graph.kth_distances2[node]) * mass / degree
                } else {
                    0.0
                }
            };
            let (alpha, share) = (DENSITY_OPTIONS.alpha, (weights.log(own_logs[at]) + fit.log_unit).min(0.0).exp());
            let own = (alpha * share + (1.0 - alpha) * reaching.iter().map(sent).sum::<f64>()).max(f64::MIN_POSITIVE);
            // 1 on a stored point, and 0 where the next is as near.
            let ratio2 = nearest
                .get(1)
                .map_or(f64::from(nearest[0].0 > 0.0), |next| nearest[0].0 / next.0.max(f64::MIN_POSITIVE));
            let (pull, node) = ((1.0 - ratio2).powi(2), nearest[0].1 as usize);
            let score = fit.scores[node] * (own / fit.scores[node]).powf(1.0 - pull);
            let (depth, log) = fit.place(score, pull * logs[node] + (1.0 - pull) * own_logs[at]);
            let misfit =
                if self.classes.len() > 1 { residual(new.matrix, rows[at], nodes, nearest, RIDGE) } else { 0.0 };
            let scored = Scored { class: Some(class), score, depth, outlyingness: Some(fit.scale.of_log(log)) };
            Opinion { query: asked[at].1 as usize, misfit, scored }
        };
        Ok(found.iter().enumerate().map(opinion).collect())
    }
}

impl Voters {
    fn new(cloud: &Cloud, options: &GraphOptions, control: &Control) -> Result<Self> {
        let (space, memory) = (cloud.points()?, control.lease(40 * cloud.len())?);
        let _sorting = control.lease(16 * cloud.len())?;
        let labelled = |row: u32| Some((space.sites.of_row[row as usize], cloud.labels.class_of(row)? as u32));
        let mut pairs: Vec<(u32, u32)> = (0..cloud.len() as u32).filter_map(labelled).collect();
        pairs.par_sort_unstable();
        pairs.dedup();
        let (mut rows, mut classes) = (Vec::new(), Lists::default());
        for on_site in pairs.chunk_by(|a, b| a.0 == b.0) {
            rows.push(space.sites.rows[on_site[0].0 as usize]);
            classes.items.extend(on_site.iter().map(|pair| pair.1));
            classes.end_list();
        }
        let no_distances = memory.holding(vec![0.0; rows.len()]);
        let index = options.index(space.distinct().with_rows(&rows), PAPER_K, &no_distances, control)?;
        Ok(Self { rows, classes, no_distances, index })
    }
}

impl ClassFit {
    fn new(matrix: &Matrix, class: &ClassGraph, options: &GraphOptions, control: &Control) -> Result<Self> {
        let (sites, _memory) = (&class.graph.sites, control.lease(24 * class.graph.sites.of_row.len())?);
        let (solved, mut scores) = (DensityScores::within(class, DENSITY_OPTIONS, control)?, vec![0.0; sites.len()]);
        for (place, &node) in sites.of_row.iter().enumerate() {
            scores[node as usize] = Entry::new(0, solved.score(place), 0.0, 1e-9).score.max(f64::MIN_POSITIVE);
        }
        let by_row = |values: &[f64]| sites.of_row.iter().map(|&node| values[node as usize]).collect::<Vec<_>>();
        let mut ranked = by_row(&scores);
        ranked.par_sort_unstable_by(|a, b| b.total_cmp(a));
        let index = options.index(sites.within(matrix), PAPER_K, &class.graph.kth_distances2, control)?;
        Ok(Self {
            index,
            scores,
            ranked,
            log_unit: solved.log_unit,
            scale: Outlyingness::new(by_row(&class.logs)),
            _memory,
        })
    }

    /// The depth and the logarithm of remoteness that go with `score`, between those of the stored points
    /// on either side. Beyond the last, depth fades to 0 and the point's `own_log` counts.
    fn place(&self, score: f64, own_log: f64) -> (f64, f64) {
        let deeper_than = |score: f64| self.ranked.partition_point(|&other| other > score);
        let at =
            |deeper: usize| ((self.ranked.len() - deeper) as f64 / self.ranked.len() as f64, self.scale.log_at(deeper));
        let next = deeper_than(score);
        let Some(&above) = self.ranked[..next].last().filter(|_| self.ranked.get(next) != Some(&score)) else {
            return at(next);
        };
        let (from, (to, span)) = match self.ranked.get(next) {
            Some(below) => (at(deeper_than(above)), (at(next), (above / below).ln())),
            None => (at(deeper_than(above)), ((0.0, own_log.max(self.scale.log_at(next))), 1.0)),
        };
        let share = ((above / score).ln() / span).min(1.0);
        (from.0 * (1.0 - share) + to.0 * share, from.1 * (1.0 - share) + to.1 * share)
    }
}
