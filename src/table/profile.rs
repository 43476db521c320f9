//! Statistics of whole columns, for the decisions that a sample of the first rows cannot settle.
//!
//! Reading a single column of delimited text costs a pass over the whole file. Each step of inference therefore
//! collects all the columns that it needs and profiles them together, so the number of passes does not depend on the
//! width of the table.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Index;

use super::cells::Cell;
use super::column_roles::Missing;
use super::names::Name;
use super::notation::is_absent;
use super::reader::TableReader;
use crate::prelude::*;

/// The number of cells in the sample from which a column's role and kind are inferred.
pub const SAMPLE_SIZE: usize = 200;

/// The statistics of one column.
pub struct ColumnProfile {
    pub row_count: usize,
    /// The number of cells that are not empty.
    pub filled_count: usize,
    /// The number of distinct values among the filled cells.
    pub distinct_count: usize,
    /// The first [`SAMPLE_SIZE`] values that are not missing.
    first_values: Buffer<Name>,
}

impl ColumnProfile {
    pub fn first_values(&self) -> Vec<String> {
        self.first_values.iter().map(Name::to_string).collect()
    }
}

/// A table's reader, with a cache of the profiles that have been loaded. Index it by column.
pub struct ColumnProfiles<'a> {
    pub reader: &'a dyn TableReader,
    pub control: &'a Control,
    loaded: BTreeMap<usize, ColumnProfile>,
}

impl<'a> ColumnProfiles<'a> {
    pub fn new(reader: &'a dyn TableReader, control: &'a Control) -> Self {
        Self { reader, control, loaded: BTreeMap::new() }
    }

    /// The filled cells in the first rows of a column. This needs no pass over the file.
    pub fn sample(&self, column: usize) -> Result<Vec<String>> {
        let mut cells = self.reader.sample(column, SAMPLE_SIZE, self.control)?;
        cells.retain(|cell| !cell.is_empty());
        Ok(cells)
    }

    /// Profiles those of `columns` that have no profile yet, in a single pass. `missing` decides whether empty rows
    /// are counted.
    pub fn load(&mut self, columns: &[usize], missing: Option<Missing>) -> Result<()> {
        let columns: Vec<usize> = columns.iter().copied().filter(|column| !self.loaded.contains_key(column)).collect();
        let mut builders: Vec<ProfileBuilder> = columns.iter().map(|_| ProfileBuilder::new(self.control)).collect();
        let add = &mut |index: usize, cell: Cell| builders[index].add(cell, self.control);
        self.reader.scan_names(&columns, missing, add, self.control)?;
        for (column, builder) in columns.into_iter().zip(builders) {
            self.control.check()?;
            self.loaded.insert(column, builder.finish());
        }
        Ok(())
    }
}

impl Index<usize> for ColumnProfiles<'_> {
    type Output = ColumnProfile;

    fn index(&self, column: usize) -> &ColumnProfile {
        &self.loaded[&column]
    }
}

struct ProfileBuilder {
    row_count: usize,
    /// A 64-bit hash of each filled cell, so that profiling many columns takes no more memory than a matrix of them.
    /// Among n distinct values, two collide with probability n² / 2⁶⁵, which is 3e-8 for a million rows.
    hashes: Buffer<u64>,
    first_values: Buffer<Name>,
}

impl ProfileBuilder {
    fn new(control: &Control) -> Self {
        Self { row_count: 0, hashes: Buffer::new(control), first_values: Buffer::new(control) }
    }

    fn add(&mut self, cell: Cell, control: &Control) -> Result<()> {
        self.row_count += 1;
        let Some(hash) = hash_as_name(cell) else { return Ok(()) };
        self.hashes.push(hash)?;
        if self.first_values.len() < SAMPLE_SIZE
            && let Some(name) = cell.checked_name(control)?
            && !matches!(&name, Name::Text(text) if is_absent(text))
        {
            self.first_values.push_deep(name)?;
        }
        Ok(())
    }

    fn finish(mut self) -> ColumnProfile {
        let filled_count = self.hashes.len();
        self.hashes.sort_unstable();
        self.hashes.dedup();
        let distinct_count = self.hashes.len();
        ColumnProfile { row_count: self.row_count, filled_count, distinct_count, first_values: self.first_values }
    }
}

/// Hashes [`Cell::name`] without copying a text cell. The hasher's keys are fixed, so results are reproducible.
fn hash_as_name(cell: Cell) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    match cell {
        Cell::Text(text) if !text.is_empty() => text.hash(&mut hasher),
        _ => match cell.name()? {
            Name::Text(text) => text.hash(&mut hasher),
            name => name.hash(&mut hasher),
        },
    }
    Some(hasher.finish())
}
