//! The coordinates that density weighting works in.

use std::sync::Arc;

use crate::graph::Nodes;
use crate::linalg::Matrix;
use crate::model::cloud::PointSet;
use crate::prelude::*;
use crate::transform::Transform;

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

impl<'a> Coordinates<'a> {
    /// `table` has the scaled and the whitened `points`, if they are a table's.
    pub fn new(transform: &Transform, points: &'a Matrix, table: &'a Option<[Matrix; 2]>) -> Self {
        let [scaled, whitened] = table.as_ref().map_or([points; 2], <[Matrix; 2]>::each_ref);
        let searches_whitened = transform.table_encoding().is_some_and(|encoding| encoding.searches_whitened);
        Self { scaled, whitened, searched: if searches_whitened { whitened } else { scaled } }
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
        let searched = Coordinates::new(&points.transform, &points.matrix, &table).searched;
        let nodes =
            if table.is_some() { Arc::new(Nodes::merge_copies(searched, control)?) } else { points.nodes.clone() };
        Ok(Self { points: points.clone(), table, nodes })
    }

    pub fn coordinates(&self) -> Coordinates<'_> {
        Coordinates::new(&self.points.transform, &self.points.matrix, &self.table)
    }
}
