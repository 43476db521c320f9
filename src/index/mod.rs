//! Nearest-neighbour search and range search.
//!
//! Approximate distances are used only to select candidates. Every distance that is returned is exact. A name that ends
//! in `2`, such as `distance2`, holds a square, and a neighbour is passed around as a `(distance2, point)` pair.

mod choose;
mod clumps;
mod codes;
mod descent;
mod exact;
mod exact_search;
mod hnsw;
mod intrinsic_dimension;
mod inverted;
mod islands;
mod ivf;
mod kdtree;
mod neighbors;
mod range_search;
mod search;
mod shortlist;
mod task;
#[cfg(test)]
mod tests;
mod top_k;
mod update;

pub use choose::{SearchChoice, all_neighbors, index_for_new_points};
pub use exact::exact_knn;
pub use intrinsic_dimension::{estimate_dimension, estimate_ignoring_jumps};
pub use kdtree::{KdTree, Subtree};
pub use neighbors::{Found, NONE, Neighborhood, Neighbors, nearer_first};
pub use range_search::{Geometry, PointField, RangeSearch};
pub use search::Index;
pub use task::SearchTask;
pub use update::InheritedLists;
