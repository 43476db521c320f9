//! Nearest-neighbour and range search. Approximate methods only propose candidates: every stored
//! distance is the true one.

mod brute_force;
mod choose;
mod descent;
mod exact;
mod exact_descent;
#[cfg(test)]
mod fixtures;
mod flat;
mod geometry;
mod hnsw;
mod intrinsic_dimension;
mod ivf;
mod kdtree;
mod neighbors;
mod range_search;
mod recall;
mod search;
mod shortlist;
mod sq8;
mod task;
#[cfg(test)]
mod tests;
mod top_k;
mod tree_search;
mod update;

pub use choose::{Found, SearchChoice, all_neighbors, index_for_new_points};
pub use exact::exact_among;
pub use geometry::{Geometry, PointField};
pub use intrinsic_dimension::estimate as estimate_dimension;
pub use kdtree::{KdTree, Node};
pub use neighbors::{NONE, Neighbors};
pub use range_search::RangeSearch;
pub use search::{Around, Index};
pub use task::SearchTask;
pub use update::Earlier;
