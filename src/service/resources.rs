//! The resources that all requests share.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::admission::Admission;
use super::cache::Cache;
use super::pool::Workers;
use super::submission::QueuedChange;
use crate::prelude::*;
use crate::store::{DatasetName, Store};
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
    pub(super) store: Store,
    pub(super) cache: Arc<Cache>,
    locks: Mutex<HashMap<DatasetName, Arc<DatasetLocks>>>,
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
            locks: Mutex::default(),
            request_counter: Arc::default(),
            limits: config.limits,
        })
    }

    pub fn load(&self) -> ServiceLoad {
        let running = self.pool.running();
        let queued = (Arc::strong_count(&self.request_counter) - 1).saturating_sub(running);
        ServiceLoad { running, queued, reserved_bytes: self.budget.leased(), budget_bytes: self.budget.limit }
    }

    /// Logs any problem with the bucket at start-up. The server starts regardless, since ranking needs no store.
    pub async fn check_store(self: Arc<Self>) {
        if let Err(error) = self.store.check().await {
            tracing::error!("datasets cannot be stored: {error}");
        }
    }

    /// Returns the locks of a dataset, and discards those that are no longer in use.
    pub(super) fn locks(&self, name: &DatasetName) -> Arc<DatasetLocks> {
        let mut locks = self.locks.lock();
        locks.retain(|_, entry| Arc::strong_count(entry) > 1);
        locks.entry(name.clone()).or_default().clone()
    }
}

/// The in-process locks of one dataset. They only avoid duplicate or wasted work: correctness depends on the store
/// alone.
#[derive(Default)]
pub struct DatasetLocks {
    /// Held by the background task that is preparing the dataset's next file. It is taken before the other locks.
    pub folding: tokio::sync::Mutex<()>,
    /// Held while the cached version is brought up to date.
    pub refreshing: tokio::sync::Mutex<()>,
    /// Serializes commits. If they ran concurrently, all but one would conflict and be retried.
    pub committing: tokio::sync::Mutex<()>,
    /// Small changes that are waiting for `committing`. Its holder writes them as one group commit.
    pub waiting: Mutex<VecDeque<QueuedChange>>,
}
