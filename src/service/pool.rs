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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// Work of a few milliseconds, on one thread.
    Express,
    /// Anything else, on all threads.
    Full,
}

impl Lane {
    pub fn for_body(bytes: u64) -> Self {
        if bytes <= 1 << 20 { Self::Express } else { Self::Full }
    }
}

pub struct Workers([Arc<LanePools>; 2]);

struct LanePools {
    idle: Mutex<Vec<Arc<ThreadPool>>>,
    free: Arc<Semaphore>,
    /// One for each pool and for each request that may wait for one.
    slots: Arc<Semaphore>,
    count: usize,
    max_queue: usize,
}

/// The right to wait for a pool.
pub struct QueueSlot {
    pub lane: Lane,
    lane_pools: Arc<LanePools>,
    _permit: OwnedSemaphorePermit,
}

impl Workers {
    pub fn new(threads: usize, max_queue: usize) -> Result<Self> {
        let lane_pools = |count: usize, threads: usize| -> Result<Arc<LanePools>> {
            let pool = |_| {
                ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| "worker".into()).build().map(Arc::new)
            };
            let idle = (0..count)
                .map(pool)
                .collect::<Result<_, _>>()
                .map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))?;
            let [free, slots] = [count, count + max_queue].map(|permits| Arc::new(Semaphore::new(permits)));
            Ok(Arc::new(LanePools { idle: Mutex::new(idle), free, slots, count, max_queue }))
        };
        Ok(Self([lane_pools(threads, 1)?, lane_pools(FULL_POOLS.min(threads), threads)?]))
    }

    pub fn enter(&self, lane: Lane) -> Result<QueueSlot> {
        let lane_pools = self.0[lane as usize].clone();
        let full = |_| {
            Code::Busy.because(format!(
                "the queue of {} is full; try again shortly, or raise --max-queue",
                lane_pools.max_queue
            ))
        };
        Ok(QueueSlot { lane, _permit: lane_pools.slots.clone().try_acquire_owned().map_err(full)?, lane_pools })
    }

    /// How many jobs run, and how many more have a slot.
    pub fn load(&self) -> (usize, usize) {
        let running: usize =
            self.0.iter().map(|lane_pools| lane_pools.count - lane_pools.free.available_permits()).sum();
        let admitted: usize = self
            .0
            .iter()
            .map(|lane_pools| lane_pools.count + lane_pools.max_queue - lane_pools.slots.available_permits())
            .sum();
        (running, admitted.saturating_sub(running))
    }
}

impl QueueSlot {
    /// Waits its turn, then runs `work`. A panic becomes an error, and the pool carries on.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let failed = || {
            Code::Internal
                .because("the work failed unexpectedly; the server's log has the cause under this request's id")
        };
        let turn = self.lane_pools.free.clone().acquire_owned().await.map_err(|_| failed())?;
        let pool = self.lane_pools.idle.lock().pop().ok_or_else(failed)?;
        let lane_pools = self.lane_pools.clone();
        let span = tracing::Span::current();
        let (sender, receiver) = oneshot::channel();
        pool.clone().spawn(move || {
            let outcome = span.in_scope(|| catch_unwind(AssertUnwindSafe(work)));
            if let Err(panic) = &outcome {
                let cause =
                    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
                span.in_scope(|| tracing::error!(cause, "a worker panicked"));
            }
            lane_pools.idle.lock().push(pool);
            drop(turn);
            // The caller may have left.
            drop(sender.send(outcome.ok()));
        });
        receiver.await.ok().flatten().unwrap_or_else(|| Err(failed()))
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
                Ok((0..100)
                    .into_par_iter()
                    .map(|item| if item == 70 { panic!("on purpose") } else { item })
                    .sum::<i32>())
            };
            assert_eq!(slot.run(panicking).await.unwrap_err().code, Code::Internal);
        }
        assert_eq!(slot.run(|| Ok(rayon::current_num_threads())).await.unwrap(), 2);
    }

    #[test]
    fn a_full_lane_refuses_and_leaves_the_other_open() {
        let pool = Workers::new(1, 1).unwrap();
        let slots = [(); 2].map(|()| pool.enter(Lane::Full).unwrap());
        assert_eq!(pool.enter(Lane::Full).err().unwrap().code, Code::Busy);
        assert!(pool.enter(Lane::Express).is_ok());
        drop(slots);
        assert!(pool.enter(Lane::Full).is_ok());
    }
}
