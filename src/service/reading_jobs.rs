//! The jobs that ask about stored datasets, and leave them as they are.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::cache::{KEPT_REQUEST_BYTES, Loaded};
use super::job::Job;
use super::loading::naming;
use super::pool::Lane;
use super::reply::{Outcome, Reply};
use crate::cloud::Name;
use crate::control::Control;
use crate::depth::{self, Directory};
use crate::error::Result;
use crate::read::meter::Meter;
use crate::request::{Fields, Upload, read_new_points, read_plan};
use crate::response::{DatasetList, Listed, RankAnswer, ScoreAnswer, ScoreQuestion, StoredPoint};
use crate::store::{DatasetName, Stamp};

impl Job {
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

    /// Serves both `rank` and `medians`, which differ only in the fields that they accept.
    pub async fn rank_stored(self, name: DatasetName, fields: Fields, upload: Upload) -> Result<Reply> {
        let head = format!("{fields:?}{:?}{:?}{:?}", self.encoding, upload.packaging, upload.compression);
        let request = (head.len() + upload.content.len() <= KEPT_REQUEST_BYTES)
            .then(|| [head.as_bytes(), &upload.content].concat());
        let answer = |job: Self, loaded: Arc<Loaded>| async move {
            let answer = job.rank_loaded(loaded.clone(), fields, upload);
            match request {
                Some(request) => loaded.share(request, answer).await,
                None => answer.await,
            }
        };
        self.ask(name, answer).await
    }

    async fn rank_loaded(mut self, loaded: Arc<Loaded>, fields: Fields, upload: Upload) -> Result<Reply> {
        let for_reading = loaded.clone();
        let read = move |fields: &mut Fields, meter: Meter| {
            let dataset = &for_reading.dataset;
            read_plan(fields, &dataset.cloud.ids, &dataset.cloud.labels, dataset.weighting(), meter)
        };
        let (plan, _) = self.read(fields, upload, read).await?;
        let (mut forecast, encoding) = (loaded.size().ranking(&plan, &loaded.dataset.cloud.labels), self.encoding);
        if !loaded.dataset.is_ready_to_rank(&plan) {
            forecast = forecast + loaded.size().graph();
        }
        let rank = move |Loaded { dataset, .. }: &Loaded, control: &Control| {
            let result = depth::rank(dataset, &plan, control)?;
            Reply::new(&RankAnswer::new(dataset, &plan, &result, None, control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, rank).await
    }

    pub async fn score(self, name: DatasetName, fields: Fields, upload: Upload) -> Result<Reply> {
        self.ask(name, |job, loaded| job.score_loaded(loaded, fields, upload)).await
    }

    async fn score_loaded(mut self, loaded: Arc<Loaded>, fields: Fields, upload: Upload) -> Result<Reply> {
        loaded.dataset.cloud.points()?;
        let (for_reading, fields) = (loaded.clone(), fields.for_cloud(&loaded.dataset.cloud));
        let (new, reading) = self
            .read(fields, upload, move |fields, meter| read_new_points(fields, &for_reading.dataset, meter))
            .await?;
        let (mut forecast, encoding) = (loaded.size().new_points(new.points.rows()), self.encoding);
        if !loaded.dataset.is_ready_to_score(new.weighting) {
            forecast = forecast + loaded.size().scorer(loaded.facts.classes);
        }
        let score = move |Loaded { dataset, .. }: &Loaded, control: &Control| {
            let (weighting, min_outlyingness, order) = (new.weighting, new.min_outlyingness, new.order);
            let scored = dataset.score(new.points, &new.classes, weighting, control)?;
            let question = ScoreQuestion {
                ids: &new.ids,
                weighting,
                min_outlyingness,
                order,
                reading: reading.as_ref(),
                warnings: &new.warnings,
            };
            Reply::new(&ScoreAnswer::new(question, &dataset.cloud.labels, &scored, control)?, encoding, control)
        };
        self.compute_on(&loaded, forecast, score).await
    }

    pub async fn look_up(self, name: DatasetName, id: Name) -> Result<Reply> {
        let encoding = self.encoding.json();
        let look_up = move |Loaded { dataset, directory, .. }: &Loaded, control: &Control| {
            let found = directory.get_or_build(control, || Directory::new(dataset, control))?.look_up(dataset, &id)?;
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
