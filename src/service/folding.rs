//! Folds logged changes into their datasets' files and models, in the background. The version stays the same.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::cache::Head;
use super::job::{Admitted, Job};
use super::loaded::{Loaded, MAX_LAG};
use super::pool::Lane;
use super::resources::Service;
use super::writing_jobs::Draft;
use crate::model::Weighting;
use crate::prelude::*;
use crate::store::DatasetName;

/// Every log in the store is folded this often, whichever process wrote it. That leaves half a minute for the work.
const SWEEP_EVERY: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_millis(500);

impl Service {
    pub async fn keep_folding(self: Arc<Self>) {
        let mut next_sweep = Instant::now();
        loop {
            let mut names = self.cache.names_where(|head| will_lag(&head.loaded));
            if Instant::now() >= next_sweep {
                next_sweep = Instant::now() + SWEEP_EVERY;
                // Another process may have folded the file, and left this one's model behind.
                names = self.cache.names_where(|head| head.loaded.has_unfolded_changes());
                names.extend(self.store.list_logs().await.unwrap_or_default());
                names.sort();
                names.dedup();
            }
            // What failed once would fail again at once.
            let is_done = self.fold_all(names).await;
            sleep(if is_done { LOOK_EVERY } else { next_sweep.saturating_duration_since(Instant::now()) }).await;
        }
    }

    /// Leaves the files of the loaded datasets whole.
    pub async fn fold_before_exit(self: &Arc<Self>) {
        let has_log = |Head { state, .. }: &Head| state.file_version.as_ref() != Some(&state.version);
        self.fold_all(self.cache.names_where(has_log)).await;
    }

    /// False if any failed.
    async fn fold_all(self: &Arc<Self>, names: Vec<DatasetName>) -> bool {
        let mut is_done = true;
        for name in names {
            let fold = async {
                let admitted = Admitted::new(self, 0)?;
                admitted.job(Lane::Full)?.fold(&name).await
            };
            if let Err(error) = fold.await {
                tracing::warn!(dataset = name.as_str(), %error, "its changes stay in its log, and could not be folded");
                is_done = false;
            }
        }
        is_done
    }
}

/// Whether a model that scores new points is halfway to being too old for that.
fn will_lag(loaded: &Loaded) -> bool {
    let is_scoring =
        [Weighting::Density, Weighting::Uniform].into_iter().any(|own| loaded.revision.base.is_ready_to_score(own));
    is_scoring && loaded.revision.lag() > MAX_LAG / 2.0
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
            Draft::new(old.fitted(control)?.clone(), old.facts.clone(), old.history.clone(), Some(old), control)
        };
        let draft = self.compute_on(&loaded, loaded.size().graph(), fit).await?;
        if state.file_version.as_ref() != Some(&state.version) {
            // After a conflict, the file holds some other recent version.
            self.write_file(name, &draft, state.expected()).await?;
            tracing::info!(dataset = name.as_str(), version = state.version, "folded");
        }
        let Draft { loaded: folded, content } = draft;
        drop(content);
        let new = folded.revision.base.clone();
        let prepare = move |old: &Loaded, control: &Control| new.prepare_like(&old.revision.base, control);
        self.compute_on(&loaded, loaded.size().scorer(loaded.facts.classes), prepare).await?;

        // The changes that came meanwhile are moved onto the new base. They are few, and must not wait for a worker.
        let locks = self.service.locks(name);
        let _turn = locks.turn.lock().await;
        let _advancing = locks.advancing.lock().await;
        let Some(latest) = self.service.cache.get(name) else { return Ok(()) };
        let Some(commits) = latest.loaded.commits_after(&state.version) else { return Ok(()) };
        let control = self.control.quiet();
        let replay = tokio::task::spawn_blocking(move || folded.replay(commits.into_iter().map(Ok), &control));
        let loaded = replay.await.map_err(|_| Code::Internal.because("folding failed unexpectedly"))??;
        self.service.cache.keep(name, Head { loaded, state: latest.state });
        Ok(())
    }
}
