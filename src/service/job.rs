//! One admitted request. Dropping it cancels its work.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::admission::Ticket;
use super::cache::Loaded;
use super::conditions::Conditions;
use super::forecast::Forecast;
use super::pool::{Lane, QueueSlot};
use super::resources::Service;
use crate::memory::Account;
use crate::prelude::*;
use crate::request::RawRequest;
use crate::response::Encoding;
use crate::store::{self, DatasetName};

/// A computation that can be sent to a worker.
pub trait Work<T>: FnOnce(&Control) -> Result<T> + Send + 'static {}

impl<T, F: FnOnce(&Control) -> Result<T> + Send + 'static> Work<T> for F {}

pub struct Job {
    pub(super) service: Arc<Service>,
    pub control: Arc<Control>,
    pub(super) encoding: Encoding,
    pub(super) conditions: Conditions,
    pub(super) account: Arc<Account>,
    /// Shared with the running work, so that the next request waits until cancelled work has really stopped.
    ticket: Arc<Mutex<Ticket>>,
    slot: QueueSlot,
}

impl Job {
    /// Gives a request a slot in the queue, or refuses it at once. `bytes` is the body's declared length, or 0.
    pub fn admit(service: &Arc<Service>, bytes: u64, encoding: Encoding, conditions: Conditions) -> Result<Self> {
        service.limits.check_body(bytes)?;
        service.budget.check_possible(bytes as usize)?;
        let lane = Lane::for_body(bytes);
        let slot = service.pool.enter(lane)?;
        let ticket = service.admission.enter((bytes as usize).saturating_mul(2), lane == Lane::Express);
        let ticket = Arc::new(Mutex::new(ticket.ok_or_else(|| service.budget.busy())?));
        let account = service.budget.open();
        let control = Arc::new(Control::with_limits(service.limits).on_account(account.clone()));
        Ok(Self { service: service.clone(), control, encoding, conditions, account, ticket, slot })
    }

    /// Runs `work` on a worker. A job that has once needed the full lane stays in it.
    pub(super) async fn run<T: Send + 'static>(&mut self, lane: Lane, work: impl Work<T>) -> Result<T> {
        if lane == Lane::Full && self.slot.lane == Lane::Express {
            self.slot = self.service.pool.enter(lane)?;
        }
        let control = self.control.clone();
        let ticket = self.ticket.clone();
        let timed = move || {
            let outcome = work(&control);
            control.pause();
            drop((control, ticket));
            outcome
        };
        self.slot.run(timed).await
    }

    /// Work for the full lane waits until its forecast memory is likely to be free.
    async fn wait_turn(&self, forecast: Forecast) {
        if forecast.lane() == Lane::Full {
            self.ticket.lock().await.wait_for(forecast.bytes()).await;
        }
    }

    pub(super) async fn compute<T: Send + 'static>(&mut self, forecast: Forecast, work: impl Work<T>) -> Result<T> {
        self.wait_turn(forecast).await;
        self.run(forecast.lane(), work).await
    }

    /// Runs `work` on a request, in the lane that the size of its body calls for.
    pub(super) async fn read<T: Send + 'static>(
        &mut self,
        raw: RawRequest,
        work: impl FnOnce(RawRequest, &Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // A small packed body may hold a thousand times its size.
        let size = raw.content.len() as u64 * if raw.is_packed() { 100 } else { 1 };
        self.run(Lane::for_body(size), move |control| work(raw, control)).await
    }

    /// Takes a dataset from the cache or the store. It is loaded once, however many requests ask for it.
    pub(super) async fn load(&mut self, name: &DatasetName) -> Result<Arc<Loaded>> {
        let Some(seen) = self.service.store.stamp(name).await? else {
            self.service.cache.forget(name);
            return Err(name.not_found());
        };
        let slot = self.service.cache.slot(name, &seen);
        let load = async {
            let forecast = Forecast::of_reading(seen.bytes);
            self.wait_turn(forecast).await;
            // On an account of its own, since the dataset is shared before this request is over.
            let account = self.service.budget.open();
            let control = self.control.quiet().on_account(account.clone());
            let (content, stamp) = self.service.store.read(name, &seen, &control).await?;
            let decode = move |timed: &Control| {
                timed.begin(Step::Parse, 1)?;
                let (dataset, facts, history) = store::decode(&content, &control)?;
                Ok(Arc::new(Loaded::new(dataset, facts, history, content.len() as u64, account)))
            };
            let loaded = self.run(forecast.lane(), decode).await.map_err(|error| name.blame(error))?;
            tracing::info!(dataset = name.as_str(), version = loaded.facts.version, "loaded");
            if *loaded.stamp.get_or_init(|| stamp.clone()) != seen {
                // It was replaced between the HEAD and the GET, so it is cached under the stamp that was read.
                self.service.cache.keep(name, stamp, loaded.clone());
            }
            Ok::<_, Error>(loaded)
        };
        let loaded = slot.get_or_try_init(|| load).await?.clone();
        self.account.pin(loaded.bytes(None));
        Ok(loaded)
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

impl Drop for Job {
    fn drop(&mut self) {
        self.control.cancel();
    }
}
