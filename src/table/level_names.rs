//! The names of categorical levels, which the feature matrix represents only by their checksums.

use foldhash::HashSet;
use parking_lot::Mutex;

use super::kind::{FeatureKind, checksum_of};
use super::names::Name;
use crate::linalg::Matrix;
use crate::prelude::*;

/// Longer level names are truncated.
const MAX_NAME_CHARACTERS: usize = 1000;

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
    /// Includes the level's entry in a hash table.
    fn heap_bytes(&self) -> usize {
        self.name.heap_bytes() + 16
    }
}

impl LevelNames {
    /// If several names have the same checksum, the first one is kept.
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

    /// The name of the level that a categorical `value` represents.
    pub fn of(&self, value: f64) -> Option<&Name> {
        let index = self.levels.binary_search_by_key(&checksum_of(value)?, |level| level.checksum).ok()?;
        Some(&self.levels[index].name)
    }

    /// Merges the levels of `sources` that still occur in `features`, so that no text of a deleted row is retained.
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

/// Collects the levels of one column while its cells are read, from any number of threads.
pub struct LevelCollector(Mutex<CollectedLevels>);

struct CollectedLevels {
    checksums: HashSet<u32>,
    levels: Buffer<Level>,
}

impl LevelCollector {
    pub fn new(control: &Control) -> Self {
        Self(Mutex::new(CollectedLevels { checksums: HashSet::default(), levels: Buffer::new(control) }))
    }

    /// Records that a cell's `text` was converted to `value`.
    pub fn add(&self, value: f64, text: &str) -> Result<()> {
        let Some(checksum) = checksum_of(value) else { return Ok(()) };
        let mut collected = self.0.lock();
        if collected.checksums.insert(checksum) {
            let name = Name::Text(text.trim().chars().take(MAX_NAME_CHARACTERS).collect());
            collected.levels.push_deep(Level { checksum, name })?;
        }
        Ok(())
    }

    pub fn finish(collectors: impl Iterator<Item = Self>, control: &Control) -> Result<LevelNames> {
        let columns: Vec<Buffer<Level>> = collectors.map(|collector| collector.0.into_inner().levels).collect();
        LevelNames::new(columns.iter().flatten().map(|level| (level.checksum, &level.name)), control)
    }
}
