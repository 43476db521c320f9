//! The coordinates that density weighting works in.

use std::sync::Arc;

use crate::graph::Nodes;
use crate::linalg::Matrix;
use crate::model::cloud::PointSet;
use crate::prelude::*;

/// The same rows in several ways. For vectors, which are taken as they are, all are one matrix.
#[derive(Clone, Copy)]
pub struct Coordinates<'a> {
    /// Each column in a unit of its own.
    pub scaled: &'a Matrix,
    /// With the relations among columns undone as well.
    pub whitened: &'a Matrix,
    /// The one of those two in which neighbours are sought.
    pub searched: &'a Matrix,
}

/// A cloud's coordinates, and its nodes in them.
pub struct Space {
    pub points: Arc<PointSet>,
    table: Option<[Matrix; 2]>,
    pub searches_whitened: bool,
    pub nodes: Arc<Nodes>,
}

impl Space {
    pub fn new(points: &Arc<PointSet>, control: &Control) -> Result<Arc<Self>> {
        let searches_whitened = points.transform.table_encoding().is_some_and(|encoding| encoding.searches_whitened);
        Self::searching(points, searches_whitened, control)
    }

    /// Whitening shrinks the very directions in which clusters lie apart, so those are sought among the scaled points.
    pub fn for_clusters(points: &Arc<PointSet>, control: &Control) -> Result<Arc<Self>> {
        Self::searching(points, false, control)
    }

    fn searching(points: &Arc<PointSet>, searches_whitened: bool, control: &Control) -> Result<Arc<Self>> {
        let table = points.transform.scaled_and_whitened(&points.matrix, control)?;
        let mut space = Self { points: points.clone(), table, searches_whitened, nodes: points.nodes.clone() };
        if space.table.is_some() {
            space.nodes = Arc::new(Nodes::merge_copies(space.coordinates().searched, control)?);
        }
        Ok(Arc::new(space))
    }

    pub fn coordinates(&self) -> Coordinates<'_> {
        self.coordinates_of(&self.points.matrix, &self.table)
    }

    /// `table` has the scaled and the whitened `points`, if they are a table's.
    pub fn coordinates_of<'a>(&self, points: &'a Matrix, table: &'a Option<[Matrix; 2]>) -> Coordinates<'a> {
        let [scaled, whitened] = table.as_ref().map_or([points; 2], <[Matrix; 2]>::each_ref);
        Coordinates { scaled, whitened, searched: if self.searches_whitened { whitened } else { scaled } }
    }
}
