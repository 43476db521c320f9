//! Shares out `--max-memory-bytes` among requests. Most leases are taken by a [`super::buffer::Buffer`] for itself.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::error::{Code, Error, Result};

/// The part of `limit` that can be leased. The rest is for the allocator's gaps and for what is too small to lease: a
/// tenth, and more under a small limit, since each thread's share of that is fixed.
fn leasable(limit: u64) -> u64 {
    limit - (limit / 10).max((limit / 5).min(8_000_000))
}

/// The least limit of which `bytes` can be leased.
fn limit_for(bytes: u64) -> u64 {
    bytes.saturating_add(bytes.div_ceil(9).max(bytes.div_ceil(4).min(8_000_000)))
}

pub struct Budget {
    pub limit: u64,
    /// What can be leased.
    pub total: usize,
    usage: Mutex<Usage>,
    /// Frees so many bytes of caches if it can, and otherwise nothing.
    pub reclaim: OnceLock<Box<dyn Fn(usize) -> bool + Send + Sync>>,
}

#[derive(Default)]
struct Usage {
    leased: usize,
    /// Given back, but perhaps still with the allocator.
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

    pub fn open(self: &Arc<Self>) -> Arc<Account> {
        Arc::new(Account {
            budget: self.clone(),
            held: AtomicUsize::new(0),
            pinned: AtomicUsize::new(0),
            cap: AtomicUsize::new(usize::MAX),
        })
    }

    pub fn check_possible(&self, wanted: usize) -> Result<()> {
        if wanted > self.total {
            let wanted = in_words(limit_for(wanted as u64));
            let total = in_words(self.limit);
            return Err(Code::TooLarge.because(format!(
                "this needs at least {wanted} of memory, and the limit is {total}; raise it with --max-memory-bytes"
            )));
        }
        Ok(())
    }

    pub fn busy(&self) -> Error {
        Code::Busy.because(format!(
            "other requests are using the {} of memory; try again shortly, or raise --max-memory-bytes",
            in_words(self.limit)
        ))
    }

    /// The account changes under the same lock, or a request would take its own threads for other requests.
    fn take(&self, account: &Account, bytes: usize) -> Result<()> {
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
                if usage.freed > (free - bytes).max(1 << 20) {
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

    fn give_back(&self, account: &Account, bytes: usize) {
        let mut usage = self.usage.lock();
        account.held.fetch_sub(bytes, Relaxed);
        *usage = Usage { leased: usage.leased - bytes, freed: usage.freed.saturating_add(bytes) };
    }
}

fn in_words(bytes: u64) -> String {
    let power = (bytes.max(1).ilog10() / 3) as usize;
    let unit = ["B", "kB", "MB", "GB", "TB", "PB", "EB"][power];
    format!("{:.*} {unit}", if power == 0 { 0 } else { 2 }, bytes as f64 / 1000f64.powi(power as i32))
}

/// The leases that one request has taken, including those of what it left behind.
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

    /// Until further notice, the budget counts as taken once the account has grown by so many `bytes`.
    pub fn cap_growth(&self, bytes: usize) {
        self.cap.store(self.held().saturating_add(bytes), Relaxed);
    }

    /// Notes memory of others that the request cannot do without: waiting for it would be in vain.
    pub fn pin(&self, bytes: usize) {
        self.pinned.store(bytes, Relaxed);
    }
}

/// So many bytes, given back when dropped. Without an account there is no limit.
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
        if let Some(account) = self.account.as_ref().filter(|_| bytes > 0) {
            account.budget.take(account, bytes)?;
        }
        self.bytes = self.bytes.saturating_add(bytes);
        Ok(())
    }

    pub fn shrink_by(&mut self, bytes: usize) {
        let freed = bytes.min(self.bytes);
        self.bytes -= freed;
        if let Some(account) = self.account.as_ref().filter(|_| freed > 0) {
            account.budget.give_back(account, freed);
        }
    }

    /// The part of the budget that nobody holds at the moment.
    pub fn spare_bytes(&self) -> usize {
        self.account.as_ref().map_or(usize::MAX, |account| account.budget.total - account.budget.leased())
    }

    /// Stops counting against the request that took it.
    pub fn move_to_own_account(&mut self) {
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
        lease.grow(bytes).map(|()| lease).map_err(|error| error.code)
    }

    #[test]
    fn too_much_is_refused_for_good_and_a_crowd_only_for_now() {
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
    fn a_request_does_not_take_its_own_threads_for_a_crowd() {
        let account = Budget::new(100).open();
        let crowded = || (0..200_000).filter(|_| lease(&account, 60).err() == Some(Code::Busy)).count();
        let counts = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(crowded)).map(|one| one.join().unwrap()));
        assert_eq!(counts, [0; 4]);
    }
}
