//! Stored datasets: their bytes, and the folder or bucket that holds them.

mod bucket;
mod container;
mod faults;
mod folder;
mod format;
mod header;
mod history;
mod json_arrays;
mod name;
mod objects;

pub use format::{decode, encode, stored_bytes};
pub use header::Facts;
pub use history::{ChangeKey, History};
pub use name::DatasetName;
pub use objects::{Expected, Stamp, Store, Written};
