//! Scores new rows without some of a dataset's features, such as a date that is later in every new row.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::cache::ModelKey;
use super::fitted::Dataset;
use crate::linalg::{Matrix, Values, write_rows};
use crate::model::{Cloud, PointSet};
use crate::prelude::*;
use crate::table::{FeatureKind, Features, LevelNames};
use crate::util::sampling::quantile_of;

impl Dataset {
    /// Widens `features` that lack the `ignored` ones of this dataset, with missing values.
    pub fn with_missing_columns(&self, features: Features, ignored: &[usize], control: &Control) -> Result<Features> {
        if ignored.is_empty() {
            return Ok(features);
        }
        let transform = &self.cloud.points()?.transform;
        let columns = transform.columns.clone();
        let width = columns.features.len();
        if transform.encoding().is_none() || columns.dimensions() > width || !self.cloud.points()?.can_refit() {
            let advice = "store the dataset without that column";
            refuse!(["ignore_columns"], "`ignore_columns` can leave out a feature only of a scaled table; {advice}");
        }
        let Features { matrix, levels, .. } = features.matching(&columns.without_features(ignored))?;
        let kept = kept_columns(width, ignored);
        if matrix.columns() != kept.len() {
            refuse!(InvalidData, "the table has {} features, but {} are needed", matrix.columns(), kept.len());
        }
        let write = |row: u32, cells: &mut [f64]| {
            cells.fill(f64::NAN);
            for (source, &column) in kept.iter().enumerate() {
                cells[column] = matrix.get(row, source);
            }
        };
        let values = write_rows(matrix.rows(), width, |value| value, write, control)?;
        Ok(Features { matrix: Matrix::with_missing_values(Values::Double(values.into()), width)?, columns, levels })
    }

    /// This dataset fitted without the `ignored` features. Imputing them instead would not give exact p-values.
    pub(super) fn without_features(&self, ignored: &[usize], control: &Control) -> Result<Arc<Self>> {
        let mut hasher = DefaultHasher::new();
        ignored.hash(&mut hasher);
        self.models.get_or_build(ModelKey::WithoutFeatures(hasher.finish()), control, || {
            let points = self.cloud.points()?;
            let all = (0..self.cloud.len() as u32).collect_in(control)?;
            let levels = LevelNames::new(points.transform.levels.iter(), control)?;
            let features =
                Features { matrix: points.features_of(&all, control)?, columns: self.cloud.columns(), levels };
            let features = self.drop_features(features, ignored, control)?;
            let points = Some(PointSet::fit(features, &self.cloud.labels, &self.options, None, control)?);
            Ok(Self::with_model(Cloud { points, ..self.cloud.clone() }, self.options.clone(), Vec::new(), None))
        })
    }

    /// Removes the `ignored` columns from `features` that have all of this dataset's.
    pub(super) fn drop_features(&self, features: Features, ignored: &[usize], control: &Control) -> Result<Features> {
        let Features { matrix, levels, .. } = features;
        let kept = kept_columns(matrix.columns(), ignored);
        let write = |row: u32, cells: &mut [f64]| {
            for (cell, &column) in cells.iter_mut().zip(&kept) {
                *cell = matrix.get(row, column);
            }
        };
        let values = write_rows(matrix.rows(), kept.len(), |value| value, write, control)?;
        let matrix = Matrix::with_missing_values(Values::Double(values.into()), kept.len())?;
        Ok(Features { matrix, columns: Arc::new(self.cloud.columns().without_features(ignored)), levels })
    }

    /// Warns of the first date column in which at least half of the `new` rows are later than all stored ones.
    pub(super) fn later_times_warning(&self, new: &Matrix, control: &Control) -> Result<Option<Warning>> {
        let points = self.cloud.points()?;
        let stored = points.features();
        if !points.is_encoded() || new.columns() != stored.columns() || new.is_sparse() {
            return Ok(None);
        }
        for (column, kind) in points.transform.kinds(stored.columns()).into_iter().enumerate() {
            let times = (0..new.rows() as u32).map(|row| new.get(row, column)).filter(|time| time.is_finite());
            if matches!(kind, FeatureKind::Date(_))
                && let Some(median) = quantile_of(times, 0.5, control)?
                && median > self.latest_time(column, control)?
            {
                let name = quoted(&points.transform.columns.name_of(column));
                let problem = "are later than all stored ones, which alone can make them outliers";
                let message = format!("in {name}, the new rows {problem}; `ignore_columns` leaves that column out");
                return Ok(Some(Warning::new("beyond_stored_times", message)));
            }
        }
        Ok(None)
    }

    /// The maximum of a stored date column, or −∞ if all its cells are missing.
    fn latest_time(&self, column: usize, control: &Control) -> Result<f64> {
        let latest = self.models.get_or_build(ModelKey::LatestTime { column }, control, || {
            let stored = self.cloud.points()?.features();
            Ok((0..stored.rows() as u32).map(|row| stored.get(row, column)).fold(f64::NEG_INFINITY, f64::max))
        })?;
        Ok(*latest)
    }
}

fn kept_columns(width: usize, ignored: &[usize]) -> Vec<usize> {
    (0..width).filter(|column| !ignored.contains(column)).collect()
}
