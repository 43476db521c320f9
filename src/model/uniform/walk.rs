//! Solves PageRank on a uniform model's graph, and maps the solution to a score for every row.

use std::ops::Range;
use std::sync::Arc;

use super::landmarks::{Landmarks, to_rates};
use crate::graph::Graph;
use crate::model::cloud::{Cloud, Context};
use crate::model::options::Summary;
use crate::model::ranking::{RankSpec, SortKey, TeleportSet};
use crate::pagerank::{self, Convergence, LinearSystem, Solution};
use crate::prelude::*;

/// With at least this many classes, each is first tried on a region of the graph. With fewer, sweeping the whole graph
/// is cheap enough. It is a round value with no recorded tuning.
const MIN_CLASSES_FOR_REGIONS: usize = 100;

/// The rows whose scores are read from a solution.
#[derive(Clone, Copy, PartialEq)]
pub enum RowsToScore {
    /// Only the rows of the teleport set, which allows solving on a region around them.
    Members,
    All,
}

pub struct UniformWalk {
    /// The graph over the `landmarks` if there are any, and otherwise over all distinct points.
    pub graph: Arc<Graph>,
    pub landmarks: Option<Landmarks>,
    pub summary: Summary,
}

/// The solution for one teleport set, in the form `score(row) = restart · v(row) + inflow(row)`.
pub struct Scores<'a> {
    pub teleport: &'a TeleportSet,
    /// Computes score / degree for each node of the graph. It must not be used with [`TeleportSet::Rows`].
    pub rates: &'a (dyn Fn() -> Result<Buffer<f64>> + Sync),
    /// Returns a row's inflow and its squared k-th distance.
    inflow_and_radius2: &'a (dyn Fn(u32) -> (f64, f64) + Sync),
    restart: f64,
    /// Each row's teleport probability. It is filled only for [`TeleportSet::Rows`].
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
        let (inflow, kth_distance2) = (self.inflow_and_radius2)(row);
        SortKey::new(row, self.restart * share + inflow, kth_distance2, self.precision)
    }
}

impl UniformWalk {
    /// Solves for each teleport set, and returns the results of `consume` in the order of the sets. `consume` may read
    /// only the scores of the `rows_to_score`.
    pub fn solve<T: Send>(
        &self,
        context: Context,
        spec: &RankSpec,
        rows_to_score: RowsToScore,
        consume: impl Fn(&Scores) -> Result<T> + Sync,
    ) -> Result<(Vec<T>, Convergence)> {
        let Context { cloud, control, .. } = context;
        let Graph { nodes, transitions, kth_distances2, .. } = &*self.graph;
        let landmark_solves = self.landmarks.as_ref().map(|landmarks| landmarks.prepare(context, spec)).transpose()?;
        let degrees = self.landmarks.as_ref().map_or(&transitions.degrees, |landmarks| &landmarks.degrees);
        let on_node = |(row, share): (u32, f64)| (nodes.of_row[row as usize], share);
        let teleport = |solve: usize| match &landmark_solves {
            Some(landmark_solves) => landmark_solves.teleport(solve),
            None => spec.teleports[solve].shares(cloud).map(on_node).collect_in(control),
        };
        let consume_block = |block: Range<usize>, solutions: &[Solution]| {
            let first = block.start;
            let rates = |solve: usize, factor: f64| {
                let scores = solutions[solve - first].scores(nodes.len(), &teleport(solve)?, control)?;
                Ok(to_rates(scores, degrees, factor))
            };
            let inflows = landmark_solves
                .as_ref()
                .map(|landmark_solves| landmark_solves.inflows(block.clone(), &rates))
                .transpose()?;
            let consume_one = |(solve, solution): (usize, &Solution)| {
                control.check()?;
                let inflow_and_radius2 = |row: u32| match self.landmarks.as_ref().zip(inflows.as_ref()) {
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
                    for &(row, share) in rows {
                        shares[row as usize] += share;
                    }
                }
                consume(&Scores {
                    teleport: &spec.teleports[solve],
                    rates: &|| rates(solve, 1.0),
                    inflow_and_radius2: &inflow_and_radius2,
                    restart: solution.restart,
                    shares,
                    cloud,
                    precision: spec.solver.alpha * spec.solver.tolerance,
                })
            };
            block.zip(solutions).map(consume_one).collect::<Result<Vec<T>>>()
        };
        let count = spec.teleports.len();
        let system = LinearSystem { walk: transitions, options: spec.solver, control };
        let suits_regions =
            count >= MIN_CLASSES_FOR_REGIONS && rows_to_score == RowsToScore::Members && self.landmarks.is_none();
        let (blocks, report) = if suits_regions {
            pagerank::solve_in_regions(system, count, teleport, consume_block)?
        } else {
            pagerank::solve(transitions, count, teleport, spec.solver, control, consume_block)?
        };
        Ok((blocks.into_iter().flatten().collect(), report))
    }
}
