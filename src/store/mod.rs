//! Stored datasets: their bytes, and the folder or bucket that holds them.

#[cfg(feature = "s3")]
mod bucket;
mod container;
mod faults;
mod folder;
mod format;
mod header;
mod name;
mod objects;

pub use format::{decode, encode, stored_bytes};
pub use header::{ChangeKey, Facts, History};
pub use name::DatasetName;
pub use objects::{Expected, Stamp, Store, Written};
