//! One admitted request. Dropping it cancels its work.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::admission::Ticket;
use super::conditions::Conditions;
use super::forecast::Forecast;
use super::pool::{Lane, Place};
use super::resources::Service;
use crate::cloud::Reading;
use crate::control::Control;
use crate::error::Result;
use crate::memory::Account;
use crate::read::meter::Meter;
use crate::request::{Fields, Upload, read_escape_formulas};
use crate::response::Encoding;

pub struct Job {
    pub(super) service: Arc<Service>,
    pub control: Arc<Control>,
    /// As the headers ask, and once it is read, the body too.
    pub(super) encoding: Encoding,
    pub(super) conditions: Conditions,
    pub(super) account: Arc<Account>,
    /// Shared with running work, so that the next waits until cancelled work has really stopped.
    ticket: Arc<Mutex<Ticket>>,
    place: Place,
}

impl Job {
    /// Gives a request its place, or refuses it at once. The length is `None` if the client does not
    /// say it beforehand.
    pub fn admit(
        service: &Arc<Service>,
        body_bytes: Option<u64>,
        encoding: Encoding,
        conditions: Conditions,
    ) -> Result<Self> {
        let bytes = body_bytes.unwrap_or(0);
        service.limits.check_body(bytes)?;
        service.budget.check_possible(bytes as usize)?;
        let lane = Lane::for_body(bytes);
        let place = service.pool.enter(lane)?;
        let ticket = service.admission.enter((bytes as usize).saturating_mul(2), lane == Lane::Express);
        let (ticket, account) =
            (Arc::new(Mutex::new(ticket.ok_or_else(|| service.budget.busy())?)), service.budget.open());
        Ok(Self {
            service: service.clone(),
            control: Arc::new(Control::default().on_account(account.clone())),
            encoding,
            conditions,
            account,
            ticket,
            place,
        })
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
        let (control, ticket) = (self.control.clone(), self.ticket.clone());
        let timed = move || {
            let outcome = work(&control);
            control.pause();
            drop((control, ticket));
            outcome
        };
        self.place.run(timed).await
    }

    /// Work that is not small first waits its turn.
    pub(super) async fn wait_turn(&self, forecast: Forecast) {
        if forecast.lane() == Lane::Full {
            self.ticket.lock().await.wait_for(forecast.bytes()).await;
        }
    }

    pub(super) async fn compute<T: Send + 'static>(
        &mut self,
        forecast: Forecast,
        work: impl FnOnce(&Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.wait_turn(forecast).await;
        self.run(forecast.lane(), work).await
    }

    /// Runs `work` on the body, in the lane that its size calls for.
    pub(super) async fn on_body<T: Send + 'static>(
        &mut self,
        upload: Upload,
        work: impl FnOnce(Upload, Meter) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // A small packed body may hold a thousand times its size.
        let size = upload.content.len() as u64 * if upload.is_packed() { 100 } else { 1 };
        let limits = self.service.limits;
        self.run(Lane::for_body(size), move |control| work(upload, Meter { limits: &limits, control })).await
    }

    /// What `read` makes of the fields of the query string and the body, and how a table among them was read.
    pub(super) async fn read<T: Send + 'static>(
        &mut self,
        fields: Fields,
        upload: Upload,
        read: impl FnOnce(&mut Fields, Meter) -> Result<T> + Send + 'static,
    ) -> Result<(T, Option<Reading>)> {
        let work = |upload: Upload, meter: Meter| {
            let mut fields = upload.read_into(fields, meter)?;
            Ok((read(&mut fields, meter)?, read_escape_formulas(&mut fields)?, fields.reading))
        };
        let (found, escapes_formulas, reading) = self.on_body(upload, work).await?;
        self.encoding.exact_names = !escapes_formulas;
        Ok((found, reading))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.control.cancel();
    }
}
