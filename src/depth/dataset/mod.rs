//! A cloud, its options, and the graphs that follow from those.

mod graphs;
mod revise;

pub use graphs::{Dataset, ReadLists, StoredGraph};
