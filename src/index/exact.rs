//! Exact neighbours of some rows among others, by whichever of a tree and brute force is cheaper.

use super::brute_force;
use super::kdtree::KdTree;
use super::neighbors::Neighbors;
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;

pub fn few_columns(points: Subset) -> bool {
    points.columns() <= 6
}

/// The `k` nearest of `points` to each of `queries`, exactly. A row is never its own neighbour.
pub fn exact_among(queries: Subset, points: Subset, k: usize, control: &Control) -> Result<Neighbors> {
    if few_columns(points) && queries.len() >= 256 {
        return KdTree::new(points, control)?.search(points, queries, None, k, control);
    }
    brute_force::search(queries, points, k, control)
}
