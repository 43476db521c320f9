//! The text of a category's levels. In the matrix of features, each is only a checksum.

use foldhash::HashSet;
use parking_lot::Mutex;

use super::kind::{FeatureKind, checksum_of};
use super::names::Name;
use crate::linalg::Matrix;
use crate::prelude::*;

/// A longer name is cut short.
const MAX_CHARACTERS: usize = 1000;

#[derive(Default)]
pub struct LevelNames {
    /// Sorted by checksum.
    levels: Buffer<Level>,
}

#[derive(Clone)]
struct Level {
    checksum: u32,
    name: Name,
}

impl HeapSize for Level {
    /// With room for an entry in a hash table.
    fn heap_bytes(&self) -> usize {
        self.name.heap_bytes() + 16
    }
}

impl LevelNames {
    /// Of names with the same checksum, the first is kept.
    pub fn new<'a>(levels: impl Iterator<Item = (u32, &'a Name)>, control: &Control) -> Result<Self> {
        let levels = levels.map(|(checksum, name)| Level { checksum, name: name.clone() });
        let mut levels = levels.collect_deep_in(control)?;
        levels.sort_by_key(|level| level.checksum);
        let mut last = None;
        levels.retain(|level| last.replace(level.checksum) != Some(level.checksum));
        Ok(Self { levels })
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Name)> {
        self.levels.iter().map(|level| (level.checksum, &level.name))
    }

    /// The text that a category's `value` stands for.
    pub fn of(&self, value: f64) -> Option<&Name> {
        let at = self.levels.binary_search_by_key(&checksum_of(value)?, |level| level.checksum).ok()?;
        Some(&self.levels[at].name)
    }

    /// Those of the `sources` that occur in `features`, so that a deleted row leaves no text behind.
    pub fn merged(sources: &[&Self], features: &Matrix, kinds: &[FeatureKind], control: &Control) -> Result<Self> {
        let categories = (0..kinds.len()).filter(|&column| kinds[column] == FeatureKind::Category);
        let values =
            categories.flat_map(|column| (0..features.rows() as u32).map(move |row| features.get(row, column)));
        let present: HashSet<u32> = values.filter_map(checksum_of).collect();
        Self::new(
            sources.iter().flat_map(|source| source.iter()).filter(|(checksum, _)| present.contains(checksum)),
            control,
        )
    }
}

/// Gathers one column's levels while its cells are read, on any number of threads.
pub struct LevelCollector(Mutex<(HashSet<u32>, Buffer<Level>)>);

impl LevelCollector {
    pub fn new(control: &Control) -> Self {
        Self(Mutex::new((HashSet::default(), Buffer::new(control))))
    }

    /// Notes that a cell's `text` was read as `value`.
    pub fn add(&self, value: f64, text: &str) -> Result<()> {
        let Some(checksum) = checksum_of(value) else { return Ok(()) };
        let (seen, levels) = &mut *self.0.lock();
        if seen.insert(checksum) {
            levels
                .push_deep(Level { checksum, name: Name::Text(text.trim().chars().take(MAX_CHARACTERS).collect()) })?;
        }
        Ok(())
    }

    pub fn finish(collectors: impl Iterator<Item = Self>, control: &Control) -> Result<LevelNames> {
        let columns: Vec<Buffer<Level>> = collectors.map(|collector| collector.0.into_inner().1).collect();
        LevelNames::new(columns.iter().flatten().map(|level| (level.checksum, &level.name)), control)
    }
}
