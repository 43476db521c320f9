//! New points for a stored dataset.

use super::fields::Fields;
use super::points::{RowNames, read_points, read_row_names};
use super::ranking::{MIN_OUTLYINGNESS, ORDER, WEIGHTING};
use crate::cloud::{Cloud, Ids, Matrix, Name, fold};
use crate::depth::{Dataset, Order, Weighting};
use crate::error::{Result, Warning, quoted, refuse};
use crate::read::meter::Meter;

pub struct NewPoints {
    pub points: Matrix,
    pub ids: Ids,
    pub classes: Vec<Option<usize>>,
    pub weighting: Weighting,
    pub min_outlyingness: Option<f64>,
    pub order: Order,
    pub warnings: Vec<Warning>,
}

impl Fields {
    /// Has the body read as the table that `cloud` came from was.
    pub fn for_cloud(mut self, cloud: &Cloud) -> Self {
        (self.table.remembered, self.table.known_labels) = (cloud.shape.clone(), cloud.labels.names().to_vec());
        self
    }
}

pub fn read_new_points(fields: &mut Fields, dataset: &Dataset, meter: Meter) -> Result<NewPoints> {
    let (stored, min_outlyingness) = (&dataset.cloud, fields.number(&MIN_OUTLYINGNESS)?);
    let weighting = fields.choice(&WEIGHTING)?.unwrap_or(dataset.weighting());
    weighting.check_cut(min_outlyingness)?;
    let points = points_like(stored, fields, meter)?;
    meter.limits.check_answer(points.rows() as u64)?;
    meter.control.reserve(points.rows() * (size_of::<Name>() + size_of::<Option<usize>>()))?;
    let RowNames { ids, labels, .. } = read_row_names(fields, points.rows(), meter)?;
    let class = |(row, label): (usize, Option<Name>)| {
        let class = label.map(|label| stored.labels.find(&label)).transpose();
        class.map_err(|error| error.within(&format!("`labels`: row {row}")))
    };
    let classes = labels
        .unwrap_or_else(|| vec![None; points.rows()])
        .into_iter()
        .enumerate()
        .map(class)
        .collect::<Result<_>>()?;
    let (order, warnings) = (fields.choice(&ORDER)?.unwrap_or_default(), std::mem::take(&mut fields.warnings));
    Ok(NewPoints { ids, points, classes, weighting, min_outlyingness, order, warnings })
}

/// Where both have names for their columns, those must be the same. A lone vector may have any name.
pub(super) fn points_like(stored: &Cloud, fields: &mut Fields, meter: Meter) -> Result<Matrix> {
    let points = read_points(fields, meter)?;
    let Some(given) = fields.reading.as_ref().map(|reading| &reading.shape) else { return Ok(points) };
    let is_named = |shape: &crate::cloud::TableShape| shape.has_header && !matches!(shape.features[..], [(_, 2..)]);
    if is_named(given) && is_named(&stored.shape) {
        // Format 1 keeps a column without a name as an empty one.
        let is_same = |stored: &str, given: &str| stored.is_empty() || fold(stored) == fold(given);
        let has = |name: &str| given.features.iter().any(|feature| is_same(name, &feature.0));
        let mut pairs =
            stored.shape.features.iter().zip(given.features.iter().map(Some).chain(std::iter::repeat(None)));
        if let Some(((first, _), other)) =
            pairs.find(|(stored, given)| given.is_none_or(|given| !is_same(&stored.0, &given.0)))
        {
            let absent = stored
                .shape
                .features
                .iter()
                .take(1000)
                .map(|feature| &feature.0)
                .find(|name| !has(name))
                .unwrap_or(first);
            let instead = other.map_or(String::new(), |other| format!(", and has {}", quoted(&other.0)));
            refuse!(
                InvalidData,
                "the table lacks the dataset's column {}{instead}; send the dataset's columns, or no header",
                quoted(absent)
            );
        }
    }
    Ok(points)
}
