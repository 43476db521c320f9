//! Datasets on disk or in an S3 bucket: one object each, replaced whole or not at all.

use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use super::container::{HEADER_LIMIT, damaged};
use super::faults::{describe, failure};
use super::folder::{Folder, Writing};
use super::header::Facts;
use super::name::{DatasetName, EXTENSION, Prefix};
use crate::error::if_built;
use crate::prelude::*;

/// For calls that move next to no data, so that a silent bucket gives a prompt 503.
const PATIENCE: Duration = Duration::from_secs(10);
/// An upload that is slower than so many bytes a second has stalled.
const SLOWEST_UPLOAD: u64 = 1 << 19;
/// Amazon's limit on one PUT. An upload in parts could not be made conditional.
const LARGEST_OBJECT: u64 = 5 << 30;

/// One version of a stored object.
#[derive(Clone, Debug, PartialEq)]
pub struct Stamp {
    tag: String,
    pub bytes: u64,
    /// Which of the store's prefixes holds it.
    prefix: usize,
}

impl Stamp {
    fn new(meta: ObjectMeta, prefix: usize) -> Self {
        Self { tag: meta.e_tag.unwrap_or_else(|| meta.last_modified.to_string()), bytes: meta.size, prefix }
    }
}

/// What must be there for a write or a deletion to happen.
#[derive(Clone)]
pub enum Expected {
    Anything,
    Nothing,
    /// The dataset's version is absent if its header is damaged.
    Version(Stamp, Option<String>),
}

pub enum Written {
    /// With its stamp, if the store tells it.
    Done(Option<Stamp>),
    /// Something else was there. After a repeated request, that may be this very write.
    Conflict,
}

pub struct Store {
    /// A new dataset goes to the first, and any other stays where it is.
    prefixes: Vec<Prefix>,
    /// Absent for a bucket.
    folder: Option<Folder>,
}

impl Store {
    /// `location` is a folder or `s3://bucket/prefix`. Nothing is created or contacted yet.
    pub fn open(location: &str) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Code::InvalidOption.because(format!("--store is {}: {cause}", quoted(location)))
        };
        if let Some(address) = location.strip_prefix("s3://") {
            let prefixes = if_built!("s3", super::bucket::open(address).map_err(|cause| invalid(&cause)));
            return prefixes.map(|prefixes| Self { prefixes, folder: None });
        }
        if location.contains("://") || location.is_empty() {
            return Err(invalid(&"it must be a folder or s3://bucket/prefix"));
        }
        let folder = Folder::new(location.as_ref()).map_err(|error| invalid(&error))?;
        let objects = folder.objects().map_err(|error| invalid(&error))?;
        Ok(Self {
            prefixes: vec![Prefix { reader: objects.clone(), writer: objects, deleter_of: None }],
            folder: Some(folder),
        })
    }

    /// Whether a bucket can be listed. Unlike that to a HEAD, the answer says why not.
    pub async fn check(&self) -> Result<()> {
        if self.is_remote() {
            promptly(self.prefixes[0].reader.list_with_delimiter(Some(&"-".into()))).await?.map_err(failure)?;
        }
        Ok(())
    }

    pub fn is_remote(&self) -> bool {
        self.folder.is_none()
    }

    pub fn check_size(&self, bytes: u64) -> Result<()> {
        if self.is_remote() && bytes > LARGEST_OBJECT {
            let gigabytes = bytes as f64 / 1e9;
            refuse!(
                TooLarge,
                "stored, the dataset would take {gigabytes:.1} GB, but a bucket takes at most 5 GiB at once; split it, or give --store a folder"
            );
        }
        Ok(())
    }

    /// The current version, if there is one.
    pub async fn stamp(&self, name: &DatasetName) -> Result<Option<Stamp>> {
        for (at, prefix) in self.prefixes.iter().enumerate() {
            match promptly(prefix.reader.head(&name.path())).await? {
                Ok(meta) => return Ok(Some(Stamp::new(meta, at))),
                Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => {
                    let error = failure(error);
                    let lasting = self.check().await.err().filter(|cause| cause.code == Code::StoreMisconfigured);
                    return Err(lasting.unwrap_or(error));
                }
            }
        }
        // A bucket that does not exist answers the same.
        self.check().await.map(|()| None)
    }

    /// All of one version, which may be a later one than was `seen`.
    pub async fn read(&self, name: &DatasetName, seen: &Stamp, control: &Control) -> Result<(Buffer<u8>, Stamp)> {
        let mut attempts = 0;
        loop {
            let object = promptly(self.prefixes[seen.prefix].reader.get(&name.path()))
                .await?
                .map_err(|error| failure_of(name, error))?;
            let stamp = Stamp::new(object.meta.clone(), seen.prefix);
            if !self.is_remote() {
                // As a stream, a file would come in pieces of 8 kB.
                let memory = control.lease(stamp.bytes as usize)?;
                let content = object.bytes().await.map_err(failure)?;
                drop(memory);
                return Ok((Buffer::made_by(content.len(), control, || content.into())?, stamp));
            }
            let mut content = Buffer::with_capacity(stamp.bytes as usize, control)?;
            let mut pieces = object.into_stream();
            attempts += 1;
            loop {
                match pieces.try_next().await {
                    Ok(Some(piece)) => content.extend_from_slice(&piece)?,
                    Ok(None) => return Ok((content, stamp)),
                    // A download cannot be resumed once its object is replaced.
                    Err(_) if attempts < 3 => break,
                    Err(error) => return Err(failure(error)),
                }
            }
        }
    }

    /// What the header of the version that is there now says, if one is. The inner error is about the dataset.
    pub async fn facts(&self, name: &DatasetName, seen: &Stamp) -> Result<Option<(Stamp, Result<Facts>)>> {
        if seen.bytes == 0 {
            return Ok(Some((seen.clone(), Err(damaged("it is empty")))));
        }
        let read = async {
            let object = self.prefixes[seen.prefix]
                .reader
                .get_opts(&name.path(), GetOptions::new().with_range(Some(0..HEADER_LIMIT)))
                .await?;
            Ok((Stamp::new(object.meta.clone(), seen.prefix), object.bytes().await?))
        };
        match promptly(read).await? {
            Ok((stamp, start)) => Ok(Some((stamp.clone(), Facts::read(&start, stamp.bytes)))),
            Err(error) => {
                Some(failure_of(name, error)).filter(|error| error.code != Code::NotFound).map_or(Ok(None), Err)
            }
        }
    }

    /// What a write would have to expect, to replace exactly what is there now.
    pub async fn current(&self, name: &DatasetName) -> Result<Expected> {
        let Some(seen) = self.stamp(name).await? else { return Ok(Expected::Nothing) };
        let found = self.facts(name, &seen).await?;
        Ok(found.map_or(Expected::Nothing, |(stamp, facts)| {
            Expected::Version(stamp, facts.ok().map(|facts| facts.version))
        }))
    }

    /// Locks a folder's dataset, and gives `None` if it is not as expected. Files' stamps can recur, so its version decides.
    async fn lock(&self, folder: &Folder, name: &DatasetName, expected: &Expected) -> Result<Option<Writing>> {
        let writing = folder.begin_write(name).await.map_err(|error| describe(&error))?;
        let holds = match expected {
            Expected::Anything => true,
            Expected::Nothing => self.stamp(name).await?.is_none(),
            Expected::Version(_, version) => {
                matches!(self.current(name).await?, Expected::Version(_, now) if now == *version)
            }
        };
        Ok(holds.then_some(writing))
    }

    /// Returns once the content is durable. After an error, it may or may not be there.
    pub async fn write(&self, name: &DatasetName, content: Bytes, expected: &Expected) -> Result<Written> {
        let bytes = content.len() as u64;
        let path = name.path();
        self.check_size(bytes)?;
        let prefix = match expected {
            Expected::Version(stamp, _) => stamp.prefix,
            Expected::Anything if self.prefixes.len() > 1 => self.stamp(name).await?.map_or(0, |stamp| stamp.prefix),
            _ => 0,
        };
        let writer = &self.prefixes[prefix].writer;
        let written = if let Some(folder) = &self.folder {
            let Some(_writing) = self.lock(folder, name, expected).await? else { return Ok(Written::Conflict) };
            writer.put(&path, content.into()).await
        } else {
            let mode = match expected {
                Expected::Anything => PutMode::Overwrite,
                Expected::Nothing => PutMode::Create,
                Expected::Version(stamp, _) => {
                    PutMode::Update(UpdateVersion { e_tag: Some(stamp.tag.clone()), version: None })
                }
            };
            within(
                PATIENCE + Duration::from_secs(bytes / SLOWEST_UPLOAD),
                writer.put_opts(&path, content.into(), mode.into()),
            )
            .await?
        };
        match written {
            Ok(written) => Ok(Written::Done(written.e_tag.map(|tag| Stamp { tag, bytes, prefix }))),
            Err(object_store::Error::Precondition { .. } | object_store::Error::AlreadyExists { .. }) => {
                Ok(Written::Conflict)
            }
            Err(error) => Err(failure(error)),
        }
    }

    /// Returns once the deletion is durable.
    pub async fn delete(&self, name: &DatasetName, expected: &Expected) -> Result<Written> {
        let stamp = self.stamp(name).await?.ok_or_else(|| name.not_found())?;
        let path = name.path();
        let prefix = &self.prefixes[stamp.prefix];
        if let Some(folder) = &self.folder {
            let Some(_writing) = self.lock(folder, name, expected).await? else { return Ok(Written::Conflict) };
            prefix.writer.delete(&path).await.map_err(|error| failure_of(name, error))?;
            return folder.sync().await.map(|()| Written::Done(None)).map_err(|error| describe(&error));
        }
        let deleter = match (expected, &prefix.deleter_of) {
            (Expected::Version(wanted, _), _) if *wanted != stamp => return Ok(Written::Conflict),
            (Expected::Version(..), Some(deleter_of)) => deleter_of(&stamp.tag).map_err(failure)?,
            _ => prefix.reader.clone(),
        };
        match promptly(deleter.delete(&path)).await? {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
            Err(object_store::Error::Precondition { .. }) => return Ok(Written::Conflict),
            Err(error) => return Err(failure(error)),
        }
        // A copy in a later prefix would now come to light.
        for prefix in &self.prefixes[stamp.prefix + 1..] {
            promptly(prefix.reader.delete(&path)).await?.ok();
        }
        Ok(Written::Done(None))
    }

    /// Sorted by name. Other objects under the same prefix are none of our business.
    pub async fn list(&self) -> Result<Vec<(DatasetName, Stamp)>> {
        let mut datasets: Vec<(DatasetName, Stamp)> = Vec::new();
        for (at, prefix) in self.prefixes.iter().enumerate() {
            let named = |object: ObjectMeta| {
                let name = object.location.filename()?.strip_suffix(EXTENSION)?;
                Some((DatasetName::new(name).ok()?, Stamp::new(object, at)))
            };
            let listing = promptly(prefix.reader.list_with_delimiter(None)).await?.map_err(failure)?;
            datasets.extend(listing.objects.into_iter().filter_map(named));
        }
        datasets.sort_by(|a, b| a.0.cmp(&b.0));
        datasets.dedup_by(|later, first| later.0 == first.0);
        Ok(datasets)
    }
}

async fn promptly<T>(call: impl Future<Output = T>) -> Result<T> {
    within(PATIENCE, call).await
}

async fn within<T>(patience: Duration, call: impl Future<Output = T>) -> Result<T> {
    let silent =
        |_| Code::StoreUnreachable.because(format!("the store did not answer within {} seconds", patience.as_secs()));
    tokio::time::timeout(patience, call).await.map_err(silent)
}

fn failure_of(name: &DatasetName, error: object_store::Error) -> Error {
    if matches!(error, object_store::Error::NotFound { .. }) { name.not_found() } else { failure(error) }
}
