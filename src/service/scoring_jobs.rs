//! The jobs that judge new points by a stored dataset.

use std::sync::Arc;

use super::job::Job;
use super::loaded::{Loaded, MAX_LAG};
use super::reply::Reply;
use crate::dataset::{self, Dataset, drift_from};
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
        self.ask(name, |job, loaded| job.judge(loaded, raw, Question::Score)).await
    }

    pub async fn compare(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.encoding = self.encoding.json();
        self.ask(name, |job, loaded| job.judge(loaded, raw, Question::Compare)).await
    }

    async fn model_for_new_points(&mut self, loaded: &Arc<Loaded>) -> Result<Arc<Dataset>> {
        let is_recent = loaded.revision.lag() <= MAX_LAG && !loaded.revision.judges_edited_row();
        if is_recent { Ok(loaded.revision.base.clone()) } else { self.fitted(loaded).await }
    }

    async fn judge(mut self, loaded: Arc<Loaded>, raw: RawRequest, question: Question) -> Result<Reply> {
        // A dataset without points is refused before the body is read.
        loaded.revision.base.cloud.points()?;
        let dataset = self.model_for_new_points(&loaded).await?;
        let stored = dataset.clone();
        let read: ReadFor<_> =
            if question == Question::Score { ScoreRequest::read } else { ScoreRequest::read_comparison };
        let request = self.read(raw, move |raw, control| read(raw, &stored, control)).await?;
        let ScoreRequest { points, ids, labels, classes, options, sent, warnings, exact_names } = request;
        if options.min_outlyingness.is_none() {
            self.encoding.media.check_rows(ids.len())?;
        }
        let encoding = self.encoding.with_exact_names(exact_names);

        let size = loaded.size();
        let mut forecast = size.new_points(ids.len() * (1 + usize::from(options.nearest.is_some())));
        if options.explain {
            forecast = forecast + size.reasons(ids.len() as f64);
        }
        let lacks_clusters = |count| !loaded.if_fitted().is_some_and(|whole| whole.has_clusters(count));
        if options.clusters.map_or(!dataset.is_ready_to_score(options.weighting), lacks_clusters)
            || options.nearest.is_some() && !loaded.revision.base.search_index.is_ready()
        {
            forecast = forecast + size.scorer(loaded.facts.classes);
        }
        if question == Question::Compare {
            forecast = forecast + size.drift();
        }
        let judge = move |loaded: &Loaded, control: &Control| {
            let revision = &loaded.revision;
            // A model that lags could number its clusters otherwise than `medians` does.
            let in_clusters = |count| loaded.fitted(control)?.clustered(count, control);
            let dataset = options.clusters.map_or(Ok(dataset), in_clusters)?;
            let find = |count| revision.matches(&points.matrix, count, options.duplicate_distance, control);
            let matches = options.nearest.map(find).transpose()?;
            let drift =
                (question == Question::Compare).then(|| drift_from(&dataset, &points.matrix, control)).transpose()?;
            let verdicts = revision.verdicts_in(&dataset, control)?;
            let scores = &dataset::score(&dataset, points, &classes, &options, &verdicts, control)?;
            let matches = matches.as_ref();
            let scored = ScoredRows {
                cloud: &dataset.cloud,
                ids: &ids,
                sent: &sent,
                options: &options,
                scores,
                revision,
                matches,
            };
            match drift {
                None => Reply::new(&ScoreAnswer::new(scored, &warnings, control)?, encoding, control),
                Some(drift) => Reply::new(
                    &CompareAnswer::new(scored, labels.as_deref(), &drift, &warnings, control)?,
                    encoding,
                    control,
                ),
            }
        };
        self.compute_on(&loaded, forecast, judge).await
    }
}
