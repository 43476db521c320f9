//! Looks up one point of a dataset, with its place in the default ranking and its neighbours.

use super::dataset::Dataset;
use super::order::Ranked;
use super::plan::{Order, Plan, RankOptions};
use super::rank::rank;
use crate::cloud::{Ids, Name};
use crate::control::Control;
use crate::error::{Result, refuse};
use crate::lists::Lists;
use crate::memory::{Held, Lease};

/// A radius may hold thousands.
const MOST_NEIGHBORS: usize = 100;

pub struct Directory {
    /// In the order of their ids; empty for row numbers.
    rows: Vec<u32>,
    ranked: Vec<Option<Ranked>>,
    targets: Held<Lists>,
    rows_by_site: Lists,
    neighbors: usize,
    _memory: Lease,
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
        let (cloud, ids) = (&dataset.cloud, dataset.cloud.ids.names());
        let _memory = control.lease(cloud.len() * (size_of::<Option<Ranked>>() + 24))?;
        let options = RankOptions { order: Order::Input, top: Some(0), ..RankOptions::default() };
        let plan = Plan::new(&cloud.ids, &cloud.labels, dataset.weighting(), None, options)?;
        let (ranked, model) = (rank(dataset, &plan, control)?.by_row.unwrap_or_default(), dataset.local(control)?);
        let mut rows: Vec<u32> = (0..ids.len() as u32).collect();
        rows.sort_unstable_by_key(|&row| &ids[row as usize]);
        let (graph, neighbors) = (&model.walk().graph, model.summary().k.unwrap_or(usize::MAX).min(MOST_NEIGHBORS));
        Ok(Self {
            rows,
            ranked,
            targets: graph.targets(control)?,
            rows_by_site: graph.sites.rows_by_site(),
            neighbors,
            _memory,
        })
    }

    pub fn look_up(&self, dataset: &Dataset, id: &Name) -> Result<LookUp> {
        let cloud = &dataset.cloud;
        let found = match &cloud.ids {
            Ids::RowNumbers(_) => cloud.ids.rows_of(std::slice::from_ref(id))[0],
            Ids::Given(ids) => id
                .look_up(|id| self.rows.binary_search_by_key(&id, |&row| &ids[row as usize]).ok())
                .map(|at| self.rows[at]),
        };
        let Some(row) = found else { refuse!(NotFound, "the dataset has no point with the id {}", id.quoted()) };
        let site = cloud.space.as_ref().map_or(row, |space| space.sites.of_row[row as usize]);
        let distance = |other| Some(dataset.options.distance(&cloud.space.as_ref()?.matrix, row, other));
        let mut neighbors = Vec::new();
        for &site in [site].iter().chain(self.targets.get(site as usize)) {
            let rows = self.rows_by_site.get(site as usize);
            let distance = distance(rows[0]);
            neighbors.extend(
                rows.iter().filter(|&&other| other != row).take(self.neighbors).map(|&other| (other, distance)),
            );
        }
        neighbors.sort_by(|a, b| a.1.unwrap_or(0.0).total_cmp(&b.1.unwrap_or(0.0)).then(a.0.cmp(&b.0)));
        neighbors.truncate(self.neighbors);
        Ok(LookUp { row, ranked: self.ranked[row as usize], neighbors })
    }
}
