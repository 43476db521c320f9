//! The kinds of graph that a dataset can be ranked on, a type each.

mod choose;
mod geometric;
mod given;
mod knn;
mod landmarks;
mod model;
mod nearest_links;

pub use choose::{build, restore};
pub use given::Given;
pub use knn::Knn;
pub use model::{Inflows, Linker, Links, Model, Solves};
