//! Neighbours from the caller's own search, in any of their forms.

use super::body::{Body, DISTANCES, INDICES, NEIGHBORS};
use super::large_value::{LargeValue, members};
use crate::dataset::Source;
use crate::linalg::Values;
use crate::prelude::*;
use crate::read::format::Format;
use crate::read::{NeighborLists, Opened, format, json};
use crate::table::{TableOptions, Tensor};

const NEEDED: &str =
    "an object with `indices` and `distances` is needed, or n×n `distances` alone, or SciPy's sparse .npz";

pub fn read_neighbors(body: &mut Body) -> Result<Option<Source>> {
    let control = body.control;
    let together = body.large(&NEIGHBORS, |value| match value {
        LargeValue::Json(text)
            if let [indices, Some(distances)] = members(text, [INDICES.name, DISTANCES.name], control)? =>
        {
            let read = |text, name| rows(LargeValue::Json(text), control).map_err(|error| error.within(name));
            let indices = indices.map(|indices| read(indices, "`indices`")).transpose()?;
            paired(indices, read(distances, "`distances`")?, control)
        }
        LargeValue::File(content) => of_file(content, control),
        LargeValue::Npy(array) => Ok(NeighborLists { indices: None, distances: array.tensor(control)? }),
        _ => refuse!(InvalidData, "{NEEDED}"),
    })?;
    let indices = body.large(&INDICES, |value| rows(value, control))?;
    let distances = body.large(&DISTANCES, |value| match (value, &indices) {
        (LargeValue::File(content), None) if let Ok(lists) = of_file(content, control) => Ok(GivenRows::Paired(lists)),
        (value, _) => rows(value, control),
    })?;
    let lists = match (together.or(body.neighbors.take()), indices, distances) {
        (None, None, None) => return Ok(None),
        (Some(lists), None, None) | (None, None, Some(GivenRows::Paired(lists))) => lists,
        (None, indices, Some(distances)) => paired(indices, distances, control)?,
        _ => refuse!(InvalidData, "send either `neighbors`, or `distances` with or without `indices`"),
    };
    into_source(lists, control).map(Some)
}

fn of_file(content: &bytes::Bytes, control: &Control) -> Result<NeighborLists> {
    format::open(content, Format::Unknown, &TableOptions::default(), control, |opened, _| match opened {
        Opened::Neighbors(lists) => Ok(lists),
        _ => refuse!(InvalidData, "{NEEDED}"),
    })
}

enum GivenRows {
    Even(Tensor),
    Ragged(Buffer<Vec<f64>>),
    /// A file of distances that brings its own indices, such as a sparse matrix.
    Paired(NeighborLists),
}

fn rows(value: LargeValue, control: &Control) -> Result<GivenRows> {
    match value {
        LargeValue::Json(text) => json::tensor(text, control)
            .map(GivenRows::Even)
            .or_else(|error| json::rows(text, control).map(GivenRows::Ragged).or(Err(error))),
        other => other.tensor(control).map(GivenRows::Even),
    }
}

fn paired(indices: Option<GivenRows>, distances: GivenRows, control: &Control) -> Result<NeighborLists> {
    match (indices, distances) {
        (None, GivenRows::Even(distances)) => Ok(NeighborLists { indices: None, distances }),
        (Some(GivenRows::Even(indices)), GivenRows::Even(distances)) => {
            Ok(NeighborLists { indices: Some(indices), distances })
        }
        (Some(GivenRows::Ragged(indices)), GivenRows::Ragged(distances)) => {
            let length = |rows: &[Vec<f64>], row: usize| rows.get(row).map(Vec::len);
            let mut rows = 0..indices.len().max(distances.len());
            if let Some(row) = rows.find(|&row| length(&indices, row) != length(&distances, row)) {
                refuse!(InvalidData, "row {row} has other numbers of `indices` and `distances`; they must match");
            }
            let of_row = |row: usize| {
                indices[row].iter().zip(&distances[row]).map(move |(&index, &distance)| (row, index, distance))
            };
            NeighborLists::of_links(indices.len(), (0..indices.len()).flat_map(of_row), control)
        }
        _ => refuse!(
            InvalidData,
            "the rows of `distances` differ in length, or those of `indices` do, but not both; they must match"
        ),
    }
}

fn into_source(NeighborLists { indices, mut distances }: NeighborLists, control: &Control) -> Result<Source> {
    let indices = indices.map(|indices| indices.into_matrix("neighbors.indices", control)).transpose()?;
    match &indices {
        None if !matches!(distances.shape[..], [rows, columns] if rows == columns) => refuse!(
            InvalidData,
            "`distances` has the shape {:?}; without `indices` it must be n×n, as scipy.spatial.distance.squareform gives it",
            distances.shape
        ),
        Some(indices) if distances.values.len() == indices.values().len() => {
            // Searches pad short rows with the index -1 at an infinite distance.
            let mut values = distances.values.into_doubles(control)?;
            for (at, distance) in values.iter_mut().enumerate().filter(|(_, distance)| !distance.is_finite()) {
                if indices.get((at / indices.columns()) as u32, at % indices.columns()) == -1.0 {
                    *distance = 0.0;
                }
            }
            distances.values = Values::Double(values.into());
        }
        _ => {}
    }
    Ok(Source::Neighbors { indices, distances: distances.into_matrix("neighbors.distances", control)? })
}
