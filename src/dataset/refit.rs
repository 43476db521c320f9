//! Fits a dataset on the rows of a revision: on all of them, or on a slice.

use std::sync::Arc;

use foldhash::HashSet;

use super::change::Change;
use super::fitted::Dataset;
use super::plan::Plan;
use super::rank::RankedDataset;
use super::revision::{FEW_ROWS, Revision, SentRow};
use super::selection::ChosenRows;
use crate::index::NONE;
use crate::linalg::Matrix;
use crate::model::{Cloud, PointSet};
use crate::prelude::*;
use crate::table::{Features, Filter, Labels, LevelNames, Metadata, mark_binary_columns};
use crate::transform::Transform;

/// How much of the transform is refitted.
#[derive(Clone, Copy, PartialEq)]
enum Refit {
    Nothing,
    /// The columns' units and levels.
    Encoding,
    /// Everything that a fresh upload would fit.
    Everything,
}

impl Revision {
    /// The dataset with all changes. It is fitted once, however many requests need it.
    pub fn fitted(&self, control: &Control) -> Result<&Arc<Dataset>> {
        self.fitted.get_or_build(control, || self.fit(control).map(Arc::new))
    }

    pub fn if_fitted(&self) -> Option<&Arc<Dataset>> {
        self.fitted.get()
    }

    /// Ranks the rows of a `slice`, or else all rows.
    pub fn rank(&self, slice: Option<ChosenRows>, plan: Plan, control: &Control) -> Result<RankedDataset> {
        let dataset = match slice {
            Some(slice) => Arc::new(self.fit_slice(slice, control)?),
            None => self.fitted(control)?.clone(),
        };
        dataset.rank(plan, control)
    }

    /// Fits the dataset with all changes. It keeps the base's transform, unless it has outgrown that.
    fn fit(&self, control: &Control) -> Result<Dataset> {
        let base = &self.base;
        let is_due = self.outgrows_transform() || base.started_empty() && self.len() <= FEW_ROWS;
        let refit = match &base.cloud.points {
            _ if !is_due => Refit::Nothing,
            Some(_) if !base.started_empty() => Refit::Encoding,
            Some(points) if !points.can_refit() => Refit::Nothing,
            _ => Refit::Everything,
        };
        let mut dataset = self.dataset_of(self.select(&Filter::default(), None, control)?, refit, control)?;
        dataset.grown_to = base.grown_to.map(|rows| if is_due { self.len() } else { rows });
        Ok(dataset)
    }

    /// Fits the dataset that a fresh upload of the selected rows would give.
    fn fit_slice(&self, selection: ChosenRows, control: &Control) -> Result<Dataset> {
        let depends_on_rows = |points: &Arc<PointSet>| {
            let transform = &points.transform;
            (transform.encoding().is_some() || transform.divisors.is_some()) && points.can_refit()
        };
        // A radius is in the units of the whole dataset, so those must stay.
        let is_refitted =
            self.base.cloud.points.as_ref().is_some_and(depends_on_rows) && self.base.options.geometry.is_none();
        self.dataset_of(selection, if is_refitted { Refit::Everything } else { Refit::Nothing }, control)
    }

    fn dataset_of(
        &self,
        ChosenRows { rows, ids, labels }: ChosenRows,
        refit: Refit,
        control: &Control,
    ) -> Result<Dataset> {
        control.begin(Step::Prepare, 1)?;
        let base = &self.base;
        let mut new_rows = Buffer::filled(NONE, base.cloud.len(), control)?;
        for (&row, new_row) in rows.iter().zip(0..).filter(|&(&row, _)| self.sent_point(row).is_none()) {
            new_rows[row as usize] = new_row;
        }
        let keeps_points = refit == Refit::Nothing && rows.len() == new_rows.len() && !new_rows.contains(&NONE);
        let points = if rows.is_empty() {
            None
        } else if keeps_points {
            base.cloud.points.clone()
        } else {
            Some(self.points_of(&rows, &labels, refit, control)?)
        };
        let sent = self.changes(|row| self.edit(row)?.metadata.as_ref()).filter_map(|change| change.metadata.as_ref());
        let sources: Vec<&Metadata> = base.metadata.as_deref().into_iter().chain(sent).collect();
        let mut metadata = None;
        if !sources.is_empty() {
            let cells = rows.iter().map(|&row| self.metadata(row));
            metadata = Some(Arc::new(Metadata::gathered(&sources, cells, control)?));
        }
        base.derived(Cloud { ids, labels, points }, metadata, &new_rows, control)
    }

    /// The distinct changes that `sent_row` returns for the edited rows.
    fn changes<'a>(&'a self, sent_row: impl Fn(u32) -> Option<&'a SentRow>) -> impl Iterator<Item = &'a Change> {
        let mut seen = HashSet::default();
        let changes = self.edits.keys().filter_map(move |&row| Some(&sent_row(row)?.change));
        changes.filter(move |change| seen.insert(Arc::as_ptr(change))).map(|change| &**change)
    }

    /// The features of those `rows` whose points came with a change. `None` if there are none.
    pub(super) fn sent_features(&self, rows: &[u32], control: &Control) -> Result<Option<Matrix>> {
        let sources = rows.iter().filter_map(|&row| self.sent_point(row)?.features()).collect_in(control)?;
        if sources.is_empty() { Ok(None) } else { Matrix::gathered_narrowest(&sources, control).map(Some) }
    }

    fn points_of(&self, rows: &[u32], labels: &Labels, refit: Refit, control: &Control) -> Result<Arc<PointSet>> {
        let options = &self.base.options;
        let old = if self.base.cloud.is_empty() { None } else { Some(self.base.points_to_change()?) };
        let matrix = self.features_of(rows, old, refit, control)?;
        let sent: Vec<&Features> =
            self.changes(|row| self.sent_point(row)).filter_map(|change| change.points.as_ref()).collect();
        let mut columns = old.map_or_else(|| sent[0].columns.clone(), |old| old.transform.columns.clone());
        let level_sources: Vec<&LevelNames> =
            old.map(|old| &*old.transform.levels).into_iter().chain(sent.iter().map(|sent| &sent.levels)).collect();
        let levels = LevelNames::merged(&level_sources, &matrix, &columns.kinds_by_column(matrix.columns()), control)?;

        let old = match old {
            Some(old) if refit != Refit::Everything => old,
            _ => {
                if columns.has_header && columns.has_table_columns() {
                    mark_binary_columns(Arc::make_mut(&mut columns), matrix.values());
                }
                return PointSet::fit(Features { matrix, columns, levels }, labels, options, None, control);
            }
        };
        let mut transform = Transform { levels: Arc::new(levels), ..old.transform.clone() };
        if refit == Refit::Encoding {
            transform = transform.with_encoding_refitted(&matrix, labels, control)?;
        }
        PointSet::from_features(matrix, transform, options, control)
    }

    /// The `rows` in the feature space of the `old` points, or as they were read if everything is refitted.
    fn features_of(&self, rows: &[u32], old: Option<&PointSet>, refit: Refit, control: &Control) -> Result<Matrix> {
        let mut sent = self.sent_features(rows, control)?;
        let kept_rows = rows.iter().copied().filter(|&row| self.sent_point(row).is_none()).collect_in(control)?;
        let mut kept_features = None;
        match old {
            Some(old) if refit != Refit::Everything => {
                sent = sent.map(|sent| old.to_feature_space(&sent, control)).transpose()?
            }
            Some(old) if !kept_rows.is_empty() => kept_features = Some(old.features_of(&kept_rows, control)?),
            _ => {}
        }
        if sent.is_none()
            && let Some(features) = kept_features
        {
            return Ok(features);
        }
        let mut sent_indexes = 0..;
        let mut kept_indexes = 0..;
        let source = |&row: &u32| match &kept_features {
            _ if self.sent_point(row).is_some() => sent.as_ref().zip(sent_indexes.next()),
            Some(features) => Some((features, kept_indexes.next()?)),
            None => Some((old?.features(), row)),
        };
        Matrix::gathered_narrowest(&rows.iter().filter_map(source).collect_in(control)?, control)
    }
}
