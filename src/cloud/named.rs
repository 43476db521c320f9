//! Points with their ids and labels, ready to be searched.

use std::sync::Arc;

use super::matrix::{Matrix, Subset};
use super::names::{Ids, Labels};
use super::scaling::Scaling;
use super::sites::Sites;
use super::table_shape::TableShape;
use crate::error::{Code, Result};

/// The ids and labels are as many as the points.
pub struct Cloud {
    pub ids: Ids,
    pub labels: Labels,
    pub shape: Arc<TableShape>,
    /// Absent if the caller sent neighbours instead of points.
    pub space: Option<Arc<Space>>,
}

/// The points as distances see them, and how they got there.
pub struct Space {
    pub matrix: Matrix,
    pub scaling: Scaling,
    pub sites: Arc<Sites>,
}

impl Space {
    /// One row for each site.
    pub fn distinct(&self) -> Subset<'_> {
        self.sites.within(&self.matrix)
    }
}

impl Cloud {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn dimensions(&self) -> Option<usize> {
        self.space.as_ref().map(|space| space.matrix.columns())
    }

    pub fn points(&self) -> Result<&Arc<Space>> {
        let absent = "this dataset was stored from `neighbors`, so it has no points to compare new ones with";
        self.space.as_ref().ok_or_else(|| Code::InvalidData.because(absent))
    }

    /// Without the sites, which hold their own lease.
    pub fn bytes(&self) -> usize {
        self.space.as_ref().map_or(0, |space| space.matrix.bytes())
            + self.ids.bytes()
            + self.labels.bytes()
            + self.shape.bytes()
    }
}
