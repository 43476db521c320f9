//! Shares out `--max-memory-bytes`, so that too much work waits or is refused instead of ending
//! the process.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::control::Control;
use crate::error::{Code, Error, Result};

/// Requests can also block each other through the datasets that they keep loaded.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub struct Budget {
    pub total: u64,
    state: Mutex<State>,
    /// Frees some memory that is only a cache; false if there is none.
    pub reclaim: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
}

#[derive(Default)]
struct State {
    reserved: u64,
    /// The requests that wait for more memory, and what they hold meanwhile.
    waiters: usize,
    held_by_waiters: u64,
}

impl Budget {
    pub fn new(total: u64) -> Arc<Self> {
        Arc::new(Self { total, state: Mutex::default(), reclaim: OnceLock::new() })
    }

    pub fn reserved(&self) -> u64 {
        self.state.lock().reserved
    }

    pub fn open(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), account: Mutex::default() }
    }

    /// Holds memory for a body and for what is parsed from it. Requests that already wait for
    /// memory go before a new large one.
    pub fn admit(self: &Arc<Self>, body_bytes: u64, is_small: bool) -> Result<Reservation> {
        let reservation = self.open();
        if !is_small && self.state.lock().waiters > 0 {
            return Err(self.busy());
        }
        reservation.hold(body_bytes.saturating_mul(2).min(self.total).max(body_bytes))?;
        Ok(reservation)
    }

    pub fn check_possible(&self, wanted: u64) -> Result<()> {
        if wanted > self.total {
            let (wanted, total) = (in_words(wanted), in_words(self.total));
            return Err(Code::TooLarge.because(format!(
                "this needs about {wanted} of memory, and the limit is {total}; raise it with --max-memory-bytes"
            )));
        }
        Ok(())
    }

    fn exchange(&self, held: u64, wanted: u64) -> Result<()> {
        self.check_possible(wanted)?;
        loop {
            let mut state = self.state.lock();
            if wanted <= held || state.reserved - held + wanted <= self.total {
                state.reserved = state.reserved - held + wanted;
                return Ok(());
            }
            drop(state);
            if !self.reclaim.get().is_some_and(|reclaim| reclaim()) {
                return Err(self.busy());
            }
        }
    }

    fn busy(&self) -> Error {
        Code::Busy.because(format!(
            "other requests are using the {} of memory; try again shortly, or raise --max-memory-bytes",
            in_words(self.total)
        ))
    }
}

fn in_words(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}

/// One request's share, given back when dropped.
pub struct Reservation {
    budget: Arc<Budget>,
    account: Mutex<Account>,
}

#[derive(Default)]
struct Account {
    held: u64,
    /// The part of `held` that is spoken for.
    charged: u64,
}

impl Reservation {
    /// A control that charges this reservation, and keeps it alive.
    pub fn control(self: &Arc<Self>) -> Control {
        let reservation = self.clone();
        Control::granting(move |bytes| reservation.charge(bytes))
    }

    pub fn held(&self) -> u64 {
        self.account.lock().held
    }

    /// Hands `bytes` over to a reservation of their own, for something that outlives the request.
    /// That memory is in use already, so any of it that was not held is counted without asking.
    pub fn split_off(&self, bytes: u64) -> Self {
        let mut account = self.account.lock();
        let moved = bytes.min(account.held);
        *account = Account { held: account.held - moved, charged: 0 };
        self.budget.state.lock().reserved += bytes - moved;
        Self { budget: self.budget.clone(), account: Mutex::new(Account { held: bytes, charged: bytes }) }
    }

    /// Holds exactly so much from now on, none of it spoken for.
    pub fn hold(&self, bytes: u64) -> Result<()> {
        let mut account = self.account.lock();
        self.budget.exchange(account.held, bytes)?;
        *account = Account { held: bytes, charged: 0 };
        Ok(())
    }

    /// Speaks for so much more, taking it from the budget if what is held does not cover it.
    pub fn charge(&self, bytes: u64) -> Result<()> {
        let mut account = self.account.lock();
        let charged = account.charged.saturating_add(bytes);
        if charged > account.held {
            self.budget.exchange(account.held, charged)?;
        }
        *account = Account { held: account.held.max(charged), charged };
        Ok(())
    }

    /// Waits until it can hold exactly `bytes`, all spoken for. If all memory is held by requests
    /// that wait, none would ever go on, so this one gives up.
    pub async fn wait_for(&self, bytes: u64) -> Result<()> {
        let (mut waiting, started) = (None, Instant::now());
        loop {
            match self.hold(bytes) {
                Err(error) if error.code == Code::Busy && started.elapsed() < LONGEST_WAIT => {
                    waiting.get_or_insert_with(|| Waiting::new(&self.budget, self.account.lock().held));
                    let mut state = self.budget.state.lock();
                    let held = self.account.lock().held;
                    if state.held_by_waiters >= state.reserved && state.reserved - held + bytes > self.budget.total {
                        // Counted as free at once, so that the others do not give up too.
                        state.reserved -= std::mem::take(&mut *self.account.lock()).held;
                        state.held_by_waiters -=
                            waiting.as_mut().map_or(0, |waiting| std::mem::take(&mut waiting.held));
                        drop(state);
                        return Err(error);
                    }
                }
                outcome => return outcome.and_then(|()| self.charge(bytes)),
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.state.lock().reserved -= self.account.get_mut().held;
    }
}

struct Waiting<'a> {
    budget: &'a Budget,
    held: u64,
}

impl<'a> Waiting<'a> {
    fn new(budget: &'a Budget, held: u64) -> Self {
        let mut state = budget.state.lock();
        state.waiters += 1;
        state.held_by_waiters += held;
        Self { budget, held }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut state = self.budget.state.lock();
        state.waiters -= 1;
        state.held_by_waiters -= self.held;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_much_is_refused_for_good_and_a_crowd_only_for_now() {
        let budget = Budget::new(100);
        assert_eq!(budget.admit(101, false).err().unwrap().code, Code::TooLarge);
        let first = budget.admit(40, false).unwrap();
        assert_eq!(budget.admit(20, false).err().unwrap().code, Code::Busy);
        first.charge(90).unwrap();
        assert_eq!(budget.reserved(), 90);
        drop(first);
        assert_eq!(budget.reserved(), 0);
    }

    #[tokio::test]
    async fn of_two_requests_that_wait_on_each_other_one_goes_on() {
        let budget = Budget::new(100);
        let [one, other] = [(); 2].map(|()| budget.admit(20, false).unwrap());
        let (one_waited, other_waited) = tokio::join!(one.wait_for(80), other.wait_for(80));
        assert!(one_waited.is_ok() != other_waited.is_ok());
        assert_eq!(budget.reserved(), 80);
    }
}
