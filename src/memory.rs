//! Shares out `--max-memory-bytes`. Each stage takes a [`Lease`] before it allocates, and whatever it
//! builds owns that lease, so the count follows the memory.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::allocator;
use crate::error::{Code, Error, Result};

/// The rest of the limit is for the allocator's gaps, and for what is too small to lease.
const LEASABLE: f64 = 0.9;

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
        allocator::fit_to(limit);
        let total = ((limit as f64 * LEASABLE).round() as u64).try_into().unwrap_or(usize::MAX);
        Arc::new(Self { limit, total, usage: Mutex::default(), reclaim: OnceLock::new() })
    }

    pub fn leased(&self) -> usize {
        self.usage.lock().leased
    }

    pub fn open(self: &Arc<Self>) -> Arc<Account> {
        Arc::new(Account { budget: self.clone(), held: AtomicUsize::new(0), pinned: AtomicUsize::new(0) })
    }

    pub fn check_possible(&self, wanted: usize) -> Result<()> {
        if wanted > self.total {
            let (wanted, total) = (in_words((wanted as f64 / LEASABLE).ceil() as u64), in_words(self.limit));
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
            let free = self.total - usage.leased;
            if bytes <= free {
                usage.leased += bytes;
                account.held.fetch_add(bytes, Relaxed);
                if usage.freed > (free - bytes).max(1 << 20) {
                    usage.freed = 0;
                    drop(usage);
                    allocator::return_freed_pages();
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
    indicatif::DecimalBytes(bytes).to_string()
}

/// The leases that one request has taken, including those of what it left behind.
pub struct Account {
    budget: Arc<Budget>,
    held: AtomicUsize,
    pinned: AtomicUsize,
}

impl Account {
    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Notes memory of others that the request cannot do without: waiting for it would be in vain.
    pub fn pin(&self, bytes: usize) {
        self.pinned.store(bytes, Relaxed);
    }

    /// What nobody holds at the moment.
    pub fn spare(&self) -> usize {
        self.budget.total - self.budget.leased()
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
        if let Some(account) = &self.account {
            account.budget.take(account, bytes)?;
        }
        self.bytes = self.bytes.saturating_add(bytes);
        Ok(())
    }

    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        self.shrink_to(bytes);
        self.grow(bytes - self.bytes)
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        self.bytes -= freed;
        if let Some(account) = self.account.as_ref().filter(|_| freed > 0) {
            account.budget.give_back(account, freed);
        }
    }

    pub fn shrink_by(&mut self, bytes: usize) {
        self.shrink_to(self.bytes.saturating_sub(bytes));
    }

    pub fn holding<T>(self, value: T) -> Held<T> {
        Held { value, lease: self }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// A value with the lease on its memory.
pub struct Held<T> {
    value: T,
    lease: Lease,
}

impl<T> Deref for Held<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Held<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl Held<Vec<u8>> {
    /// Appends, leasing room for the old and the new buffer while it grows.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let (len, needed) = (self.value.len(), self.value.len() + bytes.len());
        if needed > self.value.capacity() {
            let capacity = needed.max(len + len / 2);
            self.lease.resize(len + capacity)?;
            self.value.reserve_exact(capacity - len);
            self.lease.shrink_to(capacity);
        }
        self.value.extend_from_slice(bytes);
        Ok(())
    }

    /// Bytes that keep their lease for as long as any copy lives, on the request's account.
    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// The same, for bytes that outlive the request and do not count against it.
    pub fn into_shared_bytes(mut self) -> Bytes {
        if let Some(account) = &mut self.lease.account {
            account.held.fetch_sub(self.lease.bytes, Relaxed);
            *account = account.budget.open();
            account.held.store(self.lease.bytes, Relaxed);
        }
        self.into_bytes()
    }
}

impl AsRef<[u8]> for Held<Vec<u8>> {
    fn as_ref(&self) -> &[u8] {
        &self.value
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
        let (one, other) = (budget.open(), budget.open());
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
