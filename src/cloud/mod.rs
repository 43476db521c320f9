//! Validated points, with their ids and labels.

mod dominance;
mod matrix;
mod named;
mod names;
mod scaling;
mod sites;
pub mod spellings;
mod table_shape;

pub use dominance::dominant_columns;
pub(crate) use matrix::with_values;
pub use matrix::{Matrix, MatrixBuilder, Scalar, Subset, Values, first_not_finite, widen};
pub use named::{Cloud, Space};
pub use names::{Ids, Labels, Name};
pub use scaling::{Metric, Scaling};
pub use sites::Sites;
pub use table_shape::{Reading, SkippedRow, TableShape, fold};
