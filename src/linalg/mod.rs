//! Dense linear algebra on points. Each inner loop is compiled for several instruction sets, and tested against a
//! scalar implementation.

pub mod bisect;
pub mod byte_kmeans;
pub mod byte_panel;
pub mod cholesky;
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

pub use items::Items;
pub(crate) use matrix::with_values;
pub use matrix::{Matrix, Scalar, Subset, Values, first_not_finite, widen, write_rows};
