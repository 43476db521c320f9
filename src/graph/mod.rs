//! Neighbourhoods into the transition matrix of a random walk.

mod geometric;
mod given;
mod kernel;
mod knn;
mod nodes;
mod ordering;
mod transitions;
mod weighted;

pub use geometric::geometric;
pub use given::from_lists;
pub use kernel::{Kernel, log_kernel_integral};
pub use knn::{KnnLinks, knn};
pub use nodes::Nodes;
pub use transitions::Transitions;
pub use weighted::{Graph, symmetrize};
