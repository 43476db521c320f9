//! Answers as clients see them. The OpenAPI schemas are derived from these types.

mod common;
mod dataset;
mod encoding;
mod equation;
mod ranking;
pub mod schemas;

pub use dataset::{DatasetList, Description, Listed, ScoreAnswer};
pub use encoding::Encoding;
pub use equation::SolveAnswer;
pub use ranking::{Point, RankAnswer};
