//! The jobs that store and delete whole datasets, and the writing of a dataset's file.

use std::sync::Arc;

use bytes::Bytes;
use tracing::Instrument;

use super::cache::Head;
use super::forecast::Size;
use super::job::Job;
use super::loaded::Loaded;
use super::reply::{Outcome, Reply};
use super::retries::Retries;
use crate::dataset::Dataset;
use crate::prelude::*;
use crate::request::{PutRequest, RawRequest};
use crate::store::{self, DatasetName, Expected, History, StoreState, VersionInfo, WriteOutcome};

/// A version whose file is ready to be written.
pub struct Draft {
    pub loaded: Arc<Loaded>,
    pub content: Bytes,
}

impl Draft {
    /// `facts` need not have the graph yet. `earlier` is the version that the `dataset` was fitted from.
    pub fn new(
        dataset: Arc<Dataset>,
        facts: VersionInfo,
        history: History,
        earlier: Option<&Loaded>,
        control: &Control,
    ) -> Result<Self> {
        let facts =
            VersionInfo { graph: dataset.summary(control)?, classes: dataset.cloud.labels.class_count(), ..facts };
        control.begin(Step::Write, 1)?;
        let content = store::encode(&dataset, &facts, &history, control)?;
        let mut loaded = Loaded::new(dataset, facts, history, content.len() as u64, control)?;
        if let Some(earlier) = earlier {
            loaded = loaded.with_accounts_of(earlier);
        }
        Ok(Self { loaded: Arc::new(loaded), content })
    }
}

impl Job {
    pub async fn put(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        let request = self.read(raw, PutRequest::read).await?;
        // Checked before the work, so that a refusal comes at once.
        self.service.store.check_size(request.input().map_or(0, store::stored_bytes))?;
        self.check_conditions(&name).await?;
        let is_new = self.service.store.stamp(&name).await?.is_none();
        let forecast = request.input().map(|input| Size::of_input(input).graph()).unwrap_or_default();
        let target = name.clone();
        let encoding = self.encoding.json();
        let build = move |control: &Control| {
            let (dataset, reading) = match request {
                PutRequest::Rows { input, sent } => {
                    (Dataset::for_storing(input, sent.metadata.as_deref(), control)?, sent.reading)
                }
                PutRequest::Empty(options) => (Dataset::empty(options), None),
            };
            let draft =
                Draft::new(Arc::new(dataset), VersionInfo::of_new_version(), History::default(), None, control)?;
            let description = draft.loaded.describe(&target).with_input(reading.as_ref());
            Ok((Reply::new(&description, encoding, control)?, draft))
        };
        let (reply, draft) = self.compute(forecast, build).await?;
        self.guarded(|adds_condition| self.store_whole(&name, &draft, adds_condition)).await?;
        self.service.store.clear_log(&name, &self.control).await?;
        let outcome = if is_new { Outcome::Created } else { Outcome::Answered };
        Ok(Reply { outcome, ..reply }.about(&draft.loaded.facts.version))
    }

    /// A request that was given up and sent again may still arrive much later, and would then undo the changes made since.
    /// So a bucket gets a condition even where the caller gave none, unless it cannot take one.
    async fn guarded<F: Future<Output = Result<()>>>(&self, write: impl Fn(bool) -> F) -> Result<()> {
        let adds_condition = self.service.store.is_remote() && !self.conditions.are_given();
        match write(adds_condition).await {
            Err(error) if adds_condition && error.code == Code::StoreMisconfigured => write(false).await,
            outcome => outcome,
        }
    }

    async fn store_whole(&self, name: &DatasetName, draft: &Draft, adds_condition: bool) -> Result<()> {
        let store = &self.service.store;
        let mut retries = Retries::default();
        loop {
            let expected = self.expect(name, adds_condition, &mut retries).await?;
            if self.replace(name, draft, expected, &mut retries).await? {
                return Ok(());
            }
            // A write whose outcome was unknown may have succeeded.
            let stored = store.read_file_info(name).await?;
            if stored.is_some_and(|(_, facts)| facts.is_ok_and(|facts| facts.version == draft.loaded.facts.version)) {
                return Ok(());
            }
        }
    }

    pub async fn delete(self, name: DatasetName) -> Result<Reply> {
        let store = &self.service.store;
        store.stamp(&name).await?.ok_or_else(|| name.not_found())?;
        self.guarded(|adds_condition| self.delete_whole(&name, adds_condition)).await?;
        self.service.cache.forget(&name);
        store.clear_log(&name, &self.control).await?;
        Ok(Reply::empty(Outcome::Deleted))
    }

    async fn delete_whole(&self, name: &DatasetName, adds_condition: bool) -> Result<()> {
        let mut retries = Retries::default();
        loop {
            let expected = self.expect(name, adds_condition, &mut retries).await?;
            // An attempt whose answer was lost may have succeeded.
            if adds_condition && matches!(expected, Expected::Nothing) {
                return Ok(());
            }
            match self.service.store.delete(name, &expected).await? {
                WriteOutcome::Conflict => retries.after_conflict(expected.version()).await?,
                WriteOutcome::Done(_) => return Ok(()),
            }
        }
    }

    /// If there are preconditions and a dataset, gives the position at which they hold.
    async fn check_conditions(&self, name: &DatasetName) -> Result<Option<StoreState>> {
        if !self.conditions.are_given() {
            return Ok(None);
        }
        let state = self.service.store.latest(name, &self.control).await?.map(|(state, _)| state);
        self.conditions.check(state.as_ref().map(|state| &state.version[..])).map(|()| state)
    }

    /// Checks the request's preconditions, and gives what the store must still hold at the time of the write. With
    /// `adds_condition`, that is the object that it holds now.
    async fn expect(&self, name: &DatasetName, adds_condition: bool, retries: &mut Retries) -> Result<Expected> {
        if adds_condition {
            let stamp = self.service.store.stamp(name).await?;
            return Ok(stamp.map_or(Expected::Nothing, |stamp| Expected::Version(stamp, None)));
        }
        loop {
            let Some(state) = self.check_conditions(name).await? else {
                return Ok(if self.conditions.are_given() { Expected::Nothing } else { Expected::Anything });
            };
            if self.seal(name, &state, retries).await? {
                return Ok(state.expected());
            }
        }
    }

    /// False if it is to be tried again.
    pub(super) async fn seal(&self, name: &DatasetName, state: &StoreState, retries: &mut Retries) -> Result<bool> {
        let outcome = self.service.store.seal(name, state, &self.control).await;
        self.settle(outcome, Some(&state.version), retries).await
    }

    /// Writes a new version's file. False if the store held something unexpected, or if it is unknown whether the write
    /// happened.
    pub(super) async fn replace(
        &self,
        name: &DatasetName,
        draft: &Draft,
        expected: Expected,
        retries: &mut Retries,
    ) -> Result<bool> {
        let version = expected.version().map(String::from);
        let written = self.write_file(name, draft, expected).await;
        if let Ok(WriteOutcome::Done(Some(stamp))) = &written {
            let state = StoreState::at_file(stamp.clone(), Some(&draft.loaded.facts.version));
            draft.loaded.adopt(&self.account);
            self.service.cache.keep(name, Head { loaded: draft.loaded.clone(), state });
        }
        self.settle(written.map(|written| matches!(written, WriteOutcome::Done(_))), version.as_deref(), retries).await
    }

    /// A write that has begun runs to its end, even if the caller leaves.
    pub(super) async fn write_file(
        &self,
        name: &DatasetName,
        draft: &Draft,
        expected: Expected,
    ) -> Result<WriteOutcome> {
        let service = self.service.clone();
        let name = name.clone();
        let content = draft.content.clone();
        let write = async move { service.store.write(&name, content, &expected).await };
        tokio::spawn(write.in_current_span())
            .await
            .unwrap_or_else(|_| Err(Code::Internal.because("the write failed unexpectedly")))
    }

    /// Takes whether a write over `version` happened. If it is to be tried again, this pauses and gives false.
    pub(super) async fn settle(
        &self,
        outcome: Result<bool>,
        version: Option<&str>,
        retries: &mut Retries,
    ) -> Result<bool> {
        let may_pass = |error: &Error| error.code == Code::StoreUnreachable && self.service.store.is_remote();
        match outcome {
            Ok(false) => retries.after_conflict(version).await.map(|()| false),
            Err(error) if may_pass(&error) && retries.after_failure() => Ok(false),
            outcome => outcome,
        }
    }
}
