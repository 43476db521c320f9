//! The PageRank equation on a geometric graph.

use super::cloud::KERNEL;
use super::data::numbers;
use super::fields::{Fields, missing};
use super::geometry::{RADIUS, read_geometry};
use super::parameter::{COUNT, Parameter, VECTOR, parameters};
use super::points::read_points;
use super::ranking::read_solver_options;
use crate::depth::Equation;
use crate::error::{Result, refuse};
use crate::read::meter::Meter;

parameters! {
    SOURCE "source" VECTOR, "The right-hand side v: n numbers of any sign, used as given.";
    INITIAL "initial" VECTOR, "The surfer's normalized state u at time 0: n numbers. Needs `steps`.";
    STEPS "steps" COUNT, "Return the state after so many steps from `initial`, instead of the steady state.";
}

pub fn read_equation(fields: &mut Fields, meter: Meter) -> Result<Equation> {
    let points = read_points(fields, meter)?;
    let geometry = read_geometry(fields, &points, meter)?.ok_or_else(|| missing(&RADIUS))?;
    let source = numbers(fields, &SOURCE, points.rows(), "points", meter)?.ok_or_else(|| missing(&SOURCE))?;
    let time = match (numbers(fields, &INITIAL, points.rows(), "points", meter)?, fields.integer(&STEPS)?) {
        (None, None) => None,
        (Some(initial), Some(steps)) => Some((initial, steps)),
        _ => refuse!(InvalidOption, "`initial` and `steps` must be given together"),
    };
    let (kernel, settings) = (fields.choice(&KERNEL)?.unwrap_or_default(), read_solver_options(fields)?);
    Ok(Equation { points, geometry, kernel, settings, source, time })
}
