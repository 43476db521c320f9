//! The jobs that store, change and delete datasets. A change is written only over the version that it
//! was made from, and is made again if another came first. So none is lost, whichever process made it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tracing::Instrument;

use super::cache::Loaded;
use super::forecast::Size;
use super::job::Job;
use super::reply::{Outcome, Reply};
use crate::control::{Control, Step};
use crate::depth::{Change, Counts, Dataset, Revision};
use crate::error::{Code, Result, Warning, refuse};
use crate::memory::Account;
use crate::read::meter::Meter;
use crate::request::{Fields, Upload, read_change, read_input};
use crate::store::{self, ChangeKey, DatasetName, Expected, Facts, History, Written};

/// How often a write is tried while the store fails.
const ATTEMPTS: u32 = 3;

/// A version that is ready to be written.
#[derive(Clone)]
struct Draft {
    loaded: Arc<Loaded>,
    content: Bytes,
}

impl Draft {
    fn new(dataset: Dataset, history: History, account: Arc<Account>, control: &Control) -> Result<Self> {
        let (graph, summary) = dataset.build_default(control)?;
        control.begin(Step::Write, 1)?;
        let facts = Facts::new(&dataset, summary.clone());
        let content = store::encode(&dataset, &graph, &facts, &history, control)?;
        Ok(Self { loaded: Loaded::new(dataset, facts, history, content.len() as u64, account), content })
    }
}

fn version_of(found: &Expected) -> Option<&str> {
    if let Expected::Version(_, version) = found { Some(version.as_deref().unwrap_or_default()) } else { None }
}

impl Job {
    pub async fn put(mut self, name: DatasetName, fields: Fields, upload: Upload) -> Result<Reply> {
        let (input, reading) = self.read(fields, upload, read_input).await?;
        // Asked before the work, so that a refusal comes at once.
        self.service.store.check_size(store::stored_bytes(&input))?;
        let mut expected = self.expect(&name).await?;
        let is_new = match expected {
            Expected::Anything => self.service.store.stamp(&name).await?.is_none(),
            _ => version_of(&expected).is_none(),
        };
        let size = Size::new(input.ids.len(), input.source.matrix().columns(), &input.options);
        let (account, target, encoding) = (self.account.clone(), name.clone(), self.encoding.json());
        let build = move |control: &Control| {
            let draft = Draft::new(Dataset::new(input, control)?, History::default(), account, control)?;
            let reply =
                Reply::new(&draft.loaded.describe(&target).after(reading.as_ref(), None, []), encoding, control)?;
            Ok((reply, draft))
        };
        let (reply, draft) = self.compute(size.graph(), build).await?;
        let (version, mut failures) = (&draft.loaded.facts.version, 0);
        while !self.write(&name, &draft, expected, &mut failures).await? {
            if version_of(&self.service.store.current(&name).await?) == Some(version) {
                break;
            }
            expected = self.expect(&name).await?;
        }
        Ok(Reply { outcome: if is_new { Outcome::Created } else { Outcome::Answered }, ..reply }.about(version))
    }

    pub async fn delete(self, name: DatasetName) -> Result<Reply> {
        let store = &self.service.store;
        store.stamp(&name).await?.ok_or_else(|| name.not_found())?;
        while let Written::Conflict = store.delete(&name, &self.expect(&name).await?).await? {}
        self.service.cache.forget(&name);
        Ok(Reply::empty(Outcome::Deleted))
    }

    /// Adds, replaces, relabels or deletes points, by what the fields accept and hold.
    pub async fn change(mut self, name: DatasetName, fields: Fields, upload: Upload) -> Result<Reply> {
        // The key is stored with the change. So a repeat is known, be it the caller's, a proxy's or our own.
        let key = self.conditions.idempotency_key.clone().unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
        let first = self.load(&name).await?;
        let (fields, shape) = (fields.for_change(&first.dataset.cloud), first.dataset.cloud.shape.clone());
        let read = move |fields: &mut Fields, meter: Meter| {
            let (change, noted) = read_change(fields, &first.dataset.cloud, meter)?;
            Ok((ChangeKey { key, checksum: change.checksum() }, change, noted))
        };
        let ((key, change, noted), reading) = self.read(fields, upload, read).await?;
        let (change, _body) = (Arc::new(change), self.control.take_reserved());
        let (_turn, mut failures) = (self.service.turn_to_change(&name).await, 0);
        let (loaded, counts, more) = 'written: {
            for conflicts in 0.. {
                let current = self.load(&name).await?;
                if let Some(counts) = current.history.find(&key)? {
                    let message = "a change with this Idempotency-Key was made already, and was not made again";
                    break 'written (
                        current,
                        counts,
                        Vec::from_iter((conflicts == 0).then(|| Warning::new("repeated_change", message))),
                    );
                }
                self.conditions.check(Some(&current.facts.version))?;
                if current.dataset.cloud.shape != shape {
                    refuse!(
                        Busy,
                        "the dataset was replaced by one with other columns while the change was read; send it again"
                    );
                }
                let (draft, counts, warnings) = self.revise(&current, &change, &key).await?;
                let Some(draft) = draft else { break 'written (current, counts, warnings) };
                let stamp = current
                    .stamp
                    .get()
                    .cloned()
                    .ok_or_else(|| Code::Internal.because("a loaded dataset has no stamp"))?;
                if self
                    .write(&name, &draft, Expected::Version(stamp, Some(current.facts.version.clone())), &mut failures)
                    .await?
                {
                    break 'written (draft.loaded, counts, warnings);
                }
                // At random, so that two processes do not meet again.
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..=4 << u32::min(conflicts, 6)))).await;
            }
            refuse!(Busy, "other changes kept coming first")
        };
        let description = loaded.describe(&name).after(reading.as_ref(), Some(counts), noted.iter().chain(&more));
        Ok(Reply::new(&description, self.encoding.json(), &self.control)?.about(&loaded.facts.version))
    }

    /// No draft if nothing would change.
    async fn revise(
        &mut self,
        current: &Arc<Loaded>,
        change: &Arc<Change>,
        key: &ChangeKey,
    ) -> Result<(Option<Draft>, Counts, Vec<Warning>)> {
        let added = if let Change::Add { ids, .. } = &**change { ids.len() } else { 0 };
        let (old, change, key, account, limits) =
            (current.clone(), change.clone(), key.clone(), self.account.clone(), self.service.limits);
        let work = move |control: &Control| {
            let revision = Revision::new(&old.dataset.cloud, &change, old.history.next_id, control)?;
            let Revision { counts, next_id, .. } = revision;
            if counts == Counts::default() {
                return Ok((None, counts, revision.warnings));
            }
            limits.check_shape(old.dataset.cloud.len() + counts.added, 1)?;
            limits.check_classes(revision.class_count())?;
            let dataset = old.dataset.revised(&change, &revision, control)?;
            Ok((
                Some(Draft::new(dataset, old.history.with(key, counts, next_id), account, control)?),
                counts,
                revision.warnings,
            ))
        };
        self.compute(current.size().plus(added).graph(), work).await
    }

    /// What must still be there when the request writes, for its conditions to hold.
    async fn expect(&self, name: &DatasetName) -> Result<Expected> {
        if !self.conditions.are_given() {
            return Ok(Expected::Anything);
        }
        let found = self.service.store.current(name).await?;
        self.conditions.check(version_of(&found)).map(|_| found)
    }

    /// False if something else was there, or if it is unknown whether the write happened.
    async fn write(&self, name: &DatasetName, draft: &Draft, expected: Expected, failures: &mut u32) -> Result<bool> {
        let (service, name, Draft { loaded, content }) = (self.service.clone(), name.clone(), draft.clone());
        // A write that has begun runs to its end, even if the caller leaves.
        let write = async move {
            let written = service.store.write(&name, content, &expected).await?;
            service.cache.forget(&name);
            let Written::Done(stamp) = written else { return Ok(false) };
            stamp.into_iter().for_each(|stamp| service.cache.keep(&name, stamp, loaded.clone()));
            Ok(true)
        };
        match tokio::spawn(write.in_current_span())
            .await
            .unwrap_or_else(|_| Err(Code::Internal.because("the write failed unexpectedly")))
        {
            Err(error)
                if error.code == Code::StoreUnreachable
                    && self.service.store.is_remote()
                    && *failures + 1 < ATTEMPTS =>
            {
                *failures += 1;
                Ok(false)
            }
            outcome => outcome,
        }
    }
}
