//! Looks up one point of a dataset, with its entry in the default ranking and its neighbours.

use super::fitted::Dataset;
use super::plan::{Order, Plan, RankOptions};
use super::rank::rank;
use crate::limits::Limits;
use crate::model::Ranked;
use crate::prelude::*;
use crate::table::{Ids, Name};

/// The most neighbours that are listed. A radius may hold thousands.
const MOST_NEIGHBORS: usize = 100;

/// What look-ups need, worked out once for a dataset.
pub struct Directory {
    /// The rows, sorted by id. Empty if the ids are row numbers.
    rows: Buffer<u32>,
    ranked: Buffer<Option<Ranked>>,
    targets: Lists,
    rows_by_node: Lists,
    most_neighbors: usize,
}

pub struct LookUp {
    pub row: u32,
    /// Absent for a point without a label among others that have one.
    pub ranked: Option<Ranked>,
    /// Rows of any class, nearest first. A dataset from given neighbours does not keep their distances.
    pub neighbors: Vec<(u32, Option<f64>)>,
}

impl Directory {
    pub fn new(dataset: &Dataset, control: &Control) -> Result<Self> {
        let cloud = &dataset.cloud;
        let ids = dataset.cloud.ids.names();
        let options = RankOptions { order: Order::Input, top: Some(0), ..RankOptions::default() };
        // Nobody is sent this ranking, so the limit on answers does not apply.
        let unlimited = Control::with_limits(Limits { answer_points: u64::MAX, ..control.limits });
        let plan = Plan::new(&cloud.ids, &cloud.labels, dataset.weighting(), None, options, &unlimited)?;
        let ranked = rank(dataset, &plan, control)?.by_row.unwrap_or_default();
        let model = dataset.local(control)?;
        let mut rows = (0..ids.len() as u32).collect_in(control)?;
        rows.sort_unstable_by_key(|&row| &ids[row as usize]);
        let graph = model.graph();
        let most_neighbors = model.summary().k.unwrap_or(usize::MAX).min(MOST_NEIGHBORS);
        let rows_by_node = graph.nodes.rows_by_node(control)?;
        Ok(Self { rows, ranked, targets: graph.targets(control)?, rows_by_node, most_neighbors })
    }

    pub fn look_up(&self, dataset: &Dataset, id: &Name, control: &Control) -> Result<LookUp> {
        let cloud = &dataset.cloud;
        let found = match &cloud.ids {
            Ids::RowNumbers(_) => cloud.ids.rows_of(std::slice::from_ref(id), control)?[0],
            Ids::Given(ids) => {
                id.look_up(|id| Some(self.rows[self.rows.binary_search_by_key(&id, |&row| &ids[row as usize]).ok()?]))
            }
        };
        let Some(row) = found else { refuse!(NotFound, "the dataset has no point with the id {}", id.quoted()) };
        let node = cloud.points.as_ref().map_or(row, |points| points.nodes.of_row[row as usize]);
        let distance = |other| Some(dataset.options.distance(&cloud.points.as_ref()?.matrix, row, other));
        let mut neighbors = Vec::new();
        for &node in [node].iter().chain(self.targets.get(node as usize)) {
            let rows = self.rows_by_node.get(node as usize);
            let distance = distance(rows[0]);
            let others = rows.iter().filter(|&&other| other != row);
            neighbors.extend(others.take(self.most_neighbors).map(|&other| (other, distance)));
        }
        neighbors.sort_by(|a, b| a.1.unwrap_or(0.0).total_cmp(&b.1.unwrap_or(0.0)).then(a.0.cmp(&b.0)));
        neighbors.truncate(self.most_neighbors);
        Ok(LookUp { row, ranked: self.ranked[row as usize], neighbors })
    }
}
