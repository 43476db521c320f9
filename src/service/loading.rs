//! Brings a dataset in memory up to date with the store, by replaying new log entries if possible, and otherwise by
//! loading its file.

use std::sync::Arc;

use super::cache::Head;
use super::forecast::Forecast;
use super::job::Job;
use super::loaded::{Commit, LoadedVersion};
use crate::prelude::*;
use crate::store::{self, DatasetName, Entry, MAX_READ_ATTEMPTS, StoreState, replaced_too_often};

impl Job {
    /// Returns the dataset's current version. Concurrent requests share a single load.
    pub(super) async fn head(&mut self, name: &DatasetName) -> Result<Head> {
        let service = self.service.clone();
        let head = match service.cache.get(name) {
            Some(head) if service.store.is_current(name, &head.state).await? => head,
            _ => {
                let locks = service.locks(name);
                let _refreshing = locks.refreshing.lock().await;
                match self.catch_up(name).await {
                    Ok(head) => {
                        service.cache.insert(name, head.clone());
                        head
                    }
                    Err(error) => {
                        if matches!(error.code, Code::NotFound | Code::DatasetDamaged) {
                            service.cache.remove(name);
                        }
                        return Err(name.annotate_error(error));
                    }
                }
            }
        };
        self.account.pin(head.loaded.bytes(Some(&self.account)));
        Ok(head)
    }

    pub(super) async fn load(&mut self, name: &DatasetName) -> Result<Arc<LoadedVersion>> {
        Ok(self.head(name).await?.loaded)
    }

    async fn catch_up(&mut self, name: &DatasetName) -> Result<Head> {
        if let Some(cached) = self.service.cache.get(name)
            && let Some(head) = self.advance(name, cached).await?
        {
            return Ok(head);
        }
        self.service.cache.remove(name);
        for _ in 0..MAX_READ_ATTEMPTS {
            if let Some(head) = self.read_file(name).await? {
                return Ok(head);
            }
        }
        Err(replaced_too_often())
    }

    /// Advances a cached version by replaying the new log entries. Returns `None` if the store's version does not
    /// descend from it.
    async fn advance(&mut self, name: &DatasetName, Head { loaded, mut state }: Head) -> Result<Option<Head>> {
        let cached_version = state.version.clone();
        let entries = match self.service.store.read_log(name, &mut state, &self.control).await {
            // That log may belong to a file that has since been replaced.
            Err(error) if error.code == Code::DatasetDamaged => return Ok(None),
            entries => entries?,
        };
        let chain_index = |version: &str| {
            if let Some(index) = loaded.commits_until(version) {
                return Some(index);
            }
            let entry_index = entries.iter().position(|entry| entry.version() == version)?;
            Some(loaded.commits_until(&cached_version)? + 1 + entry_index)
        };
        let Some(mut state) = self.validate_state(name, state, chain_index).await? else { return Ok(None) };
        if std::mem::take(&mut state.is_truncated) && state.file_version != Some(cached_version) {
            return Ok(None);
        } else if entries.is_empty() {
            return Ok(Some(Head { loaded, state }));
        }
        let forecast = Forecast::of_parsing(entries.iter().map(|entry| entry.content.len()).sum());
        let loaded = self.compute(forecast, move |control| replay(loaded, &entries, control)).await?;
        Ok(Some(Head { loaded, state }))
    }

    /// Checks that `state` is still valid after the log was read or appended to: the file must be unchanged, or folded
    /// up to a later version of the same chain. `chain_index` returns the index of a version in that chain.
    pub(super) async fn validate_state(
        &self,
        name: &DatasetName,
        mut state: StoreState,
        chain_index: impl Fn(&str) -> Option<usize>,
    ) -> Result<Option<StoreState>> {
        let store = &self.service.store;
        if store.stat(name).await?.as_ref() == Some(&state.stat) {
            return Ok(Some(state));
        }
        let Some((stat, Ok(info))) = store.read_file_info(name).await? else { return Ok(None) };
        let is_later = chain_index(&info.version) > state.file_version.as_deref().and_then(&chain_index);
        state.stat = stat;
        state.file_version = Some(info.version);
        Ok(is_later.then_some(state))
    }

    /// Loads the dataset's file and replays its log. Returns `None` if the file was replaced in the meantime.
    async fn read_file(&mut self, name: &DatasetName) -> Result<Option<Head>> {
        let service = self.service.clone();
        let seen = service.store.stat(name).await?.ok_or_else(|| name.not_found())?;
        self.enter_tier_to_load(seen.bytes).await?;
        // The dataset gets a separate account, since other requests can use it before this one ends.
        let account = service.budget.open();
        let control = self.control.quiet().on_account(account.clone());
        let Some((content, stat)) = service.store.read(name, &seen, &control).await? else { return Ok(None) };
        let stored_bytes = stat.bytes;
        let mut state = StoreState::at_file(stat, Some(&store::version_of(&content)?));
        let entries = service.store.read_log(name, &mut state, &control).await;
        let versions =
            state.file_version.iter().cloned().chain(entries.iter().flatten().map(|entry| entry.version().into()));
        let versions: Vec<String> = versions.collect();
        let chain_index = |version: &str| versions.iter().position(|candidate| candidate == version);
        let Some(state) = self.validate_state(name, state, chain_index).await? else { return Ok(None) };
        let decode = move |request_control: &Control| {
            request_control.begin(Step::Parse, 1)?;
            let entries = entries?;
            let (dataset, info, history) = store::decode(content, &control)?;
            let loaded = LoadedVersion::new(Arc::new(dataset), info, history, stored_bytes, &control)?;
            loaded.attach_account(&account);
            replay(Arc::new(loaded), &entries, &control)
        };
        let loaded = self.run(decode).await?;
        tracing::info!(dataset = name.as_str(), version = loaded.info.version, "loaded");
        Ok(Some(Head { loaded, state }))
    }
}

fn replay(loaded: Arc<LoadedVersion>, entries: &[Entry], control: &Control) -> Result<Arc<LoadedVersion>> {
    let earlier = loaded.info.clone();
    let commit = |entry: &Entry| Ok(Arc::new(Commit { changes: entry.changes(control)?, info: entry.info(&earlier) }));
    loaded.replay(entries.iter().map(commit), control)
}
