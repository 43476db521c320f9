//! Neighbourhoods into the transition matrix of a random walk.

mod components;
mod geometric;
mod given;
mod kernel;
mod knn;
mod locality;
mod site_graph;
mod symmetrize;
mod transitions;

pub use geometric::geometric;
pub use given::from_lists;
pub use kernel::{Kernel, log_kernel_integral};
pub use knn::{KnnLinks, knn};
pub use site_graph::Graph;
pub use symmetrize::symmetrize;
pub use transitions::Transitions;
