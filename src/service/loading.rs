//! Gets a job the current version of a dataset. Asking the store first is all that replicas need in order to agree.

use std::sync::Arc;

use super::cache::Loaded;
use super::forecast::Forecast;
use super::job::Job;
use crate::control::{Control, Step};
use crate::error::{Code, Error, Result, quoted};
use crate::store::{self, DatasetName};

pub fn naming(name: &DatasetName) -> impl Fn(Error) -> Error {
    move |error| match error.code {
        Code::DatasetDamaged | Code::DatasetTooNew => error.within(&format!("dataset {}", quoted(name.as_str()))),
        _ => error,
    }
}

impl Job {
    /// Loaded once, however many ask for it.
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
                Ok(Loaded::new(dataset, facts, history, content.len() as u64, account))
            };
            let loaded = self.run(forecast.lane(), decode).await.map_err(naming(name))?;
            tracing::info!(dataset = name.as_str(), version = loaded.facts.version, "loaded");
            if *loaded.stamp.get_or_init(|| stamp.clone()) != seen {
                // It was replaced between the two calls, and is kept as what it is.
                self.service.cache.keep(name, stamp, loaded.clone());
            }
            Ok::<_, Error>(loaded)
        };
        let loaded = slot.get_or_try_init(|| load).await?.clone();
        self.account.pin(loaded.bytes(None));
        Ok(loaded)
    }

    /// Runs `work`, which may leave graphs behind in the dataset.
    pub(super) async fn compute_on<T: Send + 'static>(
        &mut self,
        loaded: &Arc<Loaded>,
        forecast: Forecast,
        work: impl FnOnce(&Loaded, &Control) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (loaded, account) = (loaded.clone(), self.account.clone());
        let work = move |control: &Control| {
            account.pin(loaded.bytes(Some(&account)));
            let outcome = work(&loaded, control);
            drop(control.settle(0));
            loaded.adopt(&account);
            outcome
        };
        self.compute(forecast, work).await
    }
}
