//! The job that changes a dataset's rows. A change is stored only as the successor of the version that it was made from, and
//! is redone if another came first. So none is lost, whichever process made it.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::cache::Head;
use super::forecast::{Forecast, Size};
use super::job::{Job, QUICK_BYTES};
use super::loaded::Loaded;
use super::reply::Reply;
use super::retries::Retries;
use super::submission::{Applied, Attempt, Fate, Submission, Waiting};
use super::writing_jobs::Draft;
use crate::dataset::Counts;
use crate::prelude::*;
use crate::request::{ChangeRequest, RawRequest, ReadFor};
use crate::store::{ChangeKey, DatasetName, Entry};

/// Changes of up to so many bytes may share a commit, up to this many of them.
const SHARED_BYTES: usize = 1 << 16;
const MAX_SHARED: usize = 128;
/// Folding holds two versions and a file, and so takes at least this many times the file's size.
const FOLDING_COPIES: usize = 4;

impl Job {
    /// Adds, replaces, relabels or deletes points.
    pub async fn change(mut self, name: DatasetName, raw: RawRequest, read: ReadFor<ChangeRequest>) -> Result<Reply> {
        let bytes = raw.content.len();
        let mut kept = Some(raw);
        loop {
            // A large body is not kept for a second reading.
            let Some(raw) = (if bytes as u64 <= QUICK_BYTES { kept.clone() } else { kept.take() }) else {
                refuse!(
                    Busy,
                    "the dataset was replaced by one with other columns while the change was read; send it again"
                );
            };
            let base = self.load(&name).await?.revision.base.clone();
            let columns = base.cloud.columns();
            let may_share = bytes <= SHARED_BYTES && !self.conditions.are_given() && !base.cloud.is_empty();
            let read = move |raw, control: &Control| {
                read(raw, &base, control).map(|request| (request.change.checksum(), request))
            };
            let (checksum, ChangeRequest { change, reading, mut warnings }) = self.read(raw, read).await?;
            let submission = Submission {
                change: Arc::new(change),
                key: ChangeKey { key: self.change_key.clone(), checksum },
                conditions: self.conditions.clone(),
                columns,
                first_written_at: self.first_written_at.clone(),
            };
            let (loaded, fate) = self.submit(&name, submission, may_share).await?;
            let Some(Applied { counts, warnings: more }) = fate? else { continue };
            warnings.extend(more);
            let description = loaded.describe(&name).with_input(reading.as_ref()).with_change(counts, &warnings);
            return Ok(Reply::new(&description, self.encoding.json(), &self.control)?.about(&loaded.facts.version));
        }
    }

    async fn submit(
        &mut self,
        name: &DatasetName,
        submission: Submission,
        may_share: bool,
    ) -> Result<(Arc<Loaded>, Fate)> {
        let locks = self.service.locks(name);
        if !may_share {
            let _turn = locks.turn.lock().await;
            let (loaded, mut fates) = self.commit(name, vec![submission]).await?;
            return Ok((loaded, fates.remove(0)));
        }
        loop {
            let (sender, mut receiver) = oneshot::channel();
            locks.waiting.lock().push_back(Waiting { submission: submission.clone(), sender });
            let outcome = loop {
                let _turn = tokio::select! {
                    biased;
                    outcome = &mut receiver => break outcome,
                    turn = locks.turn.lock() => turn,
                };
                let batch: Vec<Waiting> = {
                    let mut waiting = locks.waiting.lock();
                    waiting.retain(|other| !other.sender.is_closed());
                    let count = waiting.len().min(MAX_SHARED);
                    waiting.drain(..count).collect()
                };
                let (loaded, fates) =
                    self.commit(name, batch.iter().map(|own| own.submission.clone()).collect()).await?;
                batch.into_iter().zip(fates).for_each(|(own, fate)| drop(own.sender.send((loaded.clone(), fate))));
            };
            if let Ok(outcome) = outcome {
                return Ok(outcome);
            }
        }
    }

    /// Makes the `batch` durable, and gives the version after it.
    async fn commit(&mut self, name: &DatasetName, batch: Vec<Submission>) -> Result<(Arc<Loaded>, Vec<Fate>)> {
        let batch = Arc::new(batch);
        let rows: usize = batch.iter().map(|own| own.change.ids.len()).sum();
        let mut retries = Retries::default();
        loop {
            let head = self.head(name).await?;
            let old = head.loaded.clone();
            let submissions = batch.clone();
            let apply = move |control: &Control| Attempt::new(&old, &submissions, control);
            let mut attempt = self.compute(Forecast::of_parsing(100 * rows), apply).await?;
            let mut fates = std::mem::take(&mut attempt.fates);
            if attempt.commit.changes.is_empty() {
                return Ok((head.loaded, fates));
            }
            let is_made =
                |(_, fate): &(_, &Fate)| matches!(fate, Ok(Some(applied)) if applied.counts != Counts::default());
            for (own, _) in batch.iter().zip(&fates).filter(is_made) {
                own.first_written_at.get_or_init(|| head.loaded.history.count);
            }
            let refit = attempt.revision.refit_warning();
            let needs_file =
                attempt.revision.needs_fitting() || head.state.is_sealed || head.loaded.facts.is_old_format;
            let stored = match needs_file {
                true => self.rewrite(name, head, attempt, &mut retries).await?,
                false => self.append(name, head, attempt, &mut retries).await?,
            };
            if let Some(loaded) = stored {
                fates.iter_mut().flatten().flatten().for_each(|applied| applied.warnings.extend(refit.clone()));
                return Ok((loaded, fates));
            }
        }
    }

    /// Stores an attempt in the log. `None` if it is to be made again, which will show whether it was stored after all.
    async fn append(
        &mut self,
        name: &DatasetName,
        head: Head,
        attempt: Attempt,
        retries: &mut Retries,
    ) -> Result<Option<Arc<Loaded>>> {
        let service = self.service.clone();
        // Refused now, since a change that is accepted must be folded in later.
        service.budget.check_possible(FOLDING_COPIES * head.loaded.stored_bytes as usize)?;
        let Attempt { revision, history, commit, .. } = attempt;
        let entry = Entry::new(&head.state.version, &commit.facts, &commit.changes, &self.control)?;
        let loaded = Arc::new(head.loaded.followed_by(Arc::new(commit), revision, history));
        let locks = service.locks(name);
        let advancing = locks.advancing.lock().await;
        let outcome = match service.store.append(name, &head.state, &entry, &self.control).await {
            Ok(Some(state)) => self.confirm(name, state, |version| loaded.commits_until(version)).await,
            other => other,
        };
        if let Ok(Some(state)) = &outcome {
            service.cache.keep(name, Head { loaded: loaded.clone(), state: state.clone() });
        }
        drop(advancing);
        let outcome = outcome.map(|state| state.is_some()).map_err(|error| name.blame(error));
        Ok(self.settle(outcome, Some(&head.state.version), retries).await?.then_some(loaded))
    }

    /// As [`Self::append`], but fits the dataset anew and replaces its file.
    async fn rewrite(
        &mut self,
        name: &DatasetName,
        head: Head,
        attempt: Attempt,
        retries: &mut Retries,
    ) -> Result<Option<Arc<Loaded>>> {
        let Head { loaded: old, state } = head;
        if !self.seal(name, &state, retries).await? {
            return Ok(None);
        }
        let Attempt { revision, history, commit, .. } = attempt;
        let forecast = Size::of_revision(&revision).graph();
        let fit = move |old: &Loaded, control: &Control| {
            Draft::new(Arc::new(revision.fit(control)?), commit.facts, history, Some(old), control)
        };
        let draft = self.compute_on(&old, forecast, fit).await?;
        if !self.replace(name, &draft, state.expected(), retries).await? {
            return Ok(None);
        }
        self.service.store.clear_log(name, &self.control).await?;
        Ok(Some(draft.loaded))
    }
}
