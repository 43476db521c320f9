//! Looks up one point of a revision, with its entry in the default ranking and its neighbours.

use super::directory::{Directory, NeighborLinks, NeighborRow, NeighborSource, nearest_by_scan, nearest_first};
use super::fitted::Dataset;
use super::revision::Revision;
use crate::model::{Ranked, local_k};
use crate::prelude::*;
use crate::table::Name;

pub struct LookUp {
    pub row: u32,
    /// Absent for an unlabelled point in a dataset that has labels.
    pub ranked: Option<Ranked>,
    /// Rows of any class, nearest first.
    pub neighbors: Vec<NeighborRow>,
}

/// The work that the next look-up has to do.
pub enum LookUpCost {
    FewLinks,
    Scan,
    Fit,
}

impl Revision {
    /// Returns the point, and the dataset that its row numbers refer to.
    pub fn look_up(&self, id: &Name, control: &Control) -> Result<(&Dataset, LookUp)> {
        let dataset = self.fitted(control)?;
        let directory = self.directory.get_or_build(control, || self.build_directory(control))?;
        let fitted_row = |id: &Name| directory.ids.row_of(&dataset.cloud.ids, id);
        let row = id.look_up(fitted_row).ok_or_else(|| no_such_point(id))?;
        let neighbors = match &directory.neighbors {
            NeighborSource::Graph => {
                let neighbors = self.neighbors_in_graph(self.require_row(id)?, control)?.into_iter();
                neighbors.filter_map(|(row, distance)| Some((fitted_row(&self.id(row))?, distance))).collect()
            }
            NeighborSource::Links(links) => links.neighbors(dataset, row),
            NeighborSource::Scan => nearest_by_scan(dataset, row, control)?,
        };
        Ok((dataset, LookUp { row, ranked: directory.ranked[row as usize], neighbors }))
    }

    fn build_directory(&self, control: &Control) -> Result<Directory> {
        let dataset = self.fitted(control)?;
        let source = if self.base.looks_up_in_graph() {
            self.live_graph(control).map(|_| NeighborSource::Graph)
        } else {
            NeighborLinks::new(dataset, control).map(NeighborSource::Links)
        };
        let source = match source {
            Err(error) if error.code == Code::TooLarge && dataset.cloud.points.is_some() => NeighborSource::Scan,
            source => source?,
        };
        Directory::new(dataset, &self.feedback, source, control)
    }

    /// As many neighbours as a point has in the local graph, as rows of this revision.
    fn neighbors_in_graph(&self, row: u32, control: &Control) -> Result<Vec<NeighborRow>> {
        let graph = &self.live_graph(control)?;
        let count = local_k(self.len(), graph.base.lists.intrinsic_dimension);
        let others_on = |node| self.rows_on(node, graph).filter(move |&other| other != row);
        let has_others = |node| others_on(node).next().is_some();
        let mut neighbors = Vec::new();
        for near in graph.nearest_to_node(self.node_of(row, graph), count, has_others, control)? {
            neighbors.extend(others_on(near.node).take(count).map(|other| (other, Some(near.distance2.sqrt()))));
        }
        Ok(nearest_first(neighbors, count))
    }

    pub fn look_up_cost(&self) -> LookUpCost {
        match self.directory.get().map(|directory| &directory.neighbors) {
            Some(NeighborSource::Graph | NeighborSource::Links(_)) => LookUpCost::FewLinks,
            Some(NeighborSource::Scan) => LookUpCost::Scan,
            None => LookUpCost::Fit,
        }
    }

    pub fn require_row(&self, id: &Name) -> Result<u32> {
        self.row_of(id).ok_or_else(|| no_such_point(id))
    }
}

fn no_such_point(id: &Name) -> Error {
    Code::NotFound.because(format!("the dataset has no point with the id {}", id.quoted()))
}
