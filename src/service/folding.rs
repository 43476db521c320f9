//! Background compaction, called folding: refits a dataset with its logged changes, rewrites its file, and trims its
//! log. The dataset's version does not change, so its owner goes on committing changes meanwhile.

use std::sync::Arc;
use std::time::Duration;

use metrics::{counter, histogram};
use tokio::time::{Instant, sleep};

use super::cache::Head;
use super::job::{AdmittedRequest, Job};
use super::loaded::{LoadedVersion, StagedVersion};
use super::pool::Tier;
use super::resources::Service;
use super::retries::Retries;
use crate::prelude::*;
use crate::store::{DatasetName, StoreState, WriteOutcome, unix_milliseconds};

/// The interval at which every log in the store is folded, whichever process wrote it. A file should be at most one
/// minute behind its log, so this leaves 30 seconds for the fold itself.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// The interval at which loaded datasets are checked for a stale scoring model or an abandoned seal.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

impl Service {
    /// Folds logs periodically, until the task is aborted.
    pub async fn fold_periodically(self: Arc<Self>) {
        let mut next_sweep = Instant::now();
        // A fold that failed is not tried again before the next sweep, since it would fail too.
        let mut failed = Vec::new();
        loop {
            let mut names =
                self.cache.names_where(|head| head.state.is_sealed || head.loaded.revision.is_nearly_stale());
            if Instant::now() >= next_sweep {
                next_sweep = Instant::now() + SWEEP_INTERVAL;
                failed.clear();
                // Another process may have folded the log already, while the model in this process is still stale.
                names.extend(
                    self.cache.names_where(|head| head.loaded.has_unfolded_changes() || head.state.has_entries()),
                );
                names.extend(self.failed_folds.lock().keys().cloned());
                names.extend(self.store.list_logs().await.unwrap_or_default());
                names.sort();
                names.dedup();
            }
            for name in names {
                if !failed.contains(&name) && !self.fold_unless_claimed(&name).await {
                    failed.push(name);
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Folds the loaded datasets, so that their files contain every change, and any graph that has been searched.
    pub async fn fold_before_exit(self: &Arc<Self>) {
        for name in self.cache.names_where(Head::has_stale_file) {
            self.fold_unless_claimed(&name).await;
        }
    }

    /// Returns false if the fold failed. A dataset that is claimed for the search of its graph is folded right after that.
    async fn fold_unless_claimed(self: &Arc<Self>, name: &DatasetName) -> bool {
        let Some(_claim) = self.claim(name) else { return true };
        let fold = || async {
            let request = AdmittedRequest::new(self, 0)?;
            request.job(Tier::Background)?.fold(name).await
        };
        let oldest_change_ms = self.cache.get(name).and_then(|head| head.state.oldest_entry_ms());
        let mut outcome = fold().await;
        if outcome.as_ref().is_err_and(|error| error.code == Code::TooLarge) {
            // Loading it again drops the models and indexes that requests have added.
            self.cache.remove(name);
            outcome = fold().await;
        }
        if let Err(error) = &outcome {
            tracing::warn!(dataset = name.as_str(), %error, "its changes stay in its log, and could not be folded");
            counter!("depthrank_fold_failures_total").increment(1);
            // The log of a dataset that never loaded is at least as old as the first failure.
            let oldest_change_ms = oldest_change_ms.unwrap_or_else(unix_milliseconds);
            self.failed_folds.lock().entry(name.clone()).or_insert(oldest_change_ms);
        } else {
            self.failed_folds.lock().remove(name);
        }
        outcome.is_ok()
    }
}

impl Job {
    /// The caller must hold the dataset's claim.
    pub(super) async fn fold(mut self, name: &DatasetName) -> Result<()> {
        match self.head(name).await {
            // Another writer is about to replace the file.
            Ok(head) if head.state.is_reserved(Duration::ZERO) => return Ok(()),
            Ok(head) if head.state.is_sealed => self.clear_seal(name, head).await?,
            Ok(head) if head.has_stale_file() || head.loaded.has_unfolded_changes() => {
                self.fold_head(name, head).await?
            }
            Err(error) if error.code != Code::NotFound => return Err(error),
            _ => {}
        }
        self.service.store.trim_log(name, &self.control).await
    }

    /// Finishes for a writer that sealed the log and then failed. No entry can follow that version, so this makes a new one.
    async fn clear_seal(&mut self, name: &DatasetName, Head { loaded, state, .. }: Head) -> Result<()> {
        let info = loaded.info.successor(loaded.revision.len(), loaded.info.classes);
        let permit = self.admit_on(&loaded, loaded.size().graph()).await?;
        let refit = |old: &LoadedVersion, control: &Control| StagedVersion::compacted(old, info, control);
        let staged = self.run_on(&permit, &loaded, refit).await?;
        let job = self.clone();
        let target = name.clone();
        let write = async move {
            let is_written = job.replace(&target, &staged, state.expected(), &mut Retries::default()).await?;
            job.report_fold(&target, &state, is_written).await
        };
        self.service.owners.run(name, permit, write).await
    }

    async fn fold_head(&mut self, name: &DatasetName, head: Head) -> Result<()> {
        let started = Instant::now();
        let has_stale_file = head.has_stale_file();
        let Head { loaded, state, .. } = head;
        let permit = self.admit_on(&loaded, loaded.size().graph()).await?;
        let refit = |old: &LoadedVersion, control: &Control| {
            old.revision.catch_up_graph(control)?;
            StagedVersion::compacted(old, old.info.clone(), control)
        };
        let StagedVersion { loaded: folded, content } = self.run_on(&permit, &loaded, refit).await?;
        if has_stale_file {
            let outcome = self.service.store.write(name, content, &state.expected()).await?;
            self.report_fold(name, &state, matches!(outcome, WriteOutcome::Done(_))).await?;
            histogram!("depthrank_fold_seconds").record(started.elapsed());
        } else {
            drop(content);
        }
        drop(permit);
        let new = folded.revision.base.clone();
        let prepare = move |old: &LoadedVersion, control: &Control| new.prepare_like(&old.revision.base, control);
        match self.compute_on(&loaded, loaded.size().scorer(loaded.info.classes), prepare).await {
            // A request can still build those models, once the old base is gone.
            Err(error) if matches!(error.code, Code::TooLarge | Code::Busy) => {}
            outcome => outcome?,
        }
        drop(loaded);
        self.install(name, folded).await
    }

    /// A write that the store refused is an error, unless another writer has replaced the file that `state` has.
    async fn report_fold(&self, name: &DatasetName, state: &StoreState, is_written: bool) -> Result<()> {
        let dataset = name.as_str();
        if is_written && state.has_entries() {
            counter!("depthrank_folds_total").increment(1);
            tracing::info!(dataset, version = state.version, "folded");
        } else if is_written {
            tracing::info!(dataset, version = state.version, "stored the neighbour graph");
        } else if self.service.store.stat(name).await?.as_ref() == Some(&state.stat) {
            refuse!(
                StoreMisconfigured,
                "the store refused the new file as a conflict, though the old one is unchanged"
            );
        }
        Ok(())
    }

    /// Makes a `folded` version the base of the cached one, by replaying the commits that were made during the fold.
    async fn install(&mut self, name: &DatasetName, folded: Arc<LoadedVersion>) -> Result<()> {
        let head = self.head(name).await?;
        let Some(commits) = head.loaded.commits_after(&folded.info.version) else { return Ok(()) };
        head.fits.catch_up(&head.loaded);
        head.fits.offer(&folded);
        let catch_up = move |control: &Control| {
            let caught_up = folded.replay(commits.into_iter().map(Ok), control)?;
            caught_up.revision.catch_up_graph(control)?;
            Ok(caught_up)
        };
        let caught_up = self.run(&None, catch_up).await?;

        // The owner replays the last few, so that no commit comes between.
        let job = self.clone();
        let target = name.clone();
        let swap = async move {
            let _head_lock = job.service.lock_head(&target).await;
            let Some(head) = job.service.cache.get(&target) else { return Ok(()) };
            let Some(commits) = head.loaded.commits_after(&caught_up.info.version) else { return Ok(()) };
            head.fits.catch_up(&head.loaded);
            let (loader, permit) = job.admit_load(0).await?;
            let loaded = loader.run(&permit, |control| caught_up.replay(commits.into_iter().map(Ok), control)).await?;
            job.service.cache.insert(&target, Head { loaded, ..head });
            Ok(())
        };
        self.service.owners.run(name, None, swap).await
    }
}
