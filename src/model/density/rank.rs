//! Rankings whose teleport is weighted by density.

use super::class::{ClassModel, ClassModels, Weights};
use super::outlyingness::{Outlyingness, TailModel};
use crate::graph::Graph;
use crate::model::cloud::Context;
use crate::model::ranking::{RankSpec, Ranked, Ranking, Scope, SortKey, TeleportSet, order};
use crate::pagerank::{Convergence, RelativeSolution, SolverOptions, solve_relative};
use crate::prelude::*;

/// The weights already know where the cloud's middle is. A longer walk would add its noise, and reward the small
/// groups that keep their walkers.
pub const DENSITY_SOLVER: SolverOptions = SolverOptions { alpha: 0.8, tolerance: 1e-8 };
/// The relative precision of a score.
pub const PRECISION: f64 = 1e-9;

/// The scores of a graph's rows. On a class's own graph, a row is numbered by its index among the members.
pub struct DensityScores<'a> {
    graph: &'a Graph,
    /// Each member's share of the teleport.
    shares: Buffer<f64>,
    solved: RelativeSolution,
    /// The logarithm of the teleport share that a weight of 1 gets.
    pub log_unit: f64,
}

impl<'a> DensityScores<'a> {
    /// `log_weight` gives the logarithm of each member's teleport weight.
    fn solve(
        graph: &'a Graph,
        log_weight: impl Fn(usize) -> f64 + Sync + Send,
        options: SolverOptions,
        control: &Control,
    ) -> Result<Self> {
        let nodes = &graph.nodes;
        let mut shares =
            (0..nodes.of_row.len()).into_par_iter().with_min_len(4096).map(log_weight).par_collect_in(control)?;
        let largest = shares.iter().copied().fold(f64::MIN, f64::max);
        shares.par_iter_mut().with_min_len(4096).for_each(|share| *share = (*share - largest).exp());
        // Summed node by node, so that the order of the rows cannot change it.
        let mut teleport = nodes.sum_by_node(&shares, control)?;
        let total: f64 = teleport.iter().sum();
        shares.iter_mut().chain(teleport.iter_mut()).for_each(|share| *share /= total);
        let solved = solve_relative(&graph.transitions, &teleport, options, control)?;
        Ok(Self { graph, shares, solved, log_unit: -largest - total.ln() })
    }

    pub fn within(class: &'a ClassModel, options: SolverOptions, control: &Control) -> Result<Self> {
        Self::solve(&class.graph, |member| class.weights.log(class.log_remoteness_of(member)), options, control)
    }

    pub fn report(&self) -> Convergence {
        self.solved.report
    }

    pub fn score(&self, member: usize) -> f64 {
        let node = self.graph.nodes.of_row[member] as usize;
        self.solved.restart * self.shares[member] + self.solved.inflows[node] / f64::from(self.graph.nodes.copies[node])
    }
}

/// Ranks the members of a class, or all rows. `measure` takes a row's index among those and the row itself, and returns
/// its score and the logarithm of its remoteness.
fn rank_rows(
    context: Context,
    teleport: &TeleportSet,
    spec: &RankSpec,
    tail_model: TailModel,
    measure: impl Fn(usize, usize) -> (f64, f64) + Sync,
) -> Result<Ranking> {
    let Context { cloud, control, .. } = context;
    let rows = spec.members(teleport, &cloud.labels);
    let row = |index: usize| rows.map_or(index, |rows| rows[index] as usize);
    let indices = || (0..rows.map_or(cloud.len(), <[u32]>::len)).into_par_iter().with_min_len(4096);
    let key = |index: usize| {
        let (score, log_remoteness) = measure(index, row(index));
        SortKey::new(row(index) as u32, score, log_remoteness.exp(), PRECISION)
    };
    let logs = indices().map(|index| measure(index, row(index)).1).par_collect_in(control)?;
    let scale = Outlyingness::new(logs, tail_model);
    let mut keys = indices().map(key).par_collect_in(control)?;
    let outliers = count_shallowest(&mut keys, scale.outliers());
    with_verdicts(keys, teleport, spec, outliers, |point| scale.at_depth(point.depth), control)
}

/// Puts the `keys` in order, and flags the last `outliers` unless the caller knows their share.
pub fn with_verdicts(
    mut keys: Buffer<SortKey>,
    teleport: &TeleportSet,
    spec: &RankSpec,
    outliers: usize,
    outlyingness: impl Fn(&Ranked) -> f64,
    control: &Control,
) -> Result<Ranking> {
    let wanted = spec.contamination.map(|share| (share * keys.len() as f64).round() as usize);
    let outliers = wanted.map_or(outliers, |wanted| count_shallowest(&mut keys, wanted));
    let mut ranking = order(teleport.class(), keys, spec, control)?;
    ranking.outliers = Some(outliers);
    for point in ranking.points.iter_mut().chain([&mut ranking.median]) {
        point.outlyingness = Some(outlyingness(point));
        point.outlier = Some(point.rank as usize + outliers > ranking.size);
    }
    control.advance(1).map(|()| ranking)
}

/// The `wanted` number of shallowest points, less those that tie with a point that is not among them.
fn count_shallowest(keys: &mut [SortKey], wanted: usize) -> usize {
    let last_ordinary = (keys.len() - 1).saturating_sub(wanted);
    let (_, last_ordinary, shallower) = keys.select_nth_unstable_by(last_ordinary, SortKey::compare_depth);
    shallower.iter().filter(|key| key.compare_depth(last_ordinary).is_gt()).count()
}

pub fn each_teleport(
    spec: &RankSpec,
    control: &Control,
    rank: impl Fn(&TeleportSet) -> Result<(Ranking, Convergence)> + Sync + Send,
) -> Result<(Vec<Ranking>, Convergence)> {
    control.begin(Step::Solve, spec.teleports.len())?;
    let (rankings, reports): (_, Vec<_>) = spec.teleports.par_iter().map(rank).collect::<Result<_>>()?;
    Ok((rankings, reports.into_iter().fold(Convergence::default(), Convergence::worst)))
}

/// Ranks each class on its own graph. Each teleport set must be a class, or without labels all points.
pub fn rank_within_classes(
    context: Context,
    classes: &[ClassModel],
    spec: &RankSpec,
) -> Result<(Vec<Ranking>, Convergence)> {
    each_teleport(spec, context.control, |teleport| {
        let class = &classes[teleport.class().unwrap_or(0)];
        let scores = DensityScores::within(class, spec.solver, context.control)?;
        let measure = |member, _| (scores.score(member), class.log_remoteness_of(member));
        Ok((rank_rows(context, teleport, spec, class.remoteness.tail_model(), measure)?, scores.solved.report))
    })
}

/// Ranks on a `graph` of all points. Without `models`, as for the caller's own neighbour lists, a point's
/// remoteness is its k-th distance.
pub fn rank_on_graph(
    context: Context,
    graph: &Graph,
    models: Option<ClassModels>,
    spec: &RankSpec,
) -> Result<(Vec<Ranking>, Convergence)> {
    let Context { cloud, control, .. } = context;
    each_teleport(spec, control, |teleport| {
        let class = models.map(|models| &models.classes[teleport.class().unwrap_or(0)]);
        // The logarithm of each row's remoteness.
        let mut logs = Buffer::filled(0.0, cloud.len(), control)?;
        let weights = if let Some(class) = class {
            for member in 0..class.graph.nodes.of_row.len() {
                let row = teleport.class().map_or(member, |class| cloud.labels.members(class)[member] as usize);
                logs[row] = class.log_remoteness_of(member);
            }
            class.weights
        } else {
            for (log, kth_distance2) in logs.iter_mut().zip(&graph.kth_distances2) {
                *log = kth_distance2.clamp(1e-12, f64::MAX).ln() / 2.0;
            }
            Weights::fit(graph, &logs, control)?
        };
        let mut log_shares = Buffer::filled(f64::NEG_INFINITY, cloud.len(), control)?;
        for (row, share) in teleport.shares(cloud) {
            // A row may be given more than once.
            log_shares[row as usize] = (log_shares[row as usize].exp() + share).ln();
        }
        let scores = DensityScores::solve(graph, |row| log_shares[row] + weights.log(logs[row]), spec.solver, control)?;
        if let Some((class, models)) =
            class.zip(models).filter(|_| teleport.class().is_some() && spec.scope == Scope::All)
        {
            let nodes = &models.space.nodes;
            let points = nodes.within(models.space.coordinates().scaled);
            let mut by_node = Buffer::filled(0.0, nodes.len(), control)?;
            by_node.par_chunks_mut(256).zip(points.rows.par_chunks(256)).try_for_each(|(logs, rows)| {
                logs.copy_from_slice(&class.remoteness.of_non_members(points.with_rows(rows), control)?);
                control.check()
            })?;
            logs.iter_mut().zip(&nodes.of_row).for_each(|(log, &node)| *log = by_node[node as usize]);
        }
        let tail_model = class.map_or(TailModel::PowerLaw { spread: None }, |class| class.remoteness.tail_model());
        Ok((
            rank_rows(context, teleport, spec, tail_model, |_, row| (scores.score(row), logs[row]))?,
            scores.solved.report,
        ))
    })
}
