//! Rankings whose teleport is weighted by density.

use rayon::prelude::*;

use super::class::{ClassGraph, ClassGraphs};
use super::outlyingness::Outlyingness;
use super::weights::Weights;
use crate::cloud::Cloud;
use crate::control::{Control, Step};
use crate::depth::order::{Entry, Ranking, order};
use crate::depth::plan::Plan;
use crate::depth::start::Start;
use crate::error::Result;
use crate::graph::Graph;
use crate::memory::Held;
use crate::pagerank::{Convergence, SolverOptions, solve_relative};

/// Every point's score on one graph. Points go by their place among the graph's rows.
pub struct DensityScores<'a> {
    graph: &'a Graph,
    /// By place.
    shares: Held<Vec<f64>>,
    restart: f64,
    inflows: Held<Vec<f64>>,
    /// The share of a weight of 1, as a logarithm.
    pub log_unit: f64,
    pub report: Convergence,
}

impl<'a> DensityScores<'a> {
    /// `log_weight` gives the logarithm of each place's teleport weight.
    fn solve(
        graph: &'a Graph,
        log_weight: impl Fn(usize) -> f64 + Sync + Send,
        options: SolverOptions,
        control: &Control,
    ) -> Result<Self> {
        let (sites, _memory) = (&graph.sites, control.lease(8 * graph.sites.len())?);
        let places = (0..sites.of_row.len()).into_par_iter().with_min_len(4096);
        let mut shares: Held<Vec<f64>> =
            control.lease(8 * sites.of_row.len())?.holding(places.map(log_weight).collect());
        let largest = shares.iter().copied().fold(f64::MIN, f64::max);
        shares.par_iter_mut().with_min_len(4096).for_each(|share| *share = (*share - largest).exp());
        // Summed site by site, so that the order of the rows cannot change it.
        let mut teleport = vec![0.0; sites.len()];
        sites.of_row.iter().zip(shares.iter()).for_each(|(&site, share)| teleport[site as usize] += share);
        let total: f64 = teleport.iter().sum();
        shares.iter_mut().chain(&mut teleport).for_each(|share| *share /= total);
        let solved = solve_relative(&graph.transitions, &teleport, options, control)?;
        let log_unit = -largest - total.ln();
        Ok(Self { graph, shares, restart: solved.restart, inflows: solved.inflows, log_unit, report: solved.report })
    }

    pub fn within(class: &'a ClassGraph, options: SolverOptions, control: &Control) -> Result<Self> {
        let log_weight = |place: usize| class.weights.log(class.logs[class.graph.sites.of_row[place] as usize]);
        Self::solve(&class.graph, log_weight, options, control)
    }

    pub fn score(&self, place: usize) -> f64 {
        let site = self.graph.sites.of_row[place] as usize;
        self.restart * self.shares[place] + self.inflows[site] / f64::from(self.graph.sites.copies[site])
    }

    /// Ranks `size` points. `point` gives each one's place, its row and the logarithm of its remoteness.
    fn rank(
        &self,
        start: &Start,
        size: usize,
        point: impl Fn(usize) -> (usize, u32, f64) + Sync,
        plan: &Plan,
        control: &Control,
    ) -> Result<(Ranking, Convergence)> {
        let _memory = control.lease(size * (size_of::<Entry>() + 8))?;
        let entry = |at: usize| {
            let (place, row, log) = point(at);
            (Entry::new(row, self.score(place), log.exp(), 1e-9), log)
        };
        let (entries, logs) = (0..size).into_par_iter().with_min_len(4096).map(entry).unzip();
        let (mut ranking, scale) = (order(start.class(), entries, plan.options.sorted_ends()), Outlyingness::new(logs));
        ranking
            .points
            .iter_mut()
            .chain([&mut ranking.median])
            .for_each(|point| point.outlyingness = Some(scale.at_depth(point.depth)));
        Ok((ranking, self.report))
    }
}

/// Each start is a class, or without labels all points.
pub fn rank_within_classes(
    cloud: &Cloud,
    graphs: &ClassGraphs,
    plan: &Plan,
    control: &Control,
) -> Result<(Vec<Ranking>, Convergence)> {
    control.begin(Step::Solve, plan.starts.len())?;
    let rank = |start: &Start| {
        let (class, members) =
            (&graphs.classes[start.class().unwrap_or(0)], start.class().map(|class| cloud.labels.members(class)));
        let of_row = &class.graph.sites.of_row;
        let point = |place: usize| {
            (place, members.map_or(place as u32, |members| members[place]), class.logs[of_row[place] as usize])
        };
        let ranking =
            DensityScores::within(class, plan.solver, control)?.rank(start, of_row.len(), point, plan, control)?;
        control.advance(1).map(|()| ranking)
    };
    Ok(with_worst_report(plan.starts.par_iter().map(rank).collect::<Result<_>>()?))
}

/// Where the remoteness of a ranking on a graph over all points comes from.
pub enum Weighted<'a> {
    /// The graphs of the starts' classes, or a single one of all points.
    ByPoints(&'a ClassGraphs),
    /// The graph's own k-th distances, which are all that given neighbours tell.
    ByKthDistance,
}

pub fn rank_on_graph(
    cloud: &Cloud,
    graph: &Graph,
    weighted: &Weighted,
    plan: &Plan,
    control: &Control,
) -> Result<(Vec<Ranking>, Convergence)> {
    control.begin(Step::Solve, plan.starts.len())?;
    let rank = |start: &Start| {
        let (_memory, members) = (control.lease(64 * cloud.len())?, plan.members(start, &cloud.labels));
        let (mut logs, weights) = remoteness_by_row(cloud, graph, weighted, start, control)?;
        let mut log_shares = vec![f64::NEG_INFINITY; cloud.len()];
        for (row, share) in start.shares(cloud) {
            // A row may be given more than once.
            log_shares[row as usize] = (log_shares[row as usize].exp() + share).ln();
        }
        let scores = DensityScores::solve(graph, |row| log_shares[row] + weights.log(logs[row]), plan.solver, control)?;
        if let (Weighted::ByPoints(graphs), Some(class), None) = (weighted, start.class(), members) {
            let space = cloud.points()?;
            let by_site = graphs.classes[class].yardstick.of_strangers(space.distinct(), control)?;
            logs = space.sites.of_row.iter().map(|&site| by_site[site as usize]).collect();
        }
        let point = |at: usize| members.map_or(at as u32, |members| members[at]);
        let point = |at: usize| (point(at) as usize, point(at), logs[point(at) as usize]);
        let ranking = scores.rank(start, members.map_or(cloud.len(), <[u32]>::len), point, plan, control)?;
        control.advance(1).map(|()| ranking)
    };
    Ok(with_worst_report(plan.starts.par_iter().map(rank).collect::<Result<_>>()?))
}

/// The logarithms of remoteness, for the rows that `start` has a share on.
fn remoteness_by_row(
    cloud: &Cloud,
    graph: &Graph,
    weighted: &Weighted,
    start: &Start,
    control: &Control,
) -> Result<(Vec<f64>, Weights)> {
    control.check()?;
    let Weighted::ByPoints(graphs) = weighted else {
        let logs: Vec<f64> =
            graph.kth_distances2.iter().map(|distance2| distance2.clamp(1e-12, f64::MAX).ln() / 2.0).collect();
        return Ok((logs.clone(), Weights::fit(graph, &logs)));
    };
    let (class, mut logs) = (&graphs.classes[start.class().unwrap_or(0)], vec![0.0; cloud.len()]);
    for (place, &site) in class.graph.sites.of_row.iter().enumerate() {
        logs[start.class().map_or(place, |class| cloud.labels.members(class)[place] as usize)] =
            class.logs[site as usize];
    }
    Ok((logs, class.weights))
}

fn with_worst_report(results: Vec<(Ranking, Convergence)>) -> (Vec<Ranking>, Convergence) {
    let report = results.iter().map(|result| result.1).fold(Convergence::default(), Convergence::worst);
    (results.into_iter().map(|result| result.0).collect(), report)
}
