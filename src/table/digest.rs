//! Hashes of the columns that are no features. Rows that differ in one of those are not duplicates.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::cells::Cell;
use super::column_roles::{SkippedRow, drop_skipped};
use super::roles::is_key_name;
use super::schema::is_unnamed_index;
use crate::prelude::*;

/// The minimum fraction of distinct values in a column of integers that counts as a key.
const MIN_KEY_DISTINCT_FRACTION: f64 = 0.9;

/// What a column means for duplicates, unless the caller names the columns to compare.
#[derive(Clone, Copy, PartialEq)]
pub enum DigestRole {
    /// It is compared, unless it looks like a key.
    Other,
    /// The ids that the caller named.
    Key,
    /// Declared labels are not compared, so that duplicates with conflicting labels are found.
    Label,
}

pub struct ColumnDigest {
    pub name: String,
    pub role: DigestRole,
    /// A hash of each row's cell.
    pub hashes: Buffer<u64>,
    /// The number of cells that have several words.
    phrase_count: usize,
    integer_count: usize,
}

impl ColumnDigest {
    pub fn new(name: String, role: DigestRole, control: &Control) -> Self {
        Self { name, role, hashes: Buffer::new(control), phrase_count: 0, integer_count: 0 }
    }

    /// Adds the cell of the next row.
    pub fn push(&mut self, cell: Cell) -> Result<()> {
        let written;
        let text = if let Cell::Text(text) = cell {
            text.trim()
        } else {
            written = cell.to_string();
            &written
        };
        self.phrase_count += usize::from(text.contains(char::is_whitespace));
        self.integer_count += usize::from(text.parse::<i128>().is_ok());
        let mut hasher = DefaultHasher::new();
        text.hash(&mut hasher);
        self.hashes.push(hasher.finish())
    }

    pub fn drop_skipped(&mut self, skipped: &[SkippedRow]) {
        drop_skipped(&mut self.hashes, skipped);
    }

    pub fn distinct_count(&self, control: &Control) -> Result<usize> {
        let mut distinct = Buffer::copied(&self.hashes, control)?;
        distinct.sort_unstable();
        distinct.dedup();
        Ok(distinct.len())
    }

    /// Whether the column identifies a row without describing it: it is named like a key, holds integers that hardly
    /// repeat, or holds single words that never do.
    pub fn is_key(&self, distinct_count: usize) -> bool {
        let count = self.hashes.len();
        let is_mostly_distinct = distinct_count as f64 >= MIN_KEY_DISTINCT_FRACTION * count as f64;
        let has_key_heading = is_key_name(&self.name) || is_unnamed_index(&self.name);
        self.role == DigestRole::Key
            || is_mostly_distinct && (has_key_heading || self.integer_count == count)
            || distinct_count == count && 2 * self.phrase_count < count
    }
}
