//! The fields that hold data, which a body may bring under their names or as a file's columns.

use super::fields::{Fields, vector};
use super::parameter::{Kind, MATRIX, Parameter, parameters};
use crate::cloud::Matrix;
use crate::error::{Result, refuse};
use crate::read::meter::{Meter, Tensor};

parameters! {
    POINTS "points" MATRIX, "n rows of d finite numbers. An array of more dimensions has one row for each first index.";
    NEIGHBORS "neighbors" Kind::Neighbors, "Instead of `points`: `indices` and `distances` from your own search, in rows of any lengths; or n×n `distances` alone; or as a file, SciPy's sparse .npz. A row's own index and -1 padding are dropped.";
    INDICES "indices" MATRIX, "The `indices` of `neighbors`, as a part or file of their own.";
    DISTANCES "distances" MATRIX, "The `distances` of `neighbors`, as a part or file of their own.";
    IDS "ids" Kind::Ids, "n distinct strings or 64-bit integers, echoed exactly. Default: row numbers from 0.";
    LABELS "labels" Kind::Labels, "n strings, integers or booleans; null for a point that is in no class.";
    TELEPORT "teleport" Kind::Teleport, "Where walkers restart: n weights, {\"ids\": [...], \"weights\": [...]} or {\"label\": L}. Default: one ranking per label, or one over all points.";
}

pub(super) fn matrix(tensor: Tensor, name: &str, meter: Meter) -> Result<Matrix> {
    tensor.into_matrix(meter.limits).map_err(|error| error.within(&format!("`{name}`")))
}

/// One number for each of `count` things.
pub(super) fn numbers(
    fields: &mut Fields,
    parameter: &Parameter,
    count: usize,
    what: &str,
    meter: Meter,
) -> Result<Option<Vec<f64>>> {
    let Some(tensor) = fields.tensor(parameter, meter)? else { return Ok(None) };
    let values = vector(tensor).map_err(|error| error.within(&format!("`{}`", parameter.name)))?;
    if values.len() != count {
        refuse!(
            InvalidData,
            "`{}` has {} numbers for {count} {what}; it needs one for each",
            parameter.name,
            values.len()
        );
    }
    finite(parameter, values).map(Some)
}

pub(super) fn finite(parameter: &Parameter, values: Vec<f64>) -> Result<Vec<f64>> {
    match values.iter().position(|value| !value.is_finite()) {
        Some(at) => refuse!(InvalidData, "`{}`: entry {at} is {}; numbers must be finite", parameter.name, values[at]),
        None => Ok(values),
    }
}
