//! The worker threads, apart from the async runtime.
//!
//! Each running job has a rayon pool to itself, called a crew. In a shared pool a thread that
//! waits for its own job takes on another's, and a small request would sit behind a large one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::error::{Code, Result};

/// Two, so that one long job neither blocks all others nor idles the cores in its serial parts.
const FULL_CREWS: usize = 2;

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

pub struct Pool([Arc<Crews>; 2]);

struct Crews {
    idle: Mutex<Vec<Arc<ThreadPool>>>,
    free: Arc<Semaphore>,
    /// One for each crew and for each request that may wait for one.
    places: Arc<Semaphore>,
    count: usize,
    max_queue: usize,
}

/// The right to wait for a crew.
pub struct Place {
    pub lane: Lane,
    crews: Arc<Crews>,
    _permit: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(threads: usize, max_queue: usize) -> Result<Self> {
        let crews = |count: usize, threads: usize| -> Result<Arc<Crews>> {
            let crew = |_| {
                ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| "worker".into()).build().map(Arc::new)
            };
            let idle = (0..count)
                .map(crew)
                .collect::<Result<_, _>>()
                .map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))?;
            let [free, places] = [count, count + max_queue].map(|permits| Arc::new(Semaphore::new(permits)));
            Ok(Arc::new(Crews { idle: Mutex::new(idle), free, places, count, max_queue }))
        };
        Ok(Self([crews(threads, 1)?, crews(FULL_CREWS.min(threads), threads)?]))
    }

    pub fn enter(&self, lane: Lane) -> Result<Place> {
        let crews = self.0[lane as usize].clone();
        let full = |_| {
            Code::Busy
                .because(format!("the queue of {} is full; try again shortly, or raise --max-queue", crews.max_queue))
        };
        Ok(Place { lane, _permit: crews.places.clone().try_acquire_owned().map_err(full)?, crews })
    }

    /// How many jobs run, and how many more have a place.
    pub fn load(&self) -> (usize, usize) {
        let running: usize = self.0.iter().map(|crews| crews.count - crews.free.available_permits()).sum();
        let placed: usize =
            self.0.iter().map(|crews| crews.count + crews.max_queue - crews.places.available_permits()).sum();
        (running, placed.saturating_sub(running))
    }
}

impl Place {
    /// Waits its turn, then runs `work`. A panic becomes an error, and the crew carries on.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let failed = || {
            Code::Internal
                .because("the work failed unexpectedly; the server's log has the cause under this request's id")
        };
        let turn = self.crews.free.clone().acquire_owned().await.map_err(|_| failed())?;
        let crew = self.crews.idle.lock().pop().ok_or_else(failed)?;
        let (crews, span, (sender, receiver)) = (self.crews.clone(), tracing::Span::current(), oneshot::channel());
        crew.clone().spawn(move || {
            let outcome = span.in_scope(|| catch_unwind(AssertUnwindSafe(work)));
            if let Err(panic) = &outcome {
                let cause =
                    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
                span.in_scope(|| tracing::error!(cause, "a worker panicked"));
            }
            crews.idle.lock().push(crew);
            drop(turn);
            // The caller may have left.
            drop(sender.send(outcome.ok()));
        });
        receiver.await.ok().flatten().unwrap_or_else(|| Err(failed()))
    }
}

#[cfg(test)]
mod tests {
    use rayon::prelude::*;

    use super::*;

    #[tokio::test]
    async fn a_panic_fails_one_job_and_spares_the_next() {
        let place = Pool::new(2, 0).unwrap().enter(Lane::Full).unwrap();
        for _ in 0..=FULL_CREWS {
            let panicking = || {
                Ok((0..100)
                    .into_par_iter()
                    .map(|item| if item == 70 { panic!("on purpose") } else { item })
                    .sum::<i32>())
            };
            assert_eq!(place.run(panicking).await.unwrap_err().code, Code::Internal);
        }
        assert_eq!(place.run(|| Ok(rayon::current_num_threads())).await.unwrap(), 2);
    }

    #[test]
    fn a_full_lane_refuses_and_leaves_the_other_open() {
        let pool = Pool::new(1, 1).unwrap();
        let places = [(); 2].map(|()| pool.enter(Lane::Full).unwrap());
        assert_eq!(pool.enter(Lane::Full).err().unwrap().code, Code::Busy);
        assert!(pool.enter(Lane::Express).is_ok());
        drop(places);
        assert!(pool.enter(Lane::Full).is_ok());
    }
}
