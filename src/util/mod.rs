//! Utilities for every layer: errors, memory accounting, cancellation, sampling and SIMD dispatch.

#[cfg(feature = "cli")]
pub mod allocator;
pub mod buffer;
#[cfg(feature = "cli")]
pub mod cgroup;
pub mod control;
pub mod disjoint_sets;
pub mod error;
pub mod lazy;
pub mod limits;
pub mod lists;
pub mod memory;
pub mod parallel;
pub mod sampling;
pub mod simd;
