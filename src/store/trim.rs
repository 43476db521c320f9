//! Finds the logs in a store, and removes the entries that no longer follow from their datasets' files.

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;

use super::entry::{Entry, EntryHeader};
use super::faults::store_error;
use super::header::VersionInfo;
use super::log::{LOGS_DIRECTORY, entry_key};
use super::log_file::FileCursor;
use super::name::DatasetName;
use super::objects::Store;
use super::prefix::with_short_timeout;
use super::state::StoreState;
use crate::prelude::*;

/// The maximum number of delete requests in flight while a log in a bucket is trimmed.
const MAX_CONCURRENT_DELETES: usize = 16;

impl Store {
    /// Lists the datasets that have a log.
    pub async fn list_logs(&self) -> Result<Vec<DatasetName>> {
        if let Some(folder) = &self.folder {
            return folder.list_logs().await.map_err(store_error);
        }
        // Objects are listed, and not directories, which a versioned bucket still lists once they are empty.
        let entries = self.prefixes[0].list(&format!("{LOGS_DIRECTORY}/"), true).await?;
        let directories = entries.iter().filter_map(|entry| entry.location.as_ref().rsplit('/').nth(1));
        let mut names: Vec<DatasetName> = directories.filter_map(|name| DatasetName::new(name).ok()).collect();
        names.dedup();
        Ok(names)
    }

    /// Removes the entries that do not follow from the file's version, and warns if any of them is newer than the file.
    pub async fn trim_log(&self, name: &DatasetName, control: &Control) -> Result<()> {
        if self.remove_obsolete_entries(name, control).await? {
            tracing::warn!(
                dataset = name.as_str(),
                "discarded changes that do not follow from the dataset's file, though they are newer; was it replaced by hand?"
            );
        }
        Ok(())
    }

    /// Trims the log after the dataset has been replaced or deleted. Unlike [`Self::trim_log`], it also removes a
    /// damaged log.
    pub async fn clear_log(&self, name: &DatasetName, control: &Control) -> Result<()> {
        match self.remove_obsolete_entries(name, control).await {
            Err(error) if error.code == Code::DatasetDamaged => {
                let quiet = control.quiet();
                self.with_log_file(name, move |file| file.remove_if_damaged(&quiet)).await.unwrap_or(Ok(()))
            }
            // Any remaining entries are harmless, and a later trim removes them.
            _ => Ok(()),
        }
    }

    /// Returns whether it removed a change that is newer than the file.
    ///
    /// The log is read before the file's header. Every entry considered for removal was therefore written before that
    /// file could be replaced, and cannot belong to a newer file.
    async fn remove_obsolete_entries(&self, name: &DatasetName, control: &Control) -> Result<bool> {
        let quiet = control.quiet();
        let Some(scan) = self.with_log_file(name, move |file| file.read(FileCursor::default(), &quiet)).await else {
            return self.remove_obsolete_objects(name, control).await;
        };
        let scan = scan?;
        let file = self.read_file_info(name).await?.map(|(_, info)| info).transpose()?;
        let follows_file = |entry: &Entry| file.as_ref().is_some_and(|file| entry.parent() == file.version);
        let obsolete_count = scan.frames.iter().take_while(|frame| !follows_file(&frame.entry)).count();
        let first_kept = scan.frames.get(obsolete_count).map(|frame| frame.offset);
        let end = scan.end;
        self.with_log_file(name, move |file| file.trim(end, first_kept)).await.transpose()?;
        Ok(scan.frames[..obsolete_count].iter().any(|frame| is_newer_change(&frame.entry.header, file.as_ref())))
    }

    async fn remove_obsolete_objects(&self, name: &DatasetName, control: &Control) -> Result<bool> {
        let mut obsolete = self.list_entries(name).await?;
        if obsolete.is_empty() {
            return Ok(false);
        }
        let mut has_newer_change = false;
        if let Some((stat, info)) = self.read_file_info(name).await? {
            let info = info?;
            let tail = self.read_log(name, &mut StoreState::at_file(stat.clone(), Some(&info)), control).await?;
            let chain: foldhash::HashSet<&str> =
                tail.entries.iter().map(Entry::version).chain([&info.version[..]]).collect();
            obsolete.retain(|parent| !chain.contains(parent.as_str()));
            if self.stat(name).await? != Some(stat) {
                return Ok(false);
            }
            if let Some(newest) = obsolete.last() {
                let entry = self.read_entry_header(name, newest).await?;
                has_newer_change = entry.is_some_and(|entry| is_newer_change(&entry, Some(&info)));
            }
        }
        let objects = &self.prefixes[0].reader;
        let delete = |parent: String| async move {
            with_short_timeout(objects.delete(&entry_key(name, &parent))).await.map(drop)
        };
        stream::iter(obsolete).map(delete).buffer_unordered(MAX_CONCURRENT_DELETES).try_collect::<()>().await?;
        Ok(has_newer_change)
    }
}

fn is_newer_change(entry: &EntryHeader, file: Option<&VersionInfo>) -> bool {
    !entry.is_seal() && file.is_some_and(|file| entry.time.milliseconds() > file.stored_at_ms)
}
