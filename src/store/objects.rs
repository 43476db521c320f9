//! Reads and writes dataset files in a folder or an S3 bucket. Each dataset is one file, which is replaced atomically.

use std::io::{BufRead, BufReader};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::Error::{AlreadyExists, NotFound, Precondition};
use object_store::path::Path;
use object_store::{
    GetOptions, GetResultPayload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutResult, UpdateVersion,
};
use serde::de::DeserializeOwned;

use super::arrays::{ArrayFile, DownloadSink};
use super::container::{HEADER_PREFETCH_BYTES, damaged, header_end, read_header};
use super::faults::store_error;
use super::folder::{Folder, WriteLock};
use super::header::{Header, VersionInfo};
use super::latency::StoreCall;
use super::name::{DatasetName, EXTENSION};
use super::prefix::{Prefix, SHORT_TIMEOUT, with_short_timeout, with_timeout};
use crate::prelude::*;
use crate::util::error::if_built;

/// An upload that is slower than this is treated as stalled.
const MIN_UPLOAD_BYTES_PER_SECOND: u64 = 1 << 19;
/// Amazon's limit on a single PUT. A multipart upload is not an option, since `object_store` cannot make it
/// conditional.
const MAX_OBJECT_BYTES: u64 = 5 << 30;
const MAX_DOWNLOAD_ATTEMPTS: u32 = 3;
const READ_BUFFER_BYTES: usize = 1 << 18;

/// The metadata of a stored file, by which a replacement of the file is detected.
#[derive(Clone, Debug, PartialEq)]
pub struct FileStat {
    /// The ETag, or the modification time if the store reports none.
    tag: String,
    pub bytes: u64,
    /// The index in `Store::prefixes` of the prefix that holds the file.
    prefix: usize,
}

impl FileStat {
    fn new(meta: ObjectMeta, prefix: usize) -> Self {
        Self { tag: meta.e_tag.unwrap_or_else(|| meta.last_modified.to_string()), bytes: meta.size, prefix }
    }
}

/// The precondition of a write or a deletion: what the store must currently hold.
#[derive(Clone)]
pub enum Expected {
    Anything,
    Nothing,
    /// This file, holding this version of the dataset. The version is `None` if the header is damaged or was not read.
    Version(FileStat, Option<String>),
}

impl Expected {
    /// Returns the expected version, or the file's ETag if the version is unknown.
    pub fn version(&self) -> Option<&str> {
        if let Self::Version(stat, version) = self { version.as_deref().or(Some(&stat.tag)) } else { None }
    }
}

pub enum WriteOutcome {
    /// The write succeeded. It carries the new file's metadata if the store reports an ETag.
    Done(Option<FileStat>),
    /// The precondition failed. If the request was retried, the cause may be its own earlier attempt.
    Conflict,
}

pub struct Store {
    /// New datasets are written under the first prefix. An existing dataset stays under its prefix.
    pub(super) prefixes: Vec<Prefix>,
    /// `None` if the store is a bucket.
    pub(super) folder: Option<Folder>,
    /// Whether the bucket has turned out to match ETags only without their quotes, as Ceph does.
    needs_unquoted_tags: AtomicBool,
}

impl Store {
    /// Opens a folder or an `s3://bucket/prefix` location, without creating or contacting anything.
    pub fn open(location: &str) -> Result<Self> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Code::InvalidOption.because(format!("--store is {}: {cause}", quoted(location)))
        };
        if let Some(address) = location.strip_prefix("s3://") {
            let prefixes = if_built!("s3", super::bucket::open(address).map_err(|cause| invalid(&cause)));
            return prefixes.map(|prefixes| Self { prefixes, folder: None, needs_unquoted_tags: false.into() });
        }
        if location.contains("://") || location.is_empty() {
            return Err(invalid(&"it must be a folder or s3://bucket/prefix"));
        }
        let folder = Folder::new(location.as_ref()).map_err(|error| invalid(&error))?;
        let objects = folder.objects().map_err(|error| invalid(&error))?;
        let prefix = Prefix { reader: objects.clone(), writer: objects, bucket: None };
        Ok(Self { prefixes: vec![prefix], folder: Some(folder), needs_unquoted_tags: false.into() })
    }

    /// Checks that a bucket can be listed. Unlike a failed HEAD request, a failed listing reports its cause.
    pub async fn check(&self) -> Result<()> {
        if self.is_remote() {
            with_short_timeout(self.prefixes[0].reader.list_with_delimiter(Some(&"-".into())))
                .await?
                .map_err(store_error)?;
        }
        Ok(())
    }

    pub fn is_remote(&self) -> bool {
        self.folder.is_none()
    }

    pub fn check_size(&self, bytes: u64) -> Result<()> {
        if self.is_remote() && bytes > MAX_OBJECT_BYTES {
            let gigabytes = bytes as f64 / 1e9;
            refuse!(
                TooLarge,
                "stored, the dataset would take {gigabytes:.1} GB, but a bucket takes at most 5 GiB at once; split it, or give --store a folder"
            );
        }
        Ok(())
    }

    /// Returns the metadata of the dataset's file, or `None` if there is no such file.
    pub async fn stat(&self, name: &DatasetName) -> Result<Option<FileStat>> {
        let _timer = StoreCall::Stat.timer();
        for (index, prefix) in self.prefixes.iter().enumerate() {
            match with_short_timeout(prefix.reader.head(&name.path())).await? {
                Ok(meta) => return Ok(Some(FileStat::new(meta, index))),
                Err(NotFound { .. }) => {}
                Err(error) => {
                    let error = store_error(error);
                    let cause = self.check().await.err().filter(|cause| cause.code == Code::StoreMisconfigured);
                    return Err(cause.unwrap_or(error));
                }
            }
        }
        // A missing bucket also answers a HEAD with 404.
        self.check().await?;
        Ok(None)
    }

    /// Downloads the dataset's file from the prefix where it was `seen`. Returns `None` if it no longer exists.
    pub async fn read(
        &self,
        name: &DatasetName,
        seen: &FileStat,
        control: &Control,
    ) -> Result<Option<(ArrayFile, FileStat)>> {
        self.download(seen.prefix, &name.path(), control).await
    }

    pub(super) async fn download<R: DownloadSink>(
        &self,
        prefix: usize,
        path: &Path,
        control: &Control,
    ) -> Result<Option<(R, FileStat)>> {
        let _timer = StoreCall::Read.timer();
        let mut attempts = 0;
        loop {
            let object = match with_short_timeout(self.prefixes[prefix].reader.get(path)).await? {
                Err(NotFound { .. }) => return Ok(None),
                object => object.map_err(store_error)?,
            };
            let stat = FileStat::new(object.meta.clone(), prefix);
            let mut content = R::of_size(stat.bytes, control)?;
            // Read a local file directly, since its stream would deliver chunks of only 8 kB.
            if let GetResultPayload::File(file, _) = object.payload {
                let control = control.quiet();
                let reading = tokio::task::spawn_blocking(move || read_into(content, file, &control));
                return Ok(Some((reading.await.map_err(store_error)??, stat)));
            }
            let mut chunks = object.into_stream();
            attempts += 1;
            loop {
                match chunks.try_next().await {
                    Ok(Some(chunk)) => content.receive(&chunk, control)?,
                    Ok(None) => return Ok(Some((content, stat))),
                    // A download cannot be resumed once its object is replaced, so it starts over.
                    Err(_) if attempts < MAX_DOWNLOAD_ATTEMPTS => break,
                    Err(error) => return Err(store_error(error)),
                }
            }
        }
    }

    /// Reads only the header of the dataset's file, if there is one. The outer error is a failure of the store, and the
    /// inner one means that this dataset is unreadable.
    pub async fn read_file_info(&self, name: &DatasetName) -> Result<Option<(FileStat, Result<VersionInfo>)>> {
        let Some(seen) = self.stat(name).await? else { return Ok(None) };
        if seen.bytes == 0 {
            return Ok(Some((seen.clone(), Err(damaged("it is empty")))));
        }
        let found = self.download_header::<Header>(seen.prefix, &name.path()).await?;
        Ok(found.map(|(stat, header)| (stat, header.map(|header| header.info()))))
    }

    /// Reads the header of a file or a log entry, if there is such an object. The inner error means that it is unreadable.
    pub(super) async fn download_header<T: DeserializeOwned>(
        &self,
        prefix: usize,
        path: &Path,
    ) -> Result<Option<(FileStat, Result<T>)>> {
        let _timer = StoreCall::Read.timer();
        let read_up_to = async |end: u64| {
            let options = GetOptions::new().with_range(Some(0..end));
            let object = self.prefixes[prefix].reader.get_opts(path, options).await?;
            Ok((FileStat::new(object.meta.clone(), prefix), object.bytes().await?))
        };
        let read = async {
            let (stat, start) = read_up_to(HEADER_PREFETCH_BYTES).await?;
            match header_end(&start) {
                Some(end) if end > HEADER_PREFETCH_BYTES => read_up_to(end).await,
                _ => Ok((stat, start)),
            }
        };
        match with_short_timeout(read).await? {
            Ok((stat, start)) => {
                let header = read_header(&start, stat.bytes);
                Ok(Some((stat, header)))
            }
            Err(NotFound { .. }) => Ok(None),
            Err(error) => Err(store_error(error)),
        }
    }

    /// Sends a request that is conditional on a file's ETag. If the bucket refuses it though the file is unchanged, it is sent
    /// once more with the ETag in its other form, with or without quotes.
    async fn if_match<T, F: Future<Output = Result<object_store::Result<T>>>>(
        &self,
        name: &DatasetName,
        stat: &FileStat,
        send: impl Fn(String) -> F,
    ) -> Result<object_store::Result<T>> {
        let tag = |is_unquoted| if is_unquoted { stat.tag.trim_matches('"').to_owned() } else { stat.tag.clone() };
        let is_unquoted = self.needs_unquoted_tags.load(Relaxed);
        let outcome = send(tag(is_unquoted)).await?;
        if !matches!(outcome, Err(Precondition { .. })) || self.stat(name).await?.as_ref() != Some(stat) {
            return Ok(outcome);
        }
        let outcome = send(tag(!is_unquoted)).await?;
        if outcome.is_ok() {
            self.needs_unquoted_tags.store(!is_unquoted, Relaxed);
        }
        Ok(outcome)
    }

    /// Locks a dataset in a folder, or returns `None` if the precondition fails. Two local files can have the same
    /// metadata, so the dataset's version is compared instead.
    async fn lock(&self, folder: &Folder, name: &DatasetName, expected: &Expected) -> Result<Option<WriteLock>> {
        let lock = folder.begin_write(name).await.map_err(store_error)?;
        let is_as_expected = match expected {
            Expected::Anything => true,
            Expected::Nothing => self.stat(name).await?.is_none(),
            Expected::Version(_, version) => {
                self.read_file_info(name).await?.is_some_and(|(_, info)| info.ok().map(|info| info.version) == *version)
            }
        };
        Ok(is_as_expected.then_some(lock))
    }

    /// Writes the dataset's file, and returns once it is durable. After an error, it may or may not have been written.
    pub async fn write(&self, name: &DatasetName, content: Bytes, expected: &Expected) -> Result<WriteOutcome> {
        let _timer = StoreCall::Write.timer();
        let bytes = content.len() as u64;
        let path = name.path();
        self.check_size(bytes)?;
        let prefix = match expected {
            Expected::Version(stat, _) => stat.prefix,
            Expected::Anything if self.prefixes.len() > 1 => self.stat(name).await?.map_or(0, |stat| stat.prefix),
            _ => 0,
        };
        let writer = &self.prefixes[prefix].writer;
        let written = if let Some(folder) = &self.folder {
            let Some(_lock) = self.lock(folder, name, expected).await? else { return Ok(WriteOutcome::Conflict) };
            writer.put(&path, content.into()).await
        } else {
            let send = |mode| upload(&**writer, &path, content.clone(), mode);
            match expected {
                Expected::Anything => send(PutMode::Overwrite).await?,
                Expected::Nothing => send(PutMode::Create).await?,
                Expected::Version(stat, _) => {
                    let update = |tag| send(PutMode::Update(UpdateVersion { e_tag: Some(tag), version: None }));
                    self.if_match(name, stat, update).await?
                }
            }
        };
        match written {
            Ok(written) => Ok(WriteOutcome::Done(written.e_tag.map(|tag| FileStat { tag, bytes, prefix }))),
            Err(Precondition { .. } | AlreadyExists { .. }) => Ok(WriteOutcome::Conflict),
            Err(error) => Err(store_error(error)),
        }
    }

    /// Deletes the dataset's file, and returns once the deletion is durable.
    pub async fn delete(&self, name: &DatasetName, expected: &Expected) -> Result<WriteOutcome> {
        let _timer = StoreCall::Delete.timer();
        let stat = self.stat(name).await?.ok_or_else(|| name.not_found())?;
        let path = name.path();
        let prefix = &self.prefixes[stat.prefix];
        if let Some(folder) = &self.folder {
            let Some(_lock) = self.lock(folder, name, expected).await? else { return Ok(WriteOutcome::Conflict) };
            prefix.writer.delete(&path).await.map_err(|error| not_found_or_failure(name, error))?;
            folder.sync().await.map_err(store_error)?;
            return Ok(WriteOutcome::Done(None));
        }
        let deleted = match (expected, &prefix.bucket) {
            (Expected::Version(expected_stat, _), _) if *expected_stat != stat => return Ok(WriteOutcome::Conflict),
            (Expected::Version(..), Some(bucket)) => {
                let path = &path;
                let delete = |tag: String| async move {
                    let deleter = (bucket.conditional_deleter)(&tag).map_err(store_error)?;
                    with_short_timeout(deleter.delete(path)).await
                };
                self.if_match(name, &stat, delete).await?
            }
            _ => with_short_timeout(prefix.reader.delete(&path)).await?,
        };
        match deleted {
            Ok(()) | Err(NotFound { .. }) => {}
            Err(Precondition { .. } | AlreadyExists { .. }) => return Ok(WriteOutcome::Conflict),
            Err(error) => return Err(store_error(error)),
        }
        // A copy under a later prefix would otherwise become visible.
        for prefix in &self.prefixes[stat.prefix + 1..] {
            with_short_timeout(prefix.reader.delete(&path)).await?.ok();
        }
        Ok(WriteOutcome::Done(None))
    }

    /// Lists the datasets, sorted by name. Other objects under the same prefix are ignored.
    pub async fn list(&self) -> Result<Vec<DatasetName>> {
        let mut names = Vec::new();
        if let Some(folder) = &self.folder {
            names = folder.datasets().await.map_err(store_error)?;
        } else {
            let name_of =
                |object: &ObjectMeta| DatasetName::new(object.location.filename()?.strip_suffix(EXTENSION)?).ok();
            for prefix in &self.prefixes {
                names.extend(prefix.list("", false).await?.iter().filter_map(name_of));
            }
        }
        names.sort();
        names.dedup();
        Ok(names)
    }
}

fn read_into<R: DownloadSink>(mut content: R, file: std::fs::File, control: &Control) -> Result<R> {
    let mut file = BufReader::with_capacity(READ_BUFFER_BYTES, file);
    loop {
        let chunk = file.fill_buf().map_err(store_error)?;
        let bytes = chunk.len();
        if bytes == 0 {
            return Ok(content);
        }
        content.receive(chunk, control)?;
        control.check()?;
        file.consume(bytes);
    }
}

/// Uploads an object with a timeout that grows with its size. The outer error is that timeout.
pub(super) async fn upload(
    bucket: &dyn ObjectStore,
    path: &Path,
    content: Bytes,
    mode: PutMode,
) -> Result<object_store::Result<PutResult>> {
    let timeout = SHORT_TIMEOUT + Duration::from_secs(content.len() as u64 / MIN_UPLOAD_BYTES_PER_SECOND);
    with_timeout(timeout, bucket.put_opts(path, content.into(), mode.into())).await
}

fn not_found_or_failure(name: &DatasetName, error: object_store::Error) -> Error {
    if matches!(error, NotFound { .. }) { name.not_found() } else { store_error(error) }
}
