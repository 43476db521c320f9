//! An entry of a dataset's log: the changes that lead from one version to the next. The names here are part of the format.

use std::convert::identity;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::arrays::{ArrayFile, ArrayReader};
use super::cells::{add_metadata, read_metadata};
use super::container::{ArrayWriter, damaged, read_header};
use super::format::{add_levels, read_ids, read_levels, read_values};
use super::header::{Facts, StoredName, as_json, read_list};
use super::history::ChangeKey;
use crate::dataset::Change;
use crate::linalg::{Matrix, with_values};
use crate::prelude::*;
use crate::table::{Features, Name};

pub type KeyedChange = (ChangeKey, Arc<Change>);

#[derive(Clone)]
pub struct Entry {
    header: EntryHeader,
    pub content: Bytes,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct EntryHeader {
    parent: String,
    /// In a seal, the same as `parent`.
    version: String,
    stored_at: u64,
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

impl Entry {
    /// The `changes` lead from the version `parent` to one with these `facts`.
    pub fn new(parent: &str, facts: &Facts, changes: &[KeyedChange], control: &Control) -> Result<Self> {
        let mut file = ArrayWriter::default();
        for (at, (_, change)) in changes.iter().enumerate() {
            let prefix = &format!("{at}.");
            file.add_owned(&format!("{prefix}ids"), as_json(&change.ids.names(), control)?);
            if let Some(points) = &change.points {
                with_values!(points.matrix.values(), values => file.add(&format!("{prefix}points"), values));
                add_levels(&mut file, prefix, &points.levels, control)?;
            }
            if let Some(labels) = &change.labels {
                file.add_owned(&format!("{prefix}labels"), as_json(&&labels[..], control)?);
            }
            if let Some(verdicts) = &change.verdicts {
                file.add_owned(&format!("{prefix}verdicts"), as_json(&&verdicts[..], control)?);
            }
            if let Some(metadata) = &change.metadata {
                add_metadata(&mut file, prefix, metadata, change.ids.len(), control)?;
            }
        }
        let describe = |(key, change): &KeyedChange| ChangeHeader {
            key: key.clone(),
            rows: change.ids.len(),
            has_ids: change.has_ids,
        };
        let header = EntryHeader {
            parent: parent.into(),
            version: facts.version.clone(),
            stored_at: facts.stored_at,
            points: facts.graph.points,
            classes: facts.classes,
            changes: changes.iter().map(describe).collect(),
        };
        Ok(Self { content: file.finish(&header, control)?, header })
    }

    /// Ends the log at a `version`. The next one can then come only as a whole file, by a conditional write.
    pub fn seal(version: &str, control: &Control) -> Result<Self> {
        let header = EntryHeader { parent: version.into(), version: version.into(), ..EntryHeader::default() };
        Ok(Self { content: ArrayWriter::default().finish(&header, control)?, header })
    }

    pub fn parse(content: Bytes) -> Result<Self> {
        Ok(Self { header: read_header(&content, content.len() as u64).map_err(in_log)?, content })
    }

    pub fn parent(&self) -> &str {
        &self.header.parent
    }

    pub fn version(&self) -> &str {
        &self.header.version
    }

    pub fn is_seal(&self) -> bool {
        self.parent() == self.version()
    }

    /// The facts of its version, given those of an `earlier` one.
    pub fn facts(&self, earlier: &Facts) -> Facts {
        let EntryHeader { stored_at, points, classes, .. } = self.header;
        Facts {
            version: self.version().into(),
            stored_at,
            classes,
            graph: earlier.graph_of(points),
            is_old_format: false,
        }
    }

    pub fn changes(&self, control: &Control) -> Result<Vec<KeyedChange>> {
        let file = ArrayFile::of_bytes(&self.content, control).map_err(in_log)?;
        let (header, file): (EntryHeader, _) = ArrayReader::open(file, control).map_err(in_log)?;
        let read = |(at, ChangeHeader { key, rows, has_ids }): (usize, ChangeHeader)| {
            let prefix = &format!("{at}.");
            let [ids, points, labels, verdicts] =
                ["ids", "points", "labels", "verdicts"].map(|array| format!("{prefix}{array}"));
            let features = || {
                let values = read_values(&file, &points)?;
                let columns = values.len() / rows.max(1);
                let matrix = Matrix::with_gaps(values, columns).map_err(damaged)?;
                Ok::<_, Error>(Features { matrix, columns: Arc::default(), levels: read_levels(&file, prefix)? })
            };
            let read_labels = || read_list(&file, &labels, |label: Option<StoredName>| label.map(Name::from));
            let mut change = Change::new(
                (read_ids(&file, &ids, rows)?, has_ids),
                file.has(&points).then(features).transpose()?,
                file.has(&labels).then(read_labels).transpose()?,
                read_metadata(&file, prefix, rows)?,
                control,
            )?;
            change.verdicts = file.has(&verdicts).then(|| read_list(&file, &verdicts, identity)).transpose()?;
            Ok((key, Arc::new(change)))
        };
        header.changes.into_iter().enumerate().map(read).collect::<Result<_>>().map_err(in_log)
    }
}

pub fn damaged_log() -> Error {
    let advice = "PUT it again, DELETE it, or remove its log, which gives up the changes of its last minute";
    Code::DatasetDamaged.because(format!("its log of changes is damaged; {advice}"))
}

fn in_log(error: Error) -> Error {
    if error.code == Code::DatasetDamaged { damaged_log() } else { error }
}
