//! The jobs that store and delete whole datasets, and the writing of a dataset's file.

use std::sync::Arc;
use std::time::Duration;

use super::admission::Permit;
use super::cache::Head;
use super::forecast::DatasetSize;
use super::job::Job;
use super::loaded::StagedVersion;
use super::reply::{Outcome, Reply};
use super::retries::Retries;
use crate::dataset::{Dataset, Feedback, Revision};
use crate::prelude::*;
use crate::request::{PutRequest, RawRequest};
use crate::store::{self, DatasetName, Expected, History, LogSearch, StoreState, VersionInfo, WriteOutcome};
use crate::table::SentRows;

/// The speed that is assumed for writing a file, when other writers are asked to wait for it.
const UPLOAD_BYTES_PER_SECOND: f64 = 20e6;

pub fn upload_time(staged: &StagedVersion) -> Duration {
    Duration::from_secs_f64(staged.content.len() as f64 / UPLOAD_BYTES_PER_SECOND)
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
        let forecast = request.input().map(|input| DatasetSize::of_input(input).graph()).unwrap_or_default();
        let target = name.clone();
        let encoding = self.encoding.json();
        let build = move |control: &Control| {
            let (dataset, sent) = match request {
                PutRequest::Rows { input, sent } => (Dataset::new(input, control)?, sent),
                PutRequest::Empty(options) => (Dataset::empty(options), SentRows::default()),
            };
            let metadata = sent.metadata.map(|sent| sent.of_points(dataset.cloud.len(), control)).transpose()?;
            let revision = Revision::new(Arc::new(dataset), metadata.map(Arc::new), 0, Feedback::default(), control)?;
            let staged =
                StagedVersion::new(revision, VersionInfo::of_new_version(), History::default(), None, control)?;
            let description = staged.loaded.describe(&target).with_input(sent.reading.as_ref());
            Ok((Reply::new(&description, encoding, control)?, staged))
        };
        let permit = self.admit(forecast).await?;
        let (reply, staged) = self.run(&permit, build).await?;
        self.replace_dataset(name, staged, permit, reply).await
    }

    /// Has the dataset's owner store a version that does not follow from the current one. Completes the `reply`.
    pub(super) async fn replace_dataset(
        self,
        name: DatasetName,
        staged: StagedVersion,
        permit: Permit,
        reply: Reply,
    ) -> Result<Reply> {
        let owners = self.service.owners.clone();
        let target = name.clone();
        self.activity.begin_write();
        let write = async move {
            let is_new = self.service.store.stat(&name).await?.is_none();
            self.with_fencing(|precondition| self.put_with_retries(&name, &staged, precondition)).await?;
            tracing::info!(version = staged.loaded.info.version, replaced = !is_new, "stored the dataset");
            self.service.store.clear_log(&name, &self.control).await?;
            let outcome = if is_new { Outcome::Created } else { Outcome::Answered };
            Ok(Reply { outcome, ..reply }.with_etag(&staged.loaded.info.version))
        };
        owners.run(&target, permit, write).await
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
            let expected = self.prepare_write(name, precondition, upload_time(staged), &mut retries).await?;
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
        let owners = self.service.owners.clone();
        let target = name.clone();
        self.activity.begin_write();
        let write = async move {
            let store = &self.service.store;
            store.stat(&name).await?.ok_or_else(|| name.not_found())?;
            self.with_fencing(|precondition| self.delete_with_retries(&name, precondition)).await?;
            tracing::info!("deleted the dataset");
            self.service.cache.remove(&name);
            store.clear_log(&name, &self.control).await?;
            Ok(Reply::empty(Outcome::Deleted))
        };
        owners.run(&target, None, write).await
    }

    async fn delete_with_retries(&self, name: &DatasetName, precondition: Precondition) -> Result<()> {
        let mut retries = Retries::default();
        loop {
            let expected = self.prepare_write(name, precondition, Duration::ZERO, &mut retries).await?;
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
    pub(super) async fn check_conditions(&self, name: &DatasetName) -> Result<Option<StoreState>> {
        if !self.conditions.has_preconditions() {
            return Ok(None);
        }
        let state = self.service.store.latest(name, LogSearch::FromFile, &self.control).await?.map(|(state, _)| state);
        self.conditions.check(state.as_ref().map(|state| &state.version[..]))?;
        Ok(state)
    }

    /// Returns what the store must still hold at the time of the write. If the request has preconditions, this checks
    /// them and seals the log, so that no change can come between the check and the write.
    async fn prepare_write(
        &self,
        name: &DatasetName,
        precondition: Precondition,
        reserved: Duration,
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
            if self.seal(name, &state, reserved, retries).await? {
                return Ok(state.expected());
            }
        }
    }

    /// Seals the log at `state`. Returns false if the caller should retry.
    pub(super) async fn seal(
        &self,
        name: &DatasetName,
        state: &StoreState,
        reserved: Duration,
        retries: &mut Retries,
    ) -> Result<bool> {
        let outcome = self.service.store.seal(name, state, reserved, &self.control).await;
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
        let written = self.service.store.write(name, staged.content.clone(), &expected).await;
        if let Ok(WriteOutcome::Done(Some(stat))) = &written {
            let state = StoreState::at_file(stat.clone(), Some(&staged.loaded.info));
            staged.loaded.attach_account(&self.account);
            self.service.cache.insert(name, Head::new(staged.loaded.clone(), state));
        }
        self.apply_retry_policy(
            written.map(|written| matches!(written, WriteOutcome::Done(_))),
            version.as_deref(),
            retries,
        )
        .await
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
