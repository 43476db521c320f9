//! Builds the transition matrix of a random walk from neighbour lists, and finds communities in graphs.

mod components;
mod given;
mod kernel;
mod leiden;
mod nodes;
mod ordering;
mod successors;
mod transitions;
mod two_way;
mod undirected;
mod weighted;

pub use given::from_lists;
pub use kernel::{Kernel, log_kernel_integral};
pub use leiden::leiden;
pub use nodes::Nodes;
pub use ordering::locality;
pub use successors::Successors;
pub use transitions::{SORT_CHUNK_LEN, SparseMatrix, Transitions, inverse_permutation};
pub use two_way::TwoWayEdges;
pub use undirected::{GroupSums, Undirected, renumber};
pub use weighted::{Graph, KnnLinks, geometric, knn, symmetrize};
