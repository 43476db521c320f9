//! Linear algebra on points. Each inner loop is compiled for several instruction sets, and tested against a
//! scalar implementation.

pub mod bisect;
pub mod byte_kmeans;
pub mod byte_panel;
pub mod cholesky;
mod convert;
pub mod distance;
pub mod frame;
mod items;
pub mod kmeans;
pub mod leaf;
pub mod masks;
mod matrix;
pub mod panel;
pub mod pca;
pub mod sorted_keys;
pub mod sparse;
pub mod sparse_panel;
mod subset;
mod values;

pub use items::Items;
pub use matrix::{Matrix, write_rows};
pub use subset::Subset;
pub(crate) use values::with_values;
pub use values::{Scalar, Values, first_not_finite, widen};
