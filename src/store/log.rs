//! The changes that a dataset's file does not hold yet. Each entry names the version that it follows, and only one entry can
//! follow a version, so they make a chain from the file's own. In a bucket each is an object named after that version.
//!
//! Entries are dropped only after the file has been replaced. So what was read from a log, or appended to it, counts only
//! if the file is *afterwards* found to be the same, or to hold a version of that chain.

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::Error::{AlreadyExists, NotFound, Precondition};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode};
use tokio::task::spawn_blocking;

use super::entry::Entry;
use super::faults::failure;
use super::header::Facts;
use super::log_file::{FileCursor, LogFile};
use super::name::DatasetName;
use super::objects::{Expected, Stamp, Store, promptly, upload};
use crate::prelude::*;

/// The part of a bucket's prefix that holds all logs. No dataset's name starts with a point.
const LOGS: &str = ".logs";
/// The most attempts to read a file and its log without the file being replaced in between.
pub const MAX_READS: usize = 100;

/// A place in a dataset's chain of versions, and the file that the chain starts from.
#[derive(Clone)]
pub struct Position {
    pub stamp: Stamp,
    /// `None` if the file's header is damaged.
    pub file_version: Option<String>,
    pub version: String,
    pub is_sealed: bool,
    /// Whether the log has lost the entry that led to `version`. That is only right once the file holds that version.
    pub is_cut_off: bool,
    cursor: FileCursor,
}

impl Position {
    pub fn at_file(stamp: Stamp, version: Option<&str>) -> Self {
        let file_version = version.map(String::from);
        // Nothing can follow a version that is unknown.
        let is_sealed = version.is_none();
        Self {
            stamp,
            file_version,
            version: version.unwrap_or_default().into(),
            is_sealed,
            is_cut_off: false,
            cursor: FileCursor::default(),
        }
    }

    /// What a write must expect, to replace the file.
    pub fn expected(&self) -> Expected {
        Expected::Version(self.stamp.clone(), self.file_version.clone())
    }

    fn move_past(&mut self, entry: &Entry) {
        self.version = entry.version().into();
        self.is_sealed = entry.is_seal();
    }
}

pub fn replaced_too_often() -> Error {
    Code::Busy.because(format!("the dataset was replaced {MAX_READS} times while it was read; try again shortly"))
}

fn key(name: &DatasetName, parent: &str) -> Path {
    Path::from_iter([LOGS, name.as_str(), parent])
}

impl Store {
    /// Runs `work` on the log's file, if the store is a folder.
    async fn with_log_file<T: Send + 'static>(
        &self,
        name: &DatasetName,
        work: impl FnOnce(LogFile) -> Result<T> + Send + 'static,
    ) -> Option<Result<T>> {
        let file = LogFile(self.folder.as_ref()?.log_path(name));
        Some(spawn_blocking(move || work(file)).await.unwrap_or_else(|error| Err(failure(error))))
    }

    /// Whether nothing has happened to the dataset since this `position`.
    pub async fn is_current(&self, name: &DatasetName, position: &Position) -> Result<bool> {
        let cursor = position.cursor;
        let goes_on = match self.with_log_file(name, move |file| file.goes_on_after(cursor)).await {
            _ if position.is_sealed => false,
            Some(goes_on) => goes_on.unwrap_or(true),
            None => !matches!(
                promptly(self.prefixes[0].reader.head(&key(name, &position.version))).await?,
                Err(NotFound { .. })
            ),
        };
        Ok(!goes_on && self.stamp(name).await?.as_ref() == Some(&position.stamp))
    }

    /// The entries with changes that follow `position`, which moves to the end.
    pub async fn read_log(&self, name: &DatasetName, position: &mut Position, control: &Control) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        if position.is_sealed {
            return Ok(entries);
        }
        let cursor = position.cursor;
        let quiet = control.quiet();
        if let Some(frames) = self.with_log_file(name, move |file| file.read(cursor, &quiet)).await.transpose()? {
            position.cursor = frames.end;
            let is_linked =
                |(_, entry): &(u64, Entry)| [entry.parent(), entry.version()].contains(&&position.version[..]);
            position.is_cut_off = frames.starts_over && !frames.entries.iter().any(is_linked);
            for (_, entry) in frames.entries {
                if !position.is_sealed && entry.parent() == position.version {
                    position.move_past(&entry);
                    entries.push(entry);
                }
            }
        }
        while self.is_remote() && !position.is_sealed {
            let Some((content, _)) = self.download::<Buffer<u8>>(0, &key(name, &position.version), control).await?
            else {
                break;
            };
            let entry = Entry::parse(content.into_bytes())?;
            position.move_past(&entry);
            entries.push(entry);
        }
        entries.retain(|entry| !entry.is_seal());
        Ok(entries)
    }

    /// Gives the position after the `entry` once that is durable. `None` if another came first, which may be this very
    /// one if the request was retried. After an error, it may or may not be there.
    pub async fn append(
        &self,
        name: &DatasetName,
        position: &Position,
        entry: &Entry,
        control: &Control,
    ) -> Result<Option<Position>> {
        let mut next = position.clone();
        next.move_past(entry);
        let cursor = position.cursor;
        let own = entry.clone();
        let quiet = control.quiet();
        if let Some(cursor) = self.with_log_file(name, move |file| file.append(cursor, &own, &quiet)).await {
            return Ok(cursor?.map(|cursor| Position { cursor, ..next }));
        }
        match upload(&*self.prefixes[0].writer, &key(name, entry.parent()), entry.content.clone(), PutMode::Create)
            .await?
        {
            Ok(_) => Ok(Some(next)),
            Err(Precondition { .. } | AlreadyExists { .. }) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    }

    /// Makes sure that no change follows `position`, so that the file can be replaced. False if one came first.
    pub async fn seal(&self, name: &DatasetName, position: &Position, control: &Control) -> Result<bool> {
        Ok(position.is_sealed
            || self.append(name, position, &Entry::seal(&position.version, control)?, control).await?.is_some())
    }

    /// The latest version, without loading it. The outer error is the store's, the inner the dataset's.
    pub async fn latest(&self, name: &DatasetName, control: &Control) -> Result<Option<(Position, Result<Facts>)>> {
        for _ in 0..MAX_READS {
            let Some((stamp, facts)) = self.file_facts(name).await? else { return Ok(None) };
            let mut position = Position::at_file(stamp.clone(), facts.as_ref().ok().map(|facts| &facts.version[..]));
            let facts = match self.read_log(name, &mut position, control).await {
                Ok(entries) => {
                    facts.map(|facts| entries.last().map_or_else(|| facts.clone(), |last| last.facts(&facts)))
                }
                Err(error) if error.code == Code::DatasetDamaged => {
                    position = Position { version: String::new(), is_sealed: true, ..position };
                    Err(error)
                }
                Err(error) => return Err(error),
            };
            if self.stamp(name).await? == Some(stamp) {
                return Ok(Some((position, facts)));
            }
        }
        Err(replaced_too_often())
    }

    /// The datasets that have a log.
    pub async fn logged(&self) -> Result<Vec<DatasetName>> {
        if let Some(folder) = &self.folder {
            return folder.logged().await.map_err(failure);
        }
        let listing =
            promptly(self.prefixes[0].reader.list_with_delimiter(Some(&LOGS.into()))).await?.map_err(failure)?;
        Ok(listing.common_prefixes.iter().filter_map(|prefix| DatasetName::new(prefix.filename()?).ok()).collect())
    }

    /// Drops the entries that the file has no need of. The log is read before the file's header, so every entry that is
    /// judged was written before that file could be replaced.
    pub async fn trim_log(&self, name: &DatasetName, control: &Control) -> Result<()> {
        if self.is_remote() {
            return self.trim_bucket(name, control).await;
        }
        let quiet = control.quiet();
        let Some(frames) =
            self.with_log_file(name, move |file| file.read(FileCursor::default(), &quiet)).await.transpose()?
        else {
            return Ok(());
        };
        let version = self.file_facts(name).await?.map(|(_, facts)| facts).transpose()?.map(|facts| facts.version);
        let first_kept =
            frames.entries.iter().find(|(_, entry)| Some(entry.parent()) == version.as_deref()).map(|frame| frame.0);
        self.with_log_file(name, move |file| file.trim(frames.end, first_kept)).await.unwrap_or(Ok(()))
    }

    /// [`Self::trim_log`] once the dataset has been replaced or deleted, when even a damaged log can go.
    pub async fn clear_log(&self, name: &DatasetName, control: &Control) -> Result<()> {
        match self.trim_log(name, control).await {
            Err(error) if error.code == Code::DatasetDamaged => {
                let quiet = control.quiet();
                self.with_log_file(name, move |file| file.remove_if_damaged(&quiet)).await.unwrap_or(Ok(()))
            }
            // What is left is harmless, and is dropped later.
            _ => Ok(()),
        }
    }

    async fn trim_bucket(&self, name: &DatasetName, control: &Control) -> Result<()> {
        let objects = &self.prefixes[0].reader;
        let listing = objects.list(Some(&Path::from_iter([LOGS, name.as_str()]))).map_ok(|object| object.location);
        let mut needless: Vec<Path> = promptly(listing.try_collect()).await?.map_err(failure)?;
        if needless.is_empty() {
            return Ok(());
        }
        if let Some((stamp, facts)) = self.file_facts(name).await? {
            let version = facts?.version;
            let entries = self.read_log(name, &mut Position::at_file(stamp.clone(), Some(&version)), control).await?;
            let chain: Vec<&str> = entries.iter().map(Entry::version).chain([&version[..]]).collect();
            needless.retain(|path| path.filename().is_some_and(|parent| !chain.contains(&parent)));
            if self.stamp(name).await? != Some(stamp) {
                return Ok(());
            }
        }
        let deletions = needless.into_iter().map(|path| async move { promptly(objects.delete(&path)).await.map(drop) });
        stream::iter(deletions).buffer_unordered(16).try_collect().await
    }
}
