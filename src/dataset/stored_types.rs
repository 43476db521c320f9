//! Reads a change by the types that a dataset stores, so that a few new rows never widen or retype the old ones.

use super::change::Change;
use super::revision::{FEW_ROWS, Revision};
use crate::linalg::{Matrix, widen, with_values};
use crate::model::PointSet;
use crate::prelude::*;
use crate::table::{FeatureKind, Features, apply_stored_types};

impl Revision {
    /// Converts the points and the metadata of a `change` to the stored types, and drops the metadata of skipped rows. A cell
    /// that does not fit is refused.
    pub fn with_stored_types(&self, mut change: Change, control: &Control) -> Result<Change> {
        if let Some(sent) = &mut change.metadata {
            if let Some(stored) = &self.base_metadata {
                apply_stored_types(sent, stored, control)?;
            }
            if sent.rows > change.ids.len() {
                *sent = sent.of_points(change.ids.len(), control)?;
            }
        }
        if let Some(sent) = change.points.take() {
            let matrix = match &self.base.cloud.points {
                Some(stored) => sent.matrix.in_layout_of(stored.features(), control)?,
                None => sent.matrix,
            };
            change.points = Some(Features { matrix: self.in_stored_precision(matrix, control)?, ..sent });
        }
        Ok(change)
    }

    /// Whether a `change` that was read for an `earlier` revision would be read in the same way for this one.
    pub fn reads_like(&self, earlier: &Self, change: &Change) -> bool {
        let mut sent_columns = change.metadata.iter().flat_map(|sent| &sent.columns);
        self.base.cloud.columns() == earlier.base.cloud.columns()
            && self.item_bytes() >= earlier.item_bytes()
            && sent_columns.all(|sent| self.stored_type(&sent.name) == earlier.stored_type(&sent.name))
    }

    /// Maps `sent` rows into the feature space of the `stored` points. Imputing a missing value does not widen them.
    pub(super) fn in_feature_space(&self, sent: &Matrix, stored: &PointSet, control: &Control) -> Result<Matrix> {
        let features = stored.to_feature_space(sent, control)?;
        if sent.values().item_bytes() == size_of::<f64>() {
            Ok(features)
        } else {
            self.in_stored_precision(features, control)
        }
    }

    /// New points keep a dataset of `f32` in that type. A dataset of bytes stays so if they are bytes too, and otherwise
    /// becomes `f32`.
    fn in_stored_precision(&self, features: Matrix, control: &Control) -> Result<Matrix> {
        let item_bytes = self.item_bytes();
        if item_bytes == size_of::<f64>() || features.values().item_bytes() <= item_bytes {
            return Ok(features);
        }
        let is_too_large = |value: f64| value.is_finite() && (value as f32).is_infinite();
        if let Some(index) =
            with_values!(features.values(), values => values.iter().position(|&value| is_too_large(widen(value))))
        {
            let (row, column) = features.location_of(index);
            refuse!(
                InvalidData,
                "row {}, column {}: {:e} does not fit the stored points, which are 32-bit floats",
                control.input_row(row),
                quoted(&self.base.cloud.columns().name_of(column)),
                features.get(row as u32, column)
            );
        }
        let rounded = features.into_single_precision(control)?;
        if item_bytes == size_of::<u8>() {
            rounded.map_values(|values| values.narrowed(control), control)
        } else {
            Ok(rounded)
        }
    }

    /// The size of a stored feature, or that of an `f64` if new points are not rounded. They are not if a feature's codes or
    /// seconds need all digits, or if a few rows may be narrow only by chance.
    fn item_bytes(&self) -> usize {
        let needs_all_digits = |kind: &FeatureKind| matches!(kind, FeatureKind::Category | FeatureKind::Date(_));
        match &self.base.cloud.points {
            Some(points) if !points.transform.columns.kinds.iter().any(needs_all_digits) => {
                let item_bytes = points.features().values().item_bytes();
                let is_by_chance = item_bytes == size_of::<u8>() && self.base.cloud.len() <= FEW_ROWS;
                if is_by_chance { size_of::<f64>() } else { item_bytes }
            }
            _ => size_of::<f64>(),
        }
    }
}
