//! Persistent storage of datasets: the file format, the log of changes, and the folder or S3 bucket that holds them.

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
mod knn_lists;
mod log;
mod log_file;
mod name;
mod objects;

pub use entry::{Entry, KeyedChange};
pub use format::{decode, encode, stored_bytes, version_of};
pub use header::VersionInfo;
pub use history::{ChangeKey, History, MAX_REMEMBERED_CHANGES};
pub use log::{MAX_READ_ATTEMPTS, StoreState, replaced_too_often};
pub use name::DatasetName;
pub use objects::{Expected, Store, WriteOutcome};
