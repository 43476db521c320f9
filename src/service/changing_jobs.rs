//! The job that changes a dataset's rows.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::commit::commit_group;
use super::job::{Job, MAX_QUICK_BYTES};
use super::owner::{QueuedChange, write_failed};
use super::reply::Reply;
use super::submission::{Applied, Committed, Submission};
use crate::prelude::*;
use crate::request::{ChangeRequest, RawRequest, ReadChange};
use crate::store::{ChangeKey, DatasetName};

/// The maximum size of a request that may join a group commit.
const MAX_GROUPED_BYTES: usize = 1 << 16;

impl Job {
    /// Adds, replaces, relabels or deletes points.
    pub async fn change(mut self, name: DatasetName, raw: RawRequest, read: ReadChange) -> Result<Reply> {
        let bytes = raw.content.len();
        let mut retained = Some(raw);
        loop {
            // A large body is not retained, so it cannot be parsed a second time.
            let Some(raw) = (if bytes as u64 <= MAX_QUICK_BYTES { retained.clone() } else { retained.take() }) else {
                refuse!(Busy, "the dataset's columns changed while the change was read; send it again");
            };
            let read_for = self.load(&name).await?.revision.clone();
            let can_join_group =
                bytes <= MAX_GROUPED_BYTES && !self.conditions.has_preconditions() && !read_for.base.cloud.is_empty();
            let revision = read_for.clone();
            let read = move |raw, control: &Control| {
                let request = read(raw, &revision, control)?;
                // A repeated change must have the same checksum, even if the stored types have changed meanwhile.
                let checksum = request.change.checksum();
                Ok((
                    checksum,
                    ChangeRequest { change: revision.with_stored_types(request.change, control)?, ..request },
                ))
            };
            let (checksum, ChangeRequest { change, reading, mut warnings }) = self.read(raw, read).await?;
            let submission = Submission {
                change: Arc::new(change),
                key: ChangeKey { key: self.change_key.clone(), checksum },
                conditions: self.conditions.clone(),
                read_for,
                count_at_first_write: self.count_at_first_write.clone(),
            };
            let Committed { loaded, result } = self.submit(&name, submission, can_join_group).await?;
            let Some(Applied { counts, warnings: commit_warnings }) = result? else { continue };
            warnings.extend(commit_warnings);
            let description = loaded.describe(&name).with_input(reading.as_ref()).with_change(counts, &warnings);
            return Ok(Reply::new(&description, self.encoding.json(), &self.control)?.with_etag(&loaded.info.version));
        }
    }

    /// Hands a submission to the dataset's owner, and waits until it is durable.
    async fn submit(&self, name: &DatasetName, submission: Submission, can_join_group: bool) -> Result<Committed> {
        let (sender, receiver) = oneshot::channel();
        let job = self.clone();
        let target = name.clone();
        let span = Span::current();
        let commit =
            Arc::new(move |group| commit_group(job.clone(), target.clone(), group).instrument(span.clone()).boxed());
        self.activity.begin_write();
        self.service.owners.queue_change(name, QueuedChange { submission, can_join_group, sender, commit });
        receiver.await.unwrap_or_else(|_| Err(write_failed()))
    }
}
