//! The options of the geometric graph.

use super::data::{finite, numbers};
use super::fields::Fields;
use super::parameter::{Kind, Parameter, VECTOR, parameters};
use crate::cloud::Matrix;
use crate::error::{Result, refuse};
use crate::index::{Geometry, PointField};
use crate::read::meter::Meter;

parameters! {
    RADIUS "radius" Kind::Number { least: 1e-140, most: 1e140 }, "Link each point to all points within this distance, instead of to k.";
    DRIFT "drift" Kind::Array { least: 1, most: 2 }, "Moves the middle of each neighbourhood: one vector, or one per point.";
    SHAPE "shape" Kind::Array { least: 2, most: 3 }, "Applied to offsets before they are measured: one d×d matrix of full rank, or one per point.";
    PERIOD "period" VECTOR, "d side lengths: the points lie on a torus.";
}

pub const GEOMETRY: &[Parameter] = &[RADIUS, DRIFT, SHAPE, PERIOD];

pub fn read_geometry(fields: &mut Fields, points: &Matrix, meter: Meter) -> Result<Option<Geometry>> {
    let Some(radius) = fields.number(&RADIUS)? else {
        return fields.forbid(&[DRIFT, SHAPE, PERIOD], "needs `radius`").map(|()| None);
    };
    let (count, width) = (points.rows(), points.columns());
    let period = numbers(fields, &PERIOD, width, "columns", meter)?;
    if let Some(side) = period.iter().flatten().find(|side| !(1e-140..=1e140).contains(*side)) {
        refuse!(InvalidOption, "`period` has the side {side:?}; sides must be from 1e-140 to 1e140");
    }
    Ok(Some(Geometry {
        radius,
        drift: point_field(fields, &DRIFT, count, &[width], meter)?,
        shape: point_field(fields, &SHAPE, count, &[width, width], meter)?,
        period,
    }))
}

/// One value of the given `shape`, or one for each of `count` points.
fn point_field(
    fields: &mut Fields,
    parameter: &Parameter,
    count: usize,
    shape: &[usize],
    meter: Meter,
) -> Result<Option<PointField>> {
    let Some(tensor) = fields.tensor(parameter, meter)? else { return Ok(None) };
    let (one, each) = ([&[1], shape].concat(), [&[count], shape].concat());
    if tensor.shape != shape && tensor.shape != one && tensor.shape != each {
        refuse!(
            InvalidData,
            "`{}` has the shape {:?}; it must be {shape:?}, or {each:?} for one a point",
            parameter.name,
            tensor.shape
        );
    }
    Ok(Some(PointField {
        per_point: tensor.shape == each && count > 1,
        values: finite(parameter, tensor.values.into_doubles())?,
    }))
}
