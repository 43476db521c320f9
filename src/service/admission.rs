//! Admission control: runs large requests one after another, so that two of them do not each take half of the memory
//! and both fail.
//!
//! A ticket holds no memory, which is the job of leases. It only records how much its request is expected to use. A
//! request that is expected to need more than the whole budget runs alone.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub struct Admission {
    budget_bytes: usize,
    totals: Mutex<AdmissionTotals>,
    changed: Notify,
}

#[derive(Default)]
struct AdmissionTotals {
    /// The sum of the expected bytes of all tickets.
    expected_bytes: usize,
    /// The number of tickets in the phase `Working`.
    working: usize,
    /// The number of tickets in the phase `Waiting`.
    waiting: usize,
}

/// The expected memory use of one request. It is withdrawn when dropped.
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
    pub fn new(budget_bytes: usize) -> Arc<Self> {
        Arc::new(Self { budget_bytes, totals: Mutex::default(), changed: Notify::new() })
    }

    /// Issues a ticket with an expected use of zero bytes.
    pub fn enter(self: &Arc<Self>) -> Ticket {
        Ticket { admission: self.clone(), bytes: 0, phase: TicketPhase::Idle }
    }

    /// Returns whether a request that is expected to use `bytes` could start at once, without overtaking a waiting
    /// request.
    pub fn has_room(&self, bytes: usize) -> bool {
        let totals = self.totals.lock();
        totals.waiting == 0 && totals.expected_bytes + bytes.min(self.budget_bytes) <= self.budget_bytes
    }
}

impl Ticket {
    /// Sets the expected use to `bytes`. Returns false if all tickets together then exceed the budget.
    pub fn set_expected(&mut self, bytes: usize) -> bool {
        let admission = self.admission.clone();
        let totals = &mut admission.totals.lock();
        self.update(totals, bytes.min(admission.budget_bytes), self.phase);
        totals.expected_bytes <= admission.budget_bytes
    }

    /// Waits until `bytes` fit in the budget alongside the other tickets, or until none of those is working.
    pub async fn wait_for(&mut self, bytes: usize) {
        let admission = self.admission.clone();
        let bytes = bytes.min(admission.budget_bytes);
        // A waiting ticket must not count as working, or two tickets could deadlock.
        self.update(&mut admission.totals.lock(), self.bytes, TicketPhase::Waiting);
        admission.changed.notify_waiters();
        loop {
            let changed = admission.changed.notified();
            {
                let mut totals = admission.totals.lock();
                if totals.working == 0 || totals.expected_bytes - self.bytes + bytes <= admission.budget_bytes {
                    return self.update(&mut totals, bytes, TicketPhase::Working);
                }
            }
            changed.await;
        }
    }

    /// Sets this ticket's bytes and phase, and updates the totals to match.
    fn update(&mut self, totals: &mut AdmissionTotals, bytes: usize, phase: TicketPhase) {
        let recount = |count, counted| count - usize::from(self.phase == counted) + usize::from(phase == counted);
        totals.expected_bytes = totals.expected_bytes - self.bytes + bytes;
        totals.working = recount(totals.working, TicketPhase::Working);
        totals.waiting = recount(totals.waiting, TicketPhase::Waiting);
        self.bytes = bytes;
        self.phase = phase;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let admission = self.admission.clone();
        self.update(&mut admission.totals.lock(), 0, TicketPhase::Idle);
        admission.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_waiting_ticket_has_priority_and_wakes_when_the_working_one_is_dropped() {
        let admission = Admission::new(100);
        let mut first = admission.enter();
        let mut second = admission.enter();
        assert!(first.set_expected(20) && second.set_expected(20));
        assert!(first.wait_for(500).now_or_never().is_some());
        let mut waiting = Box::pin(second.wait_for(30));
        assert!(waiting.as_mut().now_or_never().is_none());
        assert!(!admission.has_room(1));
        drop(first);
        assert!(waiting.now_or_never().is_some());
        assert!(admission.has_room(70) && !admission.has_room(71) && !admission.enter().set_expected(71));
    }
}
