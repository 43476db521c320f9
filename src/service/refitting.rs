//! Finds the fit that answers a read: the latest one, a slightly older one that `max_age` allows, or a new one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::Instrument;

use super::cache::Head;
use super::fits::{Fit, FitSlot, FitUse};
use super::job::{AdmittedRequest, Job};
use super::loaded::LoadedVersion;
use super::pool::Tier;
use super::reply::Reply;
use crate::dataset::{LookUpCost, Selection};
use crate::prelude::*;
use crate::request::ModelRequest;
use crate::store::DatasetName;

/// After a background refit that took the time t, the next one waits for min(`PAUSE_FACTOR` · t, `max_age` / `PAUSE_FACTOR`).
/// So constant writes do not keep all cores refitting.
const PAUSE_FACTOR: u32 = 4;

/// Computes the answer to one request from any fit.
pub trait AnswerFromFit: Clone + Send + Sync + 'static {
    fn answer(&self, job: Job, fit: Fit) -> impl Future<Output = Result<Reply>> + Send;
}

impl Job {
    /// Answers a `question` from a fit of the dataset whose current version is `head`, and tags the reply with that fit's version.
    pub(super) async fn ask_fit(
        mut self,
        name: &DatasetName,
        head: Head,
        ModelRequest { selection, max_age }: ModelRequest,
        fit_use: FitUse,
        question: impl AnswerFromFit,
    ) -> Result<Reply> {
        let slot = head.fits.slot(&selection, fit_use, &self.control)?;
        let current = &head.loaded;
        let is_ready = fit_use != FitUse::LookUp || !matches!(current.revision.look_up_cost(), LookUpCost::Fit);
        if selection.is_whole()
            && is_ready
            && let Some(whole) = current.revision.if_fitted()
        {
            slot.publish(&Fit::new(current, whole.clone()));
        }
        if self.conditions.if_match.is_none()
            && let Some(stale) = slot.latest(current)
            && !stale.includes(current)
            && stale.is_within(max_age)
            && !max_age.is_zero()
        {
            self.refresh_in_background(&head, &slot, &selection, max_age, &question);
            match self.answer_from(stale, &question).await {
                // The request may refer to something that only the current version has.
                Err(error) if matches!(error.code, Code::NotFound | Code::InvalidData | Code::InvalidOption) => {}
                outcome => return outcome,
            }
        }
        let fit = self.current_fit(name, &head, &slot, &selection).await?;
        self.answer_from(fit, &question).await
    }

    async fn answer_from(&self, fit: Fit, question: &impl AnswerFromFit) -> Result<Reply> {
        let version = fit.loaded.info.version.clone();
        let mut conditions = self.conditions.clone();
        if !fit.deleted.is_empty() {
            // The client's copy of this version's answer may list a point that has since been deleted.
            conditions.if_none_match = None;
        }
        Ok(question.answer(self.clone(), fit).await?.of_version(&version, &conditions))
    }

    /// Returns a fit that has every change of `head`. It may have later ones too, unless the request has `If-Match`.
    pub(super) async fn current_fit(
        &mut self,
        name: &DatasetName,
        head: &Head,
        slot: &FitSlot,
        selection: &Selection,
    ) -> Result<Fit> {
        let is_exact = self.conditions.if_match.is_some();
        let known = || {
            let fit = slot.latest(&head.loaded)?;
            let is_usable =
                if is_exact { fit.loaded.info.version == head.loaded.info.version } else { fit.includes(&head.loaded) };
            is_usable.then(|| Fit::new(&fit.loaded, fit.slice))
        };
        if let Some(fit) = known() {
            return Ok(fit);
        }
        let _refitting = slot.refitting.lock().await;
        if let Some(fit) = known() {
            return Ok(fit);
        }
        // The latest version serves all the requests that are waiting.
        let latest = self.service.cache.get(name).filter(|latest| !is_exact && Arc::ptr_eq(&latest.fits, &head.fits));
        let latest = latest.filter(|latest| latest.loaded.history.count >= head.loaded.history.count);
        let fit = self.refit(latest.as_ref().unwrap_or(head), selection).await?;
        slot.publish(&fit);
        Ok(fit)
    }

    async fn refit(&mut self, head: &Head, selection: &Selection) -> Result<Fit> {
        let loaded = &head.loaded;
        if selection.is_whole()
            && let Some(whole) = loaded.revision.if_fitted()
        {
            return Ok(Fit::new(loaded, whole.clone()));
        }
        let permit = self.admit_on(loaded, loaded.size().graph()).await?;
        let previous = head.fits.starting_point(selection, loaded);
        let selection = selection.clone();
        let fit = move |loaded: &LoadedVersion, control: &Control| {
            loaded.revision.fit(&selection, previous.as_deref(), control)
        };
        Ok(Fit::new(loaded, self.run_on(&permit, loaded, fit).await?))
    }

    /// Refits the dataset and answers the `question` from it, so that the new fit is ready for that when it replaces the old one.
    fn refresh_in_background(
        &self,
        head: &Head,
        slot: &Arc<FitSlot>,
        selection: &Selection,
        max_age: Duration,
        question: &impl AnswerFromFit,
    ) {
        if slot.is_refreshing_in_background.swap(true, Relaxed) {
            return;
        }
        let service = self.service.clone();
        let encoding = self.encoding;
        let (head, slot, selection, question) = (head.clone(), slot.clone(), selection.clone(), question.clone());
        let target = slot.clone();
        let refresh = async move {
            let request = AdmittedRequest::new(&service, 0)?;
            let mut job = request.job(Tier::Background)?;
            job.encoding = encoding;
            job.fits = Some(head.fits.clone());
            let fit = job.refit(&head, &selection).await?;
            // The request that asks this next will report any error.
            drop(question.answer(job, fit.clone()).await);
            target.publish(&fit);
            Ok::<_, Error>(())
        };
        let refresh_and_pause = async move {
            let started = Instant::now();
            if let Err(error) = refresh.await {
                tracing::warn!(%error, "a refit in the background failed");
            }
            tokio::time::sleep((PAUSE_FACTOR * started.elapsed()).min(max_age / PAUSE_FACTOR)).await;
            slot.is_refreshing_in_background.store(false, Relaxed);
        };
        tokio::spawn(refresh_and_pause.in_current_span());
    }
}
