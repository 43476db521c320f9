//! Finds the points that are similar to a few seeds, by a local walk on one neighbour graph over all points.
//!
//! [`KnnLists`] are what a dataset stores. [`BaseGraph`] is the weighted graph that follows from them, and
//! [`LiveGraph`] adds the points that have arrived since. [`find_similar`] answers a query on that.

mod base;
mod forest;
mod lists;
mod live;
mod placement;
mod query;
mod repair;
mod search;
mod seeds;
mod selection;
mod space;
#[cfg(test)]
mod tests;

pub use base::BaseGraph;
pub use lists::{KnnLists, SearchRecord};
pub use live::LiveGraph;
pub use query::{DEFAULT_TELEPORT_PROBABILITY, MAX_DIVERSE_RESULTS, MAX_RESULTS, WalkOptions, find_similar};
pub use seeds::{GraphSeed, SeedLocation};
pub use space::{GraphSpace, PointRef};
