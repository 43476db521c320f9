//! One admitted request, and the lanes that its work runs in.
//!
//! A forecast cannot tell small work from large. So a request with a small body is first tried in a quick lane, where its
//! work is stopped after a moment. Only if that was not enough does it start again, and wait for the full lane.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::admission::Ticket;
use super::conditions::Conditions;
use super::forecast::Forecast;
use super::loaded::Loaded;
use super::pool::{Lane, QueueSlot};
use super::reply::Reply;
use super::resources::Service;
use crate::prelude::*;
use crate::request::RawRequest;
use crate::response::Encoding;
use crate::util::memory::Account;

/// How long work may run in a quick lane.
const QUICK_TIME: Duration = Duration::from_millis(100);
/// A larger body or stored dataset is never read in a quick lane.
pub const QUICK_BYTES: u64 = 8 << 20;
/// Work that is expected to be large may take only this share of the memory there, since it has not waited its turn.
const QUICK_MEMORY_SHARE: usize = 8;

/// A computation that can be sent to a worker.
pub trait Work<T>: FnOnce(&Control) -> Result<T> + Send + 'static {}

impl<T, F: FnOnce(&Control) -> Result<T> + Send + 'static> Work<T> for F {}

/// A request whose body may still be arriving. It holds no place in a queue. Dropping it cancels its work.
pub struct Admitted {
    service: Arc<Service>,
    pub control: Arc<Control>,
    account: Arc<Account>,
    /// Shared with the running work, so that the next request waits until cancelled work has really stopped.
    ticket: Arc<Mutex<Ticket>>,
    first_written_at: Arc<OnceLock<u64>>,
    is_large: Arc<AtomicBool>,
    /// Counts the request for the metrics.
    _presence: Arc<()>,
}

/// One attempt at answering a request.
pub struct Job {
    pub(super) service: Arc<Service>,
    pub(super) control: Arc<Control>,
    pub(super) encoding: Encoding,
    pub(super) conditions: Conditions,
    /// The Idempotency-Key, or a random one. It is stored with a change, so that no attempt repeats it.
    pub(super) change_key: String,
    /// Set when any attempt first tries to write the change: how many changes the dataset had had by then.
    pub(super) first_written_at: Arc<OnceLock<u64>>,
    pub(super) account: Arc<Account>,
    ticket: Arc<Mutex<Ticket>>,
    slot: QueueSlot,
    /// Set once work has outgrown a quick lane.
    is_large: Arc<AtomicBool>,
}

impl Admitted {
    /// Refuses at once what could not be worked on. `bytes` is the body's declared length, or 0.
    pub fn new(service: &Arc<Service>, bytes: u64) -> Result<Self> {
        service.limits.check_body(bytes)?;
        service.budget.check_possible(bytes as usize)?;
        if bytes > QUICK_BYTES {
            drop(service.pool.enter(Lane::Full)?);
            if !service.admission.has_room((bytes as usize).saturating_mul(2)) {
                return Err(service.budget.busy());
            }
        }
        let account = service.budget.open();
        let control = Arc::new(Control::with_limits(service.limits).on_account(account.clone()));
        let ticket = Arc::new(Mutex::new(service.admission.enter()));
        Ok(Self {
            service: service.clone(),
            control,
            account,
            ticket,
            first_written_at: Arc::default(),
            is_large: Arc::default(),
            _presence: service.presence.clone(),
        })
    }

    /// Notes that so many `bytes` of the body have arrived, and refuses them if they would crowd out running work.
    pub async fn receive(&self, bytes: usize) -> Result<()> {
        self.service.limits.check_body(bytes as u64)?;
        let has_room = self.ticket.lock().await.expect(bytes.saturating_mul(2));
        if has_room || bytes as u64 <= QUICK_BYTES { Ok(()) } else { Err(self.service.budget.busy()) }
    }

    /// Calls `work`, and once more if it outgrew a quick lane.
    pub async fn answer<F: Future<Output = Result<Reply>>>(
        self,
        raw: RawRequest,
        encoding: Encoding,
        conditions: Conditions,
        work: impl Fn(Job, RawRequest) -> F,
    ) -> Result<Reply> {
        let change_key = conditions.idempotency_key.clone().unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
        let job = |lane| {
            self.job(lane).map(|job| Job {
                encoding,
                conditions: conditions.clone(),
                change_key: change_key.clone(),
                ..job
            })
        };
        if raw.content.len() as u64 <= QUICK_BYTES {
            let outcome = work(job(Lane::Quick(0))?, raw.clone()).await;
            if outcome.is_ok() || !self.is_large.load(Relaxed) {
                return outcome;
            }
            self.service.pool.return_freed_pages();
        }
        work(job(Lane::Full)?, raw).await
    }

    /// A job that starts in the full lane stays there.
    pub(super) fn job(&self, lane: Lane) -> Result<Job> {
        self.is_large.store(lane == Lane::Full, Relaxed);
        Ok(Job {
            service: self.service.clone(),
            control: self.control.clone(),
            encoding: Encoding::default(),
            conditions: Conditions::default(),
            change_key: String::new(),
            first_written_at: self.first_written_at.clone(),
            account: self.account.clone(),
            ticket: self.ticket.clone(),
            slot: self.service.pool.enter(lane)?,
            is_large: self.is_large.clone(),
        })
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.control.cancel();
    }
}

impl Job {
    /// Moves to the lane for work with this `forecast`. Work that is likely to be large takes the full lane if that is free.
    async fn choose_lane(&mut self, forecast: Forecast, may_be_quick: bool) -> Result<()> {
        let Service { pool, admission, .. } = &*self.service;
        let has_full_pool = self.slot.lane == Lane::Full || pool.has_free_full_pool();
        let lane = match forecast.quick_lane() {
            _ if !may_be_quick || self.is_large.load(Relaxed) => Lane::Full,
            1.. if has_full_pool && admission.has_room(forecast.bytes()) => Lane::Full,
            lane => Lane::Quick(lane),
        };
        if lane != self.slot.lane {
            self.slot = pool.enter(lane)?;
        }
        if lane == Lane::Full && forecast.bytes() > 0 {
            self.ticket.lock().await.wait_for(forecast.bytes()).await;
        }
        Ok(())
    }

    /// Runs `work` on a worker of the job's lane.
    pub(super) async fn run<T: Send + 'static>(&self, work: impl Work<T>) -> Result<T> {
        let control = self.control.clone();
        let ticket = self.ticket.clone();
        let timed = move || {
            let outcome = work(&control);
            control.pause();
            drop((control, ticket));
            outcome
        };
        let Lane::Quick(lane) = self.slot.lane else { return self.slot.start(timed).await?.await };
        let is_on_trial = lane > 0;
        self.account.cap_growth(if is_on_trial { self.service.budget.total / QUICK_MEMORY_SHARE } else { usize::MAX });
        let mut running = pin!(self.slot.start(timed).await?);
        let outcome = timeout(QUICK_TIME, &mut running).await;
        if outcome.is_err() {
            self.control.cancel();
            drop(running.await);
            self.control.resume();
        }
        self.account.cap_growth(usize::MAX);
        match outcome {
            Ok(outcome) if !(is_on_trial && outcome.as_ref().is_err_and(|error| error.code == Code::Busy)) => outcome,
            _ => {
                self.is_large.store(true, Relaxed);
                refuse!(Cancelled, "the work outgrew its quick lane")
            }
        }
    }

    pub(super) async fn compute<T: Send + 'static>(&mut self, forecast: Forecast, work: impl Work<T>) -> Result<T> {
        self.choose_lane(forecast, true).await?;
        self.run(work).await
    }

    /// Runs `work` on a request.
    pub(super) async fn read<T: Send + 'static>(
        &mut self,
        raw: RawRequest,
        work: impl FnOnce(RawRequest, &Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.compute(Forecast::of_parsing(raw.content.len()), move |control| work(raw, control)).await
    }

    pub(super) async fn choose_lane_to_load(&mut self, bytes: u64) -> Result<()> {
        self.choose_lane(Forecast::of_reading(bytes), bytes <= QUICK_BYTES).await
    }

    /// Runs `work`, which may leave fitted models behind in the dataset.
    pub(super) async fn compute_on<T: Send + 'static>(
        &mut self,
        loaded: &Arc<Loaded>,
        forecast: Forecast,
        work: impl FnOnce(&Loaded, &Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let loaded = loaded.clone();
        let account = self.account.clone();
        let work = move |control: &Control| {
            account.pin(loaded.bytes(Some(&account)));
            let outcome = work(&loaded, control);
            loaded.adopt(&account);
            outcome
        };
        self.compute(forecast, work).await
    }
}
