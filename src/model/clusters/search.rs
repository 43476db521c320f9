//! Searches a part of the points, for the neighbours that the lists of the whole cloud do not have.

use crate::index::{Neighbors, SearchChoice, SearchTask, all_neighbors, exact_knn};
use crate::linalg::Subset;
use crate::model::options::GraphOptions;
use crate::prelude::*;

/// Up to this many queries are searched exactly. More are answered by a search of all points, whose own samples have
/// about as many.
const MAX_EXACT_QUERIES: usize = 2048;

/// Returns the `k` nearest `points` of each of `queries`, which are indices into them. There must be over `k` points.
pub fn neighbors_of(
    queries: &[u32],
    points: Subset,
    k: usize,
    options: &GraphOptions,
    control: &Control,
) -> Result<Neighbors> {
    if queries.is_empty() || k == 0 {
        return Neighbors::empty(queries.len(), k, control);
    }
    if queries.len() <= MAX_EXACT_QUERIES {
        return exact_knn(points.with_rows(&points.rows_of(queries)), points, k, control);
    }
    // The result of `hnsw` depends on the threads.
    let choice = if options.search == SearchChoice::Exact { SearchChoice::Exact } else { SearchChoice::Auto };
    let all = all_neighbors(SearchTask::new(points, options.recall, control), k, choice)?.neighbors;
    let mut neighbors = Neighbors::empty(queries.len(), k, control)?;
    for (index, &query) in queries.iter().enumerate() {
        neighbors.set(index, all.pairs(query as usize));
    }
    Ok(neighbors)
}
