//! Tells typical points from outlying ones, by PageRank on their nearest-neighbour graph.
//!
//! Most users want the `depthrank` program and its HTTP service; see the README. From Rust, use
//! [`Ranker`].

// Each group imports only from the groups after it.
mod cli;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;

mod http;

mod service;

mod formats;
mod ranker;
mod store;

mod depth;

mod pagerank;

mod graph;

mod neighbors;

mod cloud;

mod control;
mod error;
mod limits;
mod lists;
mod simd;

#[doc(hidden)]
pub use cli::main;
pub use error::Error;
pub use ranker::{PointDepth, Ranker};
