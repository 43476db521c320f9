//! An admitted request, and the choice of the tier that its work runs in.
//!
//! A forecast cannot reliably tell cheap work from expensive work. A request with a small body is therefore first tried
//! in a quick tier, where it is cancelled after a short time limit. If it does not finish there, it restarts from the
//! beginning and waits for the full tier.

use std::any::Any;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::timeout;

use super::activity::Activity;
use super::admission::{Permit, Ticket};
use super::conditions::Conditions;
use super::fits::Fits;
use super::forecast::Forecast;
use super::loaded::LoadedVersion;
use super::pool::{QueueSlot, Tier};
use super::reply::Reply;
use super::resources::Service;
use crate::prelude::*;
use crate::request::RawRequest;
use crate::response::Encoding;
use crate::util::memory::Account;

/// The time limit for one piece of work in a quick tier.
const QUICK_TIME_LIMIT: Duration = Duration::from_millis(100);
/// The maximum size of a body or a stored dataset that is read in a quick tier.
pub const MAX_QUICK_BYTES: u64 = 8 << 20;
/// In a quick tier, work that is forecast as large may lease only budget / `QUICK_MEMORY_DIVISOR`, because it has
/// bypassed the admission queue.
const QUICK_MEMORY_DIVISOR: usize = 8;
/// The memory that admission control expects an upload to need, as a multiple of its size.
const BODY_MEMORY_FACTOR: usize = 2;

/// A computation that can be sent to a worker.
pub trait Work<T>: FnOnce(&Control) -> Result<T> + Send + 'static {}

impl<T, F: FnOnce(&Control) -> Result<T> + Send + 'static> Work<T> for F {}

type AnyOutput = Box<dyn Any + Send>;

/// A computation on one version of a stored dataset.
pub trait WorkOnDataset<T>: FnOnce(&LoadedVersion, &Control) -> Result<T> + Send + 'static {}

impl<T, F: FnOnce(&LoadedVersion, &Control) -> Result<T> + Send + 'static> WorkOnDataset<T> for F {}

/// A request that has passed admission, and whose body may still be arriving. Dropping it cancels its work.
pub struct AdmittedRequest {
    service: Arc<Service>,
    pub control: Arc<Control>,
    pub activity: Arc<Activity>,
    account: Arc<Account>,
    ticket: Arc<Ticket>,
    count_at_first_write: Arc<OnceLock<u64>>,
    needs_full_tier: Arc<AtomicBool>,
    /// A slot in the full tier that the request keeps for all its attempts.
    reserved_slot: Option<Arc<QueueSlot>>,
    /// Counts this request in the metrics for as long as it lives.
    _request_counter: Arc<()>,
}

/// One attempt at answering a request. A clone belongs to the same attempt.
#[derive(Clone)]
pub struct Job {
    pub(super) service: Arc<Service>,
    pub(super) control: Arc<Control>,
    pub(super) activity: Arc<Activity>,
    pub(super) encoding: Encoding,
    pub(super) conditions: Conditions,
    /// The Idempotency-Key, or a random key. It is stored with a change, so that a retry cannot apply the change twice.
    pub(super) change_key: String,
    /// The dataset's change count at the time when this request first tried to write its change. All attempts share it.
    pub(super) count_at_first_write: Arc<OnceLock<u64>>,
    pub(super) account: Arc<Account>,
    /// The fits of the dataset that the job has loaded. Holding them marks that dataset as in use.
    pub(super) fits: Option<Arc<Fits>>,
    ticket: Arc<Ticket>,
    slot: Arc<QueueSlot>,
    reserved_slot: Option<Arc<QueueSlot>>,
    /// Whether the request must run in the full tier. It is set when work exceeds the limits of a quick tier.
    needs_full_tier: Arc<AtomicBool>,
}

impl AdmittedRequest {
    /// Admits a request, or rejects it before its body is read if there is no capacity for it. `bytes` is the declared
    /// length of the body, or 0 if that is unknown.
    pub fn new(service: &Arc<Service>, bytes: u64) -> Result<Self> {
        service.limits.check_body(bytes)?;
        service.budget.check_possible(bytes as usize)?;
        if bytes > MAX_QUICK_BYTES {
            // Only checks that the queue has room. The slot is taken once the body is complete.
            drop(service.pool.enter(Tier::Full)?);
            if !service.admission.has_room((bytes as usize).saturating_mul(BODY_MEMORY_FACTOR)) {
                return Err(service.budget.busy());
            }
        }
        let account = service.budget.open();
        let control = Arc::new(Control::with_limits(service.limits).on_account(account.clone()));
        Ok(Self {
            service: service.clone(),
            control,
            activity: Arc::default(),
            account,
            ticket: service.admission.enter(),
            count_at_first_write: Arc::default(),
            needs_full_tier: Arc::default(),
            reserved_slot: None,
            _request_counter: service.request_counter.clone(),
        })
    }

    /// Records that the body has reached `bytes` bytes. Rejects a large body if it would take memory that running work
    /// needs.
    pub fn receive(&self, bytes: usize) -> Result<()> {
        self.service.limits.check_body(bytes as u64)?;
        let has_room = self.ticket.set_expected(bytes.saturating_mul(BODY_MEMORY_FACTOR));
        if has_room || bytes as u64 <= MAX_QUICK_BYTES { Ok(()) } else { Err(self.service.budget.busy()) }
    }

    /// Takes a slot in the full tier's queue now, so that the request is not refused for the lack of one later.
    pub fn reserve_queue_slot(&mut self) -> Result<()> {
        self.reserved_slot = Some(Arc::new(self.service.pool.enter(Tier::Full)?));
        Ok(())
    }

    /// Answers the request by calling `work`. If that exceeds the limits of a quick tier, it is called again in the
    /// full tier, so it must be safe to repeat.
    pub async fn answer<F: Future<Output = Result<Reply>>>(
        self,
        raw: RawRequest,
        encoding: Encoding,
        conditions: Conditions,
        work: impl Fn(Job, RawRequest) -> F,
    ) -> Result<Reply> {
        let change_key = conditions.idempotency_key.clone().unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
        let job = |tier| {
            self.job(tier).map(|job| Job {
                encoding,
                conditions: conditions.clone(),
                change_key: change_key.clone(),
                ..job
            })
        };
        if raw.content.len() as u64 <= MAX_QUICK_BYTES {
            let outcome = work(job(Tier::Quick(0))?, raw.clone()).await;
            if outcome.is_ok() || !self.needs_full_tier.load(Relaxed) {
                return outcome;
            }
            self.service.pool.return_freed_pages();
        }
        work(job(Tier::Full)?, raw).await
    }

    /// Creates a job with a queue slot in `tier`. A job that starts in the full tier stays there.
    pub(super) fn job(&self, tier: Tier) -> Result<Job> {
        self.needs_full_tier.store(tier == Tier::Full, Relaxed);
        Ok(Job {
            service: self.service.clone(),
            control: self.control.clone(),
            activity: self.activity.clone(),
            encoding: Encoding::default(),
            conditions: Conditions::default(),
            change_key: String::new(),
            count_at_first_write: self.count_at_first_write.clone(),
            account: self.account.clone(),
            ticket: self.ticket.clone(),
            fits: None,
            slot: enter_queue(&self.service, tier, self.reserved_slot.as_ref())?,
            reserved_slot: self.reserved_slot.clone(),
            needs_full_tier: self.needs_full_tier.clone(),
        })
    }
}

/// Takes a slot in the queue of `tier`, unless the request has `reserved` one there.
fn enter_queue(service: &Service, tier: Tier, reserved: Option<&Arc<QueueSlot>>) -> Result<Arc<QueueSlot>> {
    match reserved {
        Some(slot) if slot.tier == tier => Ok(slot.clone()),
        _ => service.pool.enter(tier).map(Arc::new),
    }
}

impl Drop for AdmittedRequest {
    fn drop(&mut self) {
        self.control.cancel();
    }
}

impl Job {
    /// Chooses the tier for work with this `forecast`. Work that is forecast as large skips the quick tiers if it can
    /// start in the full tier at once.
    fn choose_tier(&self, forecast: Forecast) -> Tier {
        let Service { pool, admission, .. } = &*self.service;
        let has_full_pool = self.slot.tier == Tier::Full || pool.has_free_full_pool();
        match forecast.quick_tier() {
            _ if self.needs_full_tier.load(Relaxed) => Tier::Full,
            1.. if has_full_pool && admission.has_room(forecast.bytes()) => Tier::Full,
            index => Tier::Quick(index),
        }
    }

    /// Takes a queue slot in the tier that suits the `forecast`. Outside the quick tiers, also waits until admission control has
    /// room for it.
    pub(super) async fn admit(&mut self, forecast: Forecast) -> Result<Permit> {
        let tier = self.choose_tier(forecast);
        // Background work stays in its tier.
        if tier != self.slot.tier && self.slot.tier != Tier::Background {
            self.slot = enter_queue(&self.service, tier, self.reserved_slot.as_ref())?;
        }
        Ok(self.wait_for_room(forecast).await)
    }

    async fn wait_for_room(&self, forecast: Forecast) -> Permit {
        if matches!(self.slot.tier, Tier::Full | Tier::Background) && forecast.bytes() > 0 {
            return Some(Arc::new(self.activity.wait_for(self.ticket.wait_for(forecast.bytes())).await));
        }
        None
    }

    /// Returns a job for decoding this number of stored `bytes`, and its permit. Other requests wait for that work, so its tier
    /// depends on its size alone, and not on this job's.
    pub(super) async fn admit_load(&self, bytes: u64) -> Result<(Self, Permit)> {
        let tier = if bytes <= MAX_QUICK_BYTES { Tier::Load } else { Tier::Full };
        let held_slot = if tier == self.slot.tier { Some(&self.slot) } else { self.reserved_slot.as_ref() };
        let slot = enter_queue(&self.service, tier, held_slot)?;
        let loader = Self { slot, ..self.clone() };
        let permit = loader.wait_for_room(Forecast::of_reading(bytes)).await;
        Ok((loader, permit))
    }

    /// Runs `work` in the job's current tier. In a quick tier, work that exceeds the time or memory limit fails and
    /// marks the request for a restart in the full tier.
    pub(super) async fn run<T: Send + 'static>(&self, permit: &Permit, work: impl Work<T>) -> Result<T> {
        let output = self.run_boxed(permit, Box::new(|control| Ok(Box::new(work(control)?)))).await?;
        Ok(*output.downcast().expect("this is the output of `work`"))
    }

    /// The body of [`Self::run`]. It is not generic, so that it is compiled once and not for each of the many callers.
    async fn run_boxed(&self, permit: &Permit, work: Box<dyn Work<AnyOutput>>) -> Result<AnyOutput> {
        let control = self.control.clone();
        let permit = permit.clone();
        let task = move || {
            let outcome = work(&control);
            control.pause();
            drop((control, permit));
            outcome
        };
        let start = self.activity.wait_for(self.slot.start(task));
        let Tier::Quick(index) = self.slot.tier else { return start.await?.await };
        let is_speculative = index > 0;
        let max_growth = if is_speculative { self.service.budget.total / QUICK_MEMORY_DIVISOR } else { usize::MAX };
        self.account.cap_growth(max_growth);
        let mut running = pin!(start.await?);
        let outcome = timeout(QUICK_TIME_LIMIT, &mut running).await;
        if outcome.is_err() {
            self.control.cancel();
            drop(running.await);
            self.control.resume();
        }
        self.account.cap_growth(usize::MAX);
        if let Ok(result) = outcome {
            let hit_memory_cap = is_speculative && result.as_ref().is_err_and(|error| error.code == Code::Busy);
            if !hit_memory_cap {
                return result;
            }
        }
        self.needs_full_tier.store(true, Relaxed);
        refuse!(Cancelled, "the work outgrew its quick tier")
    }

    /// Runs `work` in the tier that suits its `forecast`.
    pub(super) async fn compute<T: Send + 'static>(&mut self, forecast: Forecast, work: impl Work<T>) -> Result<T> {
        let permit = self.admit(forecast).await?;
        self.run(&permit, work).await
    }

    /// Parses a request by running `work` on a worker.
    pub(super) async fn read<T: Send + 'static>(
        &mut self,
        raw: RawRequest,
        work: impl FnOnce(RawRequest, &Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.compute(Forecast::of_parsing(raw.content.len()), move |control| work(raw, control)).await
    }

    /// Runs `work` on a stored dataset, in the tier that suits its `forecast`.
    pub(super) async fn compute_on<T: Send + 'static>(
        &mut self,
        loaded: &Arc<LoadedVersion>,
        forecast: Forecast,
        work: impl WorkOnDataset<T>,
    ) -> Result<T> {
        let permit = self.admit_on(loaded, forecast).await?;
        self.run_on(&permit, loaded, work).await
    }

    /// Like [`Self::admit`]. If memory is short, it first drops the dataset's fits of other versions and slices.
    pub(super) async fn admit_on(&mut self, loaded: &LoadedVersion, forecast: Forecast) -> Result<Permit> {
        if let Some(fits) = &self.fits
            && !self.has_room_beside(loaded, forecast)
        {
            fits.clear();
        }
        self.admit(forecast).await
    }

    /// Whether work with this `forecast` fits in the budget beside all that is kept for a dataset.
    fn has_room_beside(&self, loaded: &LoadedVersion, forecast: Forecast) -> bool {
        loaded.bytes(None).saturating_add(forecast.bytes()) <= self.service.budget.total
    }

    /// Like [`Self::run`]. Any models that `work` caches count as the dataset's memory afterwards.
    pub(super) async fn run_on<T: Send + 'static>(
        &self,
        permit: &Permit,
        loaded: &Arc<LoadedVersion>,
        work: impl WorkOnDataset<T>,
    ) -> Result<T> {
        let loaded = loaded.clone();
        let account = self.account.clone();
        let work = move |control: &Control| {
            account.pin(loaded.bytes(Some(&account)));
            let outcome = work(&loaded, control);
            loaded.attach_account(&account);
            outcome
        };
        self.run(permit, work).await
    }
}
