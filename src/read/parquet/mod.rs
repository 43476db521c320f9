//! Parquet, through the library's column readers. Its Arrow layer would double the time of a build.

mod cells;
mod claims;
mod file;

pub use file::open;
