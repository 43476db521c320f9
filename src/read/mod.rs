//! Reads files into tables. There is one reader per format, and [`format`] chooses among them.

#[cfg(feature = "arrow")]
mod annotated;
mod archive;
#[cfg(feature = "arrow")]
mod arrow;
mod columnar;
mod compression;
mod csv;
mod dataset_table;
mod foreign;
pub mod format;
mod grid;
pub mod json;
pub mod las;
pub mod las_records;
#[cfg(feature = "laz")]
pub mod laz;
mod npy;
mod npz;
mod opened;
mod pandas;
#[cfg(feature = "parquet")]
mod parquet;
mod parsing;
pub mod ply;
mod preview;
pub mod scan;
mod scipy;
#[cfg(feature = "arrow")]
mod spark;
mod sparse_rows;
pub mod strided;
mod text;
mod vector_text;
mod word_vectors;
#[cfg(feature = "xlsx")]
mod xlsx;

pub use compression::{Compression, decompress_if_compressed};
pub use csv::{CsvReader, lines_of_names};
pub use dataset_table::{DatasetTable, Purpose};
pub use npy::{NPY_MAGIC, NpyArray};
pub use opened::{Contents, NeighborLists, Opened};
pub use parsing::guarded;
pub use preview::{Preview, preview};
pub use sparse_rows::SparseTable;
pub use text::{Text, decode};
