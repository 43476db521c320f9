//! What a process knows of a stored dataset: its file, and how far its log has been followed.

use std::time::Duration;

use rpds::VectorSync;

use super::entry::EntryHeader;
use super::header::{VersionInfo, unix_milliseconds};
use super::log_file::FileCursor;
use super::objects::{Expected, FileStat};

#[derive(Clone)]
pub struct StoreState {
    pub stat: FileStat,
    /// The version in the file, or `None` if the file's header is damaged.
    pub file_version: Option<String>,
    /// Whether the file could hold a neighbour graph, and does not. A file of an earlier format could not, and is left alone
    /// until the dataset changes, since replicas of an earlier release may still read it.
    pub file_lacks_graph: bool,
    /// The version after the last log entry that was read.
    pub version: String,
    /// Whether the log accepts no further entry, so that the next version must be written as a whole file.
    pub is_sealed: bool,
    reservation: Reservation,
    /// The entries that follow the file.
    chain: VectorSync<ChainLink>,
    pub(super) cursor: FileCursor,
}

#[derive(Clone)]
struct ChainLink {
    /// The version after the entry. A seal repeats the version before it.
    version: String,
    time_ms: u64,
}

/// A writer's request that others let it store the next version. It only prevents wasted work: a writer that ignores it
/// loses no change.
#[derive(Clone, Copy, Default)]
struct Reservation {
    /// The Unix time in milliseconds.
    start_ms: u64,
    duration_ms: u64,
}

impl StoreState {
    /// Returns the state of a file whose log has not been read yet. `info` is `None` if its header is damaged.
    pub fn at_file(stat: FileStat, info: Option<&VersionInfo>) -> Self {
        let file_version = info.map(|info| info.version.clone());
        Self {
            stat,
            version: file_version.clone().unwrap_or_default(),
            file_version,
            file_lacks_graph: info.is_some_and(|info| info.has_neighbor_graph == Some(false)),
            // No entry can name an unknown version as its parent.
            is_sealed: info.is_none(),
            reservation: Reservation::default(),
            chain: VectorSync::default(),
            cursor: FileCursor::default(),
        }
    }

    /// Returns the precondition for a write that replaces this file.
    pub fn expected(&self) -> Expected {
        Expected::Version(self.stat.clone(), self.file_version.clone())
    }

    /// Whether the log has entries that the file does not include.
    pub fn has_entries(&self) -> bool {
        !self.chain.is_empty()
    }

    /// The Unix time in milliseconds of the first entry that the file does not include.
    pub fn oldest_entry_ms(&self) -> Option<u64> {
        self.chain.first().map(|link| link.time_ms)
    }

    /// Whether the last writer's reservation still holds. It also ends for one who has `waited` for its whole duration, in
    /// case that writer's clock is ahead.
    pub fn is_reserved(&self, waited: Duration) -> bool {
        let Reservation { start_ms, duration_ms } = self.reservation;
        waited < Duration::from_millis(duration_ms) && unix_milliseconds() < start_ms.saturating_add(duration_ms)
    }

    /// The version after the entry that follows the file.
    pub(super) fn first_in_chain(&self) -> Option<&str> {
        self.chain.first().map(|link| link.version.as_str())
    }

    pub(super) fn advance_past(&mut self, entry: &EntryHeader) {
        self.version.clone_from(&entry.version);
        self.is_sealed = entry.is_seal();
        self.reservation = Reservation { start_ms: entry.time.milliseconds(), duration_ms: entry.reserved_ms };
        self.chain.push_back_mut(ChainLink { version: entry.version.clone(), time_ms: entry.time.milliseconds() });
    }

    /// Follows a replacement of the file by a fold. Returns `None` for any other replacement, after which the dataset must be
    /// loaded again. So does a fold that only adds the neighbour graph, unless this process `has_graph` already.
    pub(super) fn after_fold(self, stat: FileStat, info: &VersionInfo, has_graph: bool) -> Option<Self> {
        let file = Self::at_file(stat, Some(info));
        let folded_count = if file.file_version == self.file_version {
            (has_graph && self.file_lacks_graph && !file.file_lacks_graph).then_some(0)?
        } else {
            self.chain.iter().position(|link| link.version == info.version)? + 1
        };
        let chain = self.chain.iter().skip(folded_count).cloned().collect();
        Some(Self {
            stat: file.stat,
            file_version: file.file_version,
            file_lacks_graph: file.file_lacks_graph,
            chain,
            ..self
        })
    }
}
