//! The public Rust library. It wraps the same `Dataset` that the command line and the service rank with.

mod float;
mod model;
mod propagated;
mod ranker;
mod results;
mod similar;

pub use float::Float;
pub use model::Fitted;
pub use propagated::{PointLabel, Propagated};
pub use ranker::Ranker;
pub use results::{DepthRanking, Median, PointDepth, PointScore};
pub use similar::{Query, Seed, SimilarPoint};
