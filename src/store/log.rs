//! The log of a dataset: the committed changes that have not been folded into its file yet.
//!
//! Each entry names its parent version, and a version can have only one child, so the entries form a chain that starts
//! at the file's version. In a bucket, each entry is an object named after its parent.
//!
//! Entries are removed only after the file has been replaced. A read from the log, or an append to it, is therefore
//! valid only if a check made *afterwards* finds that the file is unchanged, or holds a version of the same chain.

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::Error::{AlreadyExists, NotFound, Precondition};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode};
use tokio::task::spawn_blocking;

use super::entry::Entry;
use super::faults::store_error;
use super::header::VersionInfo;
use super::log_file::{FileCursor, LogFile, LogFrame};
use super::name::DatasetName;
use super::objects::{Expected, FileStat, Store, upload, with_short_timeout};
use crate::prelude::*;

/// The directory under a bucket's prefix that holds all logs. It cannot clash with a dataset, whose name never starts
/// with a dot.
const LOGS_DIRECTORY: &str = ".logs";
/// The maximum number of attempts to read a file and its log while other writers keep replacing the file.
pub const MAX_READ_ATTEMPTS: usize = 100;
/// The maximum number of delete requests in flight while a log in a bucket is trimmed.
const MAX_CONCURRENT_DELETES: usize = 16;

/// What the store held for a dataset when it was last read: the file, and how far its log has been followed.
#[derive(Clone)]
pub struct StoreState {
    pub stat: FileStat,
    /// The version in the file, or `None` if the file's header is damaged.
    pub file_version: Option<String>,
    /// The version after the last log entry that was read.
    pub version: String,
    /// Whether the log accepts no further entry, so that the next version must be written as a whole file.
    pub is_sealed: bool,
    /// Whether the entry that led to `version` has been trimmed from the log. The state is then valid only if the file
    /// holds that version.
    pub is_truncated: bool,
    cursor: FileCursor,
}

impl StoreState {
    /// Returns the state of a file whose log has not been read yet.
    pub fn at_file(stat: FileStat, version: Option<&str>) -> Self {
        let file_version = version.map(String::from);
        // No entry can name an unknown version as its parent.
        let is_sealed = version.is_none();
        Self {
            stat,
            file_version,
            version: version.unwrap_or_default().into(),
            is_sealed,
            is_truncated: false,
            cursor: FileCursor::default(),
        }
    }

    /// Returns the precondition for a write that replaces this file.
    pub fn expected(&self) -> Expected {
        Expected::Version(self.stat.clone(), self.file_version.clone())
    }

    fn advance_past(&mut self, entry: &Entry) {
        self.version = entry.version().into();
        self.is_sealed = entry.is_seal();
    }
}

pub fn replaced_too_often() -> Error {
    Code::Busy
        .because(format!("the dataset was replaced {MAX_READ_ATTEMPTS} times while it was read; try again shortly"))
}

/// Returns the object key of the entry that follows the version `parent`.
fn entry_key(name: &DatasetName, parent: &str) -> Path {
    Path::from_iter([LOGS_DIRECTORY, name.as_str(), parent])
}

impl Store {
    /// Runs `work` on the log file in a blocking thread. Returns `None` if the store is a bucket.
    async fn with_log_file<T: Send + 'static>(
        &self,
        name: &DatasetName,
        work: impl FnOnce(LogFile) -> Result<T> + Send + 'static,
    ) -> Option<Result<T>> {
        let file = LogFile { path: self.folder.as_ref()?.log_path(name) };
        Some(spawn_blocking(move || work(file)).await.unwrap_or_else(|error| Err(store_error(error))))
    }

    /// Returns whether the dataset is unchanged since `state` was read.
    pub async fn is_current(&self, name: &DatasetName, state: &StoreState) -> Result<bool> {
        let cursor = state.cursor;
        let has_new_entries = match self.with_log_file(name, move |file| file.has_changed_since(cursor)).await {
            _ if state.is_sealed => false,
            Some(has_new_entries) => has_new_entries.unwrap_or(true),
            None => !matches!(
                with_short_timeout(self.prefixes[0].reader.head(&entry_key(name, &state.version))).await?,
                Err(NotFound { .. })
            ),
        };
        Ok(!has_new_entries && self.stat(name).await?.as_ref() == Some(&state.stat))
    }

    /// Reads the entries that follow `state`, and advances `state` to the end of the log. Seals are not returned.
    pub async fn read_log(&self, name: &DatasetName, state: &mut StoreState, control: &Control) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        if state.is_sealed {
            return Ok(entries);
        }
        let cursor = state.cursor;
        let quiet = control.quiet();
        if let Some(scan) = self.with_log_file(name, move |file| file.read(cursor, &quiet)).await.transpose()? {
            state.cursor = scan.end;
            let is_linked =
                |LogFrame { entry, .. }: &LogFrame| entry.parent() == state.version || entry.version() == state.version;
            state.is_truncated = scan.was_reset && !scan.frames.iter().any(is_linked);
            for LogFrame { entry, .. } in scan.frames {
                if !state.is_sealed && entry.parent() == state.version {
                    state.advance_past(&entry);
                    entries.push(entry);
                }
            }
        }
        while self.is_remote() && !state.is_sealed {
            let Some((content, _)) = self.download::<Buffer<u8>>(0, &entry_key(name, &state.version), control).await?
            else {
                break;
            };
            let entry = Entry::parse(content.into_bytes())?;
            state.advance_past(&entry);
            entries.push(entry);
        }
        entries.retain(|entry| !entry.is_seal());
        Ok(entries)
    }

    /// Appends `entry`, and returns the new state once it is durable.
    ///
    /// Returns `None` if the parent version already has a child, which may be this same entry if the request was
    /// retried. After an error, the entry may or may not have been stored.
    pub async fn append(
        &self,
        name: &DatasetName,
        state: &StoreState,
        entry: &Entry,
        control: &Control,
    ) -> Result<Option<StoreState>> {
        let mut next = state.clone();
        next.advance_past(entry);
        let cursor = state.cursor;
        let owned_entry = entry.clone();
        let quiet = control.quiet();
        if let Some(cursor) = self.with_log_file(name, move |file| file.append(cursor, &owned_entry, &quiet)).await {
            return Ok(cursor?.map(|cursor| StoreState { cursor, ..next }));
        }
        match upload(
            &*self.prefixes[0].writer,
            &entry_key(name, entry.parent()),
            entry.content.clone(),
            PutMode::Create,
        )
        .await?
        {
            Ok(_) => Ok(Some(next)),
            Err(Precondition { .. } | AlreadyExists { .. }) => Ok(None),
            Err(error) => Err(store_error(error)),
        }
    }

    /// Closes the log at `state`, so that the file can be replaced without losing a change. Returns false if another
    /// entry was appended first.
    pub async fn seal(&self, name: &DatasetName, state: &StoreState, control: &Control) -> Result<bool> {
        if state.is_sealed {
            return Ok(true);
        }
        let seal = Entry::seal(&state.version, control)?;
        Ok(self.append(name, state, &seal, control).await?.is_some())
    }

    /// Describes the latest version without loading it. The outer error is a failure of the store, and the inner one
    /// means that this dataset is unreadable.
    pub async fn latest(
        &self,
        name: &DatasetName,
        control: &Control,
    ) -> Result<Option<(StoreState, Result<VersionInfo>)>> {
        for _ in 0..MAX_READ_ATTEMPTS {
            let Some((stat, info)) = self.read_file_info(name).await? else { return Ok(None) };
            let mut state = StoreState::at_file(stat.clone(), info.as_ref().ok().map(|info| &info.version[..]));
            let info = match self.read_log(name, &mut state, control).await {
                Ok(entries) => info.map(|info| entries.last().map_or_else(|| info.clone(), |last| last.info(&info))),
                Err(error) if error.code == Code::DatasetDamaged => {
                    state = StoreState { version: String::new(), is_sealed: true, ..state };
                    Err(error)
                }
                Err(error) => return Err(error),
            };
            if self.stat(name).await? == Some(stat) {
                return Ok(Some((state, info)));
            }
        }
        Err(replaced_too_often())
    }

    /// Lists the datasets that have a log.
    pub async fn list_logs(&self) -> Result<Vec<DatasetName>> {
        if let Some(folder) = &self.folder {
            return folder.list_logs().await.map_err(store_error);
        }
        let listing = with_short_timeout(self.prefixes[0].reader.list_with_delimiter(Some(&LOGS_DIRECTORY.into())))
            .await?
            .map_err(store_error)?;
        Ok(listing.common_prefixes.iter().filter_map(|prefix| DatasetName::new(prefix.filename()?).ok()).collect())
    }

    /// Removes the entries that do not follow from the file's version.
    ///
    /// The log is read before the file's header. Every entry considered for removal was therefore written before that
    /// file could be replaced, and cannot belong to a newer file.
    pub async fn trim_log(&self, name: &DatasetName, control: &Control) -> Result<()> {
        if self.is_remote() {
            return self.trim_bucket(name, control).await;
        }
        let quiet = control.quiet();
        let Some(scan) =
            self.with_log_file(name, move |file| file.read(FileCursor::default(), &quiet)).await.transpose()?
        else {
            return Ok(());
        };
        let version = match self.read_file_info(name).await? {
            Some((_, info)) => Some(info?.version),
            None => None,
        };
        let first_kept = scan.frames.iter().find(|frame| Some(frame.entry.parent()) == version.as_deref());
        let first_kept = first_kept.map(|frame| frame.offset);
        self.with_log_file(name, move |file| file.trim(scan.end, first_kept)).await.unwrap_or(Ok(()))
    }

    /// Trims the log after the dataset has been replaced or deleted. Unlike [`Self::trim_log`], it also removes a
    /// damaged log.
    pub async fn clear_log(&self, name: &DatasetName, control: &Control) -> Result<()> {
        match self.trim_log(name, control).await {
            Err(error) if error.code == Code::DatasetDamaged => {
                let quiet = control.quiet();
                self.with_log_file(name, move |file| file.remove_if_damaged(&quiet)).await.unwrap_or(Ok(()))
            }
            // Any remaining entries are harmless, and a later trim removes them.
            _ => Ok(()),
        }
    }

    async fn trim_bucket(&self, name: &DatasetName, control: &Control) -> Result<()> {
        let objects = &self.prefixes[0].reader;
        let listing =
            objects.list(Some(&Path::from_iter([LOGS_DIRECTORY, name.as_str()]))).map_ok(|object| object.location);
        let mut obsolete: Vec<Path> = with_short_timeout(listing.try_collect()).await?.map_err(store_error)?;
        if obsolete.is_empty() {
            return Ok(());
        }
        if let Some((stat, info)) = self.read_file_info(name).await? {
            let version = info?.version;
            let entries = self.read_log(name, &mut StoreState::at_file(stat.clone(), Some(&version)), control).await?;
            let chain: Vec<&str> = entries.iter().map(Entry::version).chain([&version[..]]).collect();
            obsolete.retain(|path| path.filename().is_some_and(|parent| !chain.contains(&parent)));
            if self.stat(name).await? != Some(stat) {
                return Ok(());
            }
        }
        let deletions =
            obsolete.into_iter().map(|path| async move { with_short_timeout(objects.delete(&path)).await.map(drop) });
        stream::iter(deletions).buffer_unordered(MAX_CONCURRENT_DELETES).try_collect().await
    }
}
