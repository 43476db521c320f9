//! The jobs that assess new points against a stored dataset.

use std::sync::Arc;

use super::cache::Head;
use super::fits::{Fit, FitUse};
use super::forecast::Forecast;
use super::job::Job;
use super::loaded::LoadedVersion;
use super::reply::Reply;
use crate::dataset::{Assessment, NewBatch, Selection, Slice};
use crate::prelude::*;
use crate::request::{RawRequest, ScoreRequest};
use crate::response::{CompareAnswer, ScoreAnswer, ScoredRows};
use crate::store::DatasetName;

#[derive(Clone, Copy)]
enum Question {
    Score,
    Compare,
}

impl Job {
    pub async fn score(self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.assess(name, raw, Question::Score).await
    }

    pub async fn compare(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.encoding = self.encoding.json();
        self.assess(name, raw, Question::Compare).await
    }

    async fn assess(mut self, name: DatasetName, raw: RawRequest, question: Question) -> Result<Reply> {
        let head = self.head(&name).await?;
        self.conditions.check(Some(&head.loaded.info.version))?;
        // A dataset without points is refused before the body is read.
        head.loaded.revision.base.cloud.points()?;
        let (loaded, slice) = self.scoring_fit(&name, head).await?;
        let reply = self.assess_on(&loaded, slice, raw, question).await?;
        Ok(reply.with_etag(&loaded.info.version))
    }

    /// Returns the version that answers, and the fit of this or an earlier version that scores for it.
    async fn scoring_fit(&mut self, name: &DatasetName, head: Head) -> Result<(Arc<LoadedVersion>, Arc<Slice>)> {
        let all_rows = &Selection::default();
        let slot = head.fits.slot(all_rows, FitUse::Scoring, &self.control)?;
        let revision = &head.loaded.revision;
        let earlier = slot.latest(&head.loaded).filter(|fit| Arc::ptr_eq(&fit.loaded.revision.base, &revision.base));
        if let Some(slice) = revision.scoring_slice(earlier.as_ref().map(|fit| &fit.slice)) {
            return Ok((head.loaded.clone(), slice.clone()));
        }
        let Fit { loaded, slice, .. } = self.current_fit(name, &head, &slot, all_rows).await?;
        Ok((loaded, slice))
    }

    async fn assess_on(
        &mut self,
        loaded: &Arc<LoadedVersion>,
        slice: Arc<Slice>,
        raw: RawRequest,
        question: Question,
    ) -> Result<Reply> {
        let dataset = slice.dataset.clone();
        let read = match question {
            Question::Score => ScoreRequest::read,
            Question::Compare => ScoreRequest::read_comparison,
        };
        let request = self.read(raw, move |raw, control| read(raw, &dataset, control)).await?;
        let ScoreRequest { batch, ids, drop_ids, sent, warnings, verbatim_text } = request;
        let (options, labels) = (batch.options, batch.labels.clone());
        if options.min_outlyingness.is_none() {
            self.encoding.media.check_table(ids.len(), &ids, &sent)?;
        }
        let encoding = self.encoding.with_verbatim_text(verbatim_text);

        let forecast = forecast_assessment(loaded, &slice, &batch);
        let work = move |loaded: &LoadedVersion, control: &Control| {
            let revision = &loaded.revision;
            let Assessment { dataset, scores, matches, drift } = revision.assess(slice, batch, control)?;
            let scored = ScoredRows {
                cloud: &dataset.cloud,
                ids: &ids,
                drop_ids: &drop_ids,
                sent: &sent,
                options: &options,
                scores: &scores,
                revision,
                matches: matches.as_ref(),
            };
            match drift {
                None => Reply::new(&ScoreAnswer::new(scored, &warnings, control)?, encoding, control),
                Some(drift) => {
                    let answer = CompareAnswer::new(
                        scored,
                        labels.as_deref().map(|labels| &labels[..]),
                        &drift,
                        &warnings,
                        control,
                    )?;
                    Reply::new(&answer, encoding, control)
                }
            }
        };
        self.compute_on(loaded, forecast, work).await
    }
}

fn forecast_assessment(loaded: &LoadedVersion, slice: &Slice, batch: &NewBatch) -> Forecast {
    let size = loaded.size();
    let count = batch.points.matrix.rows();
    let searches = 1 + usize::from(batch.options.nearest.is_some()) + usize::from(batch.options.propagate);
    let mut forecast = size.new_points(searches * count);
    if batch.options.explain {
        forecast = forecast + size.reasons(count as f64);
    }
    if !batch.ignored_features.is_empty() || !loaded.revision.has_models_to_assess(slice, &batch.options) {
        forecast = forecast + size.scorer(loaded.revision.class_count());
    }
    if batch.tests_drift {
        forecast = forecast + size.drift();
    }
    forecast
}
