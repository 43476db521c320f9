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

mod ranker;
mod request;
mod response;
mod store;

mod read;

mod depth;

mod pagerank;

mod graph;

mod index;

mod linalg;

mod cloud;

mod allocator;
mod control;
mod error;
mod lazy;
mod limits;
mod lists;
mod memory;
mod sampling;
mod simd;

#[doc(hidden)]
pub use cli::main;
pub use error::Error;
pub use ranker::{PointDepth, Ranker};
