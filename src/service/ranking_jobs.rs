//! The read-only jobs. Each reads its request on a worker, waits for its turn, and then computes and writes
//! its answer on a worker.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::forecast::{self, DatasetSize, Forecast};
use super::job::Job;
use super::loaded::{LoadedVersion, MAX_CACHED_REQUEST_BYTES};
use super::reply::{Outcome, Reply};
use crate::dataset::{LookUpCost, RankedDataset, Revision, rank_input};
use crate::model::solve_equation;
use crate::prelude::*;
use crate::request::{ListRequest, RankRequest, RawRequest, SolveRequest, StoredRankRequest, read_preview};
use crate::response::{DatasetList, Encoding, FeedbackAnswer, Listed, PointList, RankAnswer, SolveAnswer, StoredPoint};
use crate::store::DatasetName;
use crate::table::{Name, SentRows};

type ReadRanking = fn(RawRequest, &Revision, &Control) -> Result<StoredRankRequest>;

impl Job {
    pub async fn rank(mut self, raw: RawRequest) -> Result<Reply> {
        let RankRequest { input, plan, sent, verbatim_text } = self.read(raw, RankRequest::read).await?;
        self.encoding.media.check_rows(plan.table_rows(input.ids.len(), sent.skipped().len(), &input.labels))?;
        let encoding = self.encoding.with_verbatim_text(verbatim_text);
        let size = DatasetSize::of_input(&input);
        let forecast = size.graph() + size.ranking(&plan);
        let work = move |control: &Control| {
            let RankedDataset { dataset, plan, rankings } = rank_input(input, plan, control)?;
            Reply::new(&RankAnswer::new(&dataset, &plan, &rankings, &sent, control)?, encoding, control)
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
        let reply = answer(self, loaded).await?;
        let reply = if conditions.is_get_or_head { reply.cacheable(&version) } else { reply.with_etag(&version) };
        Ok(match reply.tag.as_ref().filter(|tag| conditions.is_not_modified(tag)) {
            Some(tag) => Reply::empty(Outcome::NotModified).with_etag(tag),
            None => reply,
        })
    }

    pub async fn describe(self, name: DatasetName) -> Result<Reply> {
        // Never compressed, so that its ETag is always the bare version.
        let encoding = Encoding::default();
        let describe = async |mut job: Self, loaded: Arc<LoadedVersion>, name: DatasetName| {
            job.compute(Forecast::default(), move |control| Reply::new(&loaded.describe(&name), encoding, control))
                .await
        };
        self.ask(name.clone(), |job, loaded| describe(job, loaded, name)).await
    }

    /// A dataset that cannot be read is listed with the cause, and does not fail the request.
    pub async fn list(self) -> Result<Reply> {
        let read_facts = |name: DatasetName| {
            let service = self.service.clone();
            let control = self.control.clone();
            async move {
                let (bytes, info) = match service.store.latest(&name, &control).await.transpose()? {
                    Ok((state, info)) => (state.stat.bytes, info),
                    Err(error) => (0, Err(error)),
                };
                Some((info.map_err(|error| name.annotate_error(error)), name, bytes))
            }
        };
        let found: Vec<_> = stream::iter(self.service.store.list().await?).map(read_facts).buffered(16).collect().await;
        let datasets = found.iter().flatten().map(|(info, name, bytes)| match info {
            Ok(info) => Listed::readable(name.as_str(), *bytes, &info.version, info.classes, &info.graph),
            Err(error) => Listed::unreadable(name.as_str(), *bytes, error),
        });
        Reply::new(&DatasetList { datasets: datasets.collect() }, self.encoding.json(), &self.control)
    }

    pub async fn rank_stored(self, name: DatasetName, mut raw: RawRequest, read: ReadRanking) -> Result<Reply> {
        let key = (raw.params.bytes() + raw.content.len() <= MAX_CACHED_REQUEST_BYTES).then(|| {
            // A copy, so that the cache does not keep this request's lease.
            raw.content = Bytes::copy_from_slice(&raw.content);
            (raw.clone(), self.encoding)
        });
        let answer = |job: Self, loaded: Arc<LoadedVersion>| async move {
            let answer = job.rank_loaded(loaded.clone(), raw, read);
            match key {
                Some(key) => loaded.share(key, answer).await,
                None => answer.await,
            }
        };
        self.ask(name, answer).await
    }

    async fn rank_loaded(mut self, loaded: Arc<LoadedVersion>, raw: RawRequest, read: ReadRanking) -> Result<Reply> {
        let stored = loaded.clone();
        let request = self.read(raw, move |raw, control| read(raw, &stored.revision, control));
        let StoredRankRequest { slice, plan, verbatim_text, table_rows } = request.await?;
        self.encoding.media.check_rows(table_rows)?;
        let encoding = self.encoding.with_verbatim_text(verbatim_text);
        let mut forecast = loaded.size().ranking(&plan);
        if slice.is_some() || !loaded.revision.if_fitted().is_some_and(|dataset| dataset.has_models_for(&plan)) {
            forecast = forecast + loaded.size().graph();
        }
        let rank = move |loaded: &LoadedVersion, control: &Control| {
            let RankedDataset { dataset, plan, rankings } = loaded.revision.rank(slice, plan, control)?;
            let sent = SentRows { reading: None, metadata: dataset.metadata.clone() };
            Reply::new(&RankAnswer::new(&dataset, &plan, &rankings, &sent, control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, rank).await
    }

    pub async fn list_points(self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        let encoding = self.encoding.json();
        let answer = |mut job: Self, loaded: Arc<LoadedVersion>| async move {
            let ListRequest { filter, first, limit } = job.read(raw, ListRequest::read).await?;
            let forecast = if filter.is_empty() { Forecast::of_parsing(100 * limit) } else { loaded.size().scan() };
            let list = move |control: &Control| {
                let page = loaded.revision.page(&filter, first, limit, control)?;
                Reply::new(&PointList::new(&loaded.revision, &page, control)?, encoding, control)
            };
            job.compute(forecast, list).await
        };
        self.ask(name, answer).await
    }

    pub async fn list_feedback(self, name: DatasetName) -> Result<Reply> {
        let encoding = self.encoding.json();
        let answer = |mut job: Self, loaded: Arc<LoadedVersion>| async move {
            let forecast = Forecast::of_parsing(10 * loaded.revision.feedback.size());
            let list = move |control: &Control| {
                Reply::new(&FeedbackAnswer::new(&loaded.revision.feedback, control)?, encoding, control)
            };
            job.compute(forecast, list).await
        };
        self.ask(name, answer).await
    }

    pub async fn look_up(self, name: DatasetName, id: Name) -> Result<Reply> {
        let encoding = self.encoding.json();
        let answer = |mut job: Self, loaded: Arc<LoadedVersion>| async move {
            loaded.revision.require_row(&id)?;
            let look_up = move |loaded: &LoadedVersion, control: &Control| {
                let (dataset, found) = loaded.revision.look_up(&id, control)?;
                Reply::new(&StoredPoint::new(dataset, found), encoding, control)
            };
            let size = loaded.size();
            match loaded.revision.look_up_cost() {
                // Following a few links takes less time than handing the work to a worker.
                LookUpCost::FewLinks => look_up(&loaded, &job.control),
                LookUpCost::Scan => job.compute_on(&loaded, size.new_points(1), look_up).await,
                LookUpCost::Fit => job.compute_on(&loaded, size.scorer(loaded.revision.class_count()), look_up).await,
            }
        };
        self.ask(name, answer).await
    }
}
