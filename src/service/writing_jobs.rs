//! The jobs that store, change and delete datasets. A change is written only over the version that it was made
//! from, and is redone if another write came first. So no change is lost, whichever process made it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tracing::Instrument;

use super::cache::Loaded;
use super::forecast::Size;
use super::job::Job;
use super::reply::{Outcome, Reply};
use super::retries::Retries;
use crate::dataset::{Change, Counts, Dataset, DefaultModel, Revision};
use crate::memory::Account;
use crate::prelude::*;
use crate::request::{ChangeRequest, PutRequest, RawRequest, ReadFor};
use crate::store::{self, ChangeKey, DatasetName, Expected, Facts, History, Written};

/// A version that is ready to be written.
#[derive(Clone)]
struct Draft {
    loaded: Arc<Loaded>,
    content: Bytes,
}

impl Draft {
    fn new(dataset: Dataset, history: History, account: Arc<Account>, control: &Control) -> Result<Self> {
        let summary = match dataset.default_model(control)? {
            DefaultModel::Uniform(model) => model.summary(),
            DefaultModel::Density(model) => &model.summary,
        };
        control.begin(Step::Write, 1)?;
        let facts = Facts::new(&dataset, summary.clone());
        let content = store::encode(&dataset, &facts, &history, control)?;
        let loaded = Arc::new(Loaded::new(dataset, facts, history, content.len() as u64, account));
        Ok(Self { loaded, content })
    }
}

impl Job {
    pub async fn put(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        let PutRequest { input, reading } = self.read(raw, PutRequest::read).await?;
        // Checked before the work, so that a refusal comes at once.
        self.service.store.check_size(store::stored_bytes(&input))?;
        let mut expected = self.expect(&name).await?;
        let is_new = match expected {
            Expected::Anything => self.service.store.stamp(&name).await?.is_none(),
            _ => expected.version().is_none(),
        };
        let size = Size::of_input(&input);
        let account = self.account.clone();
        let target = name.clone();
        let encoding = self.encoding.json();
        let build = move |control: &Control| {
            let draft = Draft::new(Dataset::for_storing(input, control)?, History::default(), account, control)?;
            let description = draft.loaded.describe(&target).with_input(reading.as_ref());
            Ok((Reply::new(&description, encoding, control)?, draft))
        };
        let (reply, draft) = self.compute(size.graph(), build).await?;
        let version = &draft.loaded.facts.version;
        let mut retries = Retries::default();
        while !self.write(&name, &draft, expected, &mut retries).await? {
            // A write whose outcome was unknown may have succeeded.
            if self.service.store.current(&name).await?.version() == Some(version) {
                break;
            }
            expected = self.expect(&name).await?;
        }
        Ok(Reply { outcome: if is_new { Outcome::Created } else { Outcome::Answered }, ..reply }.about(version))
    }

    pub async fn delete(self, name: DatasetName) -> Result<Reply> {
        let store = &self.service.store;
        store.stamp(&name).await?.ok_or_else(|| name.not_found())?;
        let mut retries = Retries::default();
        let mut expected = self.expect(&name).await?;
        while let Written::Conflict = store.delete(&name, &expected).await? {
            retries.after_conflict(expected.version()).await?;
            expected = self.expect(&name).await?;
        }
        self.service.cache.forget(&name);
        Ok(Reply::empty(Outcome::Deleted))
    }

    /// Adds, replaces, relabels or deletes points.
    pub async fn change(mut self, name: DatasetName, raw: RawRequest, read: ReadFor<ChangeRequest>) -> Result<Reply> {
        let key = self.change_key.clone();
        let first = self.load(&name).await?;
        let columns = first.dataset.cloud.columns();
        let read = move |raw, control: &Control| {
            let request = read(raw, &first.dataset, control)?;
            Ok((ChangeKey { key, checksum: request.change.checksum() }, request))
        };
        let (key, ChangeRequest { change, reading, mut warnings }) = self.read(raw, read).await?;
        let change = Arc::new(change);
        let _turn = self.service.turn_to_change(&name).await;
        let mut retries = Retries::default();
        let (loaded, counts, more_warnings) = loop {
            let current = self.load(&name).await?;
            if let Some(counts) = current.history.find(&key)? {
                let message = "a change with this Idempotency-Key was made already, and was not made again";
                let warning = (!self.has_written.load(Relaxed)).then(|| Warning::new("repeated_change", message));
                break (current, counts, Vec::from_iter(warning));
            }
            self.conditions.check(Some(&current.facts.version))?;
            if current.dataset.cloud.columns() != columns {
                refuse!(
                    Busy,
                    "the dataset was replaced by one with other columns while the change was read; send it again"
                );
            }
            let (draft, counts, warnings) = self.revise(current.clone(), change.clone(), key.clone()).await?;
            let Some(draft) = draft else { break (current, counts, warnings) };
            let Some(stamp) = current.stamp.get() else { refuse!(Internal, "a loaded dataset has no stamp") };
            let expected = Expected::Version(stamp.clone(), Some(current.facts.version.clone()));
            if self.write(&name, &draft, expected, &mut retries).await? {
                break (draft.loaded, counts, warnings);
            }
        };
        warnings.extend(more_warnings);
        let description = loaded.describe(&name).with_input(reading.as_ref()).with_change(counts, &warnings);
        Ok(Reply::new(&description, self.encoding.json(), &self.control)?.about(&loaded.facts.version))
    }

    /// Applies a change to the `old` version. There is no draft if nothing would change.
    async fn revise(
        &mut self,
        old: Arc<Loaded>,
        change: Arc<Change>,
        key: ChangeKey,
    ) -> Result<(Option<Draft>, Counts, Vec<Warning>)> {
        let added = if let Change::Add { ids, .. } = &*change { ids.len() } else { 0 };
        let forecast = old.size().plus(added).graph();
        let account = self.account.clone();
        let work = move |control: &Control| {
            let mut revision = Revision::new(&old.dataset.cloud, &change, old.history.next_id, control)?;
            let Revision { counts, next_id, .. } = revision;
            let warnings = std::mem::take(&mut revision.warnings);
            if counts == Counts::default() {
                return Ok((None, counts, warnings));
            }
            control.limits.check_shape(old.dataset.cloud.len() + counts.added, 1)?;
            control.limits.check_classes(revision.class_count())?;
            let dataset = old.dataset.revised(revision, control)?;
            let draft = Draft::new(dataset, old.history.with(key, counts, next_id), account, control)?;
            Ok((Some(draft), counts, warnings))
        };
        self.compute(forecast, work).await
    }

    /// Checks the request's preconditions, and gives what the store must still hold at the time of the write.
    async fn expect(&self, name: &DatasetName) -> Result<Expected> {
        if !self.conditions.are_given() {
            return Ok(Expected::Anything);
        }
        let found = self.service.store.current(name).await?;
        self.conditions.check(found.version()).map(|()| found)
    }

    /// False if the store held something unexpected, or if it is unknown whether the write happened.
    async fn write(
        &self,
        name: &DatasetName,
        draft: &Draft,
        expected: Expected,
        retries: &mut Retries,
    ) -> Result<bool> {
        let service = self.service.clone();
        let name = name.clone();
        let Draft { loaded, content } = draft.clone();
        let version = expected.version().map(String::from);
        self.has_written.store(true, Relaxed);
        // A write that has begun runs to its end, even if the caller leaves.
        let write = async move {
            let written = service.store.write(&name, content, &expected).await?;
            service.cache.forget(&name);
            let Written::Done(stamp) = written else { return Ok(false) };
            stamp.into_iter().for_each(|stamp| service.cache.keep(&name, stamp, loaded.clone()));
            Ok(true)
        };
        let outcome = tokio::spawn(write.in_current_span()).await;
        match outcome.unwrap_or_else(|_| Err(Code::Internal.because("the write failed unexpectedly"))) {
            Ok(false) => retries.after_conflict(version.as_deref()).await.map(|()| false),
            Err(error)
                if error.code == Code::StoreUnreachable
                    && self.service.store.is_remote()
                    && retries.after_failure() =>
            {
                Ok(false)
            }
            outcome => outcome,
        }
    }
}
