//! What every layer uses: errors, leased memory, cancellation and a few small tools.

#[cfg(feature = "cli")]
pub mod allocator;
pub mod buffer;
pub mod control;
pub mod error;
pub mod lazy;
pub mod limits;
pub mod lists;
pub mod memory;
pub mod sampling;
pub mod simd;
