//! Some rows of a revision, with the dataset that was fitted on them.

use std::sync::Arc;

use super::fitted::Dataset;
use crate::index::NONE;
use crate::prelude::*;

/// A dataset that was fitted on the rows that a selection chose, or on all rows.
pub struct Slice {
    pub dataset: Arc<Dataset>,
    pub(super) rows: SourceRows,
    /// The revision's count of edits at the time of the fit.
    pub(super) model_edits: usize,
    pub(super) _small_parts: Lease,
}

/// Where the rows of a slice come from. Within the revisions of one base, this identifies their points.
pub(super) struct SourceRows {
    /// The row in the revision of each row of the slice, in ascending order.
    pub rows: Buffer<u32>,
    /// The rows whose points came with a change, in ascending order.
    pub sent: Buffer<SentSource>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct SentSource {
    /// The row in the revision.
    pub row: u32,
    /// The index of its point among the revision's arrivals.
    pub arrival: usize,
}

impl Slice {
    pub(super) fn of_base(base: &Arc<Dataset>, control: &Control) -> Result<Self> {
        let rows = SourceRows { rows: (0..base.cloud.len() as u32).collect_in(control)?, sent: Buffer::default() };
        Ok(Self { dataset: base.clone(), rows, model_edits: 0, _small_parts: Lease::default() })
    }

    /// The slice's row for a `row` of the revision.
    pub fn row_of(&self, row: u32) -> Option<u32> {
        self.rows.index_of(row)
    }

    /// The revision's row for a `row` of the slice.
    pub fn source_of(&self, row: u32) -> u32 {
        self.rows.rows[row as usize]
    }
}

impl SourceRows {
    fn index_of(&self, row: u32) -> Option<u32> {
        self.rows.binary_search(&row).ok().map(|index| index as u32)
    }

    /// The arrival that a `row` of the revision has its point from, unless it has the base's.
    pub fn arrival_of(&self, row: u32) -> Option<usize> {
        Some(self.sent[self.sent.binary_search_by_key(&row, |sent| sent.row).ok()?].arrival)
    }

    pub fn has_same_points_as(&self, other: &Self) -> bool {
        *self.rows == *other.rows && *self.sent == *other.sent
    }

    /// For each of these rows, its index among the `new` ones, or [`NONE`] if it is absent there or has another point.
    pub fn map_to(&self, new: &Self, control: &Control) -> Result<Buffer<u32>> {
        let mut candidates = new.rows.iter().zip(0..).peekable();
        let find = |row: &u32| {
            while candidates.next_if(|&(other, _)| other < row).is_some() {}
            candidates.next_if(|&(other, _)| other == row).map_or(NONE, |(_, index)| index)
        };
        let mut new_rows = self.rows.iter().map(find).collect_in(control)?;
        for &SentSource { row, .. } in self.sent.iter().chain(&new.sent) {
            if self.arrival_of(row) != new.arrival_of(row)
                && let Some(index) = self.index_of(row)
            {
                new_rows[index as usize] = NONE;
            }
        }
        Ok(new_rows)
    }
}
