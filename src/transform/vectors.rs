//! Decides whether the features are the components of one vector, which share a unit, or separate columns of a table.

use crate::linalg::Matrix;
use crate::prelude::*;
use crate::table::ColumnRoles;
use crate::util::sampling::{evenly_spaced, median, quantile};

/// With fewer columns than this, the features count as a table, however similar the columns are.
const MIN_VECTOR_WIDTH: usize = 32;
/// The number of rows that the spreads are estimated from.
const SAMPLE_SIZE: usize = 256;
/// A vector of d components has max(spread) ≤ median(spread) · d / SPREAD_DIVISOR. The bound grows with d, because one
/// component matters less in a wider vector.
const SPREAD_DIVISOR: f64 = 8.0;

/// Whether the features are vectors, such as embeddings or images. Either they are sparse, or the file says so, or the columns are many,
/// have the same name apart from digits, and have similar spreads.
pub fn are_vectors(features: &Matrix, columns: &ColumnRoles) -> bool {
    if columns.has_one_unit || features.is_sparse() {
        return true;
    }
    let stem = |(name, _): &(String, usize)| name.replace(|character: char| character.is_ascii_digit(), "");
    let are_named_alike = columns.features.windows(2).all(|pair| stem(&pair[0]) == stem(&pair[1]));
    let width = features.columns();
    if width < MIN_VECTOR_WIDTH || !are_named_alike || !columns.kinds.iter().all(|kind| kind.is_plain()) {
        return false;
    }
    let rows: Vec<u32> = evenly_spaced(features.rows(), SAMPLE_SIZE).map(|row| row as u32).collect();
    // spread = Q(0.95) − Q(0.05), which a single outlier does not affect. Constant columns are left out.
    let spread = |column: usize| {
        let mut values: Vec<f64> =
            rows.iter().map(|&row| features.get(row, column)).filter(|value| value.is_finite()).collect();
        let spread = quantile(&mut values, 0.95)? - quantile(&mut values, 0.05)?;
        (spread > 0.0).then_some(spread)
    };
    let mut spreads: Vec<f64> = (0..width).into_par_iter().map(spread).par_collect().into_iter().flatten().collect();
    let max_spread = spreads.iter().copied().fold(0.0, f64::max);
    median(&mut spreads).is_none_or(|median_spread| max_spread <= median_spread * width as f64 / SPREAD_DIVISOR)
}
