//! The table that a cloud came from.

use super::names::Name;

/// Columns go by their names, or without a header by their numbers. All is empty if there was no table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableShape {
    /// Each with the number of dimensions that it makes.
    pub features: Vec<(String, usize)>,
    pub ignored: Vec<String>,
    pub id: Option<String>,
    pub label: Option<String>,
    pub has_header: bool,
    /// The options that said how to read it, by name.
    pub dialect: Vec<(String, String)>,
}

impl TableShape {
    pub fn columns(&self) -> usize {
        self.features.len() + self.ignored.len() + self.id.iter().chain(&self.label).count()
    }

    pub fn option(&self, name: &str) -> Option<&str> {
        self.dialect.iter().find(|pair| pair.0 == name).map(|pair| &pair.1[..])
    }

    pub fn dimensions(&self) -> usize {
        self.features.iter().map(|feature| feature.1).sum()
    }

    pub fn name_of(&self, mut dimension: usize) -> Option<String> {
        for (name, width) in &self.features {
            match dimension.checked_sub(*width) {
                Some(rest) => dimension = rest,
                None => return Some(if *width == 1 { name.clone() } else { format!("{name}[{dimension}]") }),
            }
        }
        None
    }

    pub fn bytes(&self) -> usize {
        self.features.iter().map(|feature| &feature.0).chain(&self.ignored).map(|name| 48 + name.len()).sum()
    }
}

/// How one file was read.
#[derive(Debug)]
pub struct Reading {
    pub format: &'static str,
    pub shape: TableShape,
    /// Those that were used.
    pub rows: usize,
    /// In the order of the file.
    pub skipped: Vec<SkippedRow>,
}

/// A row that was left out for a missing value.
#[derive(Debug)]
pub struct SkippedRow {
    pub row: u32,
    pub id: Option<Name>,
    pub label: Option<Name>,
}

/// A name without what a person would not notice: its letter case and its spacing.
pub fn fold(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}
