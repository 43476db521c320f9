//! An entry in a dataset's log: the changes that lead from one version to the next.
//!
//! The field and array names are part of the stored format.

use std::convert::identity;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::arrays::{ArrayFile, ArrayReader};
use super::cells::{add_metadata, read_metadata};
use super::container::{ArrayWriter, read_header};
use super::format::{add_levels, read_ids, read_levels};
use super::header::{StoredName, StoredTime, VersionInfo, read_list, to_json, unix_milliseconds};
use super::history::ChangeKey;
use super::matrix::{add_matrix, read_matrix};
use crate::dataset::Change;
use crate::prelude::*;
use crate::table::{Features, Name};

pub type KeyedChange = (ChangeKey, Arc<Change>);

#[derive(Clone)]
pub struct Entry {
    pub(super) header: EntryHeader,
    pub content: Bytes,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct EntryHeader {
    parent: String,
    /// The version after the changes. In a seal, it equals `parent`.
    pub version: String,
    #[serde(flatten)]
    pub time: StoredTime,
    /// For this many milliseconds from `time`, other writers should let the entry's writer go first. Absent before format 4.
    #[serde(default)]
    pub reserved_ms: u64,
    points: usize,
    classes: usize,
    changes: Vec<ChangeHeader>,
}

#[derive(Clone, Serialize, Deserialize)]
struct ChangeHeader {
    #[serde(flatten)]
    key: ChangeKey,
    rows: usize,
    has_ids: bool,
}

impl EntryHeader {
    pub fn is_seal(&self) -> bool {
        self.parent == self.version
    }
}

impl Entry {
    /// Serializes the `changes` that lead from the version `parent` to the version that `info` describes. The next version
    /// is `reserved` for the same writer for a while, unless that is zero.
    pub fn new(
        parent: &str,
        info: &VersionInfo,
        changes: &[KeyedChange],
        reserved: Duration,
        control: &Control,
    ) -> Result<Self> {
        let mut file = ArrayWriter::default();
        for (index, (_, change)) in changes.iter().enumerate() {
            let prefix = &format!("{index}.");
            file.add_owned(&format!("{prefix}ids"), to_json(&change.ids.names(), control)?);
            if let Some(points) = &change.points {
                add_matrix(&mut file, &format!("{prefix}points"), &points.matrix);
                add_levels(&mut file, prefix, &points.levels, control)?;
            }
            if let Some(labels) = &change.labels {
                file.add_owned(&format!("{prefix}labels"), to_json(&&labels[..], control)?);
            }
            if let Some(verdicts) = &change.verdicts {
                file.add_owned(&format!("{prefix}verdicts"), to_json(&&verdicts[..], control)?);
            }
            if let Some(metadata) = &change.metadata {
                add_metadata(&mut file, prefix, metadata, control)?;
            }
        }
        let describe = |(key, change): &KeyedChange| ChangeHeader {
            key: key.clone(),
            rows: change.ids.len(),
            has_ids: change.has_ids,
        };
        let header = EntryHeader {
            parent: parent.into(),
            version: info.version.clone(),
            time: StoredTime::new(info.stored_at_ms),
            reserved_ms: reserved.as_millis() as u64,
            points: info.graph.points,
            classes: info.classes,
            changes: changes.iter().map(describe).collect(),
        };
        Ok(Self { content: file.finish(&header, control)?, header })
    }

    /// Creates a seal: an entry that closes the log at `version`. The next version can then only be stored as a whole
    /// file, by a conditional write. Other writers wait for that while it is `reserved`.
    pub fn seal(version: &str, reserved: Duration, control: &Control) -> Result<Self> {
        let header = EntryHeader {
            parent: version.into(),
            version: version.into(),
            time: StoredTime::new(unix_milliseconds()),
            reserved_ms: reserved.as_millis() as u64,
            ..EntryHeader::default()
        };
        Ok(Self { content: ArrayWriter::default().finish(&header, control)?, header })
    }

    pub fn parse(content: Bytes) -> Result<Self> {
        Ok(Self { header: read_header(&content, content.len() as u64).map_err(as_log_error)?, content })
    }

    pub fn parent(&self) -> &str {
        &self.header.parent
    }

    pub fn version(&self) -> &str {
        &self.header.version
    }

    pub fn is_seal(&self) -> bool {
        self.header.is_seal()
    }

    /// Describes the version after this entry. The graph's summary is estimated from an `earlier` version.
    pub fn info(&self, earlier: &VersionInfo) -> VersionInfo {
        let EntryHeader { time, points, classes, .. } = self.header;
        VersionInfo {
            version: self.version().into(),
            stored_at_ms: time.milliseconds(),
            classes,
            graph: earlier.estimate_graph(points),
            is_old_format: false,
            has_neighbor_graph: earlier.has_neighbor_graph,
        }
    }

    pub fn changes(&self, control: &Control) -> Result<Vec<KeyedChange>> {
        let file = ArrayFile::of_bytes(&self.content, control).map_err(as_log_error)?;
        let (header, file): (EntryHeader, _) = ArrayReader::open(file, control).map_err(as_log_error)?;
        let mut changes = Vec::new();
        for (index, header) in header.changes.into_iter().enumerate() {
            let change = read_change(&file, &format!("{index}."), &header).map_err(as_log_error)?;
            changes.push((header.key, Arc::new(change)));
        }
        Ok(changes)
    }
}

/// Reads the change whose array names begin with `prefix`.
fn read_change(file: &ArrayReader, prefix: &str, header: &ChangeHeader) -> Result<Change> {
    let [ids_array, points_array, labels_array, verdicts_array] =
        ["ids", "points", "labels", "verdicts"].map(|array| format!("{prefix}{array}"));
    let ids = read_ids(file, &ids_array, header.rows)?;
    let mut points = None;
    if file.has(&points_array) {
        let matrix = read_matrix(file, &points_array, |values| values / header.rows.max(1))?;
        points = Some(Features { matrix, columns: Arc::default(), levels: read_levels(file, prefix)? });
    }
    let mut labels = None;
    if file.has(&labels_array) {
        labels = Some(read_list(file, &labels_array, |label: Option<StoredName>| label.map(Name::from))?);
    }
    let metadata = read_metadata(file, prefix, header.rows)?;
    let mut change = Change::new((ids, header.has_ids), points, labels, metadata, file.control)?;
    if file.has(&verdicts_array) {
        change.verdicts = Some(read_list(file, &verdicts_array, identity)?);
    }
    Ok(change)
}

pub fn damaged_log() -> Error {
    let advice = "PUT it again, DELETE it, or remove its log, which gives up the changes of its last minute";
    Code::DatasetDamaged.because(format!("its log of changes is damaged; {advice}"))
}

/// Rewords an error about a damaged container so that it refers to the log.
fn as_log_error(error: Error) -> Error {
    if error.code == Code::DatasetDamaged { damaged_log() } else { error }
}
