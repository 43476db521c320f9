//! Looks up one point of a revision, with its entry in the default ranking and its neighbours.

use super::directory::{Directory, NeighborRow};
use super::fitted::Dataset;
use super::revision::Revision;
use crate::model::Ranked;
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
        let directory = self.directory.get_or_build(control, || Directory::new(dataset, &self.feedback, control))?;
        let row = id.look_up(|id| directory.ids.row_of(&dataset.cloud.ids, id)).ok_or_else(|| no_such_point(id))?;
        let neighbors = directory.neighbors(dataset, row, control)?;
        Ok((dataset, LookUp { row, ranked: directory.ranked[row as usize], neighbors }))
    }

    pub fn look_up_cost(&self) -> LookUpCost {
        match self.directory.get() {
            Some(directory) if directory.has_links() => LookUpCost::FewLinks,
            Some(_) => LookUpCost::Scan,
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
