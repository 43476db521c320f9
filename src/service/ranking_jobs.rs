//! The jobs that store nothing. Each reads its request on a worker, waits for its turn, and then computes and writes
//! its answer on a worker.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::cache::{KEPT_REQUEST_BYTES, Loaded};
use super::forecast;
use super::forecast::Size;
use super::job::{Job, naming};
use super::pool::Lane;
use super::reply::{Outcome, Reply};
use crate::dataset;
use crate::dataset::{Dataset, Directory};
use crate::model::solve_equation;
use crate::prelude::*;
use crate::request::{PreviewRequest, RankRequest, RawRequest, ReadFor, ScoreRequest, SolveRequest, StoredRankRequest};
use crate::response::{DatasetList, Listed, RankAnswer, ScoreAnswer, SolveAnswer, StoredPoint};
use crate::store::{DatasetName, Stamp};
use crate::table::Name;

impl Job {
    pub async fn rank(mut self, raw: RawRequest) -> Result<Reply> {
        let RankRequest { input, plan, reading, exact_names } = self.read(raw, RankRequest::read).await?;
        let encoding = self.encoding.with_exact_names(exact_names);
        let size = Size::of_input(&input);
        let forecast = size.graph() + size.ranking(&plan, &input.labels);
        let work = move |control: &Control| {
            let dataset = Dataset::new(input, control)?;
            let result = dataset::rank(&dataset, &plan, control)?;
            Reply::new(&RankAnswer::new(&dataset, &plan, &result, reading.as_ref(), control)?, encoding, control)
        };
        self.compute(forecast, work).await
    }

    pub async fn solve(mut self, raw: RawRequest) -> Result<Reply> {
        let SolveRequest { equation, reading } = self.read(raw, SolveRequest::read).await?;
        let forecast = forecast::of_equation(&equation);
        let settings = equation.settings;
        let encoding = self.encoding;
        let work = move |control: &Control| {
            let solved = solve_equation(equation, control)?;
            Reply::new(&SolveAnswer::new(&solved, settings, reading.as_ref(), control), encoding, control)
        };
        self.compute(forecast, work).await
    }

    pub async fn preview(mut self, raw: RawRequest) -> Result<Reply> {
        let encoding = self.encoding.json();
        let work = move |raw, control: &Control| {
            let preview = PreviewRequest::read(raw, control)?.map(|request| request.preview(control)).transpose()?;
            Reply::new(&preview.unwrap_or_default(), encoding, control)
        };
        self.read(raw, work).await
    }
    /// What `answer` makes of the current version, if the request's conditions want that.
    async fn ask<F: Future<Output = Result<Reply>>>(
        mut self,
        name: DatasetName,
        answer: impl FnOnce(Self, Arc<Loaded>) -> F,
    ) -> Result<Reply> {
        let loaded = self.load(&name).await?;
        let version = loaded.facts.version.clone();
        let reply = if self.conditions.check(Some(&version))? {
            answer(self, loaded).await?
        } else {
            Reply::empty(Outcome::NotModified)
        };
        Ok(reply.about(&version))
    }

    pub async fn describe(self, name: DatasetName) -> Result<Reply> {
        let encoding = self.encoding.json();
        let describe = async |mut job: Self, loaded: Arc<Loaded>, name: DatasetName| {
            job.run(Lane::Express, move |control| Reply::new(&loaded.describe(&name), encoding, control)).await
        };
        self.ask(name.clone(), |job, loaded| describe(job, loaded, name)).await
    }

    /// A dataset that cannot be read is listed with the cause, and spoils no other.
    pub async fn list(self) -> Result<Reply> {
        let read_facts = |(name, seen): (DatasetName, Stamp)| {
            let service = self.service.clone();
            async move {
                let (stamp, facts) =
                    service.store.facts(&name, &seen).await.unwrap_or_else(|error| Some((seen, Err(error))))?;
                Some((facts.map_err(naming(&name)), name, stamp.bytes))
            }
        };
        let found: Vec<_> = stream::iter(self.service.store.list().await?).map(read_facts).buffered(16).collect().await;
        let datasets = found.iter().flatten().map(|(facts, name, bytes)| match facts {
            Ok(facts) => Listed::sound(name.as_str(), *bytes, &facts.version, facts.classes, &facts.graph),
            Err(error) => Listed::faulty(name.as_str(), *bytes, error),
        });
        Reply::new(&DatasetList { datasets: datasets.collect() }, self.encoding.json(), &self.control)
    }

    pub async fn rank_stored(
        self,
        name: DatasetName,
        mut raw: RawRequest,
        read: ReadFor<StoredRankRequest>,
    ) -> Result<Reply> {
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

    async fn rank_loaded(
        mut self,
        loaded: Arc<Loaded>,
        raw: RawRequest,
        read: ReadFor<StoredRankRequest>,
    ) -> Result<Reply> {
        let StoredRankRequest { plan, exact_names } = self.read_for(&loaded, raw, read).await?;
        let encoding = self.encoding.with_exact_names(exact_names);
        let mut forecast = loaded.size().ranking(&plan, &loaded.dataset.cloud.labels);
        if !loaded.dataset.is_ready_to_rank(&plan) {
            forecast = forecast + loaded.size().graph();
        }
        let rank = move |Loaded { dataset, .. }: &Loaded, control: &Control| {
            let result = dataset::rank(dataset, &plan, control)?;
            Reply::new(&RankAnswer::new(dataset, &plan, &result, None, control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, rank).await
    }

    pub async fn score(self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.ask(name, |job, loaded| job.score_loaded(loaded, raw)).await
    }

    async fn score_loaded(mut self, loaded: Arc<Loaded>, raw: RawRequest) -> Result<Reply> {
        loaded.dataset.cloud.points()?;
        let ScoreRequest { points, classes, listing, exact_names } =
            self.read_for(&loaded, raw, ScoreRequest::read).await?;
        let encoding = self.encoding.with_exact_names(exact_names);
        let mut forecast = loaded.size().new_points(points.rows());
        if !loaded.dataset.is_ready_to_score(listing.weighting) {
            forecast = forecast + loaded.size().scorer(loaded.facts.classes);
        }
        let score = move |Loaded { dataset, .. }: &Loaded, control: &Control| {
            let scored = dataset.score(points, &classes, listing.weighting, control)?;
            Reply::new(&ScoreAnswer::new(&listing, &dataset.cloud.labels, &scored, control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, score).await
    }

    pub async fn look_up(self, name: DatasetName, id: Name) -> Result<Reply> {
        let encoding = self.encoding.json();
        let look_up = move |Loaded { dataset, directory, .. }: &Loaded, control: &Control| {
            let found =
                directory.get_or_build(control, || Directory::new(dataset, control))?.look_up(dataset, &id, control)?;
            Reply::new(&StoredPoint::new(&dataset.cloud, found), encoding, control)
        };
        let answer = |mut job: Self, loaded: Arc<Loaded>| async move {
            match loaded.directory.get() {
                // That is less work than handing it to the pool.
                Some(_) => look_up(&loaded, &job.control),
                None => job.compute_on(&loaded, loaded.size().scorer(loaded.facts.classes), look_up).await,
            }
        };
        self.ask(name, answer).await
    }
}
