//! Lets large requests take turns, so that two of them do not each get half of what both need.
//!
//! A ticket holds no memory: leases do that. It only says what its request is expected to use, and a
//! request that is expected to need more than there is runs alone.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub struct Admission {
    total: usize,
    tally: Mutex<Tally>,
    changed: Notify,
}

#[derive(Default)]
struct Tally {
    expected: usize,
    working: usize,
    waiting: usize,
}

pub struct Ticket {
    admission: Arc<Admission>,
    bytes: usize,
    phase: TicketPhase,
}

#[derive(Clone, Copy, PartialEq)]
enum TicketPhase {
    Idle,
    Waiting,
    Working,
}

impl Admission {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, tally: Mutex::default(), changed: Notify::new() })
    }

    /// A ticket for a request that is expected to use `bytes`. A request that is not small gets none while earlier
    /// ones are waiting or leave it no room.
    pub fn enter(self: &Arc<Self>, bytes: usize, is_small: bool) -> Option<Ticket> {
        let mut tally = self.tally.lock();
        let bytes = bytes.min(self.total);
        (is_small || tally.waiting == 0 && tally.expected + bytes <= self.total).then(|| {
            tally.expected += bytes;
            Ticket { admission: self.clone(), bytes, phase: TicketPhase::Idle }
        })
    }
}

impl Ticket {
    /// Waits until `bytes` fit beside what the other tickets expect, or until none of them is working.
    pub async fn wait_for(&mut self, bytes: usize) {
        let admission = self.admission.clone();
        let bytes = bytes.min(admission.total);
        // A waiting ticket must not count as working, or two could wait for each other.
        self.change(&mut admission.tally.lock(), self.bytes, TicketPhase::Waiting);
        admission.changed.notify_waiters();
        loop {
            let changed = admission.changed.notified();
            {
                let mut tally = admission.tally.lock();
                if tally.working == 0 || tally.expected - self.bytes + bytes <= admission.total {
                    return self.change(&mut tally, bytes, TicketPhase::Working);
                }
            }
            changed.await;
        }
    }

    fn change(&mut self, tally: &mut Tally, bytes: usize, phase: TicketPhase) {
        let recount = |count, counted| count - usize::from(self.phase == counted) + usize::from(phase == counted);
        tally.expected = tally.expected - self.bytes + bytes;
        tally.working = recount(tally.working, TicketPhase::Working);
        tally.waiting = recount(tally.waiting, TicketPhase::Waiting);
        self.bytes = bytes;
        self.phase = phase;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let admission = self.admission.clone();
        self.change(&mut admission.tally.lock(), 0, TicketPhase::Idle);
        admission.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_waiter_goes_before_newcomers_and_wakes_when_the_worker_leaves() {
        let admission = Admission::new(100);
        let mut one = admission.enter(20, false).unwrap();
        let mut other = admission.enter(20, false).unwrap();
        assert!(one.wait_for(500).now_or_never().is_some());
        let mut waiting = Box::pin(other.wait_for(30));
        assert!(waiting.as_mut().now_or_never().is_none());
        assert!(admission.enter(1, false).is_none() && admission.enter(1, true).is_some());
        drop(one);
        assert!(waiting.now_or_never().is_some());
        assert!(admission.enter(70, false).is_some() && admission.enter(71, false).is_none());
    }
}
