//! The response types and their writers. The OpenAPI schemas are derived from these types, so the doc comments on their
//! fields are public API documentation.

#[cfg(feature = "arrow")]
mod arrow;
mod cell;
mod common;
mod compare;
mod csv;
mod dataset;
#[cfg(feature = "arrow")]
mod dictionary;
mod encoding;
mod equation;
mod graph;
#[cfg(feature = "parquet")]
mod parquet;
#[cfg(feature = "parquet")]
mod parquet_dictionary;
mod point;
mod point_list;
mod ranking;
mod ranking_table;
mod reason;
mod scan;
pub mod schemas;
mod score;
mod similar;
mod suggestion;
mod table;
mod vector;
#[cfg(feature = "xlsx")]
mod xlsx;

pub use common::InputAnswer;
pub use compare::CompareAnswer;
pub use dataset::{DatasetList, Description, FeedbackAnswer, Listed, StoredPoint};
pub use encoding::{Answer, Encoding, Media};
pub use equation::SolveAnswer;
pub use graph::write_graph;
pub use point::Point;
pub use point_list::{ListedPage, PointList};
pub use ranking::RankAnswer;
pub use score::{ScoreAnswer, ScoredRows};
pub use similar::SimilarAnswer;
pub use table::not_shown;
