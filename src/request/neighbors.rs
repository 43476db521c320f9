//! Reads the result of the caller's own neighbour search: lists, a full distance matrix, or a sparse matrix.

use super::body::{Body, DISTANCES, INDICES, NEIGHBORS};
use super::large_value::{LargeValue, members};
use crate::dataset::Source;
use crate::linalg::Values;
use crate::prelude::*;
use crate::read::format::Format;
use crate::read::{NeighborLists, Opened, format, json};
use crate::table::{TableOptions, Tensor};

const EXPECTED_FORMS: &str =
    "an object with `indices` and `distances` is needed, or n×n `distances` alone, or SciPy's sparse .npz";

/// Reads either the field `neighbors`, or the separate fields `indices` and `distances`. `None` if the body has
/// neither.
pub fn read_neighbors(body: &mut Body) -> Result<Option<Source>> {
    let control = body.control;
    let together = body.large(&NEIGHBORS, |value| match value {
        LargeValue::Json(text)
            if let [indices, Some(distances)] = members(text, [INDICES.name, DISTANCES.name], control)? =>
        {
            let read = |text, name| read_rows(LargeValue::Json(text), control).map_err(|error| error.within(name));
            let indices = match indices {
                Some(indices) => Some(read(indices, "`indices`")?),
                None => None,
            };
            pair_up(indices, read(distances, "`distances`")?, control)
        }
        LargeValue::File(content) => read_file(content, control),
        LargeValue::Npy(array) => Ok(NeighborLists { indices: None, distances: array.tensor(control)? }),
        _ => refuse!(InvalidData, "{EXPECTED_FORMS}"),
    })?;
    let indices = body.large(&INDICES, |value| read_rows(value, control))?;
    let distances = body.large(&DISTANCES, |value| match (value, &indices) {
        (LargeValue::File(content), None) if let Ok(lists) = read_file(content, control) => {
            Ok(GivenRows::Paired(lists))
        }
        (value, _) => read_rows(value, control),
    })?;
    let lists = match (together.or(body.neighbors.take()), indices, distances) {
        (None, None, None) => return Ok(None),
        (Some(lists), None, None) | (None, None, Some(GivenRows::Paired(lists))) => lists,
        (None, indices, Some(distances)) => pair_up(indices, distances, control)?,
        _ => refuse!(InvalidData, "send either `neighbors`, or `distances` with or without `indices`"),
    };
    into_source(lists, control).map(Some)
}

fn read_file(content: &bytes::Bytes, control: &Control) -> Result<NeighborLists> {
    format::open(content, Format::Unknown, &TableOptions::default(), control, |opened, _| match opened {
        Opened::Neighbors(lists) => Ok(lists),
        Opened::Sparse(matrix) => refuse!(
            InvalidData,
            "the sparse matrix has the shape [{}, {}], but one of distances is square; send features as `points`",
            matrix.rows(),
            matrix.columns()
        ),
        _ => refuse!(InvalidData, "{EXPECTED_FORMS}"),
    })
}

/// The value of `indices` or `distances`.
enum GivenRows {
    Rectangular(Tensor),
    /// JSON rows that differ in length.
    Ragged(Buffer<Vec<f64>>),
    /// A file of distances that includes its indices, such as a sparse matrix.
    Paired(NeighborLists),
}

fn read_rows(value: LargeValue, control: &Control) -> Result<GivenRows> {
    match value {
        LargeValue::Json(text) => json::tensor(text, control)
            .map(GivenRows::Rectangular)
            .or_else(|error| json::rows(text, control).map(GivenRows::Ragged).or(Err(error))),
        other => other.tensor(control).map(GivenRows::Rectangular),
    }
}

/// Combines indices and distances, which must have the same shape.
fn pair_up(indices: Option<GivenRows>, distances: GivenRows, control: &Control) -> Result<NeighborLists> {
    match (indices, distances) {
        (None, GivenRows::Rectangular(distances)) => Ok(NeighborLists { indices: None, distances }),
        (Some(GivenRows::Rectangular(indices)), GivenRows::Rectangular(distances)) => {
            Ok(NeighborLists { indices: Some(indices), distances })
        }
        (Some(GivenRows::Ragged(indices)), GivenRows::Ragged(distances)) => {
            let length = |rows: &[Vec<f64>], row: usize| rows.get(row).map(Vec::len);
            let mut rows = 0..indices.len().max(distances.len());
            if let Some(row) = rows.find(|&row| length(&indices, row) != length(&distances, row)) {
                refuse!(InvalidData, "row {row} has other numbers of `indices` and `distances`; they must match");
            }
            let list = |row: usize| indices[row].iter().copied().zip(distances[row].iter().copied());
            NeighborLists::padded(indices.len(), list, control)
        }
        _ => refuse!(
            InvalidData,
            "the rows of `distances` differ in length, or those of `indices` do, but not both; they must match"
        ),
    }
}

fn into_source(NeighborLists { indices, mut distances }: NeighborLists, control: &Control) -> Result<Source> {
    let indices = match indices {
        Some(indices) => Some(indices.into_matrix("neighbors.indices", control)?),
        None => None,
    };
    match &indices {
        None if !matches!(distances.shape[..], [rows, columns] if rows == columns) => refuse!(
            InvalidData,
            "`distances` has the shape {:?}; without `indices` it must be n×n, as scipy.spatial.distance.squareform gives it",
            distances.shape
        ),
        Some(indices) if distances.values.len() == indices.values().len() => {
            // Search libraries pad short rows with index -1 and an infinite distance, which a matrix would reject.
            let mut values = distances.values.into_doubles(control)?;
            for (entry, distance) in values.iter_mut().enumerate().filter(|(_, distance)| !distance.is_finite()) {
                if indices.get((entry / indices.columns()) as u32, entry % indices.columns()) == -1.0 {
                    *distance = 0.0;
                }
            }
            distances.values = Values::Double(values.into());
        }
        _ => {}
    }
    Ok(Source::Neighbors { indices, distances: distances.into_matrix("neighbors.distances", control)? })
}
