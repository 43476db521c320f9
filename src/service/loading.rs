//! Brings a dataset in memory up to date with the store, by replaying new log entries if possible, and otherwise by
//! loading its file.

use std::sync::Arc;

use metrics::counter;

use super::cache::Head;
use super::job::Job;
use super::loaded::{Commit, LoadedVersion};
use crate::prelude::*;
use crate::store::{self, DatasetName, Entry, MAX_READ_ATTEMPTS, StoreState, replaced_too_often};

impl Job {
    /// Returns the dataset's current version. Concurrent requests share a single load.
    pub(super) async fn head(&mut self, name: &DatasetName) -> Result<Head> {
        let service = self.service.clone();
        // Otherwise an outdated version could not be evicted.
        self.fits = None;
        let head = match service.cache.get(name) {
            Some(head) if service.store.is_current(name, &head.state).await? => {
                counter!("depthrank_cache_hits_total").increment(1);
                head
            }
            outdated => {
                drop(outdated);
                let _head_lock = service.lock_head(name).await;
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
        self.fits = Some(head.fits.clone());
        Ok(head)
    }

    pub(super) async fn load(&mut self, name: &DatasetName) -> Result<Arc<LoadedVersion>> {
        Ok(self.head(name).await?.loaded)
    }

    async fn catch_up(&self, name: &DatasetName) -> Result<Head> {
        let mut known_time_ms = 0;
        if let Some(cached) = self.service.cache.get(name) {
            known_time_ms = cached.loaded.info.stored_at_ms;
            if let Some(head) = self.advance(name, cached).await? {
                counter!("depthrank_cache_hits_total").increment(1);
                return Ok(head);
            }
        }
        self.service.cache.remove(name);
        self.account.pin(0);
        for _ in 0..MAX_READ_ATTEMPTS {
            let Some(head) = self.read_file(name).await? else { continue };
            if head.loaded.info.stored_at_ms < known_time_ms {
                tracing::warn!(
                    dataset = name.as_str(),
                    "the store has gone back to an earlier version, without the changes since; was its file replaced by hand?"
                );
            }
            return Ok(head);
        }
        Err(replaced_too_often())
    }

    /// Advances a cached version by replaying the new log entries. Returns `None` if the store's version does not
    /// descend from it.
    async fn advance(&self, name: &DatasetName, head: Head) -> Result<Option<Head>> {
        let caught_up = self.service.store.catch_up(name, &head.state, head.has_graph(), &self.control).await?;
        let Some((state, entries)) = caught_up else { return Ok(None) };
        let Head { mut loaded, fits, .. } = head;
        if !entries.is_empty() {
            let (loader, permit) =
                self.admit_load(entries.iter().map(|entry| entry.content.len() as u64).sum()).await?;
            loaded = loader.run(&permit, move |control| replay(loaded, &entries, control)).await?;
        }
        Ok(Some(Head { loaded, state, fits }))
    }

    /// Loads the dataset's file and replays its log. Returns `None` if the file was replaced in the meantime.
    async fn read_file(&self, name: &DatasetName) -> Result<Option<Head>> {
        let service = &self.service;
        let seen = service.store.stat(name).await?.ok_or_else(|| name.not_found())?;
        let (loader, permit) = self.admit_load(seen.bytes).await?;
        // The dataset gets a separate account, since other requests can use it before this one ends.
        let account = service.budget.open();
        let control = self.control.quiet().on_account(account.clone());
        let Some((content, stat)) = service.store.read(name, &seen, &control).await? else { return Ok(None) };
        let stored_bytes = stat.bytes;
        let at_file = StoreState::at_file(stat, Some(&store::info_of(&content)?));
        let Some((state, entries)) = service.store.catch_up(name, &at_file, false, &control).await? else {
            return Ok(None);
        };
        let decode = move |request_control: &Control| {
            request_control.begin(Step::Parse, 1)?;
            let (revision, info, history) = store::decode(content, &control)?;
            let base = Arc::new(LoadedVersion::new(revision, info, history, stored_bytes, &control)?);
            base.attach_account(&account);
            Ok((replay(base.clone(), &entries, &control)?, base))
        };
        let (loaded, base) = loader.run(&permit, decode).await?;
        counter!("depthrank_cache_misses_total").increment(1);
        tracing::info!(dataset = name.as_str(), version = loaded.info.version, "loaded");
        Ok(Some(Head { loaded, ..Head::new(base, state) }))
    }
}

fn replay(loaded: Arc<LoadedVersion>, entries: &[Entry], control: &Control) -> Result<Arc<LoadedVersion>> {
    let earlier = loaded.info.clone();
    let commit = |entry: &Entry| Ok(Arc::new(Commit { changes: entry.changes(control)?, info: entry.info(&earlier) }));
    loaded.replay(entries.iter().map(commit), control)
}
