//! Admission control: runs large requests one after another, so that two of them do not each take half of the memory
//! and both fail.
//!
//! A ticket holds no memory, which is the job of leases. It only records how much its request is expected to use. A
//! request that is expected to need more than the whole budget runs alone.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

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
    /// The number of [`Admitted`] pieces of work.
    working: usize,
    /// The number of pieces of work that are waiting to be admitted.
    waiting: usize,
}

/// The expected memory use of one request. It is withdrawn when dropped.
pub struct Ticket {
    admission: Arc<Admission>,
    /// Changed only under the lock of the totals.
    bytes: AtomicUsize,
}

/// Counts a piece of work as running, until it is dropped.
///
/// Others may be waiting for that. So its holder may wait for a worker or for the store, but never for a dataset's owner, a
/// lock or another request.
pub struct Admitted {
    ticket: Arc<Ticket>,
}

/// The permission to run a piece of work. It is `None` if the work is too small for admission control. The running work shares
/// it, so that the next is not admitted until cancelled work has actually stopped.
pub type Permit = Option<Arc<Admitted>>;

/// Counts a piece of work as waiting, until it is dropped.
struct Waiting<'a> {
    admission: &'a Admission,
}

impl Admission {
    pub fn new(budget_bytes: usize) -> Arc<Self> {
        Arc::new(Self { budget_bytes, totals: Mutex::default(), changed: Notify::new() })
    }

    /// Issues a ticket with an expected use of zero bytes.
    pub fn enter(self: &Arc<Self>) -> Arc<Ticket> {
        Arc::new(Ticket { admission: self.clone(), bytes: AtomicUsize::new(0) })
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
    pub fn set_expected(&self, bytes: usize) -> bool {
        let totals = &mut self.admission.totals.lock();
        self.update(totals, bytes);
        totals.expected_bytes <= self.admission.budget_bytes
    }

    /// Waits until `bytes` fit in the budget alongside the other tickets, or until no other work is running.
    pub async fn wait_for(self: &Arc<Self>, bytes: usize) -> Admitted {
        let admission = &*self.admission;
        admission.totals.lock().waiting += 1;
        let _waiting = Waiting { admission };
        loop {
            let changed = admission.changed.notified();
            {
                let mut totals = admission.totals.lock();
                let others_bytes = totals.expected_bytes - self.bytes.load(Relaxed);
                if totals.working == 0 || others_bytes + bytes.min(admission.budget_bytes) <= admission.budget_bytes {
                    self.update(&mut totals, bytes);
                    totals.working += 1;
                    return Admitted { ticket: self.clone() };
                }
            }
            changed.await;
        }
    }

    fn update(&self, totals: &mut AdmissionTotals, bytes: usize) {
        let bytes = bytes.min(self.admission.budget_bytes);
        totals.expected_bytes = totals.expected_bytes - self.bytes.swap(bytes, Relaxed) + bytes;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.set_expected(0);
        self.admission.changed.notify_waiters();
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        let admission = &self.ticket.admission;
        admission.totals.lock().working -= 1;
        admission.changed.notify_waiters();
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.admission.totals.lock().waiting -= 1;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_waiting_ticket_has_priority_and_wakes_when_the_running_work_ends() {
        let admission = Admission::new(100);
        let [first, second] = [(); 2].map(|()| admission.enter());
        assert!(first.set_expected(20) && second.set_expected(20));
        let working = first.wait_for(500).now_or_never().unwrap();
        let mut waiting = Box::pin(second.wait_for(30));
        assert!(waiting.as_mut().now_or_never().is_none());
        assert!(!admission.has_room(1));
        drop(working);
        assert!(waiting.now_or_never().is_some());
        drop(first);
        assert!(admission.has_room(70) && !admission.has_room(71) && !admission.enter().set_expected(71));
    }
}
