//! Brings a dataset in memory up to date with the store: by the log's new entries if that will do, and else from its file.

use std::sync::Arc;

use super::cache::Head;
use super::forecast::Forecast;
use super::job::Job;
use super::loaded::{Commit, Loaded};
use crate::dataset::Dataset;
use crate::prelude::*;
use crate::store::{self, DatasetName, Entry, MAX_READ_ATTEMPTS, StoreState, replaced_too_often};

impl Job {
    /// The current version. It is loaded once, however many requests ask for it.
    pub(super) async fn head(&mut self, name: &DatasetName) -> Result<Head> {
        let service = self.service.clone();
        let head = match service.cache.get(name) {
            Some(head) if service.store.is_current(name, &head.state).await? => head,
            _ => {
                let locks = service.locks(name);
                let _advancing = locks.advancing.lock().await;
                let head = self.catch_up(name).await.inspect_err(|error| {
                    if matches!(error.code, Code::NotFound | Code::DatasetDamaged) {
                        service.cache.forget(name);
                    }
                });
                head.inspect(|head| service.cache.keep(name, head.clone())).map_err(|error| name.blame(error))?
            }
        };
        self.account.pin(head.loaded.bytes(Some(&self.account)));
        Ok(head)
    }

    pub(super) async fn load(&mut self, name: &DatasetName) -> Result<Arc<Loaded>> {
        Ok(self.head(name).await?.loaded)
    }

    async fn catch_up(&mut self, name: &DatasetName) -> Result<Head> {
        if let Some(known) = self.service.cache.get(name)
            && let Some(head) = self.advance(name, known).await?
        {
            return Ok(head);
        }
        self.service.cache.forget(name);
        for _ in 0..MAX_READ_ATTEMPTS {
            if let Some(head) = self.read_file(name).await? {
                return Ok(head);
            }
        }
        Err(replaced_too_often())
    }

    /// `None` if the store's version does not follow from the `known` one.
    async fn advance(&mut self, name: &DatasetName, Head { loaded, mut state }: Head) -> Result<Option<Head>> {
        let known_version = state.version.clone();
        let entries = match self.service.store.read_log(name, &mut state, &self.control).await {
            // That log may belong to a file that has since been replaced.
            Err(error) if error.code == Code::DatasetDamaged => return Ok(None),
            entries => entries?,
        };
        let age = |version: &str| {
            let among_new = || {
                Some(
                    loaded.commits_until(&known_version)?
                        + 1
                        + entries.iter().position(|entry| entry.version() == version)?,
                )
            };
            loaded.commits_until(version).or_else(among_new)
        };
        let Some(mut state) = self.confirm(name, state, age).await? else { return Ok(None) };
        if std::mem::take(&mut state.is_truncated) && state.file_version != Some(known_version) {
            return Ok(None);
        } else if entries.is_empty() {
            return Ok(Some(Head { loaded, state }));
        }
        let forecast = Forecast::of_parsing(entries.iter().map(|entry| entry.content.len()).sum());
        let loaded = self.compute(forecast, move |control| replay(loaded, &entries, control)).await?;
        Ok(Some(Head { loaded, state }))
    }

    /// Checks that a `position` in the log still counts: that the file is the same, or has been folded up to a later
    /// version of the same chain. `age` gives a version's place in that chain.
    pub(super) async fn confirm(
        &self,
        name: &DatasetName,
        mut state: StoreState,
        age: impl Fn(&str) -> Option<usize>,
    ) -> Result<Option<StoreState>> {
        let store = &self.service.store;
        if store.stamp(name).await?.as_ref() == Some(&state.stamp) {
            return Ok(Some(state));
        }
        let Some((stamp, Ok(facts))) = store.read_file_info(name).await? else { return Ok(None) };
        let is_later = age(&facts.version) > state.file_version.as_deref().and_then(&age);
        state.stamp = stamp;
        state.file_version = Some(facts.version);
        Ok(is_later.then_some(state))
    }

    /// `None` if the file was replaced while it was read.
    async fn read_file(&mut self, name: &DatasetName) -> Result<Option<Head>> {
        let service = self.service.clone();
        let seen = service.store.stamp(name).await?.ok_or_else(|| name.not_found())?;
        self.choose_lane_to_load(seen.bytes).await?;
        // On an account of its own, since the dataset is shared before this request is over.
        let account = service.budget.open();
        let control = self.control.quiet().on_account(account.clone());
        let Some((content, stamp)) = service.store.read(name, &seen, &control).await? else { return Ok(None) };
        let stored_bytes = stamp.bytes;
        let mut state = StoreState::at_file(stamp, Some(&store::version_of(&content)?));
        let entries = service.store.read_log(name, &mut state, &control).await;
        let versions =
            state.file_version.iter().cloned().chain(entries.iter().flatten().map(|entry| entry.version().into()));
        let versions: Vec<String> = versions.collect();
        let age = |version: &str| versions.iter().position(|own| own == version);
        let Some(state) = self.confirm(name, state, age).await? else { return Ok(None) };
        let decode = move |timed: &Control| {
            timed.begin(Step::Parse, 1)?;
            let entries = entries?;
            let (dataset, facts, history) = store::decode(content, &control)?;
            let loaded = Loaded::new(Arc::new(dataset), facts, history, stored_bytes, &control)?;
            loaded.adopt(&account);
            replay(Arc::new(loaded), &entries, &control)
        };
        let loaded = self.run(decode).await?;
        tracing::info!(dataset = name.as_str(), version = loaded.facts.version, "loaded");
        Ok(Some(Head { loaded, state }))
    }

    /// The dataset with all changes.
    pub(super) async fn fitted(&mut self, loaded: &Arc<Loaded>) -> Result<Arc<Dataset>> {
        match loaded.if_fitted() {
            Some(dataset) => Ok(dataset.clone()),
            None => {
                self.compute_on(loaded, loaded.size().graph(), |loaded, control| loaded.fitted(control).cloned()).await
            }
        }
    }
}

fn replay(loaded: Arc<Loaded>, entries: &[Entry], control: &Control) -> Result<Arc<Loaded>> {
    let earlier = loaded.facts.clone();
    let commit =
        |entry: &Entry| Ok(Arc::new(Commit { changes: entry.changes(control)?, facts: entry.facts(&earlier) }));
    loaded.replay(entries.iter().map(commit), control)
}
