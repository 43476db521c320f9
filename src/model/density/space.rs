//! The coordinates in which density weighting measures distances.
//!
//! **Vectors**, such as embeddings, images and scans, have one unit for all columns and are used as they are. Any other
//! input is a **table**, and each of its rows has two sets of coordinates:
//!
//! - The *scaled point* z. A numeric column x becomes z = 5 asinh((f(x) − median) / (5 · unit)), where the unit is the
//!   capped mean absolute deviation of f(x) from its median. f is the identity or, for a skewed column,
//!   asinh(x / Q_0.05 of the positive values). A categorical column has 2.5 between any two levels, in one dimension
//!   for two levels, one-hot for up to 16, and approximately so in 16 pseudo-random dimensions for more. Missing values
//!   are imputed, and the standard deviation of the imputation is one more dimension.
//! - The *whitened point*. Its numeric dimensions are those of G⁻¹(z − μ). Here μ is the mean, and G Gᵀ is the Cholesky
//!   factorisation of the ridge-regularised covariance matrix, of the 95% of the rows with the smallest Mahalanobis
//!   distances. With labels, it is the covariance within classes. The categorical dimensions are those of z, and that of
//!   the imputation is multiplied by 0.05. A table with over 128 numeric columns is not whitened.
//!
//! Under the cosine metric, every row is first scaled to length 1, and the result counts as vectors.
//!
//! [`crate::transform`] decides which kind an input is, and fits both maps on all rows. `docs/method.md` states them in full.

use std::sync::Arc;

use crate::graph::Nodes;
use crate::linalg::Matrix;
use crate::model::cloud::PointSet;
use crate::prelude::*;

/// The same rows in each set of coordinates. For vectors, all three are the same matrix.
#[derive(Clone, Copy)]
pub struct Coordinates<'a> {
    pub scaled: &'a Matrix,
    pub whitened: &'a Matrix,
    /// The one of those two in which N(x), its distances and the graph are defined.
    pub searched: &'a Matrix,
}

/// The coordinates in which neighbours are searched.
#[derive(Clone, Copy, PartialEq)]
pub enum SearchedPoints {
    Scaled,
    Whitened,
}

/// The coordinates of a cloud's rows, and the distinct points among them.
pub struct DensitySpace {
    pub points: Arc<PointSet>,
    /// The scaled and the whitened points, if the cloud is a table.
    table: Option<[Matrix; 2]>,
    pub searched: SearchedPoints,
    /// The distinct points of the whole cloud, in the searched coordinates.
    pub nodes: Arc<Nodes>,
}

impl DensitySpace {
    /// The space for ranking. A table's neighbours are searched among its whitened points, unless it has over 7 numeric
    /// columns and over 20,000 rows, where that would be too slow.
    pub fn new(points: &Arc<PointSet>, control: &Control) -> Result<Arc<Self>> {
        let searched = match points.transform.table_encoding() {
            Some(encoding) if encoding.searches_whitened => SearchedPoints::Whitened,
            _ => SearchedPoints::Scaled,
        };
        Self::with_search(points, searched, control)
    }

    /// The space for clustering. It searches the scaled points, because whitening shrinks exactly the directions that
    /// separate clusters.
    pub fn for_clusters(points: &Arc<PointSet>, control: &Control) -> Result<Arc<Self>> {
        Self::with_search(points, SearchedPoints::Scaled, control)
    }

    fn with_search(points: &Arc<PointSet>, searched: SearchedPoints, control: &Control) -> Result<Arc<Self>> {
        let table = points.transform.scaled_and_whitened(&points.matrix, control)?;
        let mut space = Self { points: points.clone(), table, searched, nodes: points.nodes.clone() };
        if space.table.is_some() {
            space.nodes = Arc::new(Nodes::merge_copies(space.coordinates().searched, control)?);
        }
        Ok(Arc::new(space))
    }

    /// The coordinates of the cloud's own rows.
    pub fn coordinates(&self) -> Coordinates<'_> {
        self.coordinates_of(&self.points.matrix, &self.table)
    }

    /// The coordinates of any `points`. If they are rows of a table, `table` has their scaled and whitened versions.
    pub fn coordinates_of<'a>(&self, points: &'a Matrix, table: &'a Option<[Matrix; 2]>) -> Coordinates<'a> {
        let (scaled, whitened) = match table {
            Some([scaled, whitened]) => (scaled, whitened),
            None => (points, points),
        };
        let searched = match self.searched {
            SearchedPoints::Scaled => scaled,
            SearchedPoints::Whitened => whitened,
        };
        Coordinates { scaled, whitened, searched }
    }
}
