//! Solves PageRank with the density-weighted teleport distribution, and turns the scores into rankings.
//!
//! ```text
//! W(x, y) = exp(−4 ‖x − y‖² / d_k(x)²) for y in N(x), and otherwise 0     (the default kernel of `crate::graph`)
//! P(x, y) = W(x, y) / Σ_z W(x, z)
//! v(x)    = w(x) / Σ w, with the weights w of `super::teleport`
//! r       = (1 − α) Pᵀ r + α v
//! ```
//!
//! On a surface, W(x, y) is multiplied by w(y), so that walkers do not step off it.
//!
//! If d_k(x) = 0, every weight W(x, y) is 1. If the k-th neighbour falls within a group of copies, the group shares the
//! remaining places of N(x) equally.
//!
//! The score of x is r(x), and the scores of a class sum to 1. Points are ranked by descending score, then by ascending
//! remoteness, and then in input order. The *depth* of a point is the fraction of the ranked points that are no deeper.

use super::class::{ClassModel, ClassModels};
use super::outlyingness::{Outlyingness, TailModel};
use super::remoteness::{BATCH_SIZE, MIN_TASK_SIZE};
use super::space::DensitySpace;
use super::teleport::TeleportWeights;
use crate::graph::Graph;
use crate::model::cloud::Context;
use crate::model::ranking::{RankSpec, Ranked, Ranking, Scope, SortKey, TeleportSet, order};
use crate::pagerank::{Convergence, RelativeSolution, SolverOptions, solve_relative};
use crate::prelude::*;

/// The default teleport probability α and the solver's tolerance. α is high because the teleport weights already locate the
/// centre of the cloud: a longer walk would add noise, and reward small groups that retain their walkers. Both are hand-set.
pub const DENSITY_SOLVER: SolverOptions = SolverOptions { alpha: 0.8, tolerance: 1e-8 };
/// The relative precision of a score. [`SortKey::new`] rounds off bits far below it, so that equal points tie. Hand-set, at
/// a tenth of the solver's tolerance.
pub const SCORE_PRECISION: f64 = 1e-9;
/// The minimum of d_k(x)² where L(x) = ln d_k(x), which gives a point with k copies a finite logarithm. Hand-set.
const MIN_KTH_DISTANCE2: f64 = 1e-12;

/// The PageRank scores of a graph's rows. On the graph of one class, a row is numbered by its index among the members.
pub struct DensityScores<'a> {
    graph: &'a Graph,
    /// v(x) for each row.
    teleport_probabilities: Buffer<f64>,
    solution: RelativeSolution,
    /// −ln Σ w, so that ln v(x) = ln w(x) + this.
    pub log_normalizer: f64,
}

impl<'a> DensityScores<'a> {
    /// Solves for r. `log_weight` returns ln w(x) for a row.
    fn solve(
        graph: &'a Graph,
        log_weight: impl Fn(usize) -> f64 + Sync + Send,
        options: SolverOptions,
        control: &Control,
    ) -> Result<Self> {
        let nodes = &graph.nodes;
        let rows = (0..nodes.of_row.len()).into_par_iter().with_min_len(MIN_TASK_SIZE);
        // A softmax, in place: the buffer holds ln w, then w relative to its maximum, and finally v.
        let mut by_row = rows.map(log_weight).par_collect_in(control)?;
        let max_log_weight = by_row.iter().copied().fold(f64::MIN, f64::max);
        by_row
            .par_iter_mut()
            .with_min_len(MIN_TASK_SIZE)
            .par_for_each(|value| *value = (*value - max_log_weight).exp());
        // The total is summed node by node, so that the order of the rows cannot change it.
        let mut by_node = nodes.sum_by_node(&by_row, control)?;
        let total: f64 = by_node.iter().sum();
        for weight in by_row.iter_mut().chain(by_node.iter_mut()) {
            *weight /= total;
        }
        let solution = solve_relative(&graph.transitions, &by_node, options, control)?;
        Ok(Self { graph, teleport_probabilities: by_row, solution, log_normalizer: -max_log_weight - total.ln() })
    }

    /// Solves for r on the graph of one class, with its own teleport weights.
    pub fn of_class(class: &'a ClassModel, options: SolverOptions, control: &Control) -> Result<Self> {
        let log_weight = |member| class.weights.log_weight(class.log_remoteness_of(member));
        let mut scores = Self::solve(&class.graph, log_weight, options, control)?;
        scores.cap_incomplete_rows(class);
        Ok(scores)
    }

    /// Caps the score of each row that lacks cells at the teleport probability of its bound, and scales all scores to sum to 1
    /// again. Such a row is imputed to the centre, so it would collect the walkers of the deepest rows.
    fn cap_incomplete_rows(&mut self, class: &ClassModel) {
        let probability = |log_remoteness: f64| (class.weights.log_weight(log_remoteness) + self.log_normalizer).exp();
        let mut total = 1.0;
        for &(node, bound) in class.bounded_nodes.iter() {
            let node = node as usize;
            let room = probability(bound) - self.solution.restart * probability(class.log_remoteness[node]);
            let inflow = self.solution.inflows[node].min(room.max(0.0) * f64::from(class.graph.nodes.copies[node]));
            total -= std::mem::replace(&mut self.solution.inflows[node], inflow) - inflow;
        }
        if total < 1.0 {
            for value in self.teleport_probabilities.iter_mut().chain(self.solution.inflows.iter_mut()) {
                *value /= total;
            }
            self.log_normalizer -= total.ln();
        }
    }

    pub fn convergence(&self) -> Convergence {
        self.solution.report
    }

    /// r(x) of a row: α v(x), plus an equal part of what flows into its node along edges.
    pub fn score(&self, row: usize) -> f64 {
        let nodes = &self.graph.nodes;
        let node = nodes.of_row[row] as usize;
        let inflow = self.solution.inflows[node] / f64::from(nodes.copies[node]);
        self.solution.restart * self.teleport_probabilities[row] + inflow
    }
}

/// What a row is ranked by.
struct RowMeasures {
    /// r(x).
    score: f64,
    /// L(x).
    log_remoteness: f64,
}

/// Ranks the members of a class, or all rows. `measure` takes a row's index among those, and the row itself.
fn rank_rows(
    context: Context,
    teleport: &TeleportSet,
    spec: &RankSpec,
    tail_model: TailModel,
    measure: impl Fn(usize, usize) -> RowMeasures + Sync,
) -> Result<Ranking> {
    let Context { cloud, control, .. } = context;
    let members = spec.members(teleport, &cloud.labels);
    let row_of = |index: usize| members.map_or(index, |members| members[index] as usize);
    let count = members.map_or(cloud.len(), <[u32]>::len);
    let indices = || (0..count).into_par_iter().with_min_len(MIN_TASK_SIZE);
    let log_remoteness = indices().map(|index| measure(index, row_of(index)).log_remoteness).par_collect_in(control)?;
    let scale = Outlyingness::fit(log_remoteness, tail_model);
    let key = |index: usize| {
        let RowMeasures { score, log_remoteness } = measure(index, row_of(index));
        SortKey::new(row_of(index) as u32, score, log_remoteness.exp(), SCORE_PRECISION)
    };
    let mut keys = indices().map(key).par_collect_in(control)?;
    // This may own the scores. Listing the points is the peak of a request's memory.
    drop(measure);
    spec.remove_hidden(&mut keys);
    let outlier_count = count_shallowest(&mut keys, scale.outlier_count());
    sort_and_flag(keys, teleport, spec, outlier_count, |point| scale.at_depth(point.depth), control)
}

/// Sorts the `keys` into a ranking, and flags its last `outlier_count` points. If the request gives a `contamination`, that
/// fraction of the points is flagged instead.
pub fn sort_and_flag(
    mut keys: Buffer<SortKey>,
    teleport: &TeleportSet,
    spec: &RankSpec,
    mut outlier_count: usize,
    outlyingness: impl Fn(&Ranked) -> f64,
    control: &Control,
) -> Result<Ranking> {
    if let Some(fraction) = spec.contamination {
        let requested = (fraction * keys.len() as f64).round() as usize;
        outlier_count = count_shallowest(&mut keys, requested);
    }
    let mut ranking = order(teleport.class(), keys, spec, control)?;
    ranking.outliers = Some(outlier_count);
    for point in ranking.points.iter_mut().chain([&mut ranking.median]) {
        point.outlyingness = Some(outlyingness(point));
        point.outlier = Some(point.rank as usize + outlier_count > ranking.size);
    }
    control.advance(1)?;
    Ok(ranking)
}

/// Counts the `max_count` shallowest points, leaving out those that tie with a point that is not among them. So tied points
/// get the same outlier flag, and the deepest point is never flagged.
fn count_shallowest(keys: &mut [SortKey], max_count: usize) -> usize {
    let last_inlier_index = (keys.len() - 1).saturating_sub(max_count);
    let (_, last_inlier, shallower) = keys.select_nth_unstable_by(last_inlier_index, SortKey::compare_depth);
    shallower.iter().filter(|key| key.compare_depth(last_inlier).is_gt()).count()
}

/// Runs `rank` for each teleport set in parallel. Returns the rankings, and the worst convergence among them.
pub fn for_each_teleport(
    spec: &RankSpec,
    control: &Control,
    rank: impl Fn(&TeleportSet) -> Result<(Ranking, Convergence)> + Sync + Send,
) -> Result<(Vec<Ranking>, Convergence)> {
    control.begin(Step::Solve, spec.teleports.len())?;
    let (rankings, reports): (_, Vec<_>) = spec.teleports.par_iter().map(rank).par_try_collect()?.into_iter().unzip();
    Ok((rankings, reports.into_iter().fold(Convergence::default(), Convergence::worst)))
}

/// The default ranking: each class on its own graph. Each teleport set must be a class, or all points if there are no labels.
pub fn rank_within_classes(
    context: Context,
    classes: &[ClassModel],
    spec: &RankSpec,
) -> Result<(Vec<Ranking>, Convergence)> {
    for_each_teleport(spec, context.control, |teleport| {
        let class = &classes[teleport.class().unwrap_or(0)];
        let scores = DensityScores::of_class(class, spec.solver, context.control)?;
        let convergence = scores.convergence();
        let measure = move |member, _| RowMeasures {
            score: scores.score(member),
            log_remoteness: class.log_remoteness_of(member),
        };
        Ok((rank_rows(context, teleport, spec, class.remoteness.tail_model(), measure)?, convergence))
    })
}

/// Ranks on one `graph` of all points, for any teleport sets. v(x) is proportional to w(x) times the probability that the
/// teleport set gives to x.
///
/// Without `models`, as when the caller sent neighbour lists in place of points, L(x) = ln d_k(x).
pub fn rank_on_graph(
    context: Context,
    graph: &Graph,
    models: Option<ClassModels>,
    spec: &RankSpec,
) -> Result<(Vec<Ranking>, Convergence)> {
    let Context { cloud, control, .. } = context;
    for_each_teleport(spec, control, |teleport| {
        let class = models.map(|models| &models.classes[teleport.class().unwrap_or(0)]);
        // L(x) for each row. It stays 0 for the rows of other classes, where the walk never restarts.
        let mut log_remoteness = Buffer::filled(0.0, cloud.len(), control)?;
        let weights = if let Some(class) = class {
            for member in 0..class.graph.nodes.of_row.len() {
                let row = teleport.class().map_or(member, |class| cloud.labels.members(class)[member] as usize);
                log_remoteness[row] = class.log_remoteness_of(member);
            }
            class.weights
        } else {
            for (value, kth_distance2) in log_remoteness.iter_mut().zip(graph.kth_distances2.iter()) {
                *value = kth_distance2.clamp(MIN_KTH_DISTANCE2, f64::MAX).ln() / 2.0;
            }
            TeleportWeights::fit(graph, &log_remoteness, control)?
        };
        let mut log_probabilities = Buffer::filled(f64::NEG_INFINITY, cloud.len(), control)?;
        for (row, probability) in teleport.shares(cloud) {
            // A row may be listed more than once.
            log_probabilities[row as usize] = (log_probabilities[row as usize].exp() + probability).ln();
        }
        let log_weight = |row: usize| log_probabilities[row] + weights.log_weight(log_remoteness[row]);
        let scores = DensityScores::solve(graph, log_weight, spec.solver, control)?;

        if spec.scope == Scope::All
            && let Some(class) = teleport.class()
            && let Some(models) = models
        {
            measure_all_rows(&models.classes[class], models.space, &mut log_remoteness, control)?;
        }
        let tail_model = class.map_or(TailModel::PowerLaw { spread: None }, |class| class.remoteness.tail_model());
        let measure = |_, row| RowMeasures { score: scores.score(row), log_remoteness: log_remoteness[row] };
        let ranking = rank_rows(context, teleport, spec, tail_model, measure)?;
        Ok((ranking, scores.convergence()))
    })
}

/// Writes the log remoteness in `class` of every row of the cloud. Members and other rows alike are measured by their
/// distance from the bulk alone, so that they are comparable.
fn measure_all_rows(
    class: &ClassModel,
    space: &DensitySpace,
    log_remoteness: &mut [f64],
    control: &Control,
) -> Result<()> {
    let points = space.nodes.within(space.coordinates().scaled);
    let mut by_node = Buffer::filled(0.0, space.nodes.len(), control)?;
    by_node.par_chunks_mut(BATCH_SIZE).zip(points.rows.par_chunks(BATCH_SIZE)).par_try_for_each(|(values, rows)| {
        values.copy_from_slice(&class.remoteness.of_non_members(points.with_rows(rows), control)?);
        control.check()
    })?;
    for (value, &node) in log_remoteness.iter_mut().zip(&space.nodes.of_row) {
        *value = by_node[node as usize];
    }
    Ok(())
}
