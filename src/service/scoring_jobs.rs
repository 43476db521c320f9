//! The jobs that assess new points against a stored dataset.

use std::sync::Arc;

use super::forecast::Forecast;
use super::job::Job;
use super::loaded::LoadedVersion;
use super::reply::Reply;
use crate::dataset::{Assessment, Dataset, NewBatch};
use crate::prelude::*;
use crate::request::{RawRequest, ReadFor, ScoreRequest};
use crate::response::{CompareAnswer, ScoreAnswer, ScoredRows};
use crate::store::DatasetName;

#[derive(Clone, Copy, PartialEq)]
enum Question {
    Score,
    Compare,
}

impl Job {
    pub async fn score(self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.ask(name, |job, loaded| job.assess(loaded, raw, Question::Score)).await
    }

    pub async fn compare(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.encoding = self.encoding.json();
        self.ask(name, |job, loaded| job.assess(loaded, raw, Question::Compare)).await
    }

    async fn assess(mut self, loaded: Arc<LoadedVersion>, raw: RawRequest, question: Question) -> Result<Reply> {
        // A dataset without points is refused before the body is read.
        loaded.revision.base.cloud.points()?;
        let dataset = match loaded.revision.scoring_dataset() {
            Some(dataset) => dataset.clone(),
            None => {
                let fit = |loaded: &LoadedVersion, control: &Control| loaded.revision.fitted(control).cloned();
                self.compute_on(&loaded, loaded.size().graph(), fit).await?
            }
        };
        let stored = dataset.clone();
        let read: ReadFor<_> = match question {
            Question::Score => ScoreRequest::read,
            Question::Compare => ScoreRequest::read_comparison,
        };
        let request = self.read(raw, move |raw, control| read(raw, &stored, control)).await?;
        let ScoreRequest { points, ids, labels, classes, options, filter, sent, warnings, verbatim_text } = request;
        let batch = NewBatch { points, classes, options, filter, tests_drift: question == Question::Compare };
        if options.min_outlyingness.is_none() {
            self.encoding.media.check_rows(ids.len())?;
        }
        let encoding = self.encoding.with_verbatim_text(verbatim_text);

        let forecast = forecast_assessment(&loaded, &dataset, &batch);
        let work = move |loaded: &LoadedVersion, control: &Control| {
            let revision = &loaded.revision;
            let Assessment { dataset, scores, matches, drift } = revision.assess(dataset, batch, control)?;
            let scored = ScoredRows {
                cloud: &dataset.cloud,
                ids: &ids,
                sent: &sent,
                options: &options,
                scores: &scores,
                revision,
                matches: matches.as_ref(),
            };
            match drift {
                None => Reply::new(&ScoreAnswer::new(scored, &warnings, control)?, encoding, control),
                Some(drift) => {
                    let answer = CompareAnswer::new(scored, labels.as_deref(), &drift, &warnings, control)?;
                    Reply::new(&answer, encoding, control)
                }
            }
        };
        self.compute_on(&loaded, forecast, work).await
    }
}

fn forecast_assessment(loaded: &LoadedVersion, dataset: &Dataset, batch: &NewBatch) -> Forecast {
    let size = loaded.size();
    let count = batch.points.matrix.rows();
    let searches = if batch.options.nearest.is_some() { 2 } else { 1 };
    let mut forecast = size.new_points(searches * count);
    if batch.options.explain {
        forecast = forecast + size.reasons(count as f64);
    }
    if !loaded.revision.has_models_to_assess(dataset, &batch.options) {
        forecast = forecast + size.scorer(loaded.revision.class_count());
    }
    if batch.tests_drift {
        forecast = forecast + size.drift();
    }
    forecast
}
