//! A sparse matrix that `scipy.sparse.save_npz` wrote in CSR, CSC or COO format. It holds points, or distances to neighbours.

use sprs::IndPtrView;

use super::npy::NpyArray;
use super::opened::{NeighborLists, Opened};
use super::parsing::damaged;
use super::sparse_rows::{RepeatedIndex, SparseRowWriter};
use crate::prelude::*;

/// Returns the archive's array of a given name, if it has one.
type ArrayByName<'a> = &'a dyn Fn(&str) -> Option<Result<NpyArray<'a>>>;

/// The stored entries, as parallel arrays in the order of the file. The columns are not validated yet.
struct StoredEntries {
    rows: Buffer<f64>,
    columns: Buffer<f64>,
    values: Buffer<f64>,
}

/// A matrix that is not square always holds points.
pub fn open(array: ArrayByName, square_holds_points: bool, control: &Control) -> Result<Opened<'static>> {
    let [row_count, column_count] = numbers(array, "shape", control)?[..] else {
        refuse!(InvalidData, "the sparse array must have two dimensions; reshape it to one row for each point");
    };
    let (row_count, column_count) = (row_count as usize, column_count as usize);
    control.limits.check_shape(row_count, 1)?;
    let StoredEntries { rows, columns, values } = stored_entries(array, control)?;
    if rows.len() != values.len() || columns.len() != values.len() || values.len() > u32::MAX as usize {
        return Err(bad("its indices do not match its shape and data"));
    }
    if let Some(row) = rows.iter().find(|row| !(0.0..row_count as f64).contains(row)) {
        return Err(bad(&format!("its indices do not match its shape and data, since it has an entry in row {row}")));
    }
    // Each row keeps its stored order, which reveals similarities that were sent as distances, and its repeated columns.
    let by_row = Lists::grouped(row_count, rows.iter().map(|&row| row as u32).zip(0..), control)?;
    drop(rows);
    let entries_of =
        |row: usize| by_row.get(row).iter().map(|&entry| (columns[entry as usize], values[entry as usize]));
    if row_count == column_count && !square_holds_points {
        return NeighborLists::padded(row_count, entries_of, control).map(Opened::Neighbors);
    }
    let mut writer = SparseRowWriter::new(Some(column_count), RepeatedIndex::Sum, control)?;
    for row in 0..row_count {
        writer.push(entries_of(row))?;
    }
    writer.finish().map(Opened::Sparse)
}

fn stored_entries(array: ArrayByName, control: &Control) -> Result<StoredEntries> {
    let numbers = |name: &str| numbers(array, name, control);
    let values = numbers("data")?;
    // Expands `indptr` into the row (CSR) or the column (CSC) of each entry.
    let outer_indices = || {
        // A negative or NaN offset becomes one that sprs rejects as out of range.
        let to_offset = |&value: &f64| if value >= 0.0 { value as usize } else { usize::MAX };
        match IndPtrView::new_checked(&numbers("indptr")?.iter().map(to_offset).collect_in(control)?) {
            Ok(indptr) if indptr.is_proper() && indptr.nnz() == values.len() => {
                indptr.iter_outer_nnz_inds().map(|index| index as f64).collect_in(control)
            }
            _ => Err(bad("`indptr` does not match `data`")),
        }
    };
    let (rows, columns) = match array("format").transpose()?.and_then(|format| format.text()).as_deref() {
        Some("csr") => (outer_indices()?, numbers("indices")?),
        Some("csc") => (numbers("indices")?, outer_indices()?),
        Some("coo") if array("row").is_some() => (numbers("row")?, numbers("col")?),
        _ => refuse!(InvalidData, "the sparse matrix is not CSR, CSC or COO; convert it with tocsr()"),
    };
    Ok(StoredEntries { rows, columns, values })
}

fn numbers(array: ArrayByName, name: &str, control: &Control) -> Result<Buffer<f64>> {
    array(name).ok_or_else(|| bad(&format!("`{name}` is missing")))??.tensor(control)?.values.into_doubles(control)
}

fn bad(what: &str) -> Error {
    damaged("sparse npz", what)
}
