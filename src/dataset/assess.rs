//! Assesses a batch of new points against a changing dataset: their scores, their nearest stored points, and drift.

use std::sync::Arc;

use super::cache::ModelKey;
use super::fitted::Dataset;
use super::nearest::Matches;
use super::revision::Revision;
use super::score::{ScoreOptions, ScoredBatch};
use crate::analysis::Drift;
use crate::model::Weighting;
use crate::prelude::*;
use crate::table::{Features, Filter};

/// New points are scored by a model that lacks the changes to at most this fraction of the rows.
const MAX_STALE_FRACTION: f64 = 0.01;

pub struct NewBatch {
    pub points: Features,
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
    pub drift: Option<Drift>,
}

impl Revision {
    /// The dataset that scores new points, if there is one that needs no refit: the base while it is recent enough.
    pub fn scoring_dataset(&self) -> Option<&Arc<Dataset>> {
        if self.stale_fraction() <= MAX_STALE_FRACTION && !self.judges_edited_row() {
            Some(&self.base)
        } else {
            self.if_fitted()
        }
    }

    /// Whether the base is being used to score new points, and is halfway to being too old for that.
    pub fn is_nearly_stale(&self) -> bool {
        let is_scoring = self.base.has_scorer(Weighting::Density) || self.base.has_scorer(Weighting::Uniform);
        is_scoring && self.stale_fraction() > MAX_STALE_FRACTION / 2.0
    }

    /// Whether [`Self::assess`] would find all its models and indexes built.
    pub fn has_models_to_assess(&self, dataset: &Dataset, options: &ScoreOptions) -> bool {
        let has_scorer = match options.clusters {
            Some(count) => self.if_fitted().is_some_and(|fitted| fitted.models.contains(ModelKey::Clusters(count))),
            None => dataset.has_scorer(options.weighting),
        };
        has_scorer && options.nearest.is_none_or(|count| self.base.has_search_index(count))
    }

    /// `dataset` is the [`Self::scoring_dataset`] that the `batch` was read for.
    pub fn assess(&self, mut dataset: Arc<Dataset>, batch: NewBatch, control: &Control) -> Result<Assessment> {
        let NewBatch { points, classes, options, filter, tests_drift } = batch;
        if let Some(count) = options.clusters {
            // A model that lags could number its clusters differently from `medians`.
            dataset = self.fitted(control)?.clustered(count, control)?;
        }
        let matches = match options.nearest {
            Some(count) => Some(self.matches(&points.matrix, count, &filter, options.duplicate_distance, control)?),
            None => None,
        };
        let drift = if tests_drift { Some(dataset.drift(&points.matrix, control)?) } else { None };
        let verdicts = self.verdicts_in(&dataset, control)?;
        let scores = dataset.score(points, &classes, &options, &verdicts, control)?;
        Ok(Assessment { dataset, scores, matches, drift })
    }
}
