//! Persistent storage of datasets: the file format, the log of changes, and the folder or S3 bucket that holds them.

mod arrays;
#[cfg(feature = "s3")]
mod bucket;
mod cells;
mod consistency;
mod container;
mod entry;
mod faults;
mod folder;
mod format;
mod header;
mod history;
mod jobs;
mod knn_lists;
mod latency;
mod log;
mod log_file;
mod matrix;
mod name;
mod objects;
mod prefix;
mod state;
mod trim;

pub use arrays::ArrayFile;
pub use entry::{Entry, KeyedChange};
pub use format::{decode, encode, has_sparse_points, info_of, stored_bytes};
pub use header::{VersionInfo, unix_milliseconds};
pub use history::{ChangeKey, History, MAX_REMEMBERED_CHANGES};
pub use jobs::{JobFile, JobPart};
pub use log::{LogSearch, MAX_READ_ATTEMPTS, replaced_too_often};
pub use name::DatasetName;
pub use objects::{Expected, Store, WriteOutcome};
pub use state::StoreState;
