//! The fast approximate search, on codes of a byte a column. The nearest k-means cells give a
//! first graph. NN-descent and wider probes improve it in turn until a sample is satisfied, and true
//! distances pick from its lists.

mod all_pairs;
mod candidates;
mod cells;
mod codes;
mod join;
mod new_points;
mod search;
mod tuning;

pub use search::{Descent, DescentRun};
