//! Tells typical points from outlying ones, by PageRank on their nearest-neighbour graph.
//!
//! Most users want the `depthrank` program and its HTTP service; see the README. This library is the core that both
//! run on, and needs none of the crate's Cargo features:
//!
//! ```toml
//! depthrank = { version = "0.4", default-features = false }
//! ```
//!
//! Set the options on a [`Ranker`], and fit it on borrowed `f32` or `f64` points. The resulting [`Fitted`] model gives
//! rankings for any teleport distribution, class medians, similar points, scores for new points, labels for all points from
//! a few examples, and its graph.
//!
//! ```
//! use depthrank::{ErrorCode, Ranker};
//!
//! // A 5 × 5 grid in row-major order. Its median is the centre.
//! let points: Vec<f32> = (0..25u8).flat_map(|index| [index / 5, index % 5]).map(f32::from).collect();
//! let fitted = Ranker::new().fit(&points, 2)?;
//! assert_eq!(fitted.medians()?[0].row, 12);
//!
//! let error = fitted.score(&[1.0, 2.0, 3.0]).unwrap_err();
//! assert_eq!(error.code(), ErrorCode::InvalidData);
//! # Ok::<(), depthrank::Error>(())
//! ```

// Without every feature, some of the code has no caller.
#![cfg_attr(
    any(test, not(all(feature = "s3", feature = "arrow", feature = "parquet", feature = "xlsx", feature = "laz"))),
    allow(unused)
)]

// Each group imports only from the groups after it.
// These two are tested through the program, in tests/service. Among the unit tests they would have all of it compiled again.
#[cfg(all(feature = "cli", not(test)))]
mod cli;
#[cfg(all(feature = "server", not(test)))]
mod http;

#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;

#[cfg(feature = "server")]
mod service;

mod library;
#[cfg(feature = "cli")]
mod request;
#[cfg(feature = "cli")]
mod response;
#[cfg(feature = "server")]
mod store;

#[cfg(feature = "cli")]
mod read;

mod dataset;

mod labeling;

mod analysis;
mod similarity;

mod model;

mod transform;

mod table;

mod pagerank;

mod graph;

mod index;

mod linalg;

mod prelude;
mod util;

#[cfg(all(feature = "cli", not(test)))]
#[doc(hidden)]
pub use cli::main;
pub use library::{
    DepthRanking, Fitted, Float, Median, PointDepth, PointLabel, PointScore, Propagated, Query, Ranker, Seed,
    SimilarPoint,
};
/// The sparse matrix library whose types [`Fitted::graph`] returns.
pub use sprs;
pub use transform::Metric;
pub use util::error::{Code as ErrorCode, Error, Warning};
