//! Background compaction, called folding: refits a dataset with its logged changes, rewrites its file, and trims its
//! log. The dataset's version does not change.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::cache::Head;
use super::job::{Admitted, Job};
use super::loaded::Loaded;
use super::pool::Tier;
use super::resources::Service;
use super::writing_jobs::StagedVersion;
use crate::prelude::*;
use crate::store::DatasetName;

/// The interval at which every log in the store is folded, whichever process wrote it. A file should be at most one
/// minute behind its log, so this leaves 30 seconds for the fold itself.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// The interval at which loaded datasets are checked for a stale scoring model.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

impl Service {
    /// Folds logs periodically, until the task is aborted.
    pub async fn keep_folding(self: Arc<Self>) {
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
            let all_succeeded = self.fold_all(names).await;
            sleep(if all_succeeded { POLL_INTERVAL } else { next_sweep.saturating_duration_since(Instant::now()) })
                .await;
        }
    }

    /// Folds the loaded datasets, so that their files contain every change.
    pub async fn fold_before_exit(self: &Arc<Self>) {
        let has_log = |Head { state, .. }: &Head| state.file_version.as_ref() != Some(&state.version);
        self.fold_all(self.cache.names_where(has_log)).await;
    }

    /// Folds each dataset in turn. Returns false if any fold failed.
    async fn fold_all(self: &Arc<Self>, names: Vec<DatasetName>) -> bool {
        let mut all_succeeded = true;
        for name in names {
            let fold = async {
                let admitted = Admitted::new(self, 0)?;
                admitted.job(Tier::Full)?.fold(&name).await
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
    async fn fold(mut self, name: &DatasetName) -> Result<()> {
        match self.head(name).await {
            Ok(head) if head.loaded.has_unfolded_changes() => self.fold_head(name, head).await?,
            Err(error) if error.code != Code::NotFound => return Err(error),
            _ => {}
        }
        self.service.store.trim_log(name, &self.control).await
    }

    async fn fold_head(&mut self, name: &DatasetName, Head { loaded, state }: Head) -> Result<()> {
        let fit = |old: &Loaded, control: &Control| {
            StagedVersion::new(
                old.revision.fitted(control)?.clone(),
                old.facts.clone(),
                old.history.clone(),
                Some(old),
                control,
            )
        };
        let staged = self.compute_on(&loaded, loaded.size().graph(), fit).await?;
        if state.file_version.as_ref() != Some(&state.version) {
            // A conflict can be ignored: it means that another writer has stored a recent version.
            self.write_file(name, &staged, state.expected()).await?;
            tracing::info!(dataset = name.as_str(), version = state.version, "folded");
        }
        let StagedVersion { loaded: folded, content } = staged;
        drop(content);
        let new = folded.revision.base.clone();
        let prepare = move |old: &Loaded, control: &Control| new.prepare_like(&old.revision.base, control);
        self.compute_on(&loaded, loaded.size().scorer(loaded.facts.classes), prepare).await?;

        // Replay the commits made during the fold onto the new base. There are few, and commits are blocked meanwhile,
        // so this does not queue for a worker.
        let locks = self.service.locks(name);
        let _committing = locks.committing.lock().await;
        let _refreshing = locks.refreshing.lock().await;
        let Some(latest) = self.service.cache.get(name) else { return Ok(()) };
        let Some(commits) = latest.loaded.commits_after(&state.version) else { return Ok(()) };
        let control = self.control.quiet();
        let replay = tokio::task::spawn_blocking(move || folded.replay(commits.into_iter().map(Ok), &control));
        let loaded = replay.await.map_err(|_| Code::Internal.because("folding failed unexpectedly"))??;
        self.service.cache.insert(name, Head { loaded, state: latest.state });
        Ok(())
    }
}
