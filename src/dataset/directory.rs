//! What look-ups of single points need, computed once for a dataset.

use std::sync::Arc;

use super::feedback::Feedback;
use super::fitted::Dataset;
use super::plan::{Order, Plan, RankOptions};
use crate::model::{PAPER_K, Ranked, Weighting};
use crate::prelude::*;
use crate::util::limits::Limits;

/// The maximum number of neighbours that a look-up lists. A radius may contain thousands.
const MAX_NEIGHBORS: usize = 100;

pub struct Directory {
    /// Each row's entry in the default ranking.
    pub ranked: Buffer<Option<Ranked>>,
    pub neighbors: NeighborSource,
}

/// Where the neighbours that a look-up lists come from.
pub enum NeighborSource {
    /// The neighbour graph over all points.
    Graph,
    /// The graph that the caller chose. For a scaled table, a local graph in the units that distances are reported in.
    Links(NeighborLinks),
    /// A scan of all points for each look-up, if no graph fits in memory.
    Scan,
}

pub struct NeighborLinks {
    targets: Lists,
    rows_by_node: Lists,
    max_neighbors: usize,
}

/// A row and its distance. A dataset from given neighbours does not keep the distances.
pub type NeighborRow = (u32, Option<f64>);

impl Directory {
    pub fn new(
        dataset: &Arc<Dataset>,
        feedback: &Feedback,
        neighbors: NeighborSource,
        control: &Control,
    ) -> Result<Self> {
        let cloud = &dataset.cloud;
        let options = RankOptions { order: Order::Input, top: Some(0), ..RankOptions::default() };
        // This ranking is not sent to anyone, so the limit on answers does not apply.
        let unlimited = Control::with_limits(Limits { answer_points: u64::MAX, ..control.limits });
        let plan = Plan::new(&cloud.ids, &cloud.labels, dataset.weighting(), None, options, &unlimited)?;
        let plan = Plan { keeps_solutions: true, ..plan.with_feedback(feedback, None, &cloud.ids, control)? };
        let ranked = dataset.clone().rank(plan, control)?.rankings.by_row.unwrap_or_default();
        Ok(Self { ranked, neighbors })
    }
}

impl NeighborLinks {
    pub fn new(dataset: &Dataset, control: &Control) -> Result<Self> {
        let model = dataset.uniform(dataset.local_key(Weighting::Uniform), control)?;
        let graph = model.graph();
        Ok(Self {
            targets: graph.targets(control)?,
            rows_by_node: graph.nodes.rows_by_node(control)?,
            max_neighbors: model.summary().k.unwrap_or(usize::MAX).min(MAX_NEIGHBORS),
        })
    }

    pub fn neighbors(&self, Dataset { cloud, options, .. }: &Dataset, row: u32) -> Vec<NeighborRow> {
        let node = cloud.points.as_ref().map_or(row, |points| points.nodes.of_row[row as usize]);
        let mut neighbors = Vec::new();
        for &node in [node].iter().chain(self.targets.get(node as usize)) {
            let rows = self.rows_by_node.get(node as usize);
            let distance = cloud.points.as_ref().map(|points| options.distance(&points.matrix, row, rows[0]));
            let others = rows.iter().filter(|&&other| other != row);
            neighbors.extend(others.take(self.max_neighbors).map(|&other| (other, distance)));
        }
        nearest_first(neighbors, self.max_neighbors)
    }
}

/// The `count` nearest of the `neighbors`. Ties go to the earlier row.
pub fn nearest_first(mut neighbors: Vec<NeighborRow>, count: usize) -> Vec<NeighborRow> {
    neighbors.sort_by(|(row, distance), (other_row, other_distance)| {
        distance.unwrap_or(0.0).total_cmp(&other_distance.unwrap_or(0.0)).then(row.cmp(other_row))
    });
    neighbors.truncate(count);
    neighbors
}

pub fn nearest_by_scan(
    Dataset { cloud, options, .. }: &Dataset,
    row: u32,
    control: &Control,
) -> Result<Vec<NeighborRow>> {
    let matrix = &cloud.points()?.matrix;
    let mut nearest = Vec::new();
    for other in (0..cloud.len() as u32).filter(|&other| other != row) {
        let distance = Some(options.distance(matrix, row, other));
        nearest.insert(nearest.partition_point(|&(_, known)| known <= distance), (other, distance));
        nearest.truncate(PAPER_K);
        control.check()?;
    }
    Ok(nearest)
}
