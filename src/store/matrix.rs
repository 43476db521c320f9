//! The arrays of a dense or sparse matrix, in a dataset's file or in an entry of its log.

use super::arrays::ArrayReader;
use super::container::{ArrayWriter, damaged};
use crate::linalg::sparse::{MAX_SPARSE_COLUMNS, SparseLayout};
use crate::linalg::{Matrix, Values, with_values};
use crate::prelude::*;

pub fn add_matrix<'a>(file: &mut ArrayWriter<'a>, array: &str, matrix: &'a Matrix) {
    with_values!(matrix.values(), values => file.add(array, values));
    if let Some(layout) = matrix.sparse_layout() {
        file.add_offsets(&format!("{array}.starts"), layout.starts());
        file.add(&format!("{array}.indices"), layout.pattern.indices());
        file.add_offsets(&format!("{array}.width"), matrix.fixed_columns().as_slice());
    }
}

/// Reads a matrix, which may have missing values. `dense_columns` gives the width of a dense one from its number of values.
pub fn read_matrix(file: &ArrayReader, array: &str, dense_columns: impl FnOnce(usize) -> usize) -> Result<Matrix> {
    let values = read_values(file, array)?;
    let Some(starts) = file.optional::<u64>(&format!("{array}.starts")) else {
        let columns = dense_columns(values.len());
        return Matrix::with_missing_values(values, columns).map_err(damaged);
    };
    let starts = starts.iter().map(|&start| start as usize).collect_in(file.control)?;
    let width = file.take::<u64>(&format!("{array}.width"))?;
    let columns = width.first().map(|&columns| (columns as usize).clamp(1, MAX_SPARSE_COLUMNS));
    match SparseLayout::new(starts, file.take(&format!("{array}.indices"))?, &values, columns, file.control) {
        Ok(layout) => Ok(Matrix::from_sparse_parts(layout, values)),
        Err(error) if error.code == Code::InvalidData => Err(damaged(error)),
        Err(error) => Err(error),
    }
}

fn read_values(file: &ArrayReader, array: &str) -> Result<Values> {
    Ok(match (file.optional(array), file.optional(array), file.optional(array)) {
        (Some(bytes), ..) => Values::Bytes(bytes.into()),
        (_, Some(singles), _) => Values::Single(singles.into()),
        (.., Some(doubles)) => Values::Double(doubles.into()),
        _ => return Err(damaged(format!("`{array}` is missing"))),
    })
}
