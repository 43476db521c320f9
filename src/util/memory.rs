//! Enforces `--max-memory-bytes` across requests.
//!
//! The process has one [`Budget`], each request has an [`Account`] with it, and each allocation holds a [`Lease`] on an
//! account. Most leases are taken by a [`super::buffer::Buffer`].

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::error::{Code, Error, Result};

/// The headroom under a small limit. It does not shrink with the limit, since each thread has a fixed overhead.
const FIXED_HEADROOM_BYTES: u64 = 8_000_000;
/// The allocator is not asked to release less freed memory than this.
const MIN_RELEASE_BYTES: usize = 1 << 20;

/// Returns the part of `limit` that can be leased. The rest is headroom for fragmentation and for allocations that are
/// too small to lease: max(limit / 10, min(limit / 5, `FIXED_HEADROOM_BYTES`)).
fn leasable(limit: u64) -> u64 {
    limit - (limit / 10).max((limit / 5).min(FIXED_HEADROOM_BYTES))
}

/// Returns the minimum limit under which `bytes` can be leased. It is the inverse of [`leasable`].
fn limit_for(bytes: u64) -> u64 {
    bytes.saturating_add(bytes.div_ceil(9).max(bytes.div_ceil(4).min(FIXED_HEADROOM_BYTES)))
}

pub struct Budget {
    /// The configured limit in bytes.
    pub limit: u64,
    /// The number of bytes that can be leased.
    pub total: usize,
    usage: Mutex<Usage>,
    /// A callback that tries to evict the given number of bytes from caches. It returns false if it evicted nothing.
    pub reclaim: OnceLock<Box<dyn Fn(usize) -> bool + Send + Sync>>,
}

#[derive(Default)]
struct Usage {
    leased: usize,
    /// Bytes whose leases have ended, but which the allocator may still retain.
    freed: usize,
}

impl Budget {
    pub fn new(limit: u64) -> Arc<Self> {
        #[cfg(feature = "cli")]
        super::allocator::fit_to(limit);
        let total = leasable(limit).try_into().unwrap_or(usize::MAX);
        Arc::new(Self { limit, total, usage: Mutex::default(), reclaim: OnceLock::new() })
    }

    pub fn leased(&self) -> usize {
        self.usage.lock().leased
    }

    /// Opens an empty account.
    pub fn open(self: &Arc<Self>) -> Arc<Account> {
        Arc::new(Account {
            budget: self.clone(),
            held: AtomicUsize::new(0),
            pinned: AtomicUsize::new(0),
            cap: AtomicUsize::new(usize::MAX),
        })
    }

    /// Fails if `bytes` would not fit even with no other request running.
    pub fn check_possible(&self, bytes: usize) -> Result<()> {
        if bytes > self.total {
            let needed = format_bytes(limit_for(bytes as u64));
            let limit = format_bytes(self.limit);
            return Err(Code::TooLarge.because(format!(
                "this needs at least {needed} of memory, and the limit is {limit}; raise it with --max-memory-bytes"
            )));
        }
        Ok(())
    }

    /// Returns the error for memory that is only temporarily unavailable.
    pub fn busy(&self) -> Error {
        Code::Busy.because(format!(
            "other requests are using the {} of memory; try again shortly, or raise --max-memory-bytes",
            format_bytes(self.limit)
        ))
    }

    /// Leases `bytes` to `account`, evicting from caches if necessary.
    ///
    /// The account is updated under the budget's lock. Otherwise a request could mistake the leases of its other
    /// threads for those of other requests, and report `Busy` instead of `TooLarge`.
    fn acquire(&self, account: &Account, bytes: usize) -> Result<()> {
        loop {
            let mut usage = self.usage.lock();
            self.check_possible(bytes.saturating_add(account.held() + account.pinned.load(Relaxed)))?;
            if account.held().saturating_add(bytes) > account.cap.load(Relaxed) {
                return Err(self.busy());
            }
            let free = self.total - usage.leased;
            if bytes <= free {
                usage.leased += bytes;
                account.held.fetch_add(bytes, Relaxed);
                if usage.freed > (free - bytes).max(MIN_RELEASE_BYTES) {
                    usage.freed = 0;
                    drop(usage);
                    #[cfg(feature = "cli")]
                    super::allocator::return_freed_pages();
                }
                return Ok(());
            }
            drop(usage);
            if !self.reclaim.get().is_some_and(|reclaim| reclaim(bytes - free)) {
                return Err(self.busy());
            }
        }
    }

    fn release(&self, account: &Account, bytes: usize) {
        let mut usage = self.usage.lock();
        account.held.fetch_sub(bytes, Relaxed);
        *usage = Usage { leased: usage.leased - bytes, freed: usage.freed.saturating_add(bytes) };
    }
}

fn format_bytes(bytes: u64) -> String {
    let power = (bytes.max(1).ilog10() / 3) as usize;
    let unit = ["B", "kB", "MB", "GB", "TB", "PB", "EB"][power];
    format!("{:.*} {unit}", if power == 0 { 0 } else { 2 }, bytes as f64 / 1000f64.powi(power as i32))
}

/// The total of one request's leases, including those of cached data that outlives the request.
pub struct Account {
    budget: Arc<Budget>,
    held: AtomicUsize,
    pinned: AtomicUsize,
    cap: AtomicUsize,
}

impl Account {
    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Limits the account to `bytes` more than it holds now, until the next call. A lease beyond that fails with
    /// `Busy`.
    pub fn cap_growth(&self, bytes: usize) {
        self.cap.store(self.held().saturating_add(bytes), Relaxed);
    }

    /// Records that the request depends on `bytes` held by other accounts, such as a loaded dataset. That memory cannot
    /// be freed while it runs, so it counts when deciding whether the request could ever fit.
    pub fn pin(&self, bytes: usize) {
        self.pinned.store(bytes, Relaxed);
    }
}

/// A claim on part of the budget, released when dropped. A lease without an account is unlimited.
#[derive(Default)]
#[must_use]
pub struct Lease {
    account: Option<Arc<Account>>,
    bytes: usize,
}

impl Lease {
    pub fn empty(account: Option<Arc<Account>>) -> Self {
        Self { account, bytes: 0 }
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        if bytes > 0
            && let Some(account) = &self.account
        {
            account.budget.acquire(account, bytes)?;
        }
        self.bytes = self.bytes.saturating_add(bytes);
        Ok(())
    }

    pub fn shrink_by(&mut self, bytes: usize) {
        let freed = bytes.min(self.bytes);
        self.bytes -= freed;
        if freed > 0
            && let Some(account) = &self.account
        {
            account.budget.release(account, freed);
        }
    }

    /// Returns the number of bytes in the budget that are not currently leased.
    pub fn available_bytes(&self) -> usize {
        self.account.as_ref().map_or(usize::MAX, |account| account.budget.total - account.budget.leased())
    }

    /// Moves the lease to a new account, so that it no longer counts against the request that took it.
    pub fn move_to_new_account(&mut self) {
        if let Some(account) = &mut self.account {
            account.held.fetch_sub(self.bytes, Relaxed);
            *account = account.budget.open();
            account.held.store(self.bytes, Relaxed);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink_by(self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lease(account: &Arc<Account>, bytes: usize) -> Result<Lease, Code> {
        let mut lease = Lease::empty(Some(account.clone()));
        lease.grow(bytes).map_err(|error| error.code)?;
        Ok(lease)
    }

    #[test]
    fn exceeding_the_budget_is_too_large_and_contention_is_busy() {
        let budget = Budget::new(100);
        let one = budget.open();
        let other = budget.open();
        let first = lease(&one, 80).unwrap();
        assert_eq!((lease(&one, 20).err(), lease(&other, 20).err()), (Some(Code::TooLarge), Some(Code::Busy)));
        other.pin(80);
        assert_eq!(lease(&other, 20).err(), Some(Code::TooLarge));
        drop(first);
        assert_eq!((budget.leased(), one.held()), (0, 0));
    }

    #[test]
    fn threads_of_one_request_never_make_it_busy() {
        let account = Budget::new(100).open();
        let count_busy = || (0..200_000).filter(|_| lease(&account, 60).err() == Some(Code::Busy)).count();
        let counts =
            std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(count_busy)).map(|thread| thread.join().unwrap()));
        assert_eq!(counts, [0; 4]);
    }
}
