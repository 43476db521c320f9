//! A change to a stored dataset.

use super::data::{IDS, LABELS, POINTS};
use super::fields::{Fields, missing};
use super::new_points::points_like;
use super::points::{RowNames, read_row_names};
use crate::cloud::{Cloud, Ids};
use crate::depth::Change;
use crate::error::{Result, Warning, refuse};
use crate::read::meter::Meter;

impl Fields {
    /// Like [`Self::for_cloud`], but a table may then hold only ids and labels.
    pub fn for_change(self, cloud: &Cloud) -> Self {
        let mut fields = self.for_cloud(cloud);
        fields.table.is_change = true;
        fields
    }
}

/// A deletion if the route takes no points. Also gives the warnings about the body.
pub fn read_change(fields: &mut Fields, cloud: &Cloud, meter: Meter) -> Result<(Change, Vec<Warning>)> {
    let change = if fields.has(&POINTS) {
        let points = points_like(cloud, fields, meter)?;
        let RowNames { ids, has_ids, labels } = read_row_names(fields, points.rows(), meter)?;
        Change::Add { points, ids, has_ids, labels }
    } else {
        let is_deletion = !fields.accepts(&POINTS);
        let ids = fields.names(&IDS, None, meter)?.ok_or_else(|| missing(if is_deletion { &IDS } else { &POINTS }))?;
        match fields.names(&LABELS, Some(ids.len()), meter)? {
            _ if is_deletion && ids.contains(&None) => refuse!(InvalidData, "`ids`: an id cannot be null or empty"),
            _ if is_deletion => Change::Delete { ids: ids.into_iter().flatten().collect() },
            Some(labels) => Change::Relabel { ids: Ids::given(ids)?.names().to_vec(), labels },
            None => refuse!(InvalidData, "`ids` need `points` to add or replace, or `labels` to relabel"),
        }
    };
    Ok((change, std::mem::take(&mut fields.warnings)))
}
