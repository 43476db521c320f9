//! A record of how a table was read: the role of each column, and the dialect. A dataset stores it in order to read
//! later tables in the same way.

use std::sync::Arc;

use super::kind::FeatureKind;
use super::level_names::LevelNames;
use super::names::{Name, normalize_name};
use super::notation::Decimal;
use crate::linalg::Matrix;
use crate::prelude::*;

/// Columns are identified by name, or by number if there is no header. All fields are empty if the input was not a
/// table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColumnRoles {
    /// The name of each feature, and the number of columns that it occupies in the feature matrix.
    pub features: Vec<(String, usize)>,
    /// The kind of each feature. Empty if the input was a plain array of numbers.
    pub kinds: Vec<FeatureKind>,
    pub ignored: Vec<String>,
    pub id: Option<String>,
    /// The label column, or several separated by commas.
    pub label: Option<String>,
    pub has_header: bool,
    /// Whether the file shows that all features share one unit, as a scan's coordinates and an embedding's components
    /// do.
    pub has_one_unit: bool,
    /// Whether the file is a 3D scan.
    pub is_scan: bool,
    pub dialect: Dialect,
}

impl ColumnRoles {
    /// The number of columns in the table.
    pub fn len(&self) -> usize {
        let labels = self.label.iter().flat_map(|label| label.split(',')).count();
        self.features.len() + self.ignored.len() + self.id.iter().count() + labels
    }

    /// Whether the features are ordinary table columns, as opposed to the components of a vector or a scan's
    /// coordinates.
    pub fn has_table_columns(&self) -> bool {
        !self.has_one_unit && !matches!(self.features[..], [(_, 2..)])
    }

    /// These roles with some features ignored. `left_out` has their indices.
    pub fn without_features(&self, left_out: &[usize]) -> Self {
        let mut roles = Self { features: Vec::new(), kinds: Vec::new(), ..self.clone() };
        for (index, ((name, width), &kind)) in self.features.iter().zip(&self.kinds).enumerate() {
            if left_out.contains(&index) {
                roles.ignored.push(name.clone());
            } else {
                roles.features.push((name.clone(), *width));
                roles.kinds.push(kind);
            }
        }
        roles
    }

    /// The index of the feature with this name, in any letter case.
    pub fn feature_named(&self, name: &str) -> Option<usize> {
        let names = || self.features.iter().map(|(name, _)| name);
        let normalized = normalize_name(name);
        names()
            .position(|other| other == name)
            .or_else(|| names().position(|other| normalize_name(other) == normalized))
    }

    /// The number of columns in the feature matrix.
    pub fn dimensions(&self) -> usize {
        self.features.iter().map(|(_, width)| width).sum()
    }

    /// The kind of each column of a feature `matrix`. It is empty for a sparse one, which holds only plain numbers.
    pub fn kinds_of(&self, matrix: &Matrix) -> Vec<FeatureKind> {
        self.kinds_by_column(if matrix.is_sparse() { 0 } else { matrix.columns() })
    }

    /// The kind of each of the `count` columns of the feature matrix. A vector's kind is repeated for each component.
    pub fn kinds_by_column(&self, count: usize) -> Vec<FeatureKind> {
        let named = self.features.iter().zip(&self.kinds);
        let named = named.flat_map(|((_, width), &kind)| std::iter::repeat_n(kind, *width));
        named.chain(std::iter::repeat(FeatureKind::Number)).take(count).collect()
    }

    /// The name of a column of the feature matrix, such as `price` or `embedding[3]`. An array's columns are named by
    /// number.
    pub fn name_of(&self, column: usize) -> String {
        let mut offset = column;
        for (name, width) in &self.features {
            match offset.checked_sub(*width) {
                Some(remaining) => offset = remaining,
                None if *width == 1 => return name.clone(),
                None => return format!("{name}[{offset}]"),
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
    /// The rows that were skipped, in file order.
    pub skipped: Buffer<SkippedRow>,
}

/// A row that was skipped because it has a missing value.
pub struct SkippedRow {
    pub row: u32,
    pub id: Option<Name>,
    pub label: Option<Name>,
}

/// Removes the entries of the skipped rows from a list that has one entry per input row.
pub fn drop_skipped<T>(list: &mut Buffer<T>, skipped: &[SkippedRow]) {
    let mut rows = 0..;
    let mut skipped = skipped.iter().peekable();
    list.retain(|_| rows.next().is_some_and(|row| skipped.next_if(|skipped| skipped.row == row).is_none()));
}

/// The feature columns of a table.
pub struct Features {
    /// The numeric value of each cell, as defined by its [`FeatureKind`]. A missing value is not finite.
    pub matrix: Matrix,
    pub columns: Arc<ColumnRoles>,
    pub levels: LevelNames,
}

impl Features {
    /// These features with the codes of the `known` levels, or `None` if they have those already. `stored` describes
    /// their columns.
    pub fn with_level_codes<'a>(
        &'a self,
        stored: &Arc<ColumnRoles>,
        known: impl Fn(u32) -> Option<&'a str>,
        control: &Control,
    ) -> Result<Option<Self>> {
        let kinds = stored.kinds_of(&self.matrix);
        let aligned = self.levels.aligned(&self.matrix, &kinds, known, control)?;
        Ok(aligned.map(|(levels, matrix)| Self { matrix, columns: stored.clone(), levels }))
    }

    /// Checks that these features have the names of the `stored` ones, in the same order. The check is skipped if
    /// either side has no header or is a single vector column, whose name does not matter.
    pub fn matching(self, stored: &ColumnRoles) -> Result<Self> {
        /// Bounds the quadratic search for the column that the error names.
        const MAX_SEARCHED_NAMES: usize = 1000;
        let is_named = |columns: &ColumnRoles| columns.has_header && !matches!(columns.features[..], [(_, 2..)]);
        if !is_named(&self.columns) || !is_named(stored) {
            return Ok(self);
        }
        let given: Vec<&String> = self.columns.features.iter().map(|(name, _)| name).collect();
        let expected: Vec<&String> = stored.features.iter().map(|(name, _)| name).collect();
        // Version 1 of the stored format gives an unnamed column an empty name.
        let is_same =
            |expected: &str, given: &str| expected.is_empty() || normalize_name(expected) == normalize_name(given);
        let differs = |&index: &usize| given.get(index).is_none_or(|given| !is_same(expected[index], given));
        let Some(mismatch) = (0..expected.len()).find(differs) else { return Ok(self) };

        let absent =
            expected.iter().take(MAX_SEARCHED_NAMES).find(|name| !given.iter().any(|given| is_same(name, given)));
        let absent = quoted(absent.unwrap_or(&expected[mismatch]));
        let instead = given.get(mismatch).map_or(String::new(), |name| format!(", and has {}", quoted(name)));
        let advice = "send the dataset's columns, or no header";
        refuse!(InvalidData, "the table lacks the dataset's column {absent}{instead}; {advice}")
    }
}

/// How a table is written, as stated by the caller. A field that is `None` is detected from the file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dialect {
    pub missing: Option<Missing>,
    pub header: Option<bool>,
    pub delimiter: Option<Delimiter>,
    pub decimal: Option<Decimal>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub sheet: Option<String>,
}

/// What to do with a row that has a missing feature.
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
