//! Makes a group of changes durable, with optimistic concurrency control. Only a dataset's owner runs this.
//!
//! A change is stored only as the successor of the version that it was applied to, and is applied again if another process came
//! first. So no change is lost. A slow change that has lost that race once reserves the next version, and other processes then
//! wait for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot::Sender;
use tokio::time::sleep;

use super::admission::Permit;
use super::cache::Head;
use super::forecast::{DatasetSize, Forecast};
use super::job::{AdmittedRequest, Job};
use super::loaded::{Commit, LoadedVersion, StagedVersion};
use super::owner::QueuedChange;
use super::pool::Tier;
use super::retries::Retries;
use super::submission::{ChangeResult, Committed, Submission, Transaction};
use super::writing_jobs::upload_time;
use crate::dataset::Counts;
use crate::prelude::*;
use crate::store::{DatasetName, Entry};

/// For its forecast, applying a change to one row counts as parsing this number of bytes.
const FORECAST_BYTES_PER_ROW: usize = 100;
/// Work that takes less time is simply repeated after a conflict.
const MIN_RESERVED_WORK: Duration = Duration::from_millis(10);
/// A reservation lasts `RESERVATION_FACTOR` · (the time of the work that was lost) + `RESERVATION_MARGIN`.
const RESERVATION_FACTOR: u32 = 3;
const RESERVATION_MARGIN: Duration = Duration::from_millis(500);
/// The bounds on the pause between two checks of another writer's reservation.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Commits a `group` as part of the first change's `job`, and sends each change its result. If that fails, the error goes to the
/// first change, and the others are returned to be queued again.
pub async fn commit_group(job: Job, name: DatasetName, mut group: Vec<QueuedChange>) -> Vec<QueuedChange> {
    let submissions = group.iter().map(|change| change.submission.clone()).collect();
    let mut committer = Committer { job, name, submissions, retries: Retries::default(), reserved_version: None };
    let outcome = committer.commit(&mut group[0].sender).await;
    if let Err(error) = committer.cancel_reservation().await {
        tracing::warn!(%error, "other writers must wait until a reservation has expired");
    }
    match outcome {
        Ok((loaded, results)) => {
            for (change, result) in group.drain(..).zip(results) {
                drop(change.sender.send(Ok(Committed { loaded: loaded.clone(), result })));
            }
        }
        // Any of the changes may be the cause, so each is tried alone.
        Err(error) if group.len() > 1 && matches!(error.code, Code::InvalidData | Code::TooLarge) => {
            group.iter_mut().for_each(|change| change.can_join_group = false);
        }
        Err(error) => drop(group.remove(0).sender.send(Err(error))),
    }
    group
}

struct Committer {
    job: Job,
    name: DatasetName,
    submissions: Arc<[Submission]>,
    retries: Retries,
    /// The version at which this commit has reserved or sealed the log.
    reserved_version: Option<String>,
}

/// A transaction that is ready to be stored.
struct Prepared {
    /// The version that it was applied to.
    parent: String,
    results: Vec<ChangeResult>,
    write: PreparedWrite,
    /// The time that preparing it took.
    work_time: Duration,
}

enum PreparedWrite {
    /// No submission changes anything.
    Nothing,
    Append {
        entry: Entry,
        loaded: Arc<LoadedVersion>,
    },
    Rewrite {
        staged: StagedVersion,
        permit: Permit,
    },
}

/// Cancels `work` if the `caller` leaves. Writes to the store are never cancelled.
async fn unless_abandoned<T>(
    caller: &mut Sender<Result<Committed>>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        outcome = work => outcome,
        () = caller.closed() => Err(Code::Cancelled.because("the caller left")),
    }
}

impl Committer {
    /// Returns the resulting version, and the result of each submission.
    async fn commit(
        &mut self,
        caller: &mut Sender<Result<Committed>>,
    ) -> Result<(Arc<LoadedVersion>, Vec<ChangeResult>)> {
        let mut failed: Option<Prepared> = None;
        loop {
            let head = unless_abandoned(caller, self.writable_head()).await?;
            let mut prepared = match failed.take() {
                // Only a fold came first, so the refit is still valid.
                Some(prepared @ Prepared { write: PreparedWrite::Rewrite { .. }, .. })
                    if prepared.parent == head.state.version =>
                {
                    prepared
                }
                Some(lost) if self.should_reserve(&head, &lost) => {
                    let duration = RESERVATION_FACTOR * lost.work_time + RESERVATION_MARGIN;
                    if !self.reserve(&head, duration).await? {
                        failed = Some(Prepared { write: PreparedWrite::Nothing, ..lost });
                    }
                    continue;
                }
                _ => unless_abandoned(caller, self.prepare(&head)).await?,
            };
            match self.store(&head, &mut prepared).await? {
                Some(loaded) => return Ok((loaded, prepared.results)),
                None => failed = Some(prepared),
            }
        }
    }

    /// Returns the current version, once no other writer has reserved its successor.
    async fn writable_head(&mut self) -> Result<Head> {
        let mut head = self.job.head(&self.name).await?;
        let mut waiting_since = Instant::now();
        while head.state.is_reserved(waiting_since.elapsed())
            && self.reserved_version.as_ref() != Some(&head.state.version)
        {
            sleep((waiting_since.elapsed() / 4).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL)).await;
            let next = self.job.head(&self.name).await?;
            if next.state.version != head.state.version {
                waiting_since = Instant::now();
            }
            head = next;
        }
        Ok(head)
    }

    /// A reservation is itself a new version, so it would break a change's own precondition.
    fn should_reserve(&self, head: &Head, lost: &Prepared) -> bool {
        lost.work_time >= MIN_RESERVED_WORK
            && lost.parent != head.state.version
            && can_append(head)
            && !self.job.conditions.has_preconditions()
    }

    /// Appends a commit without changes, which reserves the next version for a `duration`. Returns false after a conflict.
    async fn reserve(&mut self, head: &Head, duration: Duration) -> Result<bool> {
        let old = &head.loaded;
        let commit = Commit { changes: Vec::new(), info: old.info.successor(old.revision.len(), old.info.classes) };
        let entry = Entry::new(&head.state.version, &commit.info, &[], duration, &self.job.control)?;
        self.reserved_version = Some(commit.info.version.clone());
        let loaded = Arc::new(old.followed_by(Arc::new(commit), old.revision.clone(), old.history.clone()));
        self.append(head, &entry, &loaded).await
    }

    /// Lets other writers continue if this commit has reserved a version, and then stored none.
    async fn cancel_reservation(&mut self) -> Result<()> {
        let Some(cached) = self.job.service.cache.get(&self.name) else { return Ok(()) };
        if self.reserved_version.as_ref() != Some(&cached.state.version) || !can_append(&cached) {
            return Ok(());
        }
        // The request's own job may have been cancelled.
        let request = AdmittedRequest::new(&self.job.service, 0)?;
        self.job = request.job(Tier::Load)?;
        self.reserve(&cached, Duration::ZERO).await.map(drop)
    }

    /// Applies the submissions in memory. If the result cannot go to the log, also refits the dataset.
    async fn prepare(&mut self, head: &Head) -> Result<Prepared> {
        let started = Instant::now();
        let rows: usize = self.submissions.iter().map(|submission| submission.change.ids.len()).sum();
        let submissions = self.submissions.clone();
        let old = head.loaded.clone();
        let apply = move |control: &Control| Transaction::new(&old, &submissions, control);
        let Transaction { mut results, revision, history, commit } =
            self.job.compute(Forecast::of_parsing(FORECAST_BYTES_PER_ROW * rows), apply).await?;
        for (submission, result) in self.submissions.iter().zip(&mut results) {
            if let Ok(Some(applied)) = result
                && applied.counts != Counts::default()
            {
                submission.count_at_first_write.get_or_init(|| head.loaded.history.count);
                applied.warnings.extend(revision.refit_warning());
            }
        }
        let commit = Arc::new(commit);
        let loaded = Arc::new(head.loaded.followed_by(commit.clone(), revision, history));
        // If a later refit might not fit in memory, it is made now, when its failure can still refuse the change.
        let can_refit_later = loaded.refit_bytes() <= self.job.service.budget.total;
        let write = if commit.changes.is_empty() {
            PreparedWrite::Nothing
        } else if can_append(head) && can_refit_later && !loaded.revision.needs_fitting() {
            let entry =
                Entry::new(&head.state.version, &commit.info, &commit.changes, Duration::ZERO, &self.job.control)?;
            PreparedWrite::Append { entry, loaded }
        } else {
            let permit = self.job.admit_on(&loaded, DatasetSize::of_revision(&loaded.revision).graph()).await?;
            let refit =
                |next: &LoadedVersion, control: &Control| StagedVersion::compacted(next, next.info.clone(), control);
            PreparedWrite::Rewrite { staged: self.job.run_on(&permit, &loaded, refit).await?, permit }
        };
        Ok(Prepared { parent: head.state.version.clone(), results, write, work_time: started.elapsed() })
    }

    /// Returns the new version, or `None` if the commit must be retried. The idempotency keys then show whether it was stored
    /// after all.
    async fn store(&mut self, head: &Head, prepared: &mut Prepared) -> Result<Option<Arc<LoadedVersion>>> {
        let Self { job, name, retries, .. } = self;
        match &mut prepared.write {
            PreparedWrite::Nothing => Ok(Some(head.loaded.clone())),
            PreparedWrite::Append { entry, loaded } => {
                Ok(self.append(head, entry, loaded).await?.then(|| loaded.clone()))
            }
            PreparedWrite::Rewrite { staged, permit } => {
                // A retry has to take the head's lock, so the permit ends with this attempt.
                let _permit = permit.take();
                self.reserved_version = Some(head.state.version.clone());
                let reserved = prepared.work_time + upload_time(staged);
                if !job.seal(name, &head.state, reserved, retries).await?
                    || !job.replace(name, staged, head.state.expected(), retries).await?
                {
                    return Ok(None);
                }
                job.service.store.clear_log(name, &job.control).await?;
                Ok(Some(staged.loaded.clone()))
            }
        }
    }

    /// Appends an `entry` that leads to the version `loaded`. Returns false if it must be retried.
    async fn append(&mut self, head: &Head, entry: &Entry, loaded: &Arc<LoadedVersion>) -> Result<bool> {
        let Self { job, name, retries, .. } = self;
        let service = &job.service;
        // Without the lock, a request that saw the new entry would replay it into a second copy of this version.
        let head_lock = service.lock_head(name).await;
        let outcome = match service.store.append(name, &head.state, entry, &job.control).await {
            Ok(Some(state)) => service.store.confirm(name, state, head.has_graph()).await,
            other => other,
        };
        if let Ok(Some(state)) = &outcome {
            service.cache.insert(name, Head { loaded: loaded.clone(), state: state.clone(), fits: head.fits.clone() });
        }
        drop(head_lock);
        let outcome = outcome.map(|state| state.is_some()).map_err(|error| name.annotate_error(error));
        job.apply_retry_policy(outcome, Some(&head.state.version), retries).await
    }
}

/// An earlier release would read a file of its own format and ignore the log.
fn can_append(head: &Head) -> bool {
    !head.state.is_sealed && !head.loaded.info.is_old_format
}
