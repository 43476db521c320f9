//! What a request is doing, as a background job needs to know it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct Activity {
    has_turn: AtomicBool,
    has_begun_write: AtomicBool,
}

impl Activity {
    /// Whether the request has not started, or is waiting for a worker or for memory.
    pub fn is_waiting(&self) -> bool {
        !self.has_turn.load(Relaxed)
    }

    /// Whether the request has handed a write to a dataset's owner. If the request is dropped after that, the write may
    /// or may not happen.
    pub fn has_begun_write(&self) -> bool {
        self.has_begun_write.load(Relaxed)
    }

    pub(super) fn begin_write(&self) {
        self.has_begun_write.store(true, Relaxed);
    }

    /// Counts the request as waiting until its `turn` has come.
    pub(super) async fn wait_for<T>(&self, turn: impl Future<Output = T>) -> T {
        self.has_turn.store(false, Relaxed);
        let turn = turn.await;
        self.has_turn.store(true, Relaxed);
        turn
    }
}
