//! Looks up one point of a dataset, with its entry in the default ranking and its neighbours.

use super::feedback::Feedback;
use super::fitted::Dataset;
use super::plan::{Order, Plan, RankOptions};
use super::rank::rank;
use crate::model::{PAPER_K, Ranked};
use crate::prelude::*;
use crate::table::{IdIndex, Name};
use crate::util::limits::Limits;

/// The most neighbours that are listed. A radius may hold thousands.
const MAX_NEIGHBORS: usize = 100;

/// What look-ups need, worked out once for a dataset.
pub struct Directory {
    ids: IdIndex,
    ranked: Buffer<Option<Ranked>>,
    /// Absent if the memory does not hold a graph of all classes. Each look-up then measures all points.
    links: Option<NeighborLinks>,
}

struct NeighborLinks {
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
    pub fn new(dataset: &Dataset, feedback: &Feedback, control: &Control) -> Result<Self> {
        let cloud = &dataset.cloud;
        let options = RankOptions { order: Order::Input, top: Some(0), ..RankOptions::default() };
        // Nobody is sent this ranking, so the limit on answers does not apply.
        let unlimited = Control::with_limits(Limits { answer_points: u64::MAX, ..control.limits });
        let plan = Plan::new(&cloud.ids, &cloud.labels, dataset.weighting(), None, options, &unlimited)?;
        let plan = plan.with_feedback(feedback, None, &cloud.ids, control)?;
        let ranked = rank(dataset, &plan, control)?.by_row.unwrap_or_default();
        let links = match NeighborLinks::new(dataset, control) {
            Err(error) if error.code == Code::TooLarge && cloud.points.is_some() => None,
            links => Some(links?),
        };
        Ok(Self { ids: IdIndex::new(&cloud.ids, control)?, ranked, links })
    }

    pub fn has_links(&self) -> bool {
        self.links.is_some()
    }

    pub fn look_up(&self, dataset: &Dataset, id: &Name, control: &Control) -> Result<LookUp> {
        let row = id.look_up(|id| self.ids.row_of(&dataset.cloud.ids, id)).ok_or_else(|| no_such_point(id))?;
        let neighbors = match &self.links {
            Some(links) => links.neighbors(dataset, row),
            None => nearest_of_all(dataset, row, control)?,
        };
        Ok(LookUp { row, ranked: self.ranked[row as usize], neighbors })
    }
}

pub fn no_such_point(id: &Name) -> Error {
    Code::NotFound.because(format!("the dataset has no point with the id {}", id.quoted()))
}

impl NeighborLinks {
    fn new(dataset: &Dataset, control: &Control) -> Result<Self> {
        let model = dataset.local(control)?;
        let graph = model.graph();
        let most_neighbors = model.summary().k.unwrap_or(usize::MAX).min(MAX_NEIGHBORS);
        Ok(Self { targets: graph.targets(control)?, rows_by_node: graph.nodes.rows_by_node(control)?, most_neighbors })
    }

    fn neighbors(&self, Dataset { cloud, options, .. }: &Dataset, row: u32) -> Vec<(u32, Option<f64>)> {
        let node = cloud.points.as_ref().map_or(row, |points| points.nodes.of_row[row as usize]);
        let distance = |other| Some(options.distance(&cloud.points.as_ref()?.matrix, row, other));
        let mut neighbors = Vec::new();
        for &node in [node].iter().chain(self.targets.get(node as usize)) {
            let rows = self.rows_by_node.get(node as usize);
            let distance = distance(rows[0]);
            let others = rows.iter().filter(|&&other| other != row);
            neighbors.extend(others.take(self.most_neighbors).map(|&other| (other, distance)));
        }
        neighbors.sort_by(|a, b| a.1.unwrap_or(0.0).total_cmp(&b.1.unwrap_or(0.0)).then(a.0.cmp(&b.0)));
        neighbors.truncate(self.most_neighbors);
        neighbors
    }
}

fn nearest_of_all(
    Dataset { cloud, options, .. }: &Dataset,
    row: u32,
    control: &Control,
) -> Result<Vec<(u32, Option<f64>)>> {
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
