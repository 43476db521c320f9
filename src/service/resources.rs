//! The resources that all requests share.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::admission::Admission;
use super::cache::Cache;
use super::owner::Owners;
use super::pool::Workers;
use crate::prelude::*;
use crate::store::{DatasetName, Store, unix_milliseconds};
use crate::util::limits::Limits;
use crate::util::memory::Budget;

pub struct ServiceConfig {
    pub store: String,
    pub threads: usize,
    pub max_queue: usize,
    pub max_memory_bytes: u64,
    pub limits: Limits,
}

pub struct Service {
    pub(super) pool: Workers,
    pub(super) budget: Arc<Budget>,
    pub(super) admission: Arc<Admission>,
    pub store: Store,
    pub(super) cache: Arc<Cache>,
    pub(super) owners: Owners,
    head_locks: Mutex<HashMap<DatasetName, Weak<tokio::sync::Mutex<()>>>>,
    /// The datasets whose next file is being prepared in the background.
    claimed: Mutex<HashSet<DatasetName>>,
    /// The Unix time in milliseconds of the oldest change of each dataset whose last fold failed. Such a dataset may not be in
    /// the cache.
    pub(super) failed_folds: Mutex<HashMap<DatasetName, u64>>,
    /// Each admitted request holds a clone, so the reference count gives the number of requests.
    pub(super) request_counter: Arc<()>,
    pub limits: Limits,
}

/// A snapshot of the service's load, for the metrics.
pub struct ServiceLoad {
    pub running: usize,
    pub queued: usize,
    pub reserved_bytes: usize,
    pub budget_bytes: u64,
    pub cached_datasets: usize,
    pub cached_bytes: usize,
    pub oldest_unfolded_change: Duration,
}

impl Service {
    pub fn new(config: &ServiceConfig) -> Result<Self> {
        let budget = Budget::new(config.max_memory_bytes);
        let cache = Arc::new(Cache::default());
        let weak_cache = Arc::downgrade(&cache);
        let reclaim = move |bytes| weak_cache.upgrade().is_some_and(|cache| cache.evict(bytes));
        budget.reclaim.get_or_init(|| Box::new(reclaim));
        Ok(Self {
            pool: Workers::new(config.threads, config.max_queue)?,
            admission: Admission::new(budget.total),
            budget,
            store: Store::open(&config.store)?,
            cache,
            owners: Owners::default(),
            head_locks: Mutex::default(),
            claimed: Mutex::default(),
            failed_folds: Mutex::default(),
            request_counter: Arc::default(),
            limits: config.limits,
        })
    }

    pub fn load(&self) -> ServiceLoad {
        let running = self.pool.running();
        let queued = (Arc::strong_count(&self.request_counter) - 1).saturating_sub(running);
        let dataset_bytes = self.cache.map(|head| head.loaded.bytes(None) + head.loaded.answers.bytes());
        let cached_change_times = self.cache.map(|head| head.state.oldest_entry_ms()).into_iter().flatten();
        let oldest_ms = cached_change_times.chain(self.failed_folds.lock().values().copied()).min();
        let age_ms = oldest_ms.map_or(0, |oldest_ms| unix_milliseconds().saturating_sub(oldest_ms));
        ServiceLoad {
            running,
            queued,
            reserved_bytes: self.budget.leased(),
            budget_bytes: self.budget.limit,
            cached_datasets: dataset_bytes.len(),
            cached_bytes: dataset_bytes.iter().sum(),
            oldest_unfolded_change: Duration::from_millis(age_ms),
        }
    }

    /// Logs any problem with the bucket at start-up. The server starts regardless, since ranking needs no store.
    pub async fn check_store(self: Arc<Self>) {
        if let Err(error) = self.store.check().await {
            tracing::error!("datasets cannot be stored: {error}");
        }
    }

    /// Locks a dataset's entry in the cache, for bringing it up to date. The lock only avoids duplicate work: correctness depends
    /// on the store alone.
    pub(super) async fn lock_head(&self, name: &DatasetName) -> OwnedMutexGuard<()> {
        let lock = {
            let mut locks = self.head_locks.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(name).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(name.clone(), Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }

    /// Claims the preparation of a dataset's next file. Returns `None` if another task has, so nobody waits for a claim.
    pub(super) fn claim<'a>(&'a self, name: &'a DatasetName) -> Option<Claim<'a>> {
        let is_new = self.claimed.lock().insert(name.clone());
        is_new.then(|| Claim { service: self, name })
    }
}

pub struct Claim<'a> {
    service: &'a Service,
    name: &'a DatasetName,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.service.claimed.lock().remove(self.name);
    }
}
