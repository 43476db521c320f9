//! Tells typical points from outlying ones, by PageRank on their nearest-neighbour graph.
//!
//! Most users want the `depthrank` program and its HTTP service; see the README. From Rust, use [`Ranker`], which
//! needs none of the crate's features.

// Without every feature, some of the code has no caller.
#![cfg_attr(
    not(all(feature = "s3", feature = "arrow", feature = "parquet", feature = "xlsx", feature = "laz")),
    allow(unused)
)]

// Each group imports only from the groups after it.
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;

#[cfg(feature = "server")]
mod http;

#[cfg(feature = "server")]
mod service;

mod ranker;
#[cfg(feature = "cli")]
mod request;
#[cfg(feature = "cli")]
mod response;
#[cfg(feature = "server")]
mod store;

#[cfg(feature = "cli")]
mod read;

mod dataset;

mod analysis;

mod model;

mod transform;

mod table;

mod pagerank;

mod graph;

mod index;

mod linalg;

mod prelude;
mod util;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
pub use ranker::{PointDepth, Ranker};
pub use util::error::Error;
