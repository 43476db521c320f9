//! Turns neighbourhoods into the transition matrix of a random walk.

mod given;
mod kernel;
mod nodes;
mod ordering;
mod transitions;
mod weighted;

pub use given::from_lists;
pub use kernel::{Kernel, log_kernel_integral};
pub use nodes::Nodes;
pub use transitions::Transitions;
pub use weighted::{Graph, KnnLinks, geometric, knn, symmetrize};
