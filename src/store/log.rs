//! The log of a dataset: the committed changes that have not been folded into its file yet.
//!
//! Each entry names its parent version, and a version can have only one child, so the entries form a chain that starts
//! at the file's version. In a bucket, each entry is an object named after its parent.
//!
//! Entries are removed only after the file has been replaced. A read from the log, or an append to it, is therefore
//! valid only if [`Store::confirm`] finds *afterwards* that the chain still starts at the file.

use std::time::Duration;

use futures_util::future::try_join;
use object_store::Error::{AlreadyExists, NotFound, Precondition};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode};
use tokio::task::spawn_blocking;

use super::entry::{Entry, EntryHeader};
use super::faults::store_error;
use super::header::VersionInfo;
use super::latency::StoreCall;
use super::log_file::{LogFile, LogFrame};
use super::name::DatasetName;
use super::objects::{Store, upload};
use super::prefix::with_short_timeout;
use super::state::StoreState;
use crate::prelude::*;

/// The directory under a bucket's prefix that holds all logs. It cannot clash with a dataset, whose name never starts
/// with a dot.
pub(super) const LOGS_DIRECTORY: &str = ".logs";
/// The maximum number of attempts to read a file and its log while other writers keep replacing the file.
pub const MAX_READ_ATTEMPTS: usize = 100;

pub fn replaced_too_often() -> Error {
    Code::Busy
        .because(format!("the dataset was replaced {MAX_READ_ATTEMPTS} times while it was read; try again shortly"))
}

/// Returns the object key of the entry that follows the version `parent`.
pub(super) fn entry_key(name: &DatasetName, parent: &str) -> Path {
    Path::from_iter([LOGS_DIRECTORY, name.as_str(), parent])
}

impl Store {
    /// Runs `work` on the log file in a blocking thread. Returns `None` if the store is a bucket.
    pub(super) async fn with_log_file<T: Send + 'static>(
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
            Some(has_new_entries) => has_new_entries.unwrap_or(true),
            None if state.is_sealed => false,
            None => !matches!(
                with_short_timeout(self.prefixes[0].reader.head(&entry_key(name, &state.version))).await?,
                Err(NotFound { .. })
            ),
        };
        Ok(!has_new_entries && self.has_same_start(name, state).await?)
    }

    /// Whether the file is unchanged, and is still followed by the same entry.
    ///
    /// A bucket's ETag depends only on the content. So when a backup of the same file is restored and the log is removed,
    /// only the missing entry shows it. A folder's log shows that by its id.
    async fn has_same_start(&self, name: &DatasetName, state: &StoreState) -> Result<bool> {
        let has_same_first_entry = async {
            match (&state.file_version, state.first_in_chain()) {
                (Some(parent), Some(expected)) if self.is_remote() => {
                    Ok(self.read_entry_header(name, parent).await?.is_some_and(|entry| entry.version == expected))
                }
                _ => Ok(true),
            }
        };
        let (stat, has_same_first_entry) = try_join(self.stat(name), has_same_first_entry).await?;
        Ok(has_same_first_entry && stat.as_ref() == Some(&state.stat))
    }

    /// Reads the header of the entry that follows the version `parent` in a bucket, if there is an intact one.
    pub(super) async fn read_entry_header(&self, name: &DatasetName, parent: &str) -> Result<Option<EntryHeader>> {
        Ok(self.download_header(0, &entry_key(name, parent)).await?.and_then(|(_, header)| header.ok()))
    }

    /// Checks that `state` is still valid after the log was read or appended to, and brings it up to date with any folds.
    /// Returns `None` if the dataset was replaced. [`StoreState::after_fold`] explains `has_graph`.
    pub async fn confirm(
        &self,
        name: &DatasetName,
        mut state: StoreState,
        has_graph: bool,
    ) -> Result<Option<StoreState>> {
        while !self.has_same_start(name, &state).await? {
            let Some((stat, Ok(info))) = self.read_file_info(name).await? else { return Ok(None) };
            let Some(folded) = state.after_fold(stat, &info, has_graph) else { return Ok(None) };
            state = folded;
        }
        Ok(Some(state))
    }

    /// Reads the entries that follow `state`, and returns them with the confirmed new state. Returns `None` if the store's
    /// version does not descend from that of `state`.
    pub async fn catch_up(
        &self,
        name: &DatasetName,
        known: &StoreState,
        has_graph: bool,
        control: &Control,
    ) -> Result<Option<(StoreState, Vec<Entry>)>> {
        let mut state = known.clone();
        let tail = match self.read_log(name, &mut state, control).await {
            // A damaged log may belong to a file that has since been replaced.
            Err(error) if error.code == Code::DatasetDamaged && !self.has_same_start(name, known).await? => {
                return Ok(None);
            }
            tail => tail?,
        };
        let Some(state) = self.confirm(name, state, has_graph).await? else { return Ok(None) };
        let is_lost = tail.is_detached && (known.is_sealed || state.file_version.as_ref() != Some(&known.version));
        Ok((!is_lost).then_some((state, tail.entries)))
    }

    /// Reads the entries that follow `state`, and advances `state` to the end of the log.
    pub(super) async fn read_log(
        &self,
        name: &DatasetName,
        state: &mut StoreState,
        control: &Control,
    ) -> Result<LogTail> {
        let mut tail = LogTail::default();
        let cursor = state.cursor;
        let quiet = control.quiet();
        if let Some(scan) = self.with_log_file(name, move |file| file.read(cursor, &quiet)).await.transpose()? {
            state.cursor = scan.end;
            let is_linked =
                |LogFrame { entry, .. }: &LogFrame| entry.parent() == state.version || entry.version() == state.version;
            tail.is_detached = scan.was_reset && !scan.frames.iter().any(is_linked);
            for LogFrame { entry, .. } in scan.frames {
                if !state.is_sealed && entry.parent() == state.version {
                    state.advance_past(&entry.header);
                    tail.entries.push(entry);
                }
            }
        }
        while self.is_remote() && !state.is_sealed {
            let Some((content, _)) = self.download::<Buffer<u8>>(0, &entry_key(name, &state.version), control).await?
            else {
                break;
            };
            let entry = Entry::parse(content.into_bytes())?;
            state.advance_past(&entry.header);
            tail.entries.push(entry);
        }
        tail.entries.retain(|entry| !entry.is_seal());
        Ok(tail)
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
        let _timer = StoreCall::Append.timer();
        let mut next = state.clone();
        next.advance_past(&entry.header);
        let cursor = state.cursor;
        let owned_entry = entry.clone();
        let quiet = control.quiet();
        if let Some(cursor) = self.with_log_file(name, move |file| file.append(cursor, &owned_entry, &quiet)).await {
            let Some(cursor) = cursor? else { return Ok(None) };
            next.cursor = cursor;
            return Ok(Some(next));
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

    /// Closes the log at `state`, so that the file can be replaced without losing a change. Other writers wait for that
    /// while it is `reserved`. Returns false if another entry was appended first, or the file has changed.
    pub async fn seal(
        &self,
        name: &DatasetName,
        state: &StoreState,
        reserved: Duration,
        control: &Control,
    ) -> Result<bool> {
        if state.is_sealed {
            return Ok(true);
        }
        match self.append(name, state, &Entry::seal(&state.version, reserved, control)?, control).await? {
            Some(sealed) => self.has_same_start(name, &sealed).await,
            None => Ok(false),
        }
    }

    /// Finds the latest version without loading it. The outer error is a failure of the store, and the inner one means that
    /// this dataset is unreadable.
    pub async fn latest(
        &self,
        name: &DatasetName,
        search: LogSearch,
        control: &Control,
    ) -> Result<Option<(StoreState, Result<VersionInfo>)>> {
        for _ in 0..MAX_READ_ATTEMPTS {
            let Some((stat, info)) = self.read_file_info(name).await? else { return Ok(None) };
            let mut state = StoreState::at_file(stat.clone(), info.as_ref().ok());
            let Ok(file_info) = info else { return Ok(Some((state, info))) };
            if search == LogSearch::FromNewest
                && let Some(parent) = self.parent_of_newest_entry(name, &file_info).await?
            {
                state.version = parent;
            }
            let info = match self.read_log(name, &mut state, control).await {
                Ok(tail) => Ok(tail.entries.last().map_or_else(|| file_info.clone(), |last| last.info(&file_info))),
                Err(error) if error.code == Code::DatasetDamaged => {
                    state.version.clear();
                    state.is_sealed = true;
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

    /// In a bucket whose log follows the `file`, returns the parent of the change that was uploaded last.
    async fn parent_of_newest_entry(&self, name: &DatasetName, file: &VersionInfo) -> Result<Option<String>> {
        if !self.is_remote() || self.read_entry_header(name, &file.version).await?.is_none() {
            return Ok(None);
        }
        let Some(parent) = self.list_entries(name).await?.pop() else { return Ok(None) };
        let is_later_change = |entry: EntryHeader| !entry.is_seal() && entry.time.milliseconds() > file.stored_at_ms;
        Ok(self.read_entry_header(name, &parent).await?.is_some_and(is_later_change).then_some(parent))
    }

    /// Lists the entries of a log in a bucket by their parents, in the order of their uploads.
    pub(super) async fn list_entries(&self, name: &DatasetName) -> Result<Vec<String>> {
        let mut objects = self.prefixes[0].list(&format!("{LOGS_DIRECTORY}/{}/", name.as_str()), false).await?;
        objects.sort_by_key(|object| object.last_modified);
        Ok(objects.iter().filter_map(|object| Some(object.location.filename()?.to_owned())).collect())
    }
}

#[derive(Default)]
pub(super) struct LogTail {
    /// Without the seal, if there is one.
    pub entries: Vec<Entry>,
    /// Whether the entry that led to the known version has been removed from the log.
    is_detached: bool,
}

/// How [`Store::latest`] finds the end of a log in a bucket.
#[derive(Clone, Copy, PartialEq)]
pub enum LogSearch {
    /// Follows every entry. Only this gives a state that a write can rely on.
    FromFile,
    /// Skips to the newest entry.
    FromNewest,
}
