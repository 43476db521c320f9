//! Validated points, with their ids and labels.

mod matrix;
mod named;
mod names;
mod scaling;
mod sites;

pub(crate) use matrix::with_values;
pub use matrix::{Matrix, MatrixBuilder, Scalar, Subset, Values};
pub use named::{Cloud, Space};
pub use names::{Ids, Labels, Name};
pub use scaling::{Metric, Scaling};
pub use sites::Sites;
