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

    /// A ticket that expects nothing yet.
    pub fn enter(self: &Arc<Self>) -> Ticket {
        Ticket { admission: self.clone(), bytes: 0, phase: TicketPhase::Idle }
    }

    /// Whether a request that is expected to use `bytes` could start without waiting, and without passing one that waits.
    pub fn has_room(&self, bytes: usize) -> bool {
        let tally = self.tally.lock();
        tally.waiting == 0 && tally.expected + bytes.min(self.total) <= self.total
    }
}

impl Ticket {
    /// Expects `bytes` from now on. False if the other tickets leave no room for that.
    pub fn expect(&mut self, bytes: usize) -> bool {
        let admission = self.admission.clone();
        let tally = &mut admission.tally.lock();
        self.change(tally, bytes.min(admission.total), self.phase);
        tally.expected <= admission.total
    }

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
        let mut one = admission.enter();
        let mut other = admission.enter();
        assert!(one.expect(20) && other.expect(20));
        assert!(one.wait_for(500).now_or_never().is_some());
        let mut waiting = Box::pin(other.wait_for(30));
        assert!(waiting.as_mut().now_or_never().is_none());
        assert!(!admission.has_room(1));
        drop(one);
        assert!(waiting.now_or_never().is_some());
        assert!(admission.has_room(70) && !admission.has_room(71) && !admission.enter().expect(71));
    }
}
