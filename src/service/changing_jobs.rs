//! The job that changes a dataset's rows, with optimistic concurrency control.
//!
//! A change is stored only as the successor of the version that it was applied to, and is applied again if another
//! writer came first. No change is lost, whichever process made it.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::cache::Head;
use super::forecast::{DatasetSize, Forecast};
use super::job::{Job, MAX_QUICK_BYTES};
use super::loaded::LoadedVersion;
use super::reply::Reply;
use super::retries::Retries;
use super::submission::{Applied, ChangeResult, QueuedChange, Submission, Transaction};
use super::writing_jobs::StagedVersion;
use crate::dataset::Counts;
use crate::prelude::*;
use crate::request::{ChangeRequest, RawRequest, ReadFor};
use crate::store::{ChangeKey, DatasetName, Entry};

/// The maximum size of a request that may join a group commit.
const MAX_GROUPED_BYTES: usize = 1 << 16;
/// The maximum number of changes in a group commit.
const MAX_GROUP_SIZE: usize = 128;
/// The minimum memory for a fold, as a multiple of the file's size. A fold holds two versions and a file at once.
const FOLD_MEMORY_FACTOR: usize = 4;
/// For its forecast, applying a change to one row counts as parsing this number of bytes.
const FORECAST_BYTES_PER_ROW: usize = 100;

impl Job {
    /// Adds, replaces, relabels or deletes points.
    pub async fn change(mut self, name: DatasetName, raw: RawRequest, read: ReadFor<ChangeRequest>) -> Result<Reply> {
        let bytes = raw.content.len();
        let mut retained = Some(raw);
        loop {
            // A large body is not retained, so it cannot be parsed a second time.
            let Some(raw) = (if bytes as u64 <= MAX_QUICK_BYTES { retained.clone() } else { retained.take() }) else {
                refuse!(
                    Busy,
                    "the dataset was replaced by one with other columns while the change was read; send it again"
                );
            };
            let base = self.load(&name).await?.revision.base.clone();
            let columns = base.cloud.columns();
            let can_join_group =
                bytes <= MAX_GROUPED_BYTES && !self.conditions.has_preconditions() && !base.cloud.is_empty();
            let read = move |raw, control: &Control| {
                read(raw, &base, control).map(|request| (request.change.checksum(), request))
            };
            let (checksum, ChangeRequest { change, reading, mut warnings }) = self.read(raw, read).await?;
            let submission = Submission {
                change: Arc::new(change),
                key: ChangeKey { key: self.change_key.clone(), checksum },
                conditions: self.conditions.clone(),
                columns,
                count_at_first_write: self.count_at_first_write.clone(),
            };
            let (loaded, result) = if can_join_group {
                self.commit_in_group(&name, submission).await?
            } else {
                self.commit_alone(&name, submission).await?
            };
            let Some(Applied { counts, warnings: commit_warnings }) = result? else { continue };
            warnings.extend(commit_warnings);
            let description = loaded.describe(&name).with_input(reading.as_ref()).with_change(counts, &warnings);
            return Ok(Reply::new(&description, self.encoding.json(), &self.control)?.with_etag(&loaded.info.version));
        }
    }

    async fn commit_alone(
        &mut self,
        name: &DatasetName,
        submission: Submission,
    ) -> Result<(Arc<LoadedVersion>, ChangeResult)> {
        let locks = self.service.locks(name);
        let _committing = locks.committing.lock().await;
        let (loaded, mut results) = self.commit(name, vec![submission]).await?;
        Ok((loaded, results.remove(0)))
    }

    /// Queues the submission for a group commit. Whichever request gets the lock commits the queued changes and sends
    /// each its result. If that request ends early, the others queue their changes again.
    async fn commit_in_group(
        &mut self,
        name: &DatasetName,
        submission: Submission,
    ) -> Result<(Arc<LoadedVersion>, ChangeResult)> {
        let locks = self.service.locks(name);
        loop {
            let (sender, mut receiver) = oneshot::channel();
            locks.waiting.lock().push_back(QueuedChange { submission: submission.clone(), sender });
            let outcome = loop {
                let _committing = tokio::select! {
                    biased;
                    outcome = &mut receiver => break outcome,
                    guard = locks.committing.lock() => guard,
                };
                let batch: Vec<QueuedChange> = {
                    let mut waiting = locks.waiting.lock();
                    waiting.retain(|other| !other.sender.is_closed());
                    let count = waiting.len().min(MAX_GROUP_SIZE);
                    waiting.drain(..count).collect()
                };
                let (loaded, results) =
                    self.commit(name, batch.iter().map(|queued| queued.submission.clone()).collect()).await?;
                for (queued, result) in batch.into_iter().zip(results) {
                    drop(queued.sender.send((loaded.clone(), result)));
                }
            };
            if let Ok(outcome) = outcome {
                return Ok(outcome);
            }
        }
    }

    /// Makes `batch` durable. Returns the resulting version, and the result of each submission.
    async fn commit(
        &mut self,
        name: &DatasetName,
        batch: Vec<Submission>,
    ) -> Result<(Arc<LoadedVersion>, Vec<ChangeResult>)> {
        let batch = Arc::new(batch);
        let rows: usize = batch.iter().map(|submission| submission.change.ids.len()).sum();
        let mut retries = Retries::default();
        loop {
            let head = self.head(name).await?;
            let old = head.loaded.clone();
            let submissions = batch.clone();
            let apply = move |control: &Control| Transaction::new(&old, &submissions, control);
            let mut transaction = self.compute(Forecast::of_parsing(FORECAST_BYTES_PER_ROW * rows), apply).await?;
            let mut results = std::mem::take(&mut transaction.results);
            if transaction.commit.changes.is_empty() {
                return Ok((head.loaded, results));
            }
            for (submission, result) in batch.iter().zip(&results) {
                if matches!(result, Ok(Some(applied)) if applied.counts != Counts::default()) {
                    submission.count_at_first_write.get_or_init(|| head.loaded.history.count);
                }
            }
            let refit_warning = transaction.revision.refit_warning();
            let needs_rewrite =
                transaction.revision.needs_fitting() || head.state.is_sealed || head.loaded.info.is_old_format;
            let stored = if needs_rewrite {
                self.rewrite(name, head, transaction, &mut retries).await?
            } else {
                self.append(name, head, transaction, &mut retries).await?
            };
            if let Some(loaded) = stored {
                for applied in results.iter_mut().flatten().flatten() {
                    applied.warnings.extend(refit_warning.clone());
                }
                return Ok((loaded, results));
            }
        }
    }

    /// Appends a transaction to the log. Returns `None` if it must be retried. The idempotency keys then show whether
    /// it was stored after all.
    async fn append(
        &mut self,
        name: &DatasetName,
        head: Head,
        transaction: Transaction,
        retries: &mut Retries,
    ) -> Result<Option<Arc<LoadedVersion>>> {
        let service = self.service.clone();
        // Reject the change now if there is too little memory to fold it later.
        service.budget.check_possible(FOLD_MEMORY_FACTOR * head.loaded.stored_bytes as usize)?;
        let Transaction { revision, history, commit, .. } = transaction;
        let entry = Entry::new(&head.state.version, &commit.info, &commit.changes, &self.control)?;
        let loaded = Arc::new(head.loaded.followed_by(Arc::new(commit), revision, history));
        let locks = service.locks(name);
        let refreshing = locks.refreshing.lock().await;
        let outcome = match service.store.append(name, &head.state, &entry, &self.control).await {
            Ok(Some(state)) => self.validate_state(name, state, |version| loaded.commits_until(version)).await,
            other => other,
        };
        if let Ok(Some(state)) = &outcome {
            service.cache.insert(name, Head { loaded: loaded.clone(), state: state.clone() });
        }
        drop(refreshing);
        let outcome = outcome.map(|state| state.is_some()).map_err(|error| name.annotate_error(error));
        Ok(self.apply_retry_policy(outcome, Some(&head.state.version), retries).await?.then_some(loaded))
    }

    /// Like [`Self::append`], but refits the dataset and replaces its file.
    async fn rewrite(
        &mut self,
        name: &DatasetName,
        head: Head,
        transaction: Transaction,
        retries: &mut Retries,
    ) -> Result<Option<Arc<LoadedVersion>>> {
        let Head { loaded: old, state } = head;
        if !self.seal(name, &state, retries).await? {
            return Ok(None);
        }
        let Transaction { revision, history, commit, .. } = transaction;
        let forecast = DatasetSize::of_revision(&revision).graph();
        let fit = move |old: &LoadedVersion, control: &Control| {
            StagedVersion::new(revision.next_base(control)?, commit.info, history, Some(old), control)
        };
        let staged = self.compute_on(&old, forecast, fit).await?;
        if !self.replace(name, &staged, state.expected(), retries).await? {
            return Ok(None);
        }
        self.service.store.clear_log(name, &self.control).await?;
        Ok(Some(staged.loaded))
    }
}
