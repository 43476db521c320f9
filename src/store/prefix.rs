//! The clients for one prefix of a bucket, or for a folder.

use std::sync::Arc;
use std::time::Duration;

use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Error::{BadSegment, EmptySegment};
use object_store::{ObjectMeta, ObjectStore};

use super::faults::{store_error, store_timeout};
use super::latency::StoreCall;
use crate::prelude::*;

/// The timeout for calls that transfer little data, so that an unresponsive bucket quickly gives a 503.
pub const SHORT_TIMEOUT: Duration = Duration::from_secs(10);
/// The maximum number of keys in one page of a listing.
const MAX_PAGE_SIZE: usize = 1000;

pub struct Prefix {
    pub reader: Arc<dyn ObjectStore>,
    pub writer: Arc<dyn ObjectStore>,
    /// `None` for a folder.
    pub bucket: Option<BucketClients>,
}

pub struct BucketClients {
    /// Creates a client whose deletes succeed only on an object with the given ETag.
    pub conditional_deleter: Box<DeleterFactory>,
    /// Lists the whole bucket.
    pub lister: Box<dyn PaginatedListStore>,
    /// The start of every key under the prefix: empty, or ending in a slash.
    pub key_prefix: String,
}

type DeleterFactory = dyn Fn(&str) -> object_store::Result<Arc<dyn ObjectStore>> + Send + Sync;

impl Prefix {
    /// Lists the objects of a bucket whose keys begin with `start`.
    ///
    /// `object_store` fails a whole page for one key that it cannot parse, such as `prefix//notes.txt`. So the page is halved
    /// until that key is alone in it, and the listing then continues after the key.
    pub async fn list(&self, start: &str, is_recursive: bool) -> Result<Vec<ObjectMeta>> {
        let Some(BucketClients { lister, key_prefix, .. }) = &self.bucket else { return Ok(Vec::new()) };
        let _timer = StoreCall::List.timer();
        let prefix = format!("{key_prefix}{start}");
        let mut options =
            PaginatedListOptions { delimiter: (!is_recursive).then_some("/".into()), ..Default::default() };
        let mut page_size = MAX_PAGE_SIZE;
        let mut objects = Vec::new();
        loop {
            options.max_keys = Some(page_size);
            match with_short_timeout(lister.list_paginated(Some(&prefix), options.clone())).await? {
                Ok(page) => {
                    objects.extend(page.result.objects);
                    options.page_token = page.page_token;
                    if options.page_token.is_none() {
                        return Ok(objects);
                    }
                }
                Err(object_store::Error::InvalidPath { .. }) if page_size > 1 => page_size /= 2,
                Err(error) => {
                    let offset = offset_after_invalid_key(&error);
                    if offset <= options.offset {
                        return Err(store_error(error));
                    }
                    options = PaginatedListOptions { offset, page_token: None, ..options };
                    page_size = MAX_PAGE_SIZE;
                }
            }
        }
    }
}

/// A string that sorts after the key that an `error` is about, and after all keys that begin with it.
fn offset_after_invalid_key(error: &object_store::Error) -> Option<String> {
    match error {
        object_store::Error::InvalidPath { source: EmptySegment { path } | BadSegment { path, .. } } => {
            Some(format!("{path}{}", char::MAX))
        }
        _ => None,
    }
}

pub async fn with_short_timeout<T>(call: impl Future<Output = T>) -> Result<T> {
    with_timeout(SHORT_TIMEOUT, call).await
}

pub async fn with_timeout<T>(timeout: Duration, call: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(timeout, call).await.map_err(|_| store_timeout(timeout))
}
