//! What each column of a table was used for. A dataset keeps this, to read later tables the same way.

use std::sync::Arc;

use super::kind::FeatureKind;
use super::level_names::LevelNames;
use super::names::{Name, fold};
use super::notation::Decimal;
use crate::linalg::Matrix;
use crate::prelude::*;

/// Columns go by their names, or without a header by their numbers. All is empty if there was no table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColumnRoles {
    /// Each feature's name, and the number of dimensions that it makes.
    pub features: Vec<(String, usize)>,
    /// Each feature's kind. Empty if all are plain numbers that were not read as a table.
    pub kinds: Vec<FeatureKind>,
    pub ignored: Vec<String>,
    pub id: Option<String>,
    /// Several columns are separated by commas.
    pub label: Option<String>,
    pub has_header: bool,
    /// Whether the file shows that all features have one unit: a scan's coordinates, or a column of embeddings.
    pub has_one_unit: bool,
    pub dialect: Dialect,
}

impl ColumnRoles {
    pub fn len(&self) -> usize {
        let labels = self.label.iter().flat_map(|label| label.split(',')).count();
        self.features.len() + self.ignored.len() + self.id.iter().count() + labels
    }

    /// Whether the features are a table's own columns, and not the parts of a vector or a scan's coordinates.
    pub fn are_own_columns(&self) -> bool {
        !self.has_one_unit && !matches!(self.features[..], [(_, 2..)])
    }

    pub fn dimensions(&self) -> usize {
        self.features.iter().map(|feature| feature.1).sum()
    }

    /// The kind of each of the features' `count` columns, a vector's included.
    pub fn kinds_by_column(&self, count: usize) -> Vec<FeatureKind> {
        let named = self.features.iter().zip(&self.kinds);
        let named = named.flat_map(|((_, width), &kind)| std::iter::repeat_n(kind, *width));
        named.chain(std::iter::repeat(FeatureKind::Number)).take(count).collect()
    }

    /// The name of a `column` of the matrix of features, such as `price` or `embedding[3]`. An array's go by their numbers.
    pub fn name_of(&self, column: usize) -> String {
        let mut rest = column;
        for (name, width) in &self.features {
            match rest.checked_sub(*width) {
                Some(beyond) => rest = beyond,
                None if *width == 1 => return name.clone(),
                None => return format!("{name}[{rest}]"),
            }
        }
        column.to_string()
    }
}

/// How one file was read.
pub struct Reading {
    pub format: &'static str,
    pub columns: Arc<ColumnRoles>,
    /// The number of rows that were used.
    pub rows: usize,
    /// In the order of the file.
    pub skipped: Buffer<SkippedRow>,
}

/// A row that was left out for a missing value.
pub struct SkippedRow {
    pub row: u32,
    pub id: Option<Name>,
    pub label: Option<Name>,
}

/// The columns that describe a table's rows, after the rest have been given other roles or left out.
pub struct Features {
    /// The number that stands for each cell, as its [`FeatureKind`] has it. A missing cell is not finite.
    pub matrix: Matrix,
    pub columns: Arc<ColumnRoles>,
    pub levels: LevelNames,
}

impl Features {
    /// These features, if their columns are the `stored` ones or either side has no names. A lone vector may have any name.
    pub fn matching(self, stored: &ColumnRoles) -> Result<Self> {
        let given = &self.columns.features;
        let is_named = |columns: &ColumnRoles| columns.has_header && !matches!(columns.features[..], [(_, 2..)]);
        // Version 1 of the stored format gives an unnamed column an empty name.
        let is_same = |stored: &str, given: &(String, usize)| stored.is_empty() || fold(stored) == fold(&given.0);
        let names = || stored.features.iter().map(|(name, _)| name);
        let differs = |(at, name): (usize, &String)| given.get(at).is_none_or(|given| !is_same(name, given));
        let first = names().enumerate().position(differs).filter(|_| is_named(&self.columns) && is_named(stored));
        let Some(first) = first else { return Ok(self) };
        let absent = names().take(1000).find(|name| !given.iter().any(|given| is_same(name, given)));
        let absent = quoted(absent.unwrap_or(&stored.features[first].0));
        let instead = given.get(first).map_or(String::new(), |other| format!(", and has {}", quoted(&other.0)));
        let advice = "send the dataset's columns, or no header";
        refuse!(InvalidData, "the table lacks the dataset's column {absent}{instead}; {advice}")
    }
}

/// How a table is written, as far as the caller has said. What is `None` is detected.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dialect {
    pub missing: Option<Missing>,
    pub header: Option<bool>,
    pub delimiter: Option<Delimiter>,
    pub decimal: Option<Decimal>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub sheet: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Missing {
    Error,
    Skip,
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Delimiter {
    Tab,
    Semicolon,
    Pipe,
    Comma,
    /// Any run of spaces and tabs.
    Space,
}

impl Delimiter {
    pub const ALL: [Self; 5] = [Self::Tab, Self::Semicolon, Self::Pipe, Self::Comma, Self::Space];

    pub fn byte(self) -> u8 {
        b"\t;|, "[self as usize]
    }
}
