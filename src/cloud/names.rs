//! What callers call their points and classes.

use std::borrow::Cow;
use std::fmt;

use foldhash::{HashMap, HashMapExt};
use unicode_normalization::UnicodeNormalization;

use crate::error::{Result, quoted, refuse};

/// An id or a label, echoed exactly as it came.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Name {
    Bool(bool),
    /// Any `i64` or `u64`.
    Integer(i128),
    Text(Box<str>),
}

impl Name {
    /// The name as it appears in a message.
    pub fn quoted(&self) -> String {
        match self {
            Self::Text(text) => quoted(text),
            other => other.to_string(),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + if let Self::Text(text) = self { text.len().next_multiple_of(16) } else { 0 }
    }

    /// The same in another type, since a query string cannot tell `7` from `"7"`. And a short table may read as
    /// numbers or booleans what a longer one had as text.
    fn respellings(&self) -> Vec<Self> {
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

    /// What `find` finds for it, or else for the same spelling in another type.
    pub fn look_up<T>(&self, find: impl Fn(&Self) -> Option<T>) -> Option<T> {
        find(self).or_else(|| self.respellings().iter().find_map(find))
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

#[derive(Clone, Debug, PartialEq)]
pub enum Ids {
    RowNumbers(usize),
    Given(Vec<Name>),
}

impl Ids {
    pub fn given(names: Vec<Option<Name>>) -> Result<Self> {
        let mut first_row = HashMap::with_capacity(names.len());
        for (row, name) in names.iter().enumerate() {
            let Some(name @ (Name::Integer(_) | Name::Text(_))) = name else {
                refuse!(InvalidData, "`ids`: row {row} needs a string or an integer as its id");
            };
            if let Some(first) = first_row.insert(name, row) {
                let id = name.quoted();
                refuse!(InvalidData, "`ids`: rows {first} and {row} are both {id}; ids must differ");
            }
        }
        Ok(Self::Given(names.into_iter().flatten().collect()))
    }

    pub fn len(&self) -> usize {
        match self {
            Self::RowNumbers(count) => *count,
            Self::Given(names) => names.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.names().iter().map(Name::bytes).sum()
    }

    /// Those that were given, if any.
    pub fn names(&self) -> &[Name] {
        if let Self::Given(names) = self { names } else { &[] }
    }

    pub fn of_row(&self, row: u32) -> Cow<'_, Name> {
        match self {
            Self::RowNumbers(_) => Cow::Owned(Name::Integer(row.into())),
            Self::Given(names) => Cow::Borrowed(&names[row as usize]),
        }
    }

    /// The row of each of `wanted`, or `None` where no point has that id.
    pub fn rows_of(&self, wanted: &[Name]) -> Vec<Option<u32>> {
        let given: HashMap<&Name, u32> = match self {
            Self::RowNumbers(_) => HashMap::new(),
            Self::Given(names) => names.iter().zip(0..).collect(),
        };
        let find = |name: &Name| match (self, name) {
            (Self::RowNumbers(count), Name::Integer(row)) => {
                u32::try_from(*row).ok().filter(|&row| (row as usize) < *count)
            }
            _ => given.get(name).copied(),
        };
        wanted.iter().map(|name| name.look_up(find)).collect()
    }
}

/// The classes of a cloud, numbered in the order of their labels.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Labels {
    names: Vec<Name>,
    members: Vec<Vec<u32>>,
    /// Empty when no point has a label.
    class_of_row: Vec<Option<u32>>,
}

impl Labels {
    pub fn new(labels: &[Option<Name>]) -> Self {
        let mut rows_by_name = HashMap::<&Name, Vec<u32>>::new();
        for (row, label) in (0..).zip(labels) {
            if let Some(label) = label {
                rows_by_name.entry(label).or_default().push(row);
            }
        }
        let mut classes: Vec<_> = rows_by_name.into_iter().collect();
        classes.sort_unstable_by_key(|&(name, _)| name);

        let mut class_of_row = vec![None; if classes.is_empty() { 0 } else { labels.len() }];
        for (class, (_, rows)) in (0..).zip(&classes) {
            rows.iter().for_each(|&row| class_of_row[row as usize] = Some(class));
        }
        let (names, members) = classes.into_iter().map(|(name, rows)| (name.clone(), rows)).unzip();
        Self { names, members, class_of_row }
    }

    pub fn bytes(&self) -> usize {
        // A list of members may have grown to twice its length.
        self.names.iter().map(|name| name.bytes() + 40).sum::<usize>() + 16 * self.class_of_row.len()
    }

    pub fn class_count(&self) -> usize {
        self.names.len()
    }

    pub fn names(&self) -> &[Name] {
        &self.names
    }

    pub fn name(&self, class: usize) -> &Name {
        &self.names[class]
    }

    pub fn members(&self, class: usize) -> &[u32] {
        &self.members[class]
    }

    pub fn class_of(&self, row: u32) -> Option<usize> {
        self.class_of_row.get(row as usize).copied().flatten().map(|class| class as usize)
    }

    pub fn of_row(&self, row: u32) -> Option<&Name> {
        self.class_of(row).map(|class| self.name(class))
    }

    /// In any type with the same spelling, and any form of the same Unicode.
    pub fn class_named(&self, label: &Name) -> Option<usize> {
        label.look_up(|label| self.names.binary_search(label).ok()).or_else(|| match label {
            Name::Text(text) if !text.is_ascii() => [text.nfc().collect::<String>(), text.nfd().collect()]
                .into_iter()
                .find_map(|form| self.names.binary_search(&Name::Text(form.into())).ok()),
            _ => None,
        })
    }

    pub fn find(&self, label: &Name) -> Result<usize> {
        let Some(class) = self.class_named(label) else {
            let some: Vec<_> = self.names.iter().take(10).map(Name::quoted).collect();
            let (label, count, some) = (label.quoted(), self.names.len(), some.join(", "));
            refuse!(InvalidData, "no point has the label {label}; the {count} labels begin [{some}]");
        };
        Ok(class)
    }
}
