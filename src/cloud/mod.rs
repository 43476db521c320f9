//! Validated points, with their ids and labels.

mod matrix;
mod names;
mod scaling;
mod sites;

pub(crate) use matrix::with_values;
pub use matrix::{Matrix, MatrixBuilder, Scalar, Subset, Values};
pub use names::{Ids, Labels, Name};
pub use scaling::{Metric, Scaling};
pub use sites::Sites;

/// The middle of `values`, which it reorders; `None` if there are none.
pub fn median(values: &mut [f64]) -> Option<f64> {
    (!values.is_empty()).then(|| *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1)
}

/// At most `count` positions in `0..len`, evenly spaced.
pub fn evenly_spaced(len: usize, count: usize) -> impl Iterator<Item = usize> + Clone {
    let count = count.min(len);
    (0..count).map(move |index| (2 * index + 1) * len / (2 * count))
}
