//! The coordinates that density weighting works in.

use std::sync::Arc;

use crate::graph::Nodes;
use crate::linalg::Matrix;
use crate::model::cloud::PointSet;
use crate::prelude::*;

/// The same rows twice. For vectors, which are taken as they are, both are one matrix.
#[derive(Clone, Copy)]
pub struct Coordinates<'a> {
    /// Each column in a unit of its own.
    pub scaled: &'a Matrix,
    /// With the relations among columns undone as well. Neighbours are sought here.
    pub whitened: &'a Matrix,
}

impl<'a> Coordinates<'a> {
    /// `table` has the scaled and the whitened `points`, if they are a table's.
    pub fn new(points: &'a Matrix, table: &'a Option<[Matrix; 2]>) -> Self {
        let [scaled, whitened] = table.as_ref().map_or([points; 2], <[Matrix; 2]>::each_ref);
        Self { scaled, whitened }
    }
}

/// A cloud's coordinates, and its nodes in them.
pub struct Space {
    pub points: Arc<PointSet>,
    table: Option<[Matrix; 2]>,
    pub nodes: Arc<Nodes>,
}

impl Space {
    pub fn new(points: &Arc<PointSet>, control: &Control) -> Result<Self> {
        let table = points.transform.scaled_and_whitened(&points.matrix, control)?;
        let nodes = match &table {
            Some([_, whitened]) => Arc::new(Nodes::merge_copies(whitened, control)?),
            None => points.nodes.clone(),
        };
        Ok(Self { points: points.clone(), table, nodes })
    }

    pub fn coordinates(&self) -> Coordinates<'_> {
        Coordinates::new(&self.points.matrix, &self.table)
    }
}
