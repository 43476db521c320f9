//! Stored datasets: their bytes, and the folder or bucket that holds them.

mod arrays;
#[cfg(feature = "s3")]
mod bucket;
mod cells;
mod container;
mod entry;
mod faults;
mod folder;
mod format;
mod header;
mod history;
mod log;
mod log_file;
mod name;
mod objects;

pub use entry::{Entry, KeyedChange};
pub use format::{decode, encode, stored_bytes, version_of};
pub use header::Facts;
pub use history::{ChangeKey, History, KEPT_CHANGES};
pub use log::{MAX_READS, Position, replaced_too_often};
pub use name::DatasetName;
pub use objects::{Expected, Store, Written};
