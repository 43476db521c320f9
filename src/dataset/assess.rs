//! Assesses a batch of new points against a changing dataset: their scores, their nearest stored points, and drift.

use std::sync::Arc;

use super::cache::ModelKey;
use super::compare::DriftReport;
use super::feedback::sorted_by_row;
use super::fitted::Dataset;
use super::nearest::Matches;
use super::revision::Revision;
use super::score::{ScoreOptions, ScoredBatch};
use super::slice::Slice;
use crate::model::Weighting;
use crate::prelude::*;
use crate::table::{Features, Filter, Name, Names, UnreadableCells};

/// New points are scored by a model that lacks the changes to at most this fraction of the rows.
const MAX_STALE_FRACTION: f64 = 0.01;

pub struct NewBatch {
    pub points: Features,
    /// The dataset's features to leave out, in ascending order. They are missing in the `points`.
    pub ignored_features: Vec<usize>,
    /// Their columns are counted without the ignored features.
    pub unreadable: UnreadableCells,
    pub labels: Option<Arc<Names>>,
    /// For each point, the class that its label names.
    pub classes: Buffer<Option<usize>>,
    pub options: ScoreOptions,
    /// Restricts the nearest stored points.
    pub filter: Filter,
    pub tests_drift: bool,
}

pub struct Assessment {
    /// The dataset that the classes of the `scores` refer to.
    pub dataset: Arc<Dataset>,
    pub scores: ScoredBatch,
    pub matches: Option<Matches>,
    pub drift: Option<DriftReport>,
}

impl Revision {
    /// The rows that score new points, if there are any that need no refit: the base's while they are recent enough.
    /// `earlier` is a fit of all rows of another revision of this base.
    pub fn scoring_slice<'a>(&'a self, earlier: Option<&'a Arc<Slice>>) -> Option<&'a Arc<Slice>> {
        let is_recent_enough = |slice: &&Arc<Slice>| {
            self.stale_fraction(slice) <= MAX_STALE_FRACTION && self.feedback.keys().all(|id| self.is_in(slice, id))
        };
        [Some(&self.base_slice), earlier].into_iter().flatten().find(is_recent_enough)
    }

    /// Whether the base is being used to score new points, and is halfway to being too old for that.
    pub fn is_nearly_stale(&self) -> bool {
        let is_scoring = || self.base.has_scorer(Weighting::Density) || self.base.has_scorer(Weighting::Uniform);
        self.model_edits > 0 && is_scoring() && self.stale_fraction(&self.base_slice) > MAX_STALE_FRACTION / 2.0
    }

    /// The edits that a `slice` of all rows lacks, as a fraction of its rows. It is 1 if a class was added or removed.
    fn stale_fraction(&self, slice: &Slice) -> f64 {
        let cloud = &slice.dataset.cloud;
        let has_same_classes = self.class_sizes().map(|(label, _)| label).eq(cloud.labels.names());
        let edits = self.model_edits.abs_diff(slice.model_edits);
        if has_same_classes { edits as f64 / cloud.len().max(1) as f64 } else { 1.0 }
    }

    /// Whether a `slice` has the row with this `id`, with its present point and label.
    fn is_in(&self, slice: &Slice, id: &Name) -> bool {
        let Some(row) = self.row_of(id) else { return true };
        slice.rows.arrival_of(row) == self.arrival_of(row)
            && slice.row_of(row).is_some_and(|own| slice.dataset.cloud.labels.of_row(own) == self.label(row))
    }

    /// Whether [`Self::assess`] would find all its models and indexes built.
    pub fn has_models_to_assess(&self, slice: &Slice, options: &ScoreOptions) -> bool {
        let has_scorer = match options.clusters {
            Some(clusters) => {
                self.if_fitted().is_some_and(|whole| whole.dataset.models.contains(ModelKey::Clusters(clusters)))
            }
            None if options.propagate => {
                let propagated =
                    self.if_fitted().and_then(|whole| whole.dataset.models.get::<Dataset>(ModelKey::Propagated));
                propagated.is_some_and(|propagated| propagated.has_scorer(options.weighting))
            }
            None => slice.dataset.has_scorer(options.weighting),
        };
        has_scorer && options.nearest.is_none_or(|count| self.base.has_search_index(count))
    }

    /// `slice` is the fit of all rows that the `batch` was read for.
    pub fn assess(&self, mut slice: Arc<Slice>, batch: NewBatch, control: &Control) -> Result<Assessment> {
        let NewBatch { mut points, ignored_features, unreadable, labels, classes, options, filter, tests_drift } =
            batch;
        if !ignored_features.is_empty() && (options.clusters.is_some() || options.propagate) {
            refuse!(
                ["ignore_columns"],
                "`clusters` and `propagate` use every feature, so `ignore_columns` cannot name one"
            );
        }
        let mut dataset = slice.dataset.clone();
        if let Some(clusters) = options.clusters {
            // A model that lags could number its clusters differently from `medians`.
            slice = self.fitted(control)?;
            self.prepare_clusters(&slice, control)?;
            dataset = slice.dataset.clustered(clusters, control)?;
        }
        if options.propagate {
            // One new label may change many suggestions, so a model that lags will not do.
            slice = self.fitted(control)?;
            dataset = slice.dataset.clone();
            self.prepare_graph(&dataset, control)?;
        }
        let matches = match options.nearest {
            Some(count) => Some(self.matches(&points.matrix, count, &filter, options.duplicate_distance, control)?),
            None => None,
        };
        if !ignored_features.is_empty() {
            points = dataset.drop_features(points, &ignored_features, control)?;
            dataset = dataset.without_features(&ignored_features, control)?;
        }
        let labels = labels.as_deref().map(|labels| &labels[..]);
        let drift = if tests_drift { Some(dataset.drift(&points, labels, control)?) } else { None };
        let judged_rows = self.feedback.keys().map(|id| slice.row_of(self.row_of(id)?));
        let verdicts = sorted_by_row(&self.feedback, judged_rows, control)?;
        let scores = dataset.score((points, &unreadable), &classes, &options, &verdicts, control)?;
        Ok(Assessment { dataset, scores, matches, drift })
    }
}
