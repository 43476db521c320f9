//! The jobs that store and delete whole datasets, and the writing of a dataset's file.

use std::sync::Arc;

use bytes::Bytes;
use tracing::Instrument;

use super::cache::Head;
use super::forecast::DatasetSize;
use super::job::Job;
use super::loaded::LoadedVersion;
use super::reply::{Outcome, Reply};
use super::retries::Retries;
use crate::dataset::Dataset;
use crate::prelude::*;
use crate::request::{PutRequest, RawRequest};
use crate::store::{self, DatasetName, Expected, History, StoreState, VersionInfo, WriteOutcome};

/// A fitted and serialized version that has not been written to the store yet.
pub struct StagedVersion {
    pub loaded: Arc<LoadedVersion>,
    pub content: Bytes,
}

impl StagedVersion {
    /// Fits the default model and serializes the dataset. What `info` says of the dataset is filled in here.
    /// `earlier` is the version that `dataset` was fitted from.
    pub fn new(
        dataset: Arc<Dataset>,
        info: VersionInfo,
        history: History,
        earlier: Option<&LoadedVersion>,
        control: &Control,
    ) -> Result<Self> {
        let info = VersionInfo {
            graph: dataset.summary(control)?,
            classes: dataset.cloud.labels.class_count(),
            has_neighbor_graph: Some(dataset.knn_lists().is_some()),
            ..info
        };
        control.begin(Step::Write, 1)?;
        let content = store::encode(&dataset, &info, &history, control)?;
        let mut loaded = LoadedVersion::new(dataset, info, history, content.len() as u64, control)?;
        if let Some(earlier) = earlier {
            loaded = loaded.with_accounts_of(earlier);
        }
        Ok(Self { loaded: Arc::new(loaded), content })
    }
}

/// Where the precondition of a PUT or a DELETE comes from.
#[derive(Clone, Copy, PartialEq)]
enum Precondition {
    /// The request's If-Match and If-None-Match, if it has any.
    FromRequest,
    /// The file that the store holds just before the write. See [`Job::with_fencing`].
    CurrentFile,
}

impl Job {
    pub async fn put(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        let request = self.read(raw, PutRequest::read).await?;
        // Check these before the expensive work, to fail early.
        self.service.store.check_size(request.input().map_or(0, store::stored_bytes))?;
        self.check_conditions(&name).await?;
        let is_new = self.service.store.stat(&name).await?.is_none();
        let forecast = request.input().map(|input| DatasetSize::of_input(input).graph()).unwrap_or_default();
        let target = name.clone();
        let encoding = self.encoding.json();
        let build = move |control: &Control| {
            let (dataset, reading) = match request {
                PutRequest::Rows { input, sent } => {
                    (Dataset::new(input, sent.metadata.as_deref(), control)?, sent.reading)
                }
                PutRequest::Empty(options) => (Dataset::empty(options), None),
            };
            let staged = StagedVersion::new(
                Arc::new(dataset),
                VersionInfo::of_new_version(),
                History::default(),
                None,
                control,
            )?;
            let description = staged.loaded.describe(&target).with_input(reading.as_ref());
            Ok((Reply::new(&description, encoding, control)?, staged))
        };
        let (reply, staged) = self.compute(forecast, build).await?;
        self.with_fencing(|precondition| self.put_with_retries(&name, &staged, precondition)).await?;
        self.service.store.clear_log(&name, &self.control).await?;
        let outcome = if is_new { Outcome::Created } else { Outcome::Answered };
        Ok(Reply { outcome, ..reply }.with_etag(&staged.loaded.info.version))
    }

    /// Runs `write`, with a precondition even if the caller gave none.
    ///
    /// A request to a bucket that timed out and was retried may still arrive much later, and would then undo the
    /// changes made since. The precondition prevents that. If the bucket rejects preconditions, `write` runs again
    /// without one.
    async fn with_fencing<F: Future<Output = Result<()>>>(&self, write: impl Fn(Precondition) -> F) -> Result<()> {
        if !self.service.store.is_remote() || self.conditions.has_preconditions() {
            return write(Precondition::FromRequest).await;
        }
        match write(Precondition::CurrentFile).await {
            Err(error) if error.code == Code::StoreMisconfigured => write(Precondition::FromRequest).await,
            outcome => outcome,
        }
    }

    async fn put_with_retries(
        &self,
        name: &DatasetName,
        staged: &StagedVersion,
        precondition: Precondition,
    ) -> Result<()> {
        let store = &self.service.store;
        let mut retries = Retries::default();
        loop {
            let expected = self.prepare_write(name, precondition, &mut retries).await?;
            if self.replace(name, staged, expected, &mut retries).await? {
                return Ok(());
            }
            // A write whose outcome was unknown may have succeeded.
            let stored = store.read_file_info(name).await?;
            if stored.is_some_and(|(_, info)| info.is_ok_and(|info| info.version == staged.loaded.info.version)) {
                return Ok(());
            }
        }
    }

    pub async fn delete(self, name: DatasetName) -> Result<Reply> {
        let store = &self.service.store;
        store.stat(&name).await?.ok_or_else(|| name.not_found())?;
        self.with_fencing(|precondition| self.delete_with_retries(&name, precondition)).await?;
        self.service.cache.remove(&name);
        store.clear_log(&name, &self.control).await?;
        Ok(Reply::empty(Outcome::Deleted))
    }

    async fn delete_with_retries(&self, name: &DatasetName, precondition: Precondition) -> Result<()> {
        let mut retries = Retries::default();
        loop {
            let expected = self.prepare_write(name, precondition, &mut retries).await?;
            // An earlier attempt whose response was lost may have succeeded.
            if precondition == Precondition::CurrentFile && matches!(expected, Expected::Nothing) {
                return Ok(());
            }
            match self.service.store.delete(name, &expected).await? {
                WriteOutcome::Conflict => retries.after_conflict(expected.version()).await?,
                WriteOutcome::Done(_) => return Ok(()),
            }
        }
    }

    /// Checks the request's preconditions. If it has any and the dataset exists, returns the state in which they hold.
    async fn check_conditions(&self, name: &DatasetName) -> Result<Option<StoreState>> {
        if !self.conditions.has_preconditions() {
            return Ok(None);
        }
        let state = self.service.store.latest(name, &self.control).await?.map(|(state, _)| state);
        self.conditions.check(state.as_ref().map(|state| &state.version[..]))?;
        Ok(state)
    }

    /// Returns what the store must still hold at the time of the write. If the request has preconditions, this checks
    /// them and seals the log, so that no change can come between the check and the write.
    async fn prepare_write(
        &self,
        name: &DatasetName,
        precondition: Precondition,
        retries: &mut Retries,
    ) -> Result<Expected> {
        if precondition == Precondition::CurrentFile {
            let stat = self.service.store.stat(name).await?;
            return Ok(stat.map_or(Expected::Nothing, |stat| Expected::Version(stat, None)));
        }
        loop {
            let Some(state) = self.check_conditions(name).await? else {
                return Ok(if self.conditions.has_preconditions() { Expected::Nothing } else { Expected::Anything });
            };
            if self.seal(name, &state, retries).await? {
                return Ok(state.expected());
            }
        }
    }

    /// Seals the log at `state`. Returns false if the caller should retry.
    pub(super) async fn seal(&self, name: &DatasetName, state: &StoreState, retries: &mut Retries) -> Result<bool> {
        let outcome = self.service.store.seal(name, state, &self.control).await;
        self.apply_retry_policy(outcome, Some(&state.version), retries).await
    }

    /// Writes the file of a new version, and caches that version. Returns false if the precondition failed, or if it is
    /// unknown whether the write happened.
    pub(super) async fn replace(
        &self,
        name: &DatasetName,
        staged: &StagedVersion,
        expected: Expected,
        retries: &mut Retries,
    ) -> Result<bool> {
        let version = expected.version().map(String::from);
        let written = self.write_file(name, staged, expected).await;
        if let Ok(WriteOutcome::Done(Some(stat))) = &written {
            let state = StoreState::at_file(stat.clone(), Some(&staged.loaded.info.version));
            staged.loaded.attach_account(&self.account);
            self.service.cache.insert(name, Head { loaded: staged.loaded.clone(), state });
        }
        self.apply_retry_policy(
            written.map(|written| matches!(written, WriteOutcome::Done(_))),
            version.as_deref(),
            retries,
        )
        .await
    }

    /// Writes the file in a separate task, so that the write completes even if the request is cancelled.
    pub(super) async fn write_file(
        &self,
        name: &DatasetName,
        staged: &StagedVersion,
        expected: Expected,
    ) -> Result<WriteOutcome> {
        let service = self.service.clone();
        let name = name.clone();
        let content = staged.content.clone();
        let write = async move { service.store.write(&name, content, &expected).await };
        tokio::spawn(write.in_current_span())
            .await
            .unwrap_or_else(|_| Err(Code::Internal.because("the write failed unexpectedly")))
    }

    /// Applies the retry policy to a write that expected `version`. `outcome` is `Ok(false)` for a conflict. Returns
    /// true if the write succeeded, and false if the caller should retry, after a backoff in the case of a conflict.
    pub(super) async fn apply_retry_policy(
        &self,
        outcome: Result<bool>,
        version: Option<&str>,
        retries: &mut Retries,
    ) -> Result<bool> {
        let is_transient = |error: &Error| error.code == Code::StoreUnreachable && self.service.store.is_remote();
        match outcome {
            Ok(false) => {
                retries.after_conflict(version).await?;
                Ok(false)
            }
            Err(error) if is_transient(&error) && retries.after_failure() => Ok(false),
            outcome => outcome,
        }
    }
}
