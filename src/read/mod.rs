//! Bytes into numbers and names: a reader for each format, and [`format`], which picks among them.

pub mod format;
pub mod gzip;
pub mod json;
pub mod meter;
pub mod npy;
pub mod table;
pub mod text;
