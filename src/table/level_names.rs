//! The dictionary of a table's text levels. The feature matrix holds each level's code.
//!
//! A level is identified by its text. Its code is normally the CRC-32 of that text, so separate tables mostly agree
//! without sharing a dictionary, and the order of the rows does not matter. Where two texts have the same CRC-32, such as
//! `plumless` and `buckeroo`, one of them gets a fallback code, and [`LevelNames::aligned`] makes the tables agree.

use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use unicode_normalization::UnicodeNormalization;

use super::kind::{FeatureKind, checksum_of, code_of, value_of_code};
use super::labels::list_similar_names;
use super::names::Name;
use crate::linalg::{Matrix, Values};
use crate::prelude::*;

/// Longer level names are truncated. Such levels are told apart by their CRC-32 and by what is kept of their text.
const MAX_NAME_CHARACTERS: usize = 1000;
/// The number of codes that are tried after the CRC-32.
const FALLBACK_CODES: u64 = 4;
/// The memory of a level in a hash table, beside its text.
const BYTES_PER_LEVEL: usize = 64;
/// A column with more levels is not checked for similar ones, because the check copies each level several times.
const MAX_COMPARED_LEVELS: usize = 2000;

#[derive(Default)]
pub struct LevelNames {
    /// Sorted by code.
    levels: Buffer<Level>,
}

struct Level {
    code: u32,
    name: Box<str>,
}

impl HeapSize for Level {
    fn heap_bytes(&self) -> usize {
        self.name.len() + BYTES_PER_LEVEL
    }
}

/// The levels that must get another code, by their present one.
type Recoding = HashMap<u32, u32>;

impl LevelNames {
    /// If several names have the same code, the first one is kept.
    pub fn new<'a>(levels: impl Iterator<Item = (u32, &'a str)>, control: &Control) -> Result<Self> {
        let mut levels = levels.map(|(code, name)| Level { code, name: name.into() }).collect_deep_in(control)?;
        levels.sort_by_key(|level| level.code);
        let mut last = None;
        levels.retain(|level| last.replace(level.code) != Some(level.code));
        Ok(Self { levels })
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &str)> {
        self.levels.iter().map(|level| (level.code, &*level.name))
    }

    pub fn name(&self, code: u32) -> Option<&str> {
        let index = self.levels.binary_search_by_key(&code, |level| level.code).ok()?;
        Some(&self.levels[index].name)
    }

    /// The name of the level that a categorical `value` represents.
    pub fn of(&self, value: f64) -> Option<&str> {
        self.name(code_of(value)?)
    }

    /// Merges the levels of `sources` that still occur in `features`, so that no text of a deleted row is retained.
    pub fn merged(sources: &[&Self], features: &Matrix, kinds: &[FeatureKind], control: &Control) -> Result<Self> {
        let values = category_columns(kinds)
            .flat_map(|column| (0..features.rows() as u32).map(move |row| features.get(row, column)));
        let present: HashSet<u32> = values.filter_map(code_of).collect();
        Self::new(sources.iter().flat_map(|source| source.iter()).filter(|(code, _)| present.contains(code)), control)
    }

    /// These levels and their `features` with the codes of the `known` levels. `None` if they have those already.
    pub fn aligned<'a>(
        &'a self,
        features: &Matrix,
        kinds: &[FeatureKind],
        known: impl Fn(u32) -> Option<&'a str>,
        control: &Control,
    ) -> Result<Option<(Self, Matrix)>> {
        let mut recoding = Recoding::default();
        for (code, name) in self.iter() {
            let checksum = checksum_of_level(code, name);
            let is_known = |&code: &u32| known(code).is_some_and(|other| is_same(other, name));
            let new_code = match possible_codes(checksum, name).find(is_known) {
                Some(code) => code,
                None => choose_code(checksum, name, |code| known(code).or_else(|| self.name(code)))?,
            };
            if new_code != code {
                recoding.insert(code, new_code);
            }
        }
        if recoding.is_empty() {
            return Ok(None);
        }
        let mut values = features.try_clone(control)?.into_values();
        for column in category_columns(kinds) {
            recode(&mut values, column, features.columns(), &recoding, control)?;
        }
        let levels = self.iter().map(|(code, name)| (*recoding.get(&code).unwrap_or(&code), name));
        Ok(Some((Self::new(levels, control)?, Matrix::with_missing_values(values, features.columns())?)))
    }
}

fn category_columns(kinds: &[FeatureKind]) -> impl Iterator<Item = usize> {
    (0..kinds.len()).filter(|&column| kinds[column] == FeatureKind::Category)
}

/// Canonically equivalent Unicode strings are the same level.
fn is_same(name: &str, other: &str) -> bool {
    name == other || !(name.is_ascii() && other.is_ascii()) && name.nfc().eq(other.nfc())
}

/// The CRC-32 of a truncated name's whole text is known only from its `code`.
fn checksum_of_level(code: u32, name: &str) -> u32 {
    if name.chars().count() < MAX_NAME_CHARACTERS { checksum_of(name) } else { code }
}

/// The codes that a level may have, in order of preference. They are stored, so they must not change.
fn possible_codes(checksum: u32, name: &str) -> impl Iterator<Item = u32> {
    let mix = |state: u64, character: char| fastrand::Rng::with_seed(state ^ u64::from(character)).u64(..);
    let fallback = move |attempt: u64| name.nfc().fold(attempt << 32 | u64::from(checksum), mix) as u32;
    [checksum].into_iter().chain((1..=FALLBACK_CODES).map(fallback))
}

/// The first possible code that no other level has `taken`.
fn choose_code<'a>(checksum: u32, name: &str, taken: impl Fn(u32) -> Option<&'a str>) -> Result<u32> {
    match possible_codes(checksum, name).find(|&code| taken(code).is_none_or(|other| is_same(other, name))) {
        Some(code) => Ok(code),
        None => refuse!(InvalidData, "the level {} cannot be told from others; rename it", quoted(name)),
    }
}

fn recode(values: &mut Values, column: usize, width: usize, recoding: &Recoding, control: &Control) -> Result<()> {
    // A code needs double precision, so narrower values hold none.
    let Values::Double(values) = values else { return Ok(()) };
    for value in values.to_mut(control)?.iter_mut().skip(column).step_by(width) {
        if let Some(&new_code) = code_of(*value).and_then(|code| recoding.get(&code)) {
            *value = value_of_code(new_code);
        }
    }
    Ok(())
}

/// Collects the levels of one column while its cells are read, from any number of threads.
pub struct LevelCollector(Mutex<CollectedLevels>);

struct CollectedLevels {
    names: HashMap<u32, Box<str>>,
    memory: Lease,
}

impl LevelCollector {
    pub fn new(control: &Control) -> Self {
        Self(Mutex::new(CollectedLevels { names: HashMap::default(), memory: control.empty_lease() }))
    }

    /// Records a cell's `text`, which its kind converted to `value`, and returns the value for the matrix.
    pub fn add(&self, value: f64, text: &str) -> Result<f64> {
        let Some(checksum) = code_of(value) else { return Ok(value) };
        let mut name = text.trim();
        if name.len() > MAX_NAME_CHARACTERS
            && let Some((end, _)) = name.char_indices().nth(MAX_NAME_CHARACTERS)
        {
            name = &name[..end];
        }
        let CollectedLevels { names, memory } = &mut *self.0.lock();
        if names.get(&checksum).is_some_and(|known| **known == *name) {
            return Ok(value);
        }
        let code = choose_code(checksum, name, |code| names.get(&code).map(Box::as_ref))?;
        if let Entry::Vacant(entry) = names.entry(code) {
            memory.grow(name.len() + BYTES_PER_LEVEL)?;
            entry.insert(name.into());
        }
        Ok(value_of_code(code))
    }

    /// Warns of levels that differ only in letter case or spacing. `column` is the column's description.
    pub fn similar_levels(&self, column: &str) -> Option<Warning> {
        let collected = self.0.lock();
        if collected.names.len() > MAX_COMPARED_LEVELS {
            return None;
        }
        let mut names: Vec<Name> = collected.names.values().map(|name| Name::Text(name.clone())).collect();
        names.sort_unstable();
        let problem = "has levels that differ only in letter case or spacing, and count as different";
        Some(Warning::new("similar_levels", format!("{column} {problem}: {}", list_similar_names(&names)?)))
    }

    /// Merges the `collectors`, each with its column in the `values`. Levels that compete for a code get theirs in the
    /// order of their names, so the result does not depend on which was read first.
    pub fn finish(
        collectors: impl Iterator<Item = (usize, Self)>,
        values: &mut Values,
        width: usize,
        control: &Control,
    ) -> Result<LevelNames> {
        let collected: Vec<_> = collectors.map(|(column, collector)| (column, collector.0.into_inner())).collect();
        let levels = collected.iter().flat_map(|(column, collected)| {
            collected.names.iter().map(|(&code, name)| (checksum_of_level(code, name), &**name, *column, code))
        });
        let mut levels = levels.collect_in(control)?;
        levels.sort_unstable();

        let _memory = control.lease(levels.len() * BYTES_PER_LEVEL)?;
        let mut names: HashMap<u32, &str> = HashMap::default();
        let mut recodings: HashMap<usize, Recoding> = HashMap::default();
        for &(checksum, name, column, code) in &levels {
            let final_code = choose_code(checksum, name, |code| names.get(&code).copied())?;
            names.entry(final_code).or_insert(name);
            if final_code != code {
                recodings.entry(column).or_default().insert(code, final_code);
            }
        }
        for (column, recoding) in &recodings {
            recode(values, *column, width, recoding, control)?;
        }
        LevelNames::new(names.into_iter(), control)
    }
}
