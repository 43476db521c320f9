//! Ids and labels: the names that callers give to rows and classes.

use std::borrow::Cow;
use std::fmt;
use std::hash::Hash;

use foldhash::{HashMap, HashMapExt, HashSet};
use serde::{Serialize, Serializer};

use crate::prelude::*;

/// An id or a label. Answers return it with the type and spelling in which it was sent.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Name {
    Bool(bool),
    /// Any `i64` or `u64`.
    Integer(i128),
    Text(Box<str>),
}

impl Name {
    pub fn parse_integer(text: &str) -> Option<Self> {
        text.parse::<i64>().map(i128::from).or_else(|_| text.parse::<u64>().map(i128::from)).ok().map(Self::Integer)
    }

    /// Converts a float to an integer name if that is exact. Tools that only have floats write the integer 1 as 1.0.
    pub fn of_whole_number(value: f64) -> Option<Self> {
        (value.fract() == 0.0 && value.abs() < 2f64.powi(53)).then_some(Self::Integer(value as i128))
    }

    /// Formats the name for an error or a warning.
    pub fn quoted(&self) -> String {
        match self {
            Self::Text(text) => quoted(text),
            other => other.to_string(),
        }
    }

    /// The equivalents of this name in the other types. They are needed because a query string cannot distinguish `7`
    /// from `"7"`, and because a column that was text in one table may be all numbers or booleans in a shorter one.
    fn in_other_types(&self) -> Vec<Self> {
        let texts = match self {
            Self::Text(text) => {
                let other = text.parse().map(Self::Integer).or_else(|_| text.parse().map(Self::Bool));
                return other.into_iter().filter(|other| other.to_string() == **text).collect();
            }
            Self::Integer(value) => vec![value.to_string(), format!("{value}.0")],
            Self::Bool(true) => ["true", "True", "TRUE"].map(String::from).into(),
            Self::Bool(false) => ["false", "False", "FALSE"].map(String::from).into(),
        };
        texts.into_iter().map(|text| Self::Text(text.into())).collect()
    }

    /// Calls `find` with this name and, until it succeeds, with its equivalents in the other types.
    pub fn look_up<T>(&self, find: impl Fn(&Self) -> Option<T>) -> Option<T> {
        find(self).or_else(|| self.in_other_types().iter().find_map(find))
    }
}

impl HeapSize for Name {
    fn heap_bytes(&self) -> usize {
        if let Self::Text(text) = self { text.len().next_multiple_of(16) } else { 0 }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Text(value) => value.fmt(f),
        }
    }
}

/// An id or a label for each row, with `None` for a missing one.
pub type Names = Buffer<Option<Name>>;

/// Appends a name. At intervals it also checks the limit on rows and whether the request was cancelled.
pub fn push_name(names: &mut Names, name: Option<Name>, control: &Control) -> Result<()> {
    const CHECK_INTERVAL: usize = 4096;
    if (names.len() + 1).is_multiple_of(CHECK_INTERVAL) {
        control.limits.check_shape(names.len(), 1)?;
        control.check()?;
    }
    names.push_deep(name)
}

/// Unwraps every name, or fails with `message` if any is missing.
pub fn without_nulls(mut names: Names, message: &str, control: &Control) -> Result<Buffer<Name>> {
    if names.contains(&None) {
        refuse!(InvalidData, "{message}");
    }
    names.iter_mut().filter_map(Option::take).collect_deep_in(control)
}

/// Leases the memory of a hash table with an entry for each of `count` names.
pub fn lease_name_table(count: usize, control: &Control) -> Result<Lease> {
    control.lease(count * 3 * size_of::<(&Name, usize)>())
}

pub fn count_distinct(items: impl IntoIterator<Item: Eq + Hash>) -> usize {
    items.into_iter().collect::<HashSet<_>>().len()
}

/// The ids of a cloud's rows.
pub enum Ids {
    RowNumbers(usize),
    Given(Buffer<Name>),
}

impl Ids {
    /// Checks that every row has a string or an integer as its id, and that the ids are distinct.
    pub fn given(names: Names, control: &Control) -> Result<Self> {
        let _memory = lease_name_table(names.len(), control)?;
        let mut first_row = HashMap::with_capacity(names.len());
        for (row, name) in names.iter().enumerate() {
            let Some(name @ (Name::Integer(_) | Name::Text(_))) = name else {
                refuse!(InvalidData, "`ids`: row {} needs a string or an integer as its id", control.input_row(row));
            };
            if let Some(first) = first_row.insert(name, row) {
                let id = name.quoted();
                let [first, row] = [first, row].map(|point| control.input_row(point));
                refuse!(InvalidData, "`ids`: rows {first} and {row} are both {id}; ids must differ");
            }
        }
        drop(first_row);
        without_nulls(names, "an id cannot be null", control).map(Self::Given)
    }

    pub fn len(&self) -> usize {
        match self {
            Self::RowNumbers(count) => *count,
            Self::Given(names) => names.len(),
        }
    }

    /// The given ids. Empty if the ids are row numbers.
    pub fn names(&self) -> &[Name] {
        if let Self::Given(names) = self { names } else { &[] }
    }

    pub fn of_row(&self, row: u32) -> Cow<'_, Name> {
        match self {
            Self::RowNumbers(_) => Cow::Owned(Name::Integer(row.into())),
            Self::Given(names) => Cow::Borrowed(&names[row as usize]),
        }
    }

    /// Finds the row of each of `ids`, or `None` for an unknown id.
    pub fn rows_of(&self, ids: &[Name], control: &Control) -> Result<Buffer<Option<u32>>> {
        // The hash table holds the requested ids and their equivalents, because those are usually far fewer than the
        // rows.
        let _memory = lease_name_table(if self.names().is_empty() { 0 } else { 6 * ids.len() }, control)?;
        let spellings = ids.iter().flat_map(|name| name.in_other_types().into_iter().chain([name.clone()]));
        let mut given: HashMap<Name, Option<u32>> = HashMap::new();
        if !self.names().is_empty() && !ids.is_empty() {
            given.extend(spellings.map(|name| (name, None)));
            for (name, row) in self.names().iter().zip(0..) {
                if let Some(found) = given.get_mut(name) {
                    *found = Some(row);
                }
            }
        }
        let find = |name: &Name| match (self, name) {
            (Self::RowNumbers(count), Name::Integer(row)) => {
                u32::try_from(*row).ok().filter(|&row| (row as usize) < *count)
            }
            _ => given.get(name).copied().flatten(),
        };
        ids.iter().map(|name| name.look_up(find)).collect_in(control)
    }
}

/// An index that finds rows by id, and iterates over them in id order.
pub struct IdIndex {
    /// The rows, sorted by id. Empty if the ids are row numbers.
    sorted_rows: Buffer<u32>,
}

impl IdIndex {
    pub fn new(ids: &Ids, control: &Control) -> Result<Self> {
        let names = ids.names();
        let mut sorted_rows = (0..names.len() as u32).collect_in(control)?;
        sorted_rows.par_sort_unstable_by_key(|&row| &names[row as usize]);
        Ok(Self { sorted_rows })
    }

    /// The rows whose id is at least `first`, in id order.
    pub fn rows_from(&self, ids: &Ids, first: &Name) -> impl Iterator<Item = u32> + use<'_> {
        let start = match (ids, first) {
            (Ids::Given(names), _) => self.sorted_rows.partition_point(|&row| names[row as usize] < *first),
            (_, Name::Bool(_)) => 0,
            (_, Name::Integer(row)) => (*row).clamp(0, ids.len() as i128) as usize,
            (_, Name::Text(_)) => ids.len(),
        };
        (start..ids.len()).map(|index| self.sorted_rows.get(index).copied().unwrap_or(index as u32))
    }

    pub fn row_of(&self, ids: &Ids, id: &Name) -> Option<u32> {
        self.rows_from(ids, id).next().filter(|&row| *ids.of_row(row) == *id)
    }
}

/// Lowercases a name and collapses its whitespace, for comparisons that ignore case and spacing.
pub fn normalize_name(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bool(value) => value.serialize(serializer),
            Self::Integer(value) if let Ok(value) = i64::try_from(*value) => value.serialize(serializer),
            Self::Integer(value) => value.serialize(serializer),
            Self::Text(value) => value.serialize(serializer),
        }
    }
}
