//! Datasets on disk or in an S3 bucket: one file each, replaced whole or not at all.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::Error::{AlreadyExists, NotFound, Precondition};
use object_store::path::Path;
use object_store::{
    GetOptions, GetResultPayload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutResult, UpdateVersion,
};

use super::arrays::{ArrayFile, Receiver};
use super::container::{USUAL_HEADER_BYTES, damaged, header_end, read_header};
use super::faults::failure;
use super::folder::{Folder, WriteLock};
use super::header::{Facts, Header};
use super::name::{DatasetName, EXTENSION, Prefix};
use crate::prelude::*;
use crate::util::error::if_built;

/// The timeout of calls that move almost no data, so that a silent bucket gives a prompt 503.
const TIMEOUT: Duration = Duration::from_secs(10);
/// In bytes a second. A slower upload counts as stalled.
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

/// What the store must hold for a write or a deletion to happen.
#[derive(Clone)]
pub enum Expected {
    Anything,
    Nothing,
    /// The object's stamp and the dataset's version, which is absent if its header is damaged or was not read.
    Version(Stamp, Option<String>),
}

impl Expected {
    /// Where the dataset's version is unknown, the object's tag stands in.
    pub fn version(&self) -> Option<&str> {
        if let Self::Version(stamp, version) = self { version.as_deref().or(Some(&stamp.tag)) } else { None }
    }
}

pub enum Written {
    /// With the new stamp, if the store reports an ETag.
    Done(Option<Stamp>),
    /// The store held something unexpected. If the request was retried, that may be this very write.
    Conflict,
}

pub struct Store {
    /// A new dataset goes to the first prefix, and an existing one stays where it is.
    pub(super) prefixes: Vec<Prefix>,
    /// Absent for a bucket.
    pub(super) folder: Option<Folder>,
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
        let prefix = Prefix { reader: objects.clone(), writer: objects, deleter_of: None };
        Ok(Self { prefixes: vec![prefix], folder: Some(folder) })
    }

    /// Checks that a bucket can be listed. A failed listing gives its cause, which a failed HEAD does not.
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
                Err(NotFound { .. }) => {}
                Err(error) => {
                    let error = failure(error);
                    let cause = self.check().await.err().filter(|cause| cause.code == Code::StoreMisconfigured);
                    return Err(cause.unwrap_or(error));
                }
            }
        }
        // A missing bucket also answers a HEAD with 404.
        self.check().await.map(|()| None)
    }

    /// The dataset's whole file, if there is one.
    pub async fn read(
        &self,
        name: &DatasetName,
        seen: &Stamp,
        control: &Control,
    ) -> Result<Option<(ArrayFile, Stamp)>> {
        self.download(seen.prefix, &name.path(), control).await
    }

    pub(super) async fn download<R: Receiver>(
        &self,
        prefix: usize,
        path: &Path,
        control: &Control,
    ) -> Result<Option<(R, Stamp)>> {
        let mut attempts = 0;
        loop {
            let object = match promptly(self.prefixes[prefix].reader.get(path)).await? {
                Err(NotFound { .. }) => return Ok(None),
                object => object.map_err(failure)?,
            };
            let stamp = Stamp::new(object.meta.clone(), prefix);
            let mut content = R::of_size(stamp.bytes, control)?;
            // As a stream, a file would come in pieces of 8 kB.
            if let GetResultPayload::File(file, _) = object.payload {
                let control = control.quiet();
                let reading = tokio::task::spawn_blocking(move || read_into(content, file, &control));
                return Ok(Some((reading.await.map_err(failure)??, stamp)));
            }
            let mut pieces = object.into_stream();
            attempts += 1;
            loop {
                match pieces.try_next().await {
                    Ok(Some(piece)) => content.receive(&piece, control)?,
                    Ok(None) => return Ok(Some((content, stamp))),
                    // A download cannot be resumed once its object is replaced, so it starts over.
                    Err(_) if attempts < 3 => break,
                    Err(error) => return Err(failure(error)),
                }
            }
        }
    }

    /// Reads the header of the dataset's file, if there is one. The outer error is the store's, the inner the dataset's.
    pub async fn file_facts(&self, name: &DatasetName) -> Result<Option<(Stamp, Result<Facts>)>> {
        let Some(seen) = self.stamp(name).await? else { return Ok(None) };
        if seen.bytes == 0 {
            return Ok(Some((seen.clone(), Err(damaged("it is empty")))));
        }
        let read_up_to = async |end: u64| {
            let options = GetOptions::new().with_range(Some(0..end));
            let object = self.prefixes[seen.prefix].reader.get_opts(&name.path(), options).await?;
            Ok((Stamp::new(object.meta.clone(), seen.prefix), object.bytes().await?))
        };
        let read = async {
            let (stamp, start) = read_up_to(USUAL_HEADER_BYTES).await?;
            match header_end(&start) {
                Some(end) if end > USUAL_HEADER_BYTES => read_up_to(end).await,
                _ => Ok((stamp, start)),
            }
        };
        match promptly(read).await? {
            Ok((stamp, start)) => {
                let header = read_header::<Header>(&start, stamp.bytes);
                Ok(Some((stamp, header.map(|header| header.facts()))))
            }
            Err(NotFound { .. }) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    }

    /// Locks a dataset in a folder, or gives `None` if it is not as expected. A file's stamp can recur, so the
    /// dataset's version is compared instead.
    async fn lock(&self, folder: &Folder, name: &DatasetName, expected: &Expected) -> Result<Option<WriteLock>> {
        let lock = folder.begin_write(name).await.map_err(failure)?;
        let holds = match expected {
            Expected::Anything => true,
            Expected::Nothing => self.stamp(name).await?.is_none(),
            Expected::Version(_, version) => {
                self.file_facts(name).await?.is_some_and(|(_, facts)| facts.ok().map(|facts| facts.version) == *version)
            }
        };
        Ok(holds.then_some(lock))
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
            let Some(_lock) = self.lock(folder, name, expected).await? else { return Ok(Written::Conflict) };
            writer.put(&path, content.into()).await
        } else {
            let mode = match expected {
                Expected::Anything => PutMode::Overwrite,
                Expected::Nothing => PutMode::Create,
                Expected::Version(stamp, _) => {
                    PutMode::Update(UpdateVersion { e_tag: Some(stamp.tag.clone()), version: None })
                }
            };
            upload(&**writer, &path, content, mode).await?
        };
        match written {
            Ok(written) => Ok(Written::Done(written.e_tag.map(|tag| Stamp { tag, bytes, prefix }))),
            Err(Precondition { .. } | AlreadyExists { .. }) => Ok(Written::Conflict),
            Err(error) => Err(failure(error)),
        }
    }

    /// Returns once the deletion is durable.
    pub async fn delete(&self, name: &DatasetName, expected: &Expected) -> Result<Written> {
        let stamp = self.stamp(name).await?.ok_or_else(|| name.not_found())?;
        let path = name.path();
        let prefix = &self.prefixes[stamp.prefix];
        if let Some(folder) = &self.folder {
            let Some(_lock) = self.lock(folder, name, expected).await? else { return Ok(Written::Conflict) };
            prefix.writer.delete(&path).await.map_err(|error| failure_of(name, error))?;
            return folder.sync().await.map(|()| Written::Done(None)).map_err(failure);
        }
        let deleter = match (expected, &prefix.deleter_of) {
            (Expected::Version(wanted, _), _) if *wanted != stamp => return Ok(Written::Conflict),
            (Expected::Version(..), Some(deleter_of)) => deleter_of(&stamp.tag).map_err(failure)?,
            _ => prefix.reader.clone(),
        };
        match promptly(deleter.delete(&path)).await? {
            Ok(()) | Err(NotFound { .. }) => {}
            Err(Precondition { .. } | AlreadyExists { .. }) => return Ok(Written::Conflict),
            Err(error) => return Err(failure(error)),
        }
        // A copy under a later prefix would otherwise become visible.
        for prefix in &self.prefixes[stamp.prefix + 1..] {
            promptly(prefix.reader.delete(&path)).await?.ok();
        }
        Ok(Written::Done(None))
    }

    /// The datasets, sorted by name. Other objects under the same prefix are ignored.
    pub async fn list(&self) -> Result<Vec<DatasetName>> {
        let mut names = Vec::new();
        if let Some(folder) = &self.folder {
            names = folder.datasets().await.map_err(failure)?;
        }
        for prefix in self.prefixes.iter().filter(|_| self.is_remote()) {
            let name =
                |object: &ObjectMeta| DatasetName::new(object.location.filename()?.strip_suffix(EXTENSION)?).ok();
            let listing = promptly(prefix.reader.list_with_delimiter(None)).await?.map_err(failure)?;
            names.extend(listing.objects.iter().filter_map(name));
        }
        names.sort();
        names.dedup();
        Ok(names)
    }
}

fn read_into<R: Receiver>(mut content: R, file: std::fs::File, control: &Control) -> Result<R> {
    let mut file = BufReader::with_capacity(1 << 18, file);
    loop {
        let piece = file.fill_buf().map_err(failure)?;
        let bytes = piece.len();
        if bytes == 0 {
            return Ok(content);
        }
        content.receive(piece, control).and_then(|()| control.check())?;
        file.consume(bytes);
    }
}

pub(super) async fn upload(
    bucket: &dyn ObjectStore,
    path: &Path,
    content: Bytes,
    mode: PutMode,
) -> Result<object_store::Result<PutResult>> {
    let timeout = TIMEOUT + Duration::from_secs(content.len() as u64 / SLOWEST_UPLOAD);
    within(timeout, bucket.put_opts(path, content.into(), mode.into())).await
}

pub(super) async fn promptly<T>(call: impl Future<Output = T>) -> Result<T> {
    within(TIMEOUT, call).await
}

async fn within<T>(timeout: Duration, call: impl Future<Output = T>) -> Result<T> {
    let seconds = timeout.as_secs();
    let silent = |_| Code::StoreUnreachable.because(format!("the store did not answer within {seconds} seconds"));
    tokio::time::timeout(timeout, call).await.map_err(silent)
}

fn failure_of(name: &DatasetName, error: object_store::Error) -> Error {
    if matches!(error, NotFound { .. }) { name.not_found() } else { failure(error) }
}
