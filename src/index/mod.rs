//! Nearest-neighbour and radius search. Approximate methods only propose candidates: every stored
//! distance is the true one.

mod arrange;
mod blocks;
mod cells;
mod dimension;
mod frame;
mod hnsw;
pub mod kernels;
mod lists;
mod probe;
mod projection;
mod radius;
mod refine;
mod sample;
mod screen;
mod search;
mod shortlist;
#[cfg(test)]
mod tests;
mod tree;

pub use arrange::arrange;
pub use lists::{NONE, Neighbors};
pub use probe::{Around, Probe};
pub use projection::plane;
pub use radius::{Field, Geometry, RadiusSearch};
pub use sample::draw;
pub use search::{Method, Search, exact_among};
pub use tree::{Node, Tree};
