//! Stored datasets: their bytes, and the folder or bucket that holds them.

mod container;
mod folder;
mod format;
mod header;
mod name;
mod objects;

pub use container::HEADER_LIMIT;
pub use format::{decode, encode};
pub use header::Facts;
pub use name::DatasetName;
pub use objects::{Stamp, Store};
