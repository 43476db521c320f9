//! The jobs on stored datasets. Each asks the store for the current version first, which is all
//! that replicas need in order to agree.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tracing::Instrument;

use super::cache::{KEPT_REQUEST_BYTES, Loaded};
use super::forecast::{Forecast, Size};
use super::job::Job;
use super::pool::Lane;
use super::reply::Reply;
use crate::control::{Control, Step};
use crate::depth::{self, Dataset};
use crate::error::{Code, Error, Result, quoted};
use crate::read::meter::Meter;
use crate::request::{Fields, Upload, read_input, read_new_points, read_plan};
use crate::response::{DatasetList, Description, Encoding, Listed, RankAnswer, ScoreAnswer};
use crate::store::{self, DatasetName, Facts, HEADER_LIMIT, Stamp};

fn naming(name: &DatasetName) -> impl Fn(Error) -> Error {
    move |error| match error.code {
        Code::DatasetDamaged | Code::DatasetTooNew => error.within(&format!("dataset {}", quoted(name.as_str()))),
        _ => error,
    }
}

fn describe(name: &DatasetName, loaded: &Loaded, encoding: Encoding, control: &Control) -> Result<Reply> {
    let (Facts { version, stored_at, graph, .. }, encoding) = (&loaded.facts, encoding.json());
    let description = Description::new(name.as_str(), version, *stored_at, loaded.stored_bytes, &loaded.dataset, graph);
    Ok(Reply::new(encoding.to_bytes(&description, control)?, encoding))
}

fn size_of_dataset(dataset: &Dataset) -> Size {
    Size::new(dataset.cloud.len(), dataset.cloud.dimensions().unwrap_or(0), &dataset.options)
}

impl Job {
    pub async fn put(mut self, name: DatasetName, fields: Fields, upload: Upload, encoding: Encoding) -> Result<Reply> {
        let input = self.read(fields, upload, |mut fields, meter| read_input(&mut fields, meter)).await?;
        // Asked before the work, so that an unreachable store is reported at once.
        let created = self.service.store.stamp(&name).await?.is_none();
        let size = Size::new(input.ids.len(), input.source.matrix().columns(), &input.options);
        let (account, target) = (self.account.clone(), name.clone());
        let build = move |control: &Control| {
            let dataset = Dataset::new(input, control)?;
            let (graph, summary) = dataset.build_default(control)?;
            control.begin(Step::Write, 1)?;
            let facts = Facts::new(&dataset, summary.clone());
            let content = store::encode(&dataset, &graph, &facts, control)?;
            let loaded = Loaded::new(dataset, facts, content.len() as u64, account);
            Ok((describe(&target, &loaded, encoding, control)?, content, loaded))
        };
        let (reply, content, loaded) = self.compute(size.graph(), build).await?;

        // A write that has begun runs to its end, even if the caller leaves.
        let service = self.service.clone();
        let write = async move {
            let stamp = service.store.write(&name, content).await?;
            service.cache.forget(&name);
            // Another request may have loaded this version meanwhile.
            stamp.map(|stamp| service.cache.slot(&name, &stamp).set(loaded));
            Ok(Reply { created, ..reply })
        };
        tokio::spawn(write.in_current_span())
            .await
            .unwrap_or_else(|_| Err(Code::Internal.because("the write failed unexpectedly")))
    }

    pub async fn describe(mut self, name: DatasetName, encoding: Encoding) -> Result<Reply> {
        let loaded = self.load(&name).await?;
        self.run(Lane::Express, move |control| describe(&name, &loaded, encoding, control)).await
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
        Ok(Reply::new(encoding.to_bytes(&DatasetList { datasets: datasets.collect() }, &self.control)?, encoding))
    }

    /// Serves both `rank` and `medians`, which differ only in the fields that they accept.
    pub async fn rank_stored(
        mut self,
        name: DatasetName,
        fields: Fields,
        upload: Upload,
        encoding: Encoding,
    ) -> Result<Reply> {
        let loaded = self.load(&name).await?;
        let head = format!("{fields:?}{encoding:?}{:?}{}", upload.packaging, upload.gzip);
        let request = (head.len() + upload.content.len() <= KEPT_REQUEST_BYTES)
            .then(|| [head.as_bytes(), &upload.content].concat());
        let answer = async {
            let for_reading = loaded.clone();
            let read = move |mut fields, meter: Meter| {
                let dataset = &for_reading.dataset;
                read_plan(&mut fields, &dataset.cloud.ids, &dataset.cloud.labels, dataset.weighting(), meter)
            };
            let (plan, size) = (self.read(fields, upload, read).await?, size_of_dataset(&loaded.dataset));
            let mut forecast = size.ranking(&plan, &loaded.dataset.cloud.labels);
            if !loaded.dataset.is_ready_to_rank(&plan) {
                forecast = forecast + size.graph();
            }
            let rank = move |dataset: &Dataset, control: &Control| {
                encoding.to_bytes(
                    &RankAnswer::new(dataset, &plan, &depth::rank(dataset, &plan, control)?, control)?,
                    control,
                )
            };
            Ok(Reply::new(self.compute_on(&loaded, forecast, rank).await?, encoding))
        };
        match request {
            Some(request) => loaded.share(request, answer).await,
            None => answer.await,
        }
    }

    pub async fn score(
        mut self,
        name: DatasetName,
        fields: Fields,
        upload: Upload,
        encoding: Encoding,
    ) -> Result<Reply> {
        let loaded = self.load(&name).await?;
        loaded.dataset.cloud.points()?;
        let (for_reading, size) = (loaded.clone(), size_of_dataset(&loaded.dataset));
        let new = self
            .read(fields, upload, move |fields, meter| read_new_points(fields, &for_reading.dataset, meter))
            .await?;
        let mut forecast = size.new_points(new.points.rows());
        if !loaded.dataset.is_ready_to_score(new.weighting) {
            forecast = forecast + size.scorer(loaded.facts.classes);
        }
        let score = move |dataset: &Dataset, control: &Control| {
            let scored = dataset.score(new.points, &new.classes, new.weighting, control)?;
            encoding.to_bytes(
                &ScoreAnswer::new(
                    &new.ids,
                    &dataset.cloud.labels,
                    &scored,
                    (new.weighting, new.min_outlyingness),
                    &new.warnings,
                    control,
                )?,
                control,
            )
        };
        Ok(Reply::new(self.compute_on(&loaded, forecast, score).await?, encoding))
    }

    /// Runs `work`, which may leave graphs behind in the dataset.
    async fn compute_on(
        &mut self,
        loaded: &Arc<Loaded>,
        forecast: Forecast,
        work: impl FnOnce(&Dataset, &Control) -> Result<Bytes> + Send + 'static,
    ) -> Result<Bytes> {
        let (loaded, account) = (loaded.clone(), self.account.clone());
        let work = move |control: &Control| {
            account.pin(loaded.bytes(Some(&account)));
            let outcome = work(&loaded.dataset, control);
            drop(control.settle(0));
            loaded.adopt(&account);
            outcome
        };
        self.compute(forecast, work).await
    }

    /// The current version, loaded once however many ask for it.
    async fn load(&mut self, name: &DatasetName) -> Result<Arc<Loaded>> {
        let Some(stamp) = self.service.store.stamp(name).await? else {
            self.service.cache.forget(name);
            return Err(name.not_found());
        };
        let slot = self.service.cache.slot(name, &stamp);
        let load = async {
            let forecast = Forecast::of_reading(stamp.bytes);
            self.wait_turn(forecast).await;
            // On an account of its own, since the dataset is shared before this request is over.
            let account = self.service.budget.open();
            let control = self.control.quiet().on_account(account.clone());
            let content = control.lease(stamp.bytes as usize)?.holding(self.service.store.read(name).await?);
            let decode = move |timed: &Control| {
                timed.begin(Step::Parse, 1)?;
                let (dataset, facts) = store::decode(&content, &control)?;
                Ok(Loaded::new(dataset, facts, content.len() as u64, account))
            };
            let loaded = self.run(forecast.lane(), decode).await.map_err(naming(name))?;
            tracing::info!(dataset = name.as_str(), version = loaded.facts.version, "loaded");
            Ok::<_, Error>(loaded)
        };
        let loaded = slot.get_or_try_init(|| load).await?.clone();
        self.account.pin(loaded.bytes(None));
        Ok(loaded)
    }
}
