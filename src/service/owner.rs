//! The owner of a dataset's writes: one task that makes all of this process's new versions of it, one after another.
//!
//! A request hands its write to the owner and waits for the result. So a caller who leaves cannot interrupt a write between
//! two of its steps, and writes need no lock among themselves. An owner exists only while it has work.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::Instrument;

use super::admission::Permit;
use super::submission::{Committed, Submission};
use crate::prelude::*;
use crate::store::DatasetName;

/// The maximum number of changes in a group commit.
const MAX_GROUP_SIZE: usize = 128;

#[derive(Clone, Default)]
pub struct Owners {
    /// A dataset has an owner exactly as long as it has a queue here.
    queues: Arc<Mutex<HashMap<DatasetName, VecDeque<QueuedWrite>>>>,
}

enum QueuedWrite {
    Change(Box<QueuedChange>),
    Other(BoxFuture<'static, ()>),
}

pub struct QueuedChange {
    pub submission: Submission,
    /// Whether it may be committed together with its neighbours in the queue.
    pub can_join_group: bool,
    pub sender: oneshot::Sender<Result<Committed>>,
    pub commit: Arc<CommitGroup>,
}

/// Commits a group of changes with the resources of the first one's request. Returns the changes that must be queued again.
pub type CommitGroup = dyn Fn(Vec<QueuedChange>) -> BoxFuture<'static, Vec<QueuedChange>> + Send + Sync;

impl Owners {
    pub fn queue_change(&self, name: &DatasetName, change: QueuedChange) {
        self.queue(name, QueuedWrite::Change(Box::new(change)));
    }

    /// Has the owner run a `write`. It is skipped if the caller leaves before its turn, and otherwise runs to its end.
    ///
    /// The caller's `permit` lasts until then only if the write starts at once, since the writes before it may need admission.
    pub async fn run<T: Send + 'static>(
        &self,
        name: &DatasetName,
        mut permit: Permit,
        write: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        let write = async move {
            if !sender.is_closed() {
                drop(sender.send(write.await));
            }
        };
        if !self.queue(name, QueuedWrite::Other(Box::pin(write.in_current_span()))) {
            permit.take();
        }
        receiver.await.unwrap_or_else(|_| Err(write_failed()))
    }

    /// Returns whether the write starts at once.
    fn queue(&self, name: &DatasetName, write: QueuedWrite) -> bool {
        let mut queues = self.queues.lock();
        let is_first = !queues.contains_key(name);
        queues.entry(name.clone()).or_default().push_back(write);
        if is_first {
            tokio::spawn(self.clone().own(name.clone()));
        }
        is_first
    }

    async fn own(self, name: DatasetName) {
        while let Some(write) = self.next_write(&name) {
            // In a task of its own, a write that panics fails alone.
            let unfinished = tokio::spawn(write).await.unwrap_or_default();
            if let Some(queue) = self.queues.lock().get_mut(&name) {
                for change in unfinished.into_iter().rev() {
                    queue.push_front(QueuedWrite::Change(Box::new(change)));
                }
            }
        }
    }

    /// Removes the queue if it is empty.
    fn next_write(&self, name: &DatasetName) -> Option<BoxFuture<'static, Vec<QueuedChange>>> {
        let mut queues = self.queues.lock();
        let queue = queues.get_mut(name)?;
        queue.retain(|write| !matches!(write, QueuedWrite::Change(change) if change.sender.is_closed()));
        match queue.pop_front() {
            None => {
                queues.remove(name);
                None
            }
            Some(QueuedWrite::Other(write)) => Some(Box::pin(async {
                write.await;
                Vec::new()
            })),
            Some(QueuedWrite::Change(first)) => {
                let commit = first.commit.clone();
                let max_size = if first.can_join_group { MAX_GROUP_SIZE } else { 1 };
                let can_join =
                    |write: &mut QueuedWrite| matches!(write, QueuedWrite::Change(change) if change.can_join_group);
                let mut group = vec![*first];
                while group.len() < max_size
                    && let Some(QueuedWrite::Change(change)) = queue.pop_front_if(can_join)
                {
                    group.push(*change);
                }
                Some(commit(group))
            }
        }
    }
}

/// The error for a write that ended without a result, because it panicked.
pub fn write_failed() -> Error {
    Code::Internal.because("the write failed unexpectedly")
}
