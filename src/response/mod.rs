//! Answers as clients see them. The OpenAPI schemas are derived from these types.

mod arrow;
mod common;
mod csv;
mod dataset;
mod encoding;
mod equation;
mod look_up;
mod parquet;
mod point;
mod rank_tables;
mod ranking;
pub mod schemas;
mod score;
mod table;

pub use dataset::{DatasetList, Description, Listed};
pub use encoding::{Answer, Encoding, Media};
pub use equation::SolveAnswer;
pub use look_up::StoredPoint;
pub use point::Point;
pub use ranking::RankAnswer;
pub use score::{ScoreAnswer, ScoreQuestion};
