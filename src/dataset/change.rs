//! A change to a dataset's rows, as it was sent.

use super::feedback::GivenVerdicts;
use crate::linalg::with_values;
use crate::model::Verdict;
use crate::prelude::*;
use crate::table::{Features, Filter, Ids, Metadata, Name, Names};

/// The memory that a revision needs to record an edited row, not counting its id and label.
const EDIT_BYTES: usize = 400;
/// The memory of a change's own structures, and of its commit.
const CHANGE_BYTES: usize = 1500;

/// Sets those of `points`, `labels` and `metadata` that are given, for the rows with these `ids`, or else the `verdicts`.
/// With none of the four, it deletes those rows.
pub struct Change {
    /// A new id needs a point. A deletion ignores unknown ids, so that it can be repeated.
    pub ids: Ids,
    /// If false, the `ids` are row numbers, which are added to the dataset's next free id.
    pub has_ids: bool,
    pub points: Option<Features>,
    pub labels: Option<Names>,
    pub metadata: Option<Metadata>,
    /// An entry of `None` withdraws that row's verdict.
    pub verdicts: Option<Buffer<Option<Verdict>>>,
    /// Set for a deletion by `where`, which gets its `ids` from the version that it is applied to.
    pub filter: Option<Filter>,
    _edits_memory: Lease,
}

impl Change {
    pub fn new(
        (ids, has_ids): (Ids, bool),
        points: Option<Features>,
        labels: Option<Names>,
        metadata: Option<Metadata>,
        control: &Control,
    ) -> Result<Self> {
        let names = ids.names().iter().chain(labels.iter().flatten().flatten());
        let _edits_memory =
            control.lease(CHANGE_BYTES + EDIT_BYTES * ids.len() + 2 * names.map(Name::heap_bytes).sum::<usize>())?;
        Ok(Self { ids, has_ids, points, labels, metadata, verdicts: None, filter: None, _edits_memory })
    }

    pub fn of_verdicts(GivenVerdicts { ids, verdicts }: GivenVerdicts, control: &Control) -> Result<Self> {
        Ok(Self { verdicts: Some(verdicts), ..Self::new((Ids::Given(ids), true), None, None, None, control)? })
    }

    pub fn deletion(ids: Buffer<Name>, control: &Control) -> Result<Self> {
        Self::new((Ids::Given(ids), true), None, None, None, control)
    }

    pub fn deletion_where(filter: Filter, control: &Control) -> Result<Self> {
        Ok(Self { filter: Some(filter), ..Self::deletion(Buffer::default(), control)? })
    }

    pub fn is_deletion(&self) -> bool {
        self.points.is_none() && self.labels.is_none() && self.metadata.is_none() && self.verdicts.is_none()
    }

    /// Identifies a change by its numbers, their type, and its other cells. Checksums are stored, so this must not change.
    pub fn checksum(&self) -> u32 {
        let mut sum = crc32fast::Hasher::new();
        if let Some(points) = &self.points {
            with_values!(points.matrix.values(), values => sum.update(bytemuck::cast_slice(values)));
            if let Some(layout) = points.matrix.sparse_layout() {
                sum.update(bytemuck::cast_slice(layout.pattern.indices()));
                layout.starts().iter().for_each(|&start| sum.update(&(start as u64).to_le_bytes()));
            }
        }
        sum.update(match self.points {
            Some(_) => b"add",
            None if self.is_deletion() => b"del",
            None => b"rel",
        });
        let mut add = |text: &str| {
            sum.update(text.as_bytes());
            sum.update(&[0]);
        };
        for name in self.ids.names().iter().map(Some).chain(self.labels.iter().flatten().map(Option::as_ref)) {
            add(&name.map(Name::to_string).unwrap_or_default());
        }
        if let Some(metadata) = &self.metadata {
            for (column, cell) in (0..self.ids.len() as u32).flat_map(|row| metadata.of_point(row).fields()) {
                add(&column.name);
                add(&cell.to_string());
            }
        }
        if let Some(filter) = &self.filter {
            add(&filter.text);
        }
        for verdict in self.verdicts.iter().flatten() {
            add(match verdict {
                Some(Verdict::Outlier) => "outlier",
                Some(Verdict::Inlier) => "inlier",
                None => "",
            });
        }
        sum.finalize()
    }
}

/// The numbers of rows that a change affected.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub added: usize,
    /// Rows that got a new point or new metadata.
    pub replaced: usize,
    pub relabelled: usize,
    pub deleted: usize,
    /// Rows whose verdict was given, changed or withdrawn.
    pub judged: usize,
}
