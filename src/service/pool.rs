//! The worker threads, apart from the async runtime.
//!
//! Each running job has a rayon pool to itself. In a shared pool, a thread that waits for its own job takes on
//! another's, and a small request would sit behind a large one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::prelude::*;

/// Two, so that one long job neither blocks all others nor idles the cores in its serial parts.
const FULL_POOLS: usize = 2;

/// Quick work is sorted by its forecast into this many lanes, so that a crowd of large requests that all try to be quick
/// keeps no small one waiting.
pub const QUICK_LANES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// On one thread, and only for a moment. The work in lane 0 is expected to be done by then.
    Quick(usize),
    /// On all threads, for as long as it takes.
    Full,
}

/// The pools of each quick lane, and last those of the full one.
pub struct Workers(Vec<Arc<LanePools>>);

struct LanePools {
    idle: Mutex<Vec<Arc<ThreadPool>>>,
    /// A permit for each idle pool.
    free: Arc<Semaphore>,
    /// A permit for each pool, and for each request that may wait for one.
    slots: Arc<Semaphore>,
    count: usize,
    max_queue: usize,
}

impl LanePools {
    fn new(count: usize, threads: usize, max_queue: usize) -> Result<Arc<Self>> {
        let builder = || ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| "worker".into());
        let pools: Result<_, _> = (0..count).map(|_| builder().build().map(Arc::new)).collect();
        let pools = pools.map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))?;
        let free = Arc::new(Semaphore::new(count));
        let slots = Arc::new(Semaphore::new(count + max_queue));
        Ok(Arc::new(Self { idle: Mutex::new(pools), free, slots, count, max_queue }))
    }
}

/// The right to wait for a pool.
pub struct QueueSlot {
    pub lane: Lane,
    pools: Arc<LanePools>,
    _permit: OwnedSemaphorePermit,
}

impl Workers {
    pub fn new(threads: usize, max_queue: usize) -> Result<Self> {
        // Twice as many pools as cores, so that work which is about to be stopped leaves some free.
        let quick = (0..QUICK_LANES)
            .map(|lane| LanePools::new(if lane == 0 { 2 * threads } else { threads.min(4) }, 1, max_queue));
        quick.chain([LanePools::new(FULL_POOLS.min(threads), threads, max_queue)]).collect::<Result<_>>().map(Self)
    }

    pub fn has_free_full_pool(&self) -> bool {
        let full = &self.0[QUICK_LANES];
        full.slots.available_permits() > full.max_queue
    }

    pub fn enter(&self, lane: Lane) -> Result<QueueSlot> {
        let pools = self.0[if let Lane::Quick(lane) = lane { lane } else { QUICK_LANES }].clone();
        let Ok(permit) = pools.slots.clone().try_acquire_owned() else {
            refuse!(Busy, "the queue of {} is full; try again shortly, or raise --max-queue", pools.max_queue);
        };
        Ok(QueueSlot { lane, pools, _permit: permit })
    }

    /// The allocator keeps freed pages for each thread, where the work of other lanes cannot use them.
    pub fn return_freed_pages(&self) {
        for lane in &self.0[..QUICK_LANES] {
            lane.idle
                .lock()
                .iter()
                .for_each(|pool| pool.spawn_broadcast(|_| crate::util::allocator::return_freed_pages()));
        }
    }

    pub fn running(&self) -> usize {
        self.0.iter().map(|lane| lane.count - lane.free.available_permits()).sum()
    }
}

impl QueueSlot {
    /// Waits its turn, then starts `work`, and gives the future of its outcome. A panic becomes an error, and the pool
    /// carries on.
    pub async fn start<T: Send + 'static, W: FnOnce() -> Result<T> + Send + 'static>(
        &self,
        work: W,
    ) -> Result<impl Future<Output = Result<T>> + use<T, W>> {
        const FAILED: &str = "the work failed unexpectedly; the server's log has the cause under this request's id";
        let failed = || Code::Internal.because(FAILED);
        let turn = self.pools.free.clone().acquire_owned().await.map_err(|_| failed())?;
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
            drop(turn);
            // The caller may have left.
            drop(sender.send(outcome.ok()));
        });
        Ok(async move { receiver.await.ok().flatten().unwrap_or_else(|| Err(failed())) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_fails_one_job_and_spares_the_next() {
        let slot = Workers::new(2, 0).unwrap().enter(Lane::Full).unwrap();
        for _ in 0..=FULL_POOLS {
            let panicking = || {
                (0..100).into_par_iter().for_each(|item| assert_ne!(item, 70, "on purpose"));
                Ok(())
            };
            assert_eq!(slot.start(panicking).await.unwrap().await.unwrap_err().code, Code::Internal);
        }
        assert_eq!(slot.start(|| Ok(rayon::current_num_threads())).await.unwrap().await.unwrap(), 2);
    }

    #[test]
    fn a_full_lane_refuses_and_leaves_the_other_open() {
        let pool = Workers::new(1, 1).unwrap();
        let slots = [(); 2].map(|()| pool.enter(Lane::Full).unwrap());
        assert_eq!(pool.enter(Lane::Full).err().unwrap().code, Code::Busy);
        assert!(pool.enter(Lane::Quick(0)).is_ok());
        drop(slots);
        assert!(pool.enter(Lane::Full).is_ok());
    }
}
