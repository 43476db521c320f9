//! The features of a page of stored points, for a list or an export.

use std::sync::Arc;

use super::revision::Revision;
use crate::linalg::Matrix;
use crate::model::PointSet;
use crate::prelude::*;
use crate::table::{Cell, FeatureKind, LevelNames};
use crate::transform::Metric;

/// The features of some rows, which are numbered from 0 here.
pub struct ListedFeatures {
    stored: Arc<PointSet>,
    /// The rows in the feature space.
    features: Matrix,
    kinds: Vec<FeatureKind>,
    levels: LevelNames,
}

impl Revision {
    /// Returns `None` if there are no `rows`.
    pub fn features_to_list(&self, rows: &[u32], control: &Control) -> Result<Option<ListedFeatures>> {
        if rows.is_empty() {
            return Ok(None);
        }
        let Some(stored) = self.base.cloud.points.clone() else {
            refuse!(["vectors"], "`vectors` needs points, and this dataset was stored from `neighbors`");
        };
        let sent = self.sent_features(rows, control)?;
        let sent = sent.map(|sent| self.in_feature_space(&sent, &stored, control)).transpose()?;
        let mut sent_indexes = 0..;
        let source = |&row: &u32| match (&sent, self.arrival_of(row)) {
            (Some(sent), Some(_)) => (sent, sent_indexes.next().unwrap_or(0)),
            _ => (stored.features(), row),
        };
        let features = Matrix::gathered(&rows.iter().map(source).collect_in(control)?, control)?;
        let kinds = stored.transform.columns.kinds_of(&features);
        let new_levels = LevelNames::new(self.new_levels.iter().map(|(&code, name)| (code, &**name)), control)?;
        let levels = LevelNames::merged(&[&stored.transform.levels, &new_levels], &features, &kinds, control)?;
        Ok(Some(ListedFeatures { stored, features, kinds, levels }))
    }
}

impl ListedFeatures {
    /// The rows in the coordinates that answers show.
    pub fn vectors(&self, control: &Control) -> Result<Matrix> {
        let features = self.features.try_clone(control)?;
        if self.stored.transform.metric == Metric::Haversine {
            return Ok(features);
        }
        let (vectors, _) = self.stored.transform.to_metric_space(features, control)?;
        Ok(vectors)
    }

    /// The features, if they are sparse. They then have no [`Self::cell`].
    pub fn sparse(&self) -> Option<&Matrix> {
        self.features.is_sparse().then_some(&self.features)
    }

    /// Whether the features can differ from the [`Self::vectors`].
    pub fn are_transformed(&self) -> bool {
        let transform = &self.stored.transform;
        transform.is_encoded() || transform.divisors.is_some() || transform.metric == Metric::Cosine
    }

    /// The name and the width of each feature. Empty if the points did not come from a table with a header.
    pub fn named_columns(&self) -> &[(String, usize)] {
        let columns = &self.stored.transform.columns;
        if columns.has_header || self.stored.is_encoded() { &columns.features } else { &[] }
    }

    pub fn width(&self) -> usize {
        self.features.columns()
    }

    pub fn is_single_precision(&self) -> bool {
        self.features.values().item_bytes() < size_of::<f64>()
    }

    /// A cell as the caller wrote it.
    pub fn cell(&self, row: u32, column: usize) -> Cell<'_> {
        self.stored.to_cell(column, self.kinds[column], self.features.get(row, column), &self.levels)
    }
}
