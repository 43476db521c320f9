//! The jobs on stored datasets. Each asks the store for the current version first, which is all
//! that replicas need in order to agree.

mod cache;

use std::sync::Arc;

use bytes::Bytes;
pub use cache::Cache;
use cache::Dataset;
use futures_util::{StreamExt, TryStreamExt, stream};
use tracing::Instrument;

use super::estimate::{self, Estimate};
use super::pool::Lane;
use super::{Job, Reply, Service, work};
use crate::control::{Control, Step};
use crate::depth::{self, Scorer};
use crate::error::{Code, Error, Result, quoted};
use crate::formats::answer::RankAnswer;
use crate::formats::dataset_answer::{DatasetList, Description, Listed, ScoreAnswer};
use crate::formats::output::Encoding;
use crate::formats::{Fields, GraphRequest, ScoreRequest, Upload, read_plan};
use crate::store::format::{self, Facts, HEADER_LIMIT};
use crate::store::{DatasetName, Stamp};

fn naming(name: &DatasetName) -> impl Fn(Error) -> Error {
    move |error| match error.code {
        Code::DatasetDamaged | Code::DatasetTooNew => error.within(&format!("dataset {}", quoted(name.as_str()))),
        _ => error,
    }
}

impl Dataset {
    fn describe(&self, name: &DatasetName, encoding: Encoding, control: &Control) -> Result<Vec<u8>> {
        encoding.to_bytes(
            &Description::new(name.as_str(), &self.facts.version, self.facts.stored_at, self.stored_bytes, &self.model),
            control,
        )
    }
}

impl Service {
    pub async fn delete(&self, name: &DatasetName) -> Result<()> {
        self.cache.forget(name);
        self.store.delete(name).await
    }
}

impl Job {
    pub async fn put(mut self, name: DatasetName, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let request =
            self.read(upload, |upload, limits, control| GraphRequest::read(fields, upload, limits, control)).await?;
        // Asked before the work, so that an unreachable store is reported at once.
        let created = self.service.store.stamp(&name).await?.is_none();
        let build = |request, control: &Control| {
            let model = work::build(request, control)?;
            control.begin(Step::Write, 1)?;
            control.reserve(estimate::of_model(&model))?;
            let facts = Facts::of(&model);
            Ok((format::encode(&model, &facts)?, model, facts))
        };
        let (content, model, facts) =
            self.compute(estimate::of_graph(&request), move |control| build(request, control)).await?;
        let memory = self.memory.split_off(estimate::of_model(&model));
        let dataset = Dataset::new(model, facts, content.len() as u64, memory);

        // A write that has begun runs to its end, and keeps its memory, even if the caller leaves.
        let (service, memory, stored, target) =
            (self.service.clone(), self.memory.clone(), dataset.clone(), name.clone());
        let write = async move {
            let stamp = service.store.write(&target, Bytes::from(content)).await?;
            service.cache.forget(&target);
            // Another request may have loaded this version meanwhile.
            stamp.map(|stamp| service.cache.slot(&target, &stamp).set(stored));
            drop(memory);
            Ok(())
        };
        tokio::spawn(write.in_current_span())
            .await
            .unwrap_or_else(|_| Err(Code::Internal.because("the write failed unexpectedly")))?;
        let encoding = encoding.json();
        Ok(Reply { created, ..self.reply(dataset.describe(&name, encoding, &self.control)?, encoding) })
    }

    pub async fn describe(mut self, name: DatasetName, encoding: Encoding) -> Result<Reply> {
        let (dataset, encoding) = (self.dataset(&name).await?, encoding.json());
        let bytes = self.run(Lane::Express, move |control| dataset.describe(&name, encoding, control)).await?;
        Ok(self.reply(bytes, encoding))
    }

    pub async fn list(self, encoding: Encoding) -> Result<Reply> {
        let read_facts = |(name, stamp): (DatasetName, Stamp)| {
            let service = self.service.clone();
            async move {
                let facts = match service.store.read_start(&name, stamp.bytes.min(HEADER_LIMIT)).await {
                    Err(error) if error.code == Code::NotFound => return Ok(None),
                    start => Facts::read(&start?, stamp.bytes),
                };
                // A dataset that was replaced after the listing has another length now.
                let stamp = if facts.is_ok() { Some(stamp) } else { service.store.stamp(&name).await? };
                let Some(stamp) = stamp else { return Ok(None) };
                let facts = match facts {
                    Err(_) => {
                        Facts::read(&service.store.read_start(&name, stamp.bytes.min(HEADER_LIMIT)).await?, stamp.bytes)
                    }
                    facts => facts,
                };
                Ok::<_, Error>(Some((facts.map_err(naming(&name)), name, stamp.bytes)))
            }
        };
        let found: Vec<_> =
            stream::iter(self.service.store.list().await?).map(read_facts).buffered(16).try_collect().await?;
        let datasets = found.iter().flatten().map(|(facts, name, bytes)| match facts {
            Ok(facts) => Listed::sound(name.as_str(), *bytes, &facts.version, facts.classes, &facts.graph),
            Err(error) => Listed::faulty(name.as_str(), *bytes, error),
        });
        let encoding = encoding.json();
        Ok(self.reply(encoding.to_bytes(&DatasetList { datasets: datasets.collect() }, &self.control)?, encoding))
    }

    /// Serves both `rank` and `medians`, which differ only in the fields that they accept.
    pub async fn rank_stored(
        mut self,
        name: DatasetName,
        fields: Fields,
        upload: Upload,
        encoding: Encoding,
    ) -> Result<Reply> {
        let dataset = self.dataset(&name).await?;
        let request =
            [format!("{fields:?}{encoding:?}{:?}{}", upload.format, upload.gzip).as_bytes(), &upload.content].concat();
        let (for_reading, for_ranking) = (dataset.clone(), dataset.clone());
        let answer = async {
            let read = move |upload, limits: &_, control: &_| {
                let model = &for_reading.model;
                let plan = read_plan(fields, upload, model, limits, control)?;
                let columns = model.summary.dimensions.unwrap_or(0);
                Ok((estimate::of_plan(&plan, &model.ids, &model.labels, columns, estimate::edges_of(model)), plan))
            };
            let (estimate, plan) = self.read(upload, read).await?;
            let rank = move |control: &Control| {
                let model = &for_ranking.model;
                encoding
                    .to_bytes(&RankAnswer::new(model, &plan, &depth::rank(model, &plan, control)?, control), control)
            };
            let bytes = self.compute_on(&dataset, estimate, rank).await?;
            Ok(self.reply(bytes, encoding))
        };
        dataset.share(request, answer).await
    }

    pub async fn score(
        mut self,
        name: DatasetName,
        fields: Fields,
        upload: Upload,
        encoding: Encoding,
    ) -> Result<Reply> {
        let dataset = self.dataset(&name).await?;
        let fit = async {
            let (kept, cost) = estimate::of_scorer(&dataset.model);
            let fitted = dataset.clone();
            let scorer = self
                .compute_on(&dataset, cost.plus(upload.content.len() as u64), move |control| {
                    Scorer::fit(&fitted.model, control)
                })
                .await?;
            Ok::<_, Error>(Arc::new((scorer, self.memory.split_off(kept))))
        };
        let scorer = dataset.scorer.get_or_try_init(|| fit).await?.clone();
        let (for_reading, for_scoring) = (dataset.clone(), dataset.clone());
        let request = self
            .read(upload, move |upload, limits, control| {
                ScoreRequest::read(fields, upload, &for_reading.model, limits, control)
            })
            .await?;
        let estimate = estimate::of_new_points(&request, &dataset.model);
        let score = move |control: &Control| {
            let scored = scorer.0.score(&for_scoring.model, request.points, &request.classes, control)?;
            encoding.to_bytes(
                &ScoreAnswer::new(&request.ids, &for_scoring.model.labels, &scored, &request.warnings),
                control,
            )
        };
        let bytes = self.compute_on(&dataset, estimate, score).await?;
        Ok(self.reply(bytes, encoding))
    }

    /// Waiting would be in vain for work that cannot fit beside its own dataset.
    async fn compute_on<T: Send + 'static>(
        &mut self,
        dataset: &Dataset,
        estimate: Estimate,
        work: impl FnOnce(&Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let pinned = dataset.memory.held() + dataset.scorer.get().map_or(0, |scorer| scorer.1.held());
        self.service.budget.check_possible(estimate.plus(pinned).bytes)?;
        self.compute(estimate, work).await
    }

    /// The current version, loaded once however many ask for it.
    async fn dataset(&mut self, name: &DatasetName) -> Result<Arc<Dataset>> {
        let Some(stamp) = self.service.store.stamp(name).await? else {
            self.service.cache.forget(name);
            return Err(name.not_found());
        };
        let slot = self.service.cache.slot(name, &stamp);
        let load = async {
            let held = self.memory.held();
            // The file, the arrays copied from it, and what is indexed from them.
            self.memory.wait_for(held + 3 * stamp.bytes).await?;
            let content = self.service.store.read(name).await?;
            let stored_bytes = content.len() as u64;
            let decode = move |control: &Control| {
                control.begin(Step::Parse, 1)?;
                format::decode(&content, control)
            };
            let (model, facts) = self.run(Lane::for_body(stored_bytes), decode).await.map_err(naming(name))?;
            let memory = self.memory.split_off(estimate::of_model(&model));
            self.memory.hold(held)?;
            tracing::info!(dataset = name.as_str(), version = facts.version, "loaded");
            Ok(Dataset::new(model, facts, stored_bytes, memory))
        };
        slot.get_or_try_init(|| load).await.cloned()
    }
}
