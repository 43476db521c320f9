//! What all requests share.

use std::sync::Arc;

use super::admission::Admission;
use super::cache::Cache;
use super::pool::Pool;
use crate::error::Result;
use crate::limits::Limits;
use crate::memory::Budget;
use crate::store::{DatasetName, Store};

pub struct ServiceConfig {
    pub store: String,
    pub threads: usize,
    pub max_queue: usize,
    pub max_memory_bytes: u64,
    pub limits: Limits,
}

pub struct Service {
    pub(super) pool: Pool,
    pub(super) budget: Arc<Budget>,
    pub(super) admission: Arc<Admission>,
    pub(super) store: Store,
    pub(super) cache: Arc<Cache>,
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
        let (budget, cache) = (Budget::new(config.max_memory_bytes), Arc::new(Cache::default()));
        let evictable = Arc::downgrade(&cache);
        budget
            .reclaim
            .get_or_init(|| Box::new(move |bytes| evictable.upgrade().is_some_and(|cache| cache.free(bytes))));
        Ok(Self {
            pool: Pool::new(config.threads, config.max_queue)?,
            admission: Admission::new(budget.total),
            budget,
            store: Store::open(&config.store)?,
            cache,
            limits: config.limits,
        })
    }

    pub fn load(&self) -> Load {
        let (running, queued) = self.pool.load();
        Load { running, queued, reserved_bytes: self.budget.leased(), budget_bytes: self.budget.limit }
    }

    pub async fn delete(&self, name: &DatasetName) -> Result<()> {
        self.cache.forget(name);
        self.store.delete(name).await
    }
}
