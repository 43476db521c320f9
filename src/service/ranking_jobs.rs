//! The jobs that rank. Each reads its request on a worker, waits for its turn, and then computes and writes its answer on a
//! worker.

use std::sync::Arc;

use super::answers::AnswerKey;
use super::fits::{Fit, FitUse};
use super::forecast::{self, DatasetSize};
use super::job::Job;
use super::loaded::LoadedVersion;
use super::refitting::AnswerFromFit;
use super::reply::Reply;
use crate::dataset::{LookUpCost, RankedDataset, rank_input};
use crate::model::solve_equation;
use crate::prelude::*;
use crate::request::{
    ModelRequest, RankRequest, RawRequest, ReadRanking, SolveRequest, StoredRankRequest, read_preview,
};
use crate::response::{RankAnswer, SolveAnswer, StoredPoint};
use crate::store::DatasetName;
use crate::table::{Name, SentRows};

/// A request without a body whose query is at most this long is read without a worker.
const MAX_INLINE_QUERY_BYTES: usize = 1 << 10;

impl Job {
    pub async fn rank(mut self, raw: RawRequest) -> Result<Reply> {
        let wants_scan = self.encoding.media.is_scan();
        let read = move |raw, control: &Control| RankRequest::read(raw, wants_scan, control);
        let RankRequest { input, plan, sent, verbatim_text, scan } = self.read(raw, read).await?;
        let table_rows = plan.table_rows(input.ids.len(), sent.skipped().len(), &input.labels);
        self.encoding.media.check_table(table_rows, &input.ids, &sent)?;
        let encoding = self.encoding.with_verbatim_text(verbatim_text);
        let size = DatasetSize::of_input(&input);
        let forecast = size.graph() + size.ranking(&plan);
        let work = move |control: &Control| {
            let RankedDataset { dataset, plan, rankings } = rank_input(input, plan, control)?;
            let answer = RankAnswer::new(&dataset, &plan, &rankings, &sent, control)?;
            Reply::new(&answer.with_scan(scan.as_ref(), encoding.media), encoding, control)
        };
        self.compute(forecast, work).await
    }

    pub async fn solve(mut self, raw: RawRequest) -> Result<Reply> {
        let SolveRequest { equation, reading, warnings } = self.read(raw, SolveRequest::read).await?;
        let forecast = forecast::of_equation(&equation);
        let settings = equation.settings;
        let encoding = self.encoding;
        let work = move |control: &Control| {
            let mut solved = solve_equation(equation, control)?;
            solved.warnings.splice(..0, warnings);
            Reply::new(&SolveAnswer::new(&solved, settings, reading.as_ref(), control), encoding, control)
        };
        self.compute(forecast, work).await
    }

    pub async fn preview(mut self, raw: RawRequest) -> Result<Reply> {
        let encoding = self.encoding.json();
        self.read(raw, move |raw, control| Reply::new(&read_preview(raw, control)?, encoding, control)).await
    }

    /// Loads the dataset, checks the request's preconditions, and tags the reply of `answer` with the version.
    pub(super) async fn ask<F: Future<Output = Result<Reply>>>(
        mut self,
        name: DatasetName,
        answer: impl FnOnce(Self, Arc<LoadedVersion>) -> F,
    ) -> Result<Reply> {
        let loaded = self.load(&name).await?;
        let version = loaded.info.version.clone();
        let conditions = self.conditions.clone();
        conditions.check(Some(&version))?;
        // The answer is computed even for a 304, since a request for a missing resource must still fail.
        Ok(answer(self, loaded).await?.of_version(&version, &conditions))
    }

    pub async fn rank_stored(mut self, name: DatasetName, raw: RawRequest, read: ReadRanking) -> Result<Reply> {
        let head = self.head(&name).await?;
        self.conditions.check(Some(&head.loaded.info.version))?;
        let model = self.read_model_request(raw.clone()).await?;
        self.ask_fit(&name, head, model, FitUse::Ranking, RankingQuestion { raw, read }).await
    }

    pub async fn look_up(mut self, name: DatasetName, id: Name, raw: RawRequest) -> Result<Reply> {
        let head = self.head(&name).await?;
        self.conditions.check(Some(&head.loaded.info.version))?;
        head.loaded.revision.require_row(&id)?;
        let model = self.read_model_request(raw).await?;
        self.ask_fit(&name, head, model, FitUse::LookUp, LookUpQuestion { id }).await
    }

    async fn read_model_request(&mut self, raw: RawRequest) -> Result<ModelRequest> {
        if raw.content.is_empty() && raw.params.bytes() <= MAX_INLINE_QUERY_BYTES {
            return ModelRequest::read(raw, &self.control.quiet());
        }
        self.read(raw, ModelRequest::read).await
    }

    async fn rank_fit(mut self, fit: Fit, raw: RawRequest, read: ReadRanking) -> Result<Reply> {
        let Fit { loaded, slice, deleted, .. } = fit.clone();
        let read = move |raw, control: &Control| read(raw, &fit.loaded.revision, &fit.slice, control);
        let StoredRankRequest { mut plan, verbatim_text, table_rows } = self.read(raw, read).await?;
        let cloud = &slice.dataset.cloud;
        if !plan.hide(&deleted, cloud.len(), &cloud.labels) {
            refuse!(InvalidOption, "an earlier version cannot answer this without listing deleted points");
        }
        self.encoding.media.check_rows(table_rows)?;
        let encoding = self.encoding.with_verbatim_text(verbatim_text);
        let mut forecast = loaded.size().ranking(&plan);
        if !slice.dataset.has_models_for(&plan) {
            forecast = forecast + loaded.size().graph();
        }
        let rank = move |loaded: &LoadedVersion, control: &Control| {
            let (RankedDataset { dataset, plan, rankings }, metadata) = loaded.revision.rank(&slice, plan, control)?;
            let sent = SentRows { reading: None, metadata };
            Reply::new(&RankAnswer::new(&dataset, &plan, &rankings, &sent, control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, rank).await
    }
}

#[derive(Clone)]
struct RankingQuestion {
    raw: RawRequest,
    read: ReadRanking,
}

impl AnswerFromFit for RankingQuestion {
    async fn answer(&self, job: Job, fit: Fit) -> Result<Reply> {
        let key = AnswerKey { raw: self.raw.clone(), encoding: job.encoding, deleted_count: fit.deleted.len() };
        let loaded = fit.loaded.clone();
        let control = job.control.clone();
        loaded.answers.share(key, &control, job.rank_fit(fit, self.raw.clone(), self.read)).await
    }
}

#[derive(Clone)]
struct LookUpQuestion {
    id: Name,
}

impl AnswerFromFit for LookUpQuestion {
    async fn answer(&self, mut job: Job, Fit { loaded, deleted, .. }: Fit) -> Result<Reply> {
        let encoding = job.encoding.json();
        let id = self.id.clone();
        let look_up = move |loaded: &LoadedVersion, control: &Control| {
            let found = loaded.revision.look_up(&id, &deleted, control)?;
            Reply::new(&StoredPoint::new(&loaded.revision, found), encoding, control)
        };
        let size = loaded.size();
        match loaded.revision.look_up_cost() {
            // Following a few links takes less time than handing the work to a worker.
            LookUpCost::FewLinks => look_up(&loaded, &job.control),
            LookUpCost::Scan => job.compute_on(&loaded, size.new_points(1), look_up).await,
            LookUpCost::Fit => job.compute_on(&loaded, size.scorer(loaded.revision.class_count()), look_up).await,
        }
    }
}
