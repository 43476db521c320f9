//! Datasets on disk or in an S3 bucket: one object each, replaced whole or not at all.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::aws::AmazonS3Builder;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientConfigKey, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};

use super::folder::Folder;
use super::name::{DatasetName, EXTENSION};
use crate::error::{Code, Error, Result, quoted};

/// For calls that move next to no data, so that a silent bucket gives a prompt 503.
const PATIENCE: Duration = Duration::from_secs(5);

/// One version of a stored object.
#[derive(Clone, Debug, PartialEq)]
pub struct Stamp {
    pub tag: String,
    pub bytes: u64,
}

impl From<ObjectMeta> for Stamp {
    fn from(meta: ObjectMeta) -> Self {
        Self { tag: meta.e_tag.unwrap_or_else(|| meta.last_modified.to_string()), bytes: meta.size }
    }
}

pub struct Store {
    objects: Arc<dyn ObjectStore>,
    /// Where the objects lie, and what makes changes to them durable, if they are files.
    folder: Option<Folder>,
}

impl Store {
    /// `location` is a folder or `s3://bucket/prefix`. Nothing is created or contacted yet.
    pub fn open(location: &str) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Code::InvalidOption.because(format!("--store is {}: {cause}", quoted(location)))
        };
        let Some(address) = location.strip_prefix("s3://") else {
            if location.contains("://") || location.is_empty() {
                return Err(invalid(&"it must be a folder or s3://bucket/prefix"));
            }
            let folder = Folder::new(location.as_ref()).map_err(|error| invalid(&error))?;
            return Ok(Self { objects: folder.objects().map_err(|error| invalid(&error))?, folder: Some(folder) });
        };
        let (bucket, prefix) = address.split_once('/').unwrap_or((address, ""));
        // An error only says that a provider is there already.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange; docs/storage.md says so")]
        rustls::crypto::ring::default_provider().install_default().ok();
        let backoff = BackoffConfig { init_backoff: Duration::from_millis(50), ..BackoffConfig::default() };
        let bucket = AmazonS3Builder::from_env()
            .with_bucket_name(bucket)
            .with_retry(RetryConfig { backoff, max_retries: 2, retry_timeout: PATIENCE })
            // The request's own deadline bounds a large transfer; this only ends an abandoned one.
            .with_config(object_store::aws::AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "600s")
            .with_disable_bulk_delete(true)
            .build()
            .map_err(|error| invalid(&error))?;
        Ok(Self { objects: Arc::new(PrefixStore::new(bucket, prefix)), folder: None })
    }

    /// The current version, if there is one.
    pub async fn stamp(&self, name: &DatasetName) -> Result<Option<Stamp>> {
        match promptly(self.objects.head(&name.path())).await? {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found.map_err(failure)?.into())),
        }
    }

    /// All of one version, even if it is being replaced.
    pub async fn read(&self, name: &DatasetName) -> Result<Bytes> {
        let object = promptly(self.objects.get(&name.path())).await?.map_err(|error| failure_of(name, error))?;
        object.bytes().await.map_err(failure)
    }

    pub async fn read_start(&self, name: &DatasetName, bytes: u64) -> Result<Bytes> {
        if bytes == 0 {
            return Ok(Bytes::new());
        }
        promptly(self.objects.get_range(&name.path(), 0..bytes)).await?.map_err(|error| failure_of(name, error))
    }

    /// Returns once the content is durable, with its stamp if the store tells it.
    pub async fn write(&self, name: &DatasetName, content: Bytes) -> Result<Option<Stamp>> {
        let bytes = content.len() as u64;
        let _writing = match &self.folder {
            Some(folder) => Some(folder.begin_write().await.map_err(|error| describe(&error))?),
            None => None,
        };
        let written = self.objects.put(&name.path(), content.into()).await.map_err(failure)?;
        Ok(written.e_tag.map(|tag| Stamp { tag, bytes }))
    }

    /// Returns once the deletion is durable.
    pub async fn delete(&self, name: &DatasetName) -> Result<()> {
        self.stamp(name).await?.ok_or_else(|| name.not_found())?;
        promptly(self.objects.delete(&name.path())).await?.map_err(|error| failure_of(name, error))?;
        match &self.folder {
            Some(folder) => folder.sync().await.map_err(|error| describe(&error)),
            None => Ok(()),
        }
    }

    /// Sorted by name. Other objects in the same place are none of our business.
    pub async fn list(&self) -> Result<Vec<(DatasetName, Stamp)>> {
        let objects = promptly(self.objects.list_with_delimiter(None)).await?.map_err(failure)?.objects;
        let named = |object: ObjectMeta| {
            Some((DatasetName::new(object.location.filename()?.strip_suffix(EXTENSION)?).ok()?, object.into()))
        };
        let mut datasets: Vec<(DatasetName, Stamp)> = objects.into_iter().filter_map(named).collect();
        datasets.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(datasets)
    }
}

async fn promptly<T>(call: impl Future<Output = T>) -> Result<T> {
    let silent =
        |_| Code::StoreUnreachable.because(format!("the store did not answer within {} seconds", PATIENCE.as_secs()));
    tokio::time::timeout(PATIENCE, call).await.map_err(silent)
}

fn failure_of(name: &DatasetName, error: object_store::Error) -> Error {
    if matches!(error, object_store::Error::NotFound { .. }) { name.not_found() } else { failure(error) }
}

fn failure(error: object_store::Error) -> Error {
    describe(&error)
}

/// The cause can hold paths and addresses, so it goes to the log and not to the caller.
fn describe(error: &(dyn std::error::Error + 'static)) -> Error {
    tracing::error!(cause = %error, "the store failed");
    let kind = std::iter::successors(Some(error), |error| error.source())
        .find_map(|error| error.downcast_ref::<std::io::Error>())
        .map(std::io::Error::kind);
    let text = error.to_string();
    if matches!(kind, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge))
        || ["507 Insufficient Storage", "QuotaExceeded", "StorageFull"].iter().any(|sign| text.contains(sign))
    {
        return Code::StoreFull.because("the store has no room for this dataset; any earlier version is untouched");
    }
    let kind = kind.map_or(String::new(), |kind| format!(" ({kind})"));
    Code::StoreUnreachable
        .because(format!("the store cannot be used{kind}; the server's log has the cause under this request's id"))
}
