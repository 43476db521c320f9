//! Bytes into a table: a reader for each format, and [`format`], which picks among them.

#[cfg(feature = "arrow")]
mod annotated;
mod archive;
#[cfg(feature = "arrow")]
mod arrow;
mod columnar;
mod compression;
mod csv;
mod foreign;
pub mod format;
pub mod json;
mod las;
#[cfg(feature = "laz")]
mod laz;
mod npy;
mod npz;
mod opened;
mod pandas;
#[cfg(feature = "parquet")]
mod parquet;
mod parsing;
mod ply;
mod preview;
#[cfg(feature = "arrow")]
mod spark;
mod strided;
mod text;
mod vector_text;
mod word_vectors;
#[cfg(feature = "xlsx")]
mod xlsx;

pub use compression::{Compression, expand_if_compressed};
pub use csv::{CsvReader, lines_of_names};
pub use npy::{NPY_MAGIC, NpyArray};
pub use opened::{Contents, NeighborLists, Opened};
pub use preview::{Preview, preview};
pub use text::{Text, decode};
