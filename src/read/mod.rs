//! Bytes into numbers and names: a reader for each format, and [`format`], which picks among them.

mod archive;
mod arrow;
pub mod compression;
pub mod csv;
mod foreign;
pub mod format;
pub mod json;
mod las;
pub mod meter;
pub mod neighbor_lists;
pub mod npy;
mod npz;
pub mod opened;
mod pandas;
mod parquet;
mod ply;
mod strided;
pub mod table;
pub mod text;
mod word_vectors;
mod xlsx;
