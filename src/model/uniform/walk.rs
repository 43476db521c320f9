//! Solves PageRank on a uniform model's graph, and gives every row its score.

use std::ops::Range;
use std::sync::Arc;

use super::landmarks::{Landmarks, to_rates};
use crate::graph::Graph;
use crate::model::cloud::{Cloud, Context};
use crate::model::options::Summary;
use crate::model::ranking::{RankSpec, SortKey, TeleportSet};
use crate::pagerank::{self, Convergence, LinearSystem, Solution};
use crate::prelude::*;

/// With fewer classes, sweeping the whole graph for each costs too little to try anything else.
const MANY_CLASSES: usize = 100;

pub struct Walk {
    /// The graph over all distinct points, or else over the `landmarks`.
    pub graph: Arc<Graph>,
    pub landmarks: Option<Landmarks>,
    pub summary: Summary,
}

/// The solution for one teleport set. A row's score is `restart` times its teleport share, plus its inflow.
pub struct Scores<'a> {
    pub teleport: &'a TeleportSet,
    /// What each node of the graph sends along an edge of weight 1. Not for [`TeleportSet::Rows`].
    pub rates: &'a (dyn Fn() -> Result<Buffer<f64>> + Sync),
    /// A row's inflow and its squared k-th distance.
    measure: &'a (dyn Fn(u32) -> (f64, f64) + Sync),
    restart: f64,
    /// Each row's teleport share. It is filled only for [`TeleportSet::Rows`].
    shares: Buffer<f64>,
    cloud: &'a Cloud,
    precision: f64,
}

impl Scores<'_> {
    pub fn key(&self, row: u32) -> SortKey {
        let labels = &self.cloud.labels;
        let share = match *self.teleport {
            TeleportSet::All => 1.0 / self.cloud.len() as f64,
            TeleportSet::Class(class) => {
                f64::from(labels.class_of(row) == Some(class)) / labels.members(class).len() as f64
            }
            TeleportSet::Rows(_) => self.shares[row as usize],
        };
        let (inflow, kth_distance2) = (self.measure)(row);
        SortKey::new(row, self.restart * share + inflow, kth_distance2, self.precision)
    }
}

impl Walk {
    /// Solves for each teleport set, and returns what `consume` makes of its scores, in the order of the sets. With
    /// `only_members`, it asks for no others than those of the set's own rows.
    pub fn solve<T: Send>(
        &self,
        context: Context,
        spec: &RankSpec,
        only_members: bool,
        consume: impl Fn(&Scores) -> Result<T> + Sync,
    ) -> Result<(Vec<T>, Convergence)> {
        let Context { cloud, control, .. } = context;
        let Graph { nodes, transitions, kth_distances2, .. } = &*self.graph;
        let sampled = self.landmarks.as_ref().map(|landmarks| landmarks.prepare(context, spec)).transpose()?;
        let degrees = self.landmarks.as_ref().map_or(&transitions.degrees, |landmarks| &landmarks.degrees);
        let on_node = |(row, share): (u32, f64)| (nodes.of_row[row as usize], share);
        let teleport = |solve: usize| match &sampled {
            Some(sampled) => sampled.teleport(solve),
            None => spec.teleports[solve].shares(cloud).map(on_node).collect_in(control),
        };
        let consume_block = |block: Range<usize>, solutions: &[Solution]| {
            let first = block.start;
            let rates = |solve: usize, factor: f64| {
                let scores = solutions[solve - first].scores(nodes.len(), &teleport(solve)?, control)?;
                Ok(to_rates(scores, degrees, factor))
            };
            let inflows = sampled.as_ref().map(|sampled| sampled.inflows(block.clone(), &rates)).transpose()?;
            let consume_one = |(solve, solution): (usize, &Solution)| {
                control.check()?;
                let measure = |row: u32| match self.landmarks.as_ref().zip(inflows.as_ref()) {
                    Some((landmarks, inflows)) => {
                        let node = landmarks.points.nodes.node_of(row);
                        (inflows[solve - first][node], landmarks.kth_distances2[node])
                    }
                    None => {
                        let node = nodes.of_row[row as usize];
                        (solution.inflow(node) / f64::from(nodes.copies[node as usize]), kth_distances2[node as usize])
                    }
                };
                let mut shares = Buffer::new(control);
                if let TeleportSet::Rows(rows) = &spec.teleports[solve] {
                    shares.resize(cloud.len(), 0.0)?;
                    rows.iter().for_each(|&(row, share)| shares[row as usize] += share);
                }
                consume(&Scores {
                    teleport: &spec.teleports[solve],
                    rates: &|| rates(solve, 1.0),
                    measure: &measure,
                    restart: solution.restart,
                    shares,
                    cloud,
                    precision: spec.solver.alpha * spec.solver.tolerance,
                })
            };
            block.zip(solutions).map(consume_one).collect::<Result<Vec<T>>>()
        };
        let count = spec.teleports.len();
        let may_stay_near = count >= MANY_CLASSES && only_members && self.landmarks.is_none();
        let system = LinearSystem { walk: transitions, options: spec.solver, control };
        let in_regions = may_stay_near.then(|| pagerank::solve_in_regions(system, count, teleport, consume_block));
        let (blocks, report) = match in_regions.transpose()?.flatten() {
            Some(solved) => solved,
            None => pagerank::solve(transitions, count, teleport, spec.solver, control, consume_block)?,
        };
        Ok((blocks.into_iter().flatten().collect(), report))
    }
}
