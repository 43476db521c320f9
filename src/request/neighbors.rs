//! Neighbours from the caller's own search, in any of their forms.

use super::data::{DISTANCES, INDICES, NEIGHBORS, matrix};
use super::fields::{Bulk, Fields, Value, members};
use crate::cloud::Values;
use crate::depth::Source;
use crate::error::{Result, refuse};
use crate::read::format::{self, Format};
use crate::read::json;
use crate::read::meter::{Meter, Tensor};
use crate::read::neighbor_lists::NeighborLists;
use crate::read::opened::Opened;
use crate::read::table::TableOptions;

const NEEDED: &str =
    "an object with `indices` and `distances` is needed, or n×n `distances` alone, or SciPy's sparse .npz";

pub fn read_neighbors(fields: &mut Fields, meter: Meter) -> Result<Option<Source>> {
    let together = fields.bulk(&NEIGHBORS, meter, |bulk| match bulk {
        Bulk::Json(text) if let [indices, Some(distances)] = members(text, [INDICES.name, DISTANCES.name], meter)? => {
            let read = |text, name| rows(Bulk::Json(text), meter).map_err(|error| error.within(name));
            paired(
                indices.map(|indices| read(indices, "`indices`")).transpose()?,
                read(distances, "`distances`")?,
                meter,
            )
        }
        Bulk::Ready(Value::Neighbors(lists)) => Ok(lists),
        Bulk::File(content) => of_file(content, meter),
        Bulk::Npy(array) => Ok(NeighborLists { indices: None, distances: array.tensor(meter)? }),
        _ => refuse!(InvalidData, "{NEEDED}"),
    })?;
    let indices = fields.bulk(&INDICES, meter, |bulk| rows(bulk, meter))?;
    let apart = fields.bulk(&DISTANCES, meter, |bulk| match bulk {
        Bulk::File(content)
            if indices.is_none()
                && let Ok(lists) = of_file(content, meter) =>
        {
            Ok(Err(lists))
        }
        bulk => rows(bulk, meter).map(Ok),
    })?;
    let lists = match (together, indices, apart) {
        (None, None, None) => return Ok(None),
        (Some(lists), None, None) | (None, None, Some(Err(lists))) => lists,
        (None, indices, Some(Ok(distances))) => paired(indices, distances, meter)?,
        _ => refuse!(InvalidData, "send either `neighbors`, or `distances` with or without `indices`"),
    };
    checked(lists, meter).map(Some)
}

fn of_file(content: &bytes::Bytes, meter: Meter) -> Result<NeighborLists> {
    format::open(content, Format::Unknown, &TableOptions::default(), meter, |opened, _| match opened {
        Opened::Neighbors(lists) => Ok(lists),
        _ => refuse!(InvalidData, "{NEEDED}"),
    })
}

enum GivenRows {
    Even(Tensor),
    Ragged(Vec<Vec<f64>>),
}

fn rows(bulk: Bulk, meter: Meter) -> Result<GivenRows> {
    match bulk {
        Bulk::Json(text) => json::tensor(text, meter)
            .map(GivenRows::Even)
            .or_else(|error| json::rows(text, meter).map(GivenRows::Ragged).or(Err(error))),
        other => other.tensor(meter).map(GivenRows::Even),
    }
}

fn paired(indices: Option<GivenRows>, distances: GivenRows, meter: Meter) -> Result<NeighborLists> {
    match (indices, distances) {
        (None, GivenRows::Even(distances)) => Ok(NeighborLists { indices: None, distances }),
        (Some(GivenRows::Even(indices)), GivenRows::Even(distances)) => {
            Ok(NeighborLists { indices: Some(indices), distances })
        }
        (Some(GivenRows::Ragged(indices)), GivenRows::Ragged(distances)) => {
            let length = |rows: &[Vec<f64>], row: usize| rows.get(row).map(Vec::len);
            if let Some(row) =
                (0..indices.len().max(distances.len())).find(|&row| length(&indices, row) != length(&distances, row))
            {
                refuse!(InvalidData, "row {row} has other numbers of `indices` and `distances`; they must match");
            }
            let of_row = |row: usize| {
                indices[row].iter().zip(&distances[row]).map(move |(&index, &distance)| (row, index, distance))
            };
            NeighborLists::of_links(indices.len(), (0..indices.len()).flat_map(of_row), meter)
        }
        _ => refuse!(
            InvalidData,
            "the rows of `distances` differ in length, or those of `indices` do, but not both; they must match"
        ),
    }
}

fn checked(NeighborLists { indices, mut distances }: NeighborLists, meter: Meter) -> Result<Source> {
    let Some(indices) = indices else {
        if !matches!(distances.shape[..], [rows, columns] if rows == columns) {
            refuse!(
                InvalidData,
                "`distances` has the shape {:?}; without `indices` it must be n×n, as scipy.spatial.distance.squareform gives it",
                distances.shape
            );
        }
        return Ok(Source::Neighbors { indices: None, distances: matrix(distances, "neighbors.distances", meter)? });
    };
    let indices = matrix(indices, "neighbors.indices", meter)?;
    if distances.values.len() == indices.values().len() {
        // Searches pad short rows with an infinite distance.
        meter.control.reserve(size_of::<f64>() * distances.values.len())?;
        let mut values = distances.values.into_doubles();
        for (at, distance) in values.iter_mut().enumerate().filter(|(_, distance)| !distance.is_finite()) {
            if indices.get((at / indices.columns()) as u32, at % indices.columns()) == -1.0 {
                *distance = 0.0;
            }
        }
        distances.values = Values::Double(values);
    }
    Ok(Source::Neighbors { indices: Some(indices), distances: matrix(distances, "neighbors.distances", meter)? })
}
