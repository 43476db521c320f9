//! Fits a dataset on the rows of a revision: on all of them, or on a slice.

use std::sync::Arc;

use foldhash::HashSet;

use super::fitted::Dataset;
use super::revision::{FEW_ROWS, Revision};
use super::selection::{ChosenRows, Selection};
use super::slice::{Slice, SourceRows};
use crate::linalg::Matrix;
use crate::model::{Cloud, PointSet};
use crate::prelude::*;
use crate::table::{Features, Labels, LevelNames, mark_binary_columns};
use crate::transform::Transform;

/// The memory of a slice's models that is not in buffers. Measured on slices of a few rows.
const BYTES_PER_SLICE: usize = 8000;

/// How much of the transform is refitted.
#[derive(Clone, Copy, PartialEq)]
enum Refit {
    Nothing,
    /// The columns' units and levels.
    Encoding,
    /// Everything that a fresh upload would fit.
    Everything,
}

/// The dataset that a fit starts from.
#[derive(Clone, Copy)]
struct Origin<'a> {
    dataset: &'a Dataset,
    /// For each of its rows, the new row with the same point, if there is one.
    new_rows: &'a [u32],
}

impl Revision {
    /// Fits the selected rows as a fresh upload of them would be. All rows together keep the base's transform, unless they
    /// have outgrown it, and are fitted once however many requests need them.
    ///
    /// `previous` is the same selection of another revision of this base. Only what differs from it is fitted again.
    pub fn fit(&self, selection: &Selection, previous: Option<&Slice>, control: &Control) -> Result<Arc<Slice>> {
        let fit = || self.fit_anew(selection, previous, control).map(Arc::new);
        if selection.is_whole() { self.whole.get_or_build(control, fit).cloned() } else { fit() }
    }

    /// All rows, with all changes.
    pub(super) fn fitted(&self, control: &Control) -> Result<Arc<Slice>> {
        self.fit(&Selection::default(), None, control)
    }

    pub fn if_fitted(&self) -> Option<&Arc<Slice>> {
        self.whole.get()
    }

    fn fit_anew(&self, selection: &Selection, previous: Option<&Slice>, control: &Control) -> Result<Slice> {
        control.begin(Step::Prepare, 1)?;
        let ChosenRows { rows, ids, labels } = self.select(selection, control)?;
        let refit = if selection.is_whole() { self.refit_of_whole() } else { self.refit_of_slice() };
        let _small_parts = control.lease(BYTES_PER_SLICE)?;
        let slice_of = |dataset, rows| Ok(Slice { dataset, rows, model_edits: self.model_edits, _small_parts });
        let base_slice = selection.is_whole().then_some(&*self.base_slice);
        for known in previous.into_iter().chain(base_slice) {
            if known.rows.has_same_points_as(&rows) && known.dataset.cloud.labels == labels {
                return slice_of(known.dataset.clone(), rows);
            }
        }
        // A geometry may have values for each row of the base.
        let is_usable = |previous: &&Slice| {
            refit == Refit::Nothing && !previous.dataset.cloud.is_empty() && self.base.options.geometry.is_none()
        };
        let start = previous.filter(is_usable).unwrap_or(&self.base_slice);
        let origin = Origin { dataset: &start.dataset, new_rows: &start.rows.map_to(&rows, control)? };
        let points = if ids.len() == 0 {
            None
        } else if refit == Refit::Nothing && start.rows.has_same_points_as(&rows) {
            origin.dataset.cloud.points.clone()
        } else {
            Some(self.points_of(&rows, &labels, refit, origin, control)?)
        };
        let mut dataset = origin.dataset.derived(Cloud { ids, labels, points }, origin.new_rows, control)?;
        if selection.is_whole() {
            dataset.grown_to = self.base.grown_to.map(|rows| if self.is_due_for_refit() { self.len() } else { rows });
        }
        slice_of(Arc::new(dataset), rows)
    }

    fn is_due_for_refit(&self) -> bool {
        self.outgrows_transform() || self.base.started_empty() && self.len() <= FEW_ROWS
    }

    fn refit_of_whole(&self) -> Refit {
        match &self.base.cloud.points {
            _ if !self.is_due_for_refit() => Refit::Nothing,
            Some(_) if !self.base.started_empty() => Refit::Encoding,
            Some(points) if !points.can_refit() => Refit::Nothing,
            _ => Refit::Everything,
        }
    }

    fn refit_of_slice(&self) -> Refit {
        let depends_on_rows = |points: &Arc<PointSet>| {
            let transform = &points.transform;
            (transform.encoding().is_some() || transform.divisors.is_some()) && points.can_refit()
        };
        // A radius is in the units of the whole dataset, so those must stay.
        let is_refitted =
            self.base.cloud.points.as_ref().is_some_and(depends_on_rows) && self.base.options.geometry.is_none();
        if is_refitted { Refit::Everything } else { Refit::Nothing }
    }

    /// The features of those `rows` whose points came with a change. `None` if there are none.
    pub(super) fn sent_features(&self, rows: &[u32], control: &Control) -> Result<Option<Matrix>> {
        let sources = rows.iter().filter_map(|&row| self.sent_point(row)?.features()).collect_in(control)?;
        if sources.is_empty() { Ok(None) } else { Matrix::gathered(&sources, control).map(Some) }
    }

    fn points_of(
        &self,
        rows: &SourceRows,
        labels: &Labels,
        refit: Refit,
        origin: Origin,
        control: &Control,
    ) -> Result<Arc<PointSet>> {
        let options = &self.base.options;
        let old = if self.base.cloud.is_empty() { None } else { Some(self.base.points_to_change()?) };
        let mut matrix = self.features_of(rows, old, refit, control)?;
        let mut seen = HashSet::default();
        let changes = rows.sent.iter().map(|sent| &self.arrivals[sent.arrival].point.change);
        let sent: Vec<&Features> = changes
            .filter(|change| seen.insert(Arc::as_ptr(change)))
            .filter_map(|change| change.points.as_ref())
            .collect();
        let mut columns = old.map_or_else(|| sent[0].columns.clone(), |old| old.transform.columns.clone());
        let level_sources: Vec<&LevelNames> =
            old.map(|old| &*old.transform.levels).into_iter().chain(sent.iter().map(|sent| &sent.levels)).collect();
        let levels = LevelNames::merged(&level_sources, &matrix, &columns.kinds_of(&matrix), control)?;

        let old = match old {
            Some(old) if refit != Refit::Everything => old,
            _ => {
                if columns.has_header && columns.has_table_columns() && !matrix.is_sparse() {
                    mark_binary_columns(Arc::make_mut(&mut columns), matrix.values());
                }
                return PointSet::fit(Features { matrix, columns, levels }, labels, options, None, control);
            }
        };
        let mut transform = Transform { levels: Arc::new(levels), ..old.transform.clone() };
        if refit == Refit::Encoding {
            transform = transform.with_encoding_refitted(&matrix, labels, control)?;
        } else if old.keeps_lengths() && matrix.values().item_bytes() == size_of::<f64>() {
            // Under the cosine metric, features in `f64` are unit vectors.
            matrix = transform.apply(matrix, control)?;
        }
        let nodes_of = |matrix: &Matrix| match &origin.dataset.cloud.points {
            Some(points) if refit == Refit::Nothing && options.geometry.is_none() => {
                points.nodes.updated(origin.new_rows, matrix, control).map(Arc::new)
            }
            _ => PointSet::find_nodes(matrix, options, control),
        };
        PointSet::from_features(matrix, transform, nodes_of, control)
    }

    /// The `rows` in the feature space of the `old` points, or as they were read if everything is refitted.
    fn features_of(
        &self,
        rows: &SourceRows,
        old: Option<&PointSet>,
        refit: Refit,
        control: &Control,
    ) -> Result<Matrix> {
        let sent_rows = rows.sent.iter().map(|sent| sent.row).collect_in(control)?;
        let mut sent = self.sent_features(&sent_rows, control)?;
        let mut kept_features = None;
        match old {
            Some(old) if refit != Refit::Everything => {
                sent = sent.map(|sent| self.in_feature_space(&sent, old, control)).transpose()?;
            }
            Some(old) if rows.rows.len() > sent_rows.len() => {
                let kept_rows = rows.rows.iter().copied().filter(|row| sent_rows.binary_search(row).is_err());
                kept_features = Some(old.features_of(&kept_rows.collect_in(control)?, control)?);
            }
            _ => {}
        }
        if sent.is_none()
            && let Some(features) = kept_features
        {
            return Ok(features);
        }
        let mut sent_indexes = sent_rows.iter().zip(0..).peekable();
        let mut kept_indexes = 0..;
        let mut sources = Buffer::with_capacity(rows.rows.len(), control)?;
        sources.extend(rows.rows.iter().filter_map(|row| {
            match (sent_indexes.next_if(|&(sent_row, _)| sent_row == row), &kept_features) {
                (Some((_, index)), _) => Some((sent.as_ref()?, index)),
                (None, Some(features)) => Some((features, kept_indexes.next()?)),
                (None, None) => Some((old?.features(), *row)),
            }
        }))?;
        Matrix::gathered(&sources, control)
    }
}
