//! The worker threads, which are separate from the async runtime.
//!
//! Each running job has a rayon pool to itself. In a shared pool, a thread that waits for its job steals work from
//! other jobs, so a small request could be stuck behind a large one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use metrics::counter;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::prelude::*;

/// The number of pools in the full tier. With two, one long job neither blocks all others nor leaves cores idle during
/// its serial parts.
const FULL_POOLS: usize = 2;
/// The number of pools in the background tier: for a fold, a neighbour graph, and a refit that `max_age` asked for.
const BACKGROUND_POOLS: usize = 3;
/// The maximum number of pools in each quick tier but the first.
const MAX_SPECULATIVE_POOLS: usize = 4;

/// The number of quick tiers. Work is assigned to one by its forecast, so that many large requests that are all trying
/// a quick tier do not delay a small one.
pub const QUICK_TIERS: usize = 4;

/// A class of service, with separate thread pools and a separate queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tier {
    /// One thread, with a short time limit. Work in quick tier 0 is expected to finish in time, and work in higher
    /// tiers is tried speculatively.
    Quick(usize),
    /// All threads, with no time limit other than the request's deadline.
    Full,
    /// Like the full tier, for work that no request waits for. Its threads have a low priority.
    Background,
    /// One thread, with no time limit, for reading a small file or a few log entries. Every request to that dataset waits for
    /// such work, so it must not queue behind anything slow.
    Load,
}

pub struct Workers {
    /// The quick tiers in order, followed by the full, the background and the load tier.
    tiers: Vec<Arc<TierPools>>,
}

struct TierPools {
    idle: Mutex<Vec<Arc<ThreadPool>>>,
    /// One permit for each idle pool.
    free: Arc<Semaphore>,
    /// One permit for each pool, plus one for each request that may wait in the queue.
    slots: Arc<Semaphore>,
    pool_count: usize,
    max_queue: usize,
}

impl TierPools {
    fn new(tier: Tier, pool_count: usize, threads: usize, max_queue: usize) -> Result<Arc<Self>> {
        let start_thread = move |_| {
            if tier == Tier::Background {
                lower_thread_priority();
            }
        };
        let builder = || {
            ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| "worker".into()).start_handler(start_thread)
        };
        let pools: Result<_, _> = (0..pool_count).map(|_| builder().build().map(Arc::new)).collect();
        let pools = pools.map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))?;
        let free = Arc::new(Semaphore::new(pool_count));
        let slots = Arc::new(Semaphore::new(pool_count + max_queue));
        Ok(Arc::new(Self { idle: Mutex::new(pools), free, slots, pool_count, max_queue }))
    }
}

/// Lets requests take the processor from the calling thread. Only Linux has a nice value for each thread.
fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::nice(15) {
        tracing::warn!(%error, "background work keeps the normal priority");
    }
}

/// A place in a tier's queue. It is released when dropped.
pub struct QueueSlot {
    pub tier: Tier,
    pools: Arc<TierPools>,
    _permit: OwnedSemaphorePermit,
}

impl Workers {
    pub fn new(threads: usize, max_queue: usize) -> Result<Self> {
        let mut tiers = Vec::new();
        for index in 0..QUICK_TIERS {
            // Tier 0 has twice as many pools as cores, so that work that is about to time out does not occupy them all.
            let pool_count = if index == 0 { 2 * threads } else { threads.min(MAX_SPECULATIVE_POOLS) };
            tiers.push(TierPools::new(Tier::Quick(index), pool_count, 1, max_queue)?);
        }
        tiers.push(TierPools::new(Tier::Full, FULL_POOLS.min(threads), threads, max_queue)?);
        tiers.push(TierPools::new(Tier::Background, BACKGROUND_POOLS, threads, max_queue)?);
        // The requests that load datasets have already been counted in another queue.
        tiers.push(TierPools::new(Tier::Load, threads, 1, Semaphore::MAX_PERMITS - threads)?);
        Ok(Self { tiers })
    }

    pub fn has_free_full_pool(&self) -> bool {
        let full = &self.tiers[QUICK_TIERS];
        full.slots.available_permits() > full.max_queue
    }

    /// Takes a slot in the queue of `tier`, or fails if that queue is full.
    pub fn enter(&self, tier: Tier) -> Result<QueueSlot> {
        let index = match tier {
            Tier::Quick(index) => index,
            Tier::Full => QUICK_TIERS,
            Tier::Background => QUICK_TIERS + 1,
            Tier::Load => QUICK_TIERS + 2,
        };
        let pools = self.tiers[index].clone();
        let Ok(permit) = pools.slots.clone().try_acquire_owned() else {
            counter!("depthrank_queue_rejections_total").increment(1);
            refuse!(Busy, "the queue of {} is full; try again shortly, or raise --max-queue", pools.max_queue);
        };
        Ok(QueueSlot { tier, pools, _permit: permit })
    }

    /// Makes the idle threads of the quick tiers release their freed pages. The allocator caches those per thread,
    /// where work in other tiers cannot reuse them.
    pub fn return_freed_pages(&self) {
        for tier in &self.tiers[..QUICK_TIERS] {
            for pool in tier.idle.lock().iter() {
                pool.spawn_broadcast(|_| crate::util::allocator::return_freed_pages());
            }
        }
    }

    pub fn running(&self) -> usize {
        self.tiers.iter().map(|tier| tier.pool_count - tier.free.available_permits()).sum()
    }
}

impl QueueSlot {
    /// Waits for an idle pool, starts `work` on it, and returns a future of the result. A panic becomes an error, and
    /// the pool remains usable.
    pub async fn start<T: Send + 'static, W: FnOnce() -> Result<T> + Send + 'static>(
        &self,
        work: W,
    ) -> Result<impl Future<Output = Result<T>> + use<T, W>> {
        const FAILED: &str = "the work failed unexpectedly; the server's log has the cause under this request's id";
        let failed = || Code::Internal.because(FAILED);
        let permit = self.pools.free.clone().acquire_owned().await.map_err(|_| failed())?;
        let pool = self.pools.idle.lock().pop().ok_or_else(failed)?;
        let pools = self.pools.clone();
        let span = tracing::Span::current();
        let (sender, receiver) = oneshot::channel();
        pool.clone().spawn(move || {
            let outcome = span.in_scope(|| catch_unwind(AssertUnwindSafe(work)));
            if let Err(panic) = &outcome {
                let formatted = panic.downcast_ref::<String>().map(String::as_str);
                let cause = formatted.or(panic.downcast_ref::<&str>().copied());
                span.in_scope(|| tracing::error!(cause, "a worker panicked"));
            }
            pools.idle.lock().push(pool);
            drop(permit);
            // The receiver is gone if the request was cancelled.
            drop(sender.send(outcome.ok()));
        });
        Ok(async move { receiver.await.ok().flatten().unwrap_or_else(|| Err(failed())) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_fails_only_its_job() {
        let slot = Workers::new(2, 0).unwrap().enter(Tier::Full).unwrap();
        for _ in 0..=FULL_POOLS {
            let panicking = || {
                (0..100).into_par_iter().par_for_each(|item| assert_ne!(item, 70, "on purpose"));
                Ok(())
            };
            assert_eq!(slot.start(panicking).await.unwrap().await.unwrap_err().code, Code::Internal);
        }
        assert_eq!(slot.start(|| Ok(rayon::current_num_threads())).await.unwrap().await.unwrap(), 2);
    }

    #[test]
    fn a_full_queue_rejects_work_without_affecting_other_tiers() {
        let pool = Workers::new(1, 1).unwrap();
        let slots = [(); 2].map(|()| pool.enter(Tier::Full).unwrap());
        assert_eq!(pool.enter(Tier::Full).err().unwrap().code, Code::Busy);
        assert!(pool.enter(Tier::Quick(0)).is_ok());
        drop(slots);
        assert!(pool.enter(Tier::Full).is_ok());
    }
}
