//! The jobs that store nothing. Each reads its request on a worker, waits for its turn, and then computes and writes
//! its answer on a worker.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::cache::{KEPT_REQUEST_BYTES, Loaded};
use super::forecast::{self, Forecast, Size};
use super::job::Job;
use super::reply::{Outcome, Reply};
use crate::dataset::{self, Dataset, Directory};
use crate::model::solve_equation;
use crate::prelude::*;
use crate::request::{RankRequest, RawRequest, ReadFor, ScoreRequest, SolveRequest, StoredRankRequest, read_preview};
use crate::response::{DatasetList, Encoding, Listed, RankAnswer, ScoreAnswer, ScoredRows, SolveAnswer, StoredPoint};
use crate::store::{DatasetName, Stamp};
use crate::table::{Name, SentRows};

type ReadRanking = ReadFor<StoredRankRequest>;

impl Job {
    pub async fn rank(mut self, raw: RawRequest) -> Result<Reply> {
        let RankRequest { input, plan, sent, exact_names } = self.read(raw, RankRequest::read).await?;
        self.encoding.media.check_rows(plan.table_rows(input.ids.len(), sent.skipped().len(), &input.labels))?;
        let encoding = self.encoding.with_exact_names(exact_names);
        let size = Size::of_input(&input);
        let forecast = size.graph() + size.ranking(&plan, &input.labels);
        let work = move |control: &Control| {
            let dataset = Dataset::new(input, &plan, control)?;
            let result = dataset::rank(&dataset, &plan, control)?;
            Reply::new(&RankAnswer::new(&dataset, &plan, &result, &sent, control)?, encoding, control)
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

    /// Loads the dataset, checks the request's preconditions, and tags what `answer` gives with the version.
    async fn ask<F: Future<Output = Result<Reply>>>(
        mut self,
        name: DatasetName,
        answer: impl FnOnce(Self, Arc<Loaded>) -> F,
    ) -> Result<Reply> {
        let loaded = self.load(&name).await?;
        let version = loaded.facts.version.clone();
        let conditions = self.conditions.clone();
        conditions.check(Some(&version))?;
        // The answer is worked out even for a 304, since what does not exist cannot be unchanged.
        let reply = answer(self, loaded).await?;
        let reply = if conditions.is_fetch { reply.cacheable(&version) } else { reply.about(&version) };
        Ok(match reply.tag.as_ref().filter(|tag| conditions.has_answer(tag)) {
            Some(tag) => Reply::empty(Outcome::NotModified).about(tag),
            None => reply,
        })
    }

    pub async fn describe(self, name: DatasetName) -> Result<Reply> {
        // Never compressed, so that its ETag is always the bare version.
        let encoding = Encoding::default();
        let describe = async |mut job: Self, loaded: Arc<Loaded>, name: DatasetName| {
            job.compute(Forecast::default(), move |control| Reply::new(&loaded.describe(&name), encoding, control))
                .await
        };
        self.ask(name.clone(), |job, loaded| describe(job, loaded, name)).await
    }

    /// A dataset that cannot be read is listed with the cause, and does not fail the request.
    pub async fn list(self) -> Result<Reply> {
        let read_facts = |(name, seen): (DatasetName, Stamp)| {
            let service = self.service.clone();
            async move {
                let found = service.store.facts(&name, &seen).await;
                let (stamp, facts) = found.unwrap_or_else(|error| Some((seen, Err(error))))?;
                Some((facts.map_err(|error| name.blame(error)), name, stamp.bytes))
            }
        };
        let found: Vec<_> = stream::iter(self.service.store.list().await?).map(read_facts).buffered(16).collect().await;
        let datasets = found.iter().flatten().map(|(facts, name, bytes)| match facts {
            Ok(facts) => Listed::readable(name.as_str(), *bytes, &facts.version, facts.classes, &facts.graph),
            Err(error) => Listed::unreadable(name.as_str(), *bytes, error),
        });
        Reply::new(&DatasetList { datasets: datasets.collect() }, self.encoding.json(), &self.control)
    }

    pub async fn rank_stored(self, name: DatasetName, mut raw: RawRequest, read: ReadRanking) -> Result<Reply> {
        let key = (raw.params.bytes() + raw.content.len() <= KEPT_REQUEST_BYTES).then(|| {
            // A copy, so that the cache does not keep this request's lease.
            raw.content = Bytes::copy_from_slice(&raw.content);
            (raw.clone(), self.encoding)
        });
        let answer = |job: Self, loaded: Arc<Loaded>| async move {
            let answer = job.rank_loaded(loaded.clone(), raw, read);
            match key {
                Some(key) => loaded.share(key, answer).await,
                None => answer.await,
            }
        };
        self.ask(name, answer).await
    }

    async fn rank_loaded(mut self, loaded: Arc<Loaded>, raw: RawRequest, read: ReadRanking) -> Result<Reply> {
        let stored = loaded.clone();
        let request = self.read(raw, move |raw, control| read(raw, &stored.dataset, control));
        let StoredRankRequest { plan, exact_names } = request.await?;
        let cloud = &loaded.dataset.cloud;
        self.encoding.media.check_rows(plan.table_rows(cloud.len(), 0, &cloud.labels))?;
        let encoding = self.encoding.with_exact_names(exact_names);
        let mut forecast = loaded.size().ranking(&plan, &cloud.labels);
        if !loaded.dataset.is_ready_to_rank(&plan) {
            forecast = forecast + loaded.size().graph();
        }
        let rank = move |Loaded { dataset, .. }: &Loaded, control: &Control| {
            let result = dataset::rank(dataset, &plan, control)?;
            Reply::new(&RankAnswer::new(dataset, &plan, &result, &SentRows::default(), control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, rank).await
    }

    pub async fn score(self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.ask(name, |job, loaded| job.score_loaded(loaded, raw)).await
    }

    async fn score_loaded(mut self, loaded: Arc<Loaded>, raw: RawRequest) -> Result<Reply> {
        // A dataset that was built from `neighbors` is refused before the body is read.
        loaded.dataset.cloud.points()?;
        let stored = loaded.clone();
        let request = self.read(raw, move |raw, control| ScoreRequest::read(raw, &stored.dataset, control));
        let ScoreRequest { points, ids, classes, options, sent, warnings, exact_names } = request.await?;
        if options.min_outlyingness.is_none() {
            self.encoding.media.check_rows(ids.len())?;
        }
        let encoding = self.encoding.with_exact_names(exact_names);
        let mut forecast = loaded.size().new_points(ids.len());
        if options.explain {
            forecast = forecast + loaded.size().reasons(ids.len() as f64);
        }
        if !loaded.dataset.is_ready_to_score(options.weighting) {
            forecast = forecast + loaded.size().scorer(loaded.facts.classes);
        }
        let score = move |Loaded { dataset, .. }: &Loaded, control: &Control| {
            let scores = dataset::score(dataset, points, &classes, &options, control)?;
            let scored =
                ScoredRows { cloud: &dataset.cloud, ids: &ids, sent: &sent, options: &options, scores: &scores };
            Reply::new(&ScoreAnswer::new(scored, &warnings, control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, score).await
    }

    pub async fn look_up(self, name: DatasetName, id: Name) -> Result<Reply> {
        let encoding = self.encoding.json();
        let look_up = move |Loaded { dataset, directory, .. }: &Loaded, control: &Control| {
            let directory = directory.get_or_build(control, || Directory::new(dataset, control))?;
            Reply::new(&StoredPoint::new(&dataset.cloud, directory.look_up(dataset, &id, control)?), encoding, control)
        };
        let answer = |mut job: Self, loaded: Arc<Loaded>| async move {
            match loaded.directory.get() {
                // Following a few links is less work than handing it to a worker.
                Some(directory) if directory.has_links() => look_up(&loaded, &job.control),
                Some(_) => job.compute_on(&loaded, loaded.size().new_points(1), look_up).await,
                None => job.compute_on(&loaded, loaded.size().scorer(loaded.facts.classes), look_up).await,
            }
        };
        self.ask(name, answer).await
    }
}
