//! Looks up one point of a revision, with its entry in the default ranking and its neighbours.

use std::sync::Arc;

use super::directory::{Directory, NeighborLinks, NeighborRow, NeighborSource, nearest_by_scan, nearest_first};
use super::fitted::Dataset;
use super::revision::Revision;
use crate::linalg::Matrix;
use crate::model::{Ranked, local_k};
use crate::prelude::*;
use crate::table::Name;

pub struct LookUp {
    /// The point's row in the revision.
    pub row: u32,
    /// Absent for an unlabelled point in a dataset that has labels.
    pub ranked: Option<Ranked>,
    /// The point as answers show it, as a matrix of one row. Absent for a dataset from given neighbours.
    pub vector: Option<Matrix>,
    /// Rows of the revision in any class, nearest first.
    pub neighbors: Vec<NeighborRow>,
}

/// The work that the next look-up has to do.
pub enum LookUpCost {
    FewLinks,
    Scan,
    Fit,
}

impl Revision {
    /// `deleted` has the rows of the fitted dataset that later revisions lack, in ascending order. They are left out.
    pub fn look_up(&self, id: &Name, deleted: &[u32], control: &Control) -> Result<LookUp> {
        let row = self.require_row(id)?;
        let whole = self.fitted(control)?;
        let dataset = &whole.dataset;
        let directory = self.directory.get_or_build(control, || self.build_directory(dataset, control))?;
        let surviving_row = |row| whole.row_of(row).filter(|row| deleted.binary_search(row).is_err());
        let fitted_row = surviving_row(row).ok_or_else(|| no_such_point(id))?;
        let in_revision = |neighbors: Vec<NeighborRow>| {
            neighbors.into_iter().map(|(row, distance)| (whole.source_of(row), distance)).collect()
        };
        let mut neighbors: Vec<NeighborRow> = match &directory.neighbors {
            NeighborSource::Graph => self.neighbors_in_graph(row, control)?,
            NeighborSource::Links(links) => in_revision(links.neighbors(dataset, fitted_row)),
            NeighborSource::Scan => in_revision(nearest_by_scan(dataset, fitted_row, control)?),
        };
        neighbors.retain(|&(row, _)| surviving_row(row).is_some());
        for (_, distance) in &mut neighbors {
            *distance = distance.map(|distance| dataset.options.metric.reported_distance(distance));
        }
        let points = dataset.cloud.points.as_ref();
        let vector = points.map(|points| Matrix::gathered(&[(points.shown(), fitted_row)], control)).transpose()?;
        Ok(LookUp { row, ranked: directory.ranked[fitted_row as usize], vector, neighbors })
    }

    fn build_directory(&self, dataset: &Arc<Dataset>, control: &Control) -> Result<Directory> {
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
