//! Background compaction, called folding: refits a dataset with its logged changes, rewrites its file, and trims its
//! log. The dataset's version does not change.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::cache::Head;
use super::job::{AdmittedRequest, Job};
use super::loaded::LoadedVersion;
use super::pool::Tier;
use super::resources::Service;
use super::writing_jobs::StagedVersion;
use crate::prelude::*;
use crate::store::{DatasetName, StoreState, WriteOutcome};

/// The interval at which every log in the store is folded, whichever process wrote it. A file should be at most one
/// minute behind its log, so this leaves 30 seconds for the fold itself.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// The interval at which loaded datasets are checked for a stale scoring model.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

impl Service {
    /// Folds logs periodically, until the task is aborted.
    pub async fn fold_periodically(self: Arc<Self>) {
        let mut next_sweep = Instant::now();
        loop {
            let mut names = self.cache.names_where(|head| head.loaded.revision.is_nearly_stale());
            if Instant::now() >= next_sweep {
                next_sweep = Instant::now() + SWEEP_INTERVAL;
                // Another process may have folded the log already, while the model in this process is still stale.
                names = self.cache.names_where(|head| head.loaded.has_unfolded_changes());
                names.extend(self.store.list_logs().await.unwrap_or_default());
                names.sort();
                names.dedup();
            }
            // After a failure, wait for the next sweep, since an immediate retry would fail too.
            // A dataset whose graph is being searched is folded right after that.
            names.retain(|name| self.locks(name).folding.try_lock().is_ok());
            let all_succeeded = self.fold_all(names).await;
            sleep(if all_succeeded { POLL_INTERVAL } else { next_sweep.saturating_duration_since(Instant::now()) })
                .await;
        }
    }

    /// Folds the loaded datasets, so that their files contain every change, and any graph that has been searched.
    pub async fn fold_before_exit(self: &Arc<Self>) {
        let is_unstored = |Head { state, loaded }: &Head| {
            state.file_version.as_ref() != Some(&state.version) || loaded.has_unstored_graph()
        };
        self.fold_all(self.cache.names_where(is_unstored)).await;
    }

    /// Folds each dataset in turn. Returns false if any fold failed.
    async fn fold_all(self: &Arc<Self>, names: Vec<DatasetName>) -> bool {
        let mut all_succeeded = true;
        for name in names {
            let fold = async {
                let locks = self.locks(&name);
                let _folding = locks.folding.lock().await;
                let admitted = AdmittedRequest::new(self, 0)?;
                admitted.job(Tier::Background)?.fold(&name).await
            };
            if let Err(error) = fold.await {
                tracing::warn!(dataset = name.as_str(), %error, "its changes stay in its log, and could not be folded");
                all_succeeded = false;
            }
        }
        all_succeeded
    }
}

impl Job {
    /// The caller must hold the dataset's `folding` lock.
    pub(super) async fn fold(mut self, name: &DatasetName) -> Result<()> {
        match self.head(name).await {
            Ok(head) if head.loaded.has_unfolded_changes() || head.loaded.has_unstored_graph() => {
                self.fold_head(name, head).await?;
            }
            Err(error) if error.code != Code::NotFound => return Err(error),
            _ => {}
        }
        self.service.store.trim_log(name, &self.control).await
    }

    async fn fold_head(&mut self, name: &DatasetName, Head { loaded, state }: Head) -> Result<()> {
        let fit = |old: &LoadedVersion, control: &Control| {
            old.revision.catch_up_graph(control)?;
            let dataset = old.revision.next_base(control)?;
            StagedVersion::new(dataset, old.info.clone(), old.history.clone(), Some(old), control)
        };
        let staged = self.compute_on(&loaded, loaded.size().graph(), fit).await?;
        if state.file_version.as_ref() != Some(&state.version) {
            // A conflict can be ignored: it means that another writer has stored a recent version.
            self.write_file(name, &staged, state.expected()).await?;
            tracing::info!(dataset = name.as_str(), version = state.version, "folded");
        } else if !loaded.has_unfolded_changes() {
            self.rewrite_same_version(name, &staged, &state).await?;
        }
        let StagedVersion { loaded: folded, content } = staged;
        drop(content);
        let new = folded.revision.base.clone();
        let prepare = move |old: &LoadedVersion, control: &Control| new.prepare_like(&old.revision.base, control);
        self.compute_on(&loaded, loaded.size().scorer(loaded.info.classes), prepare).await?;

        // The commits made during the fold are replayed onto the new base, and their points placed in its graph.
        let commits_after = |version: &str| {
            let latest = self.service.cache.get(name)?;
            Some((latest.loaded.commits_after(version)?, latest.state))
        };
        let Some((commits, _)) = commits_after(&state.version) else { return Ok(()) };
        let catch_up = move |control: &Control| {
            let folded = folded.replay(commits.into_iter().map(Ok), control)?;
            folded.revision.catch_up_graph(control)?;
            Ok(folded)
        };
        let folded = self.run(catch_up).await?;

        // The last few are replayed while commits are blocked, so this does not queue for a worker.
        let locks = self.service.locks(name);
        let _committing = locks.committing.lock().await;
        let _refreshing = locks.refreshing.lock().await;
        let Some((commits, state)) = commits_after(&folded.info.version) else { return Ok(()) };
        let control = self.control.quiet();
        let replay = tokio::task::spawn_blocking(move || folded.replay(commits.into_iter().map(Ok), &control));
        let loaded = replay.await.map_err(|_| Code::Internal.because("folding failed unexpectedly"))??;
        self.service.cache.insert(name, Head { loaded, state });
        Ok(())
    }

    /// Replaces the file by one of the same version. To a request, that looks like a file that was restored by hand, and
    /// it would load the dataset again. So requests cannot refresh the cache until it has the new file's identity.
    async fn rewrite_same_version(&self, name: &DatasetName, staged: &StagedVersion, state: &StoreState) -> Result<()> {
        let locks = self.service.locks(name);
        let _refreshing = locks.refreshing.lock().await;
        if let WriteOutcome::Done(Some(stat)) = self.write_file(name, staged, state.expected()).await?
            && let Some(mut head) = self.service.cache.get(name)
            && head.state.stat == state.stat
        {
            head.state.stat = stat;
            self.service.cache.insert(name, head);
            tracing::info!(dataset = name.as_str(), version = state.version, "stored the neighbour graph");
        }
        Ok(())
    }
}
