//! The answers that were computed from one version of a dataset.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::reply::Reply;
use crate::prelude::*;
use crate::request::RawRequest;
use crate::response::Encoding;

/// The maximum number of cached answers for each version.
const MAX_CACHED_ANSWERS: usize = 32;
/// The maximum size of a cached answer. A larger one is shared only with requests that arrive while it is computed.
const MAX_CACHED_ANSWER_BYTES: usize = 1 << 20;
/// The maximum size of a request whose answer is cached or shared.
const MAX_CACHED_REQUEST_BYTES: usize = 1 << 12;
/// The memory of a cache entry besides the request's text and the answer's.
const BYTES_PER_ENTRY: usize = 1500;

/// All that an answer depends on besides the version.
#[derive(PartialEq)]
pub struct AnswerKey {
    /// It also distinguishes routes, since each route accepts different fields.
    pub raw: RawRequest,
    pub encoding: Encoding,
    /// The number of the version's rows that are left out, because they have since been deleted.
    pub deleted_count: usize,
}

#[derive(Default)]
pub struct AnswerCache {
    /// The most recently used comes first.
    entries: Mutex<VecDeque<Arc<SharedAnswer>>>,
}

struct SharedAnswer {
    key: AnswerKey,
    reply: OnceCell<Reply>,
    _memory: Lease,
}

impl AnswerKey {
    fn request_bytes(&self) -> usize {
        self.raw.params.bytes() + self.raw.content.len()
    }
}

impl AnswerCache {
    pub fn clear(&self) {
        self.entries.lock().retain(|answer| !answer.reply.initialized());
    }

    /// The memory that [`Self::clear`] would free.
    pub fn bytes(&self) -> usize {
        let bytes_of = |answer: &Arc<SharedAnswer>| {
            Some(answer.reply.get()?.body.len() + answer.key.request_bytes() + BYTES_PER_ENTRY)
        };
        self.entries.lock().iter().filter_map(bytes_of).sum()
    }

    /// Awaits `answer`, unless an equal request has a cached answer or is in progress. If the request in progress is
    /// cancelled, the next waiting one computes the answer.
    pub async fn share(
        &self,
        mut key: AnswerKey,
        control: &Control,
        answer: impl Future<Output = Result<Reply>>,
    ) -> Result<Reply> {
        if key.request_bytes() > MAX_CACHED_REQUEST_BYTES {
            return answer.await;
        }
        // The entry outlives this request, so it keeps none of the request's leases.
        let mut memory = control.lease(key.request_bytes() + BYTES_PER_ENTRY)?;
        memory.move_to_new_account();
        key.raw.content = Bytes::copy_from_slice(&key.raw.content);
        let shared = {
            let mut entries = self.entries.lock();
            let cached = entries.iter().position(|shared| shared.key == key).and_then(|index| entries.remove(index));
            let shared =
                cached.unwrap_or_else(|| Arc::new(SharedAnswer { key, reply: OnceCell::new(), _memory: memory }));
            entries.truncate(MAX_CACHED_ANSWERS - 1);
            entries.push_front(shared.clone());
            shared
        };
        let reply = shared.reply.get_or_try_init(|| answer).await.cloned();
        if !reply.as_ref().is_ok_and(|reply| reply.body.len() <= MAX_CACHED_ANSWER_BYTES) {
            self.entries.lock().retain(|other| !Arc::ptr_eq(other, &shared));
        }
        reply
    }
}
