//! What all requests share.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::admission::Admission;
use super::cache::Cache;
use super::pool::Workers;
use super::submission::Waiting;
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
    /// Each admitted request holds a reference.
    pub(super) presence: Arc<()>,
    pub limits: Limits,
}

/// A snapshot for the metrics.
pub struct Load {
    pub running: usize,
    pub queued: usize,
    pub reserved_bytes: usize,
    pub budget_bytes: u64,
}

impl Service {
    pub fn new(config: &ServiceConfig) -> Result<Self> {
        let budget = Budget::new(config.max_memory_bytes);
        let cache = Arc::new(Cache::default());
        let evictable = Arc::downgrade(&cache);
        let reclaim = move |bytes| evictable.upgrade().is_some_and(|cache| cache.free(bytes));
        budget.reclaim.get_or_init(|| Box::new(reclaim));
        Ok(Self {
            pool: Workers::new(config.threads, config.max_queue)?,
            admission: Admission::new(budget.total),
            budget,
            store: Store::open(&config.store)?,
            cache,
            locks: Mutex::default(),
            presence: Arc::default(),
            limits: config.limits,
        })
    }

    pub fn load(&self) -> Load {
        let running = self.pool.running();
        let queued = (Arc::strong_count(&self.presence) - 1).saturating_sub(running);
        Load { running, queued, reserved_bytes: self.budget.leased(), budget_bytes: self.budget.limit }
    }

    /// Logs at start-up what is wrong with a bucket. The server still runs, since ranking needs no store.
    pub async fn check_store(self: Arc<Self>) {
        if let Err(error) = self.store.check().await {
            tracing::error!("datasets cannot be stored: {error}");
        }
    }

    pub(super) fn locks(&self, name: &DatasetName) -> Arc<DatasetLocks> {
        let mut locks = self.locks.lock();
        locks.retain(|_, own| Arc::strong_count(own) > 1);
        locks.entry(name.clone()).or_default().clone()
    }
}

/// These only save work that would be done twice, or in vain. The store alone keeps the dataset right.
#[derive(Default)]
pub struct DatasetLocks {
    /// Held while the cached version is brought up to date.
    pub advancing: tokio::sync::Mutex<()>,
    /// Changes take turns. If they ran together, all but one would conflict and be redone.
    pub turn: tokio::sync::Mutex<()>,
    /// The small changes that wait for a turn. Whoever has it commits them together.
    pub waiting: Mutex<VecDeque<Waiting>>,
}
