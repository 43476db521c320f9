//! New points for a stored dataset.

use super::data::{LABELS, ids, points};
use super::fields::Fields;
use super::ranking::{MIN_OUTLYINGNESS, WEIGHTING};
use crate::cloud::{Ids, Matrix, Name};
use crate::depth::{Dataset, Weighting};
use crate::error::{Result, Warning, quoted, refuse};
use crate::read::meter::Meter;

pub struct NewPoints {
    pub points: Matrix,
    pub ids: Ids,
    pub classes: Vec<Option<usize>>,
    pub weighting: Weighting,
    pub min_outlyingness: Option<f64>,
    pub warnings: Vec<Warning>,
}

pub fn read_new_points(mut fields: Fields, dataset: &Dataset, meter: Meter) -> Result<NewPoints> {
    let (stored, min_outlyingness) = (&dataset.cloud, fields.number(&MIN_OUTLYINGNESS)?);
    let weighting = fields.choice(&WEIGHTING)?.unwrap_or(dataset.weighting());
    weighting.check_cut(min_outlyingness)?;
    let points = points(&mut fields, meter)?;
    meter.limits.check_answer(points.rows() as u64)?;
    if let Some((given, stored)) = fields.columns.iter().zip(&stored.columns).find(|(given, stored)| given != stored) {
        refuse!(
            InvalidData,
            "the table has the column {} where the dataset has {}; send the dataset's columns in their order, or no header",
            quoted(given),
            quoted(stored)
        );
    }
    meter.control.reserve(points.rows() * (size_of::<Name>() + size_of::<Option<usize>>()))?;
    let labels = fields.names(&LABELS, points.rows(), meter)?.unwrap_or_else(|| vec![None; points.rows()]);
    let class = |(row, label): (usize, Option<Name>)| {
        let class = label.map(|label| stored.labels.find(&label)).transpose();
        class.map_err(|error| error.within(&format!("`labels`: row {row}")))
    };
    let classes = labels.into_iter().enumerate().map(class).collect::<Result<_>>()?;
    Ok(NewPoints {
        ids: ids(&mut fields, points.rows(), meter)?,
        points,
        classes,
        weighting,
        min_outlyingness,
        warnings: fields.warnings,
    })
}
