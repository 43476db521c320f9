//! The default depth: PageRank whose walkers restart mostly where the points are dense.
//! docs/method.md has the formulas and what each term is for.

mod cells;
mod class;
mod new_points;
mod outlyingness;
mod rank;
mod remoteness;
mod residual;
mod weights;

pub use class::ClassGraphs;
pub use new_points::DensityScorer;
pub use rank::{Weighted, rank_on_graph, rank_within_classes};
