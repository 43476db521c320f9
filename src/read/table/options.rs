//! What the caller can say about a table.

use std::sync::Arc;

use encoding_rs::Encoding;

use super::reader::is_unnamed_index;
use crate::cloud::{Name, TableShape, fold};
use crate::read::meter::Meter;

/// With room for ids, labels and ignored columns beyond the limit on dimensions.
pub fn most_cells(meter: Meter) -> usize {
    meter.limits.dimensions as usize + 256
}

#[derive(Clone, Default)]
pub struct TableOptions {
    pub label_column: Option<String>,
    pub id_column: Option<String>,
    pub teleport_column: Option<String>,
    pub ignore_columns: Option<String>,
    pub columns: Option<String>,
    pub missing: Option<Missing>,
    pub header: Option<bool>,
    pub delimiter: Option<Delimiter>,
    pub decimal: Option<Decimal>,
    pub is_decimal_remembered: bool,
    pub encoding: Option<&'static Encoding>,
    pub sheet: Option<String>,
    /// From the content type, or from earlier files. Unlike `encoding`, it yields to text that shows its own.
    pub charset: Option<&'static Encoding>,
    /// Whether to look for such a column when none is named.
    pub wants_labels: bool,
    pub wants_ids: bool,
    /// Whether it changes a dataset. It may then hold only ids and labels.
    pub is_change: bool,
    /// For a file that is sent to a stored dataset: the table that it came from, and its labels.
    pub remembered: Arc<TableShape>,
    pub known_labels: Vec<Name>,
}

impl TableOptions {
    /// All that the options name.
    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        let lists = [&self.label_column, &self.id_column, &self.teleport_column, &self.ignore_columns, &self.columns];
        lists.into_iter().flatten().flat_map(|list| list.split(','))
    }

    /// Whether an option asks for a column of this name.
    pub fn names(&self, heading: &str) -> bool {
        !heading.is_empty() && self.column_names().any(|name| fold(name) == fold(heading))
    }

    /// Whether an index without a name counts as ids. A new frame's begins at 0 again, and would replace points.
    pub fn takes_index(&self) -> bool {
        !self.is_change || self.remembered.id.as_deref().is_some_and(is_unnamed_index)
    }

    pub fn skips_missing(&self) -> bool {
        self.missing == Some(Missing::Skip)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Missing {
    Error,
    Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Decimal {
    Point,
    Comma,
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
