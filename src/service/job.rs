//! One admitted request. Dropping it cancels its work.

use std::sync::Arc;

use super::Service;
use super::estimate::Estimate;
use super::memory::Reservation;
use super::pool::{Lane, Place};
use crate::control::Control;
use crate::error::Result;

pub struct Job {
    pub(super) service: Arc<Service>,
    pub control: Arc<Control>,
    /// The control shares it, so memory stays reserved until cancelled work has really stopped.
    pub(super) memory: Arc<Reservation>,
    place: Place,
}

impl Job {
    pub(super) fn new(service: Arc<Service>, place: Place, memory: Reservation) -> Self {
        let memory = Arc::new(memory);
        Self { service, control: Arc::new(memory.control()), memory, place }
    }

    /// Runs `work` on the pool. A job that has once needed all threads keeps its place for them.
    pub(super) async fn run<T: Send + 'static>(
        &mut self,
        lane: Lane,
        work: impl FnOnce(&Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if lane == Lane::Full && self.place.lane == Lane::Express {
            self.place = self.service.pool.enter(lane)?;
        }
        let control = self.control.clone();
        let timed = move || {
            let outcome = work(&control);
            control.pause();
            outcome
        };
        self.place.run(timed).await
    }

    /// Waits for the memory, then runs `work`.
    pub(super) async fn compute<T: Send + 'static>(
        &mut self,
        estimate: Estimate,
        work: impl FnOnce(&Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.memory.wait_for(estimate.bytes).await?;
        self.run(estimate.lane(), work).await
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.control.cancel();
    }
}
