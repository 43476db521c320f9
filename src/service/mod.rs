//! Runs requests: admission, the worker pool and cancellation. It knows nothing of HTTP.

mod datasets;
mod estimate;
mod job;
mod memory;
mod pool;
mod work;

use std::sync::Arc;

pub use job::Job;
pub use work::{Reply, build_and_rank};

use crate::control::Control;
use crate::error::Result;
use crate::formats::RankRequest;
use crate::limits::Limits;
use crate::store::Store;
use datasets::Cache;
use memory::{Budget, Reservation};
use pool::{Lane, Pool};

pub struct Config {
    pub store: String,
    pub threads: usize,
    pub max_queue: usize,
    pub max_memory_bytes: u64,
    pub limits: Limits,
}

pub struct Service {
    pool: Pool,
    budget: Arc<Budget>,
    store: Store,
    cache: Arc<Cache>,
    pub limits: Limits,
}

/// A snapshot for the metrics.
pub struct Load {
    pub running: usize,
    pub queued: usize,
    pub reserved_bytes: u64,
    pub budget_bytes: u64,
}

impl Service {
    pub fn new(config: &Config) -> Result<Self> {
        let (budget, cache) = (Budget::new(config.max_memory_bytes), Arc::new(Cache::default()));
        let evictable = Arc::downgrade(&cache);
        budget.reclaim.get_or_init(|| Box::new(move || evictable.upgrade().is_some_and(|cache| cache.evict())));
        Ok(Self {
            pool: Pool::new(config.threads, config.max_queue)?,
            budget,
            store: Store::open(&config.store)?,
            cache,
            limits: config.limits,
        })
    }

    /// Gives a request its place and the memory for its body, or refuses it at once. The length is
    /// `None` if the client does not say it beforehand.
    pub fn admit(self: &Arc<Self>, body_bytes: Option<u64>) -> Result<Job> {
        self.limits.check_body(body_bytes.unwrap_or(0))?;
        let lane = Lane::for_body(body_bytes.unwrap_or(0));
        let place = self.pool.enter(lane)?;
        let memory = self.budget.admit(body_bytes.unwrap_or(0), lane == Lane::Express)?;
        Ok(Job::new(self.clone(), place, memory))
    }

    pub fn load(&self) -> Load {
        let (running, queued) = self.pool.load();
        Load { running, queued, reserved_bytes: self.budget.reserved(), budget_bytes: self.budget.total }
    }
}

/// The server's memory limit for a single ranking outside it.
pub struct Allowance {
    pub control: Control,
    memory: Arc<Reservation>,
}

impl Allowance {
    pub fn new(max_memory_bytes: u64) -> Self {
        let memory = Arc::new(Budget::new(max_memory_bytes).open());
        Self { control: memory.control(), memory }
    }

    pub fn admit(&self, request: &RankRequest) -> Result<()> {
        self.memory.hold(0).and_then(|()| self.memory.charge(estimate::of_ranking(request).bytes))
    }
}
