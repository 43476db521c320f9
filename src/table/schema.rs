//! A table's columns: their names and types, known before any rows are read.

use arrow_schema::DataType;

use crate::prelude::*;

/// Ends every refusal of a missing value.
pub const IF_MISSING: &str = "fill it in, or leave such rows out with `missing=skip`";

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Numbers,
    Booleans,
    /// Vectors of this length, which is 0 while it is unknown.
    Vectors(usize),
    Text,
    /// Dates and timestamps, where the format has a type for them.
    Times,
    /// Nulls alone.
    Nothing,
    /// Bytes or nested values, which are never features.
    Other,
}

impl Content {
    /// Whether it may become the ids without being named as such.
    pub fn can_be_ids(self) -> bool {
        !matches!(self, Self::Times | Self::Other)
    }

    pub fn holds_values(self) -> bool {
        matches!(self, Self::Numbers | Self::Booleans | Self::Vectors(_))
    }
}

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    Feature,
    Id,
    Label,
    Teleport,
    Ignored,
    /// Made by a delimiter at the end of each line. It must stay empty.
    Padding,
}

#[derive(Clone)]
pub struct TableColumn {
    /// Empty if it has none.
    pub name: String,
    pub content: Content,
    /// Whether `f32` holds its numbers exactly.
    pub is_single: bool,
    /// The role that the file format suggests.
    pub hint: Option<Role>,
    /// Its type, if the format has one for each column.
    pub declared: Option<DataType>,
}

impl TableColumn {
    pub fn new(name: &str, content: Content) -> Self {
        Self { name: name.into(), content, is_single: content == Content::Booleans, hint: None, declared: None }
    }

    pub fn holds_durations(&self) -> bool {
        matches!(self.declared, Some(DataType::Duration(_) | DataType::Time32(_) | DataType::Time64(_)))
    }

    /// How many dimensions it makes as a feature.
    pub fn width(&self) -> usize {
        if let Content::Vectors(width) = self.content { width } else { 1 }
    }
}

/// What pandas calls an index that has no name.
pub const INDEX_NAME: &str = "__index_level_0__";

pub fn is_unnamed_index(key: &str) -> bool {
    ["Unnamed: 0", INDEX_NAME].contains(&key)
}

/// An index that pandas describes instead of storing it.
#[derive(Clone)]
pub struct IndexRange {
    pub name: Option<String>,
    pub start: i64,
    pub stop: i64,
    pub step: i64,
}

impl IndexRange {
    /// `None` unless the range has `rows` values: pyarrow keeps the metadata when it slices a table.
    pub fn values(&self, rows: usize) -> Option<impl Iterator<Item = i128> + use<>> {
        let [start, stop, step] = [self.start, self.stop, self.step].map(i128::from);
        let length = (stop - start + step - step.signum()).checked_div(step)?;
        (length == rows as i128).then(|| (0..length).map(move |row| start + row * step))
    }
}

#[derive(Clone, Default)]
pub struct Schema {
    /// The file format's name in answers.
    pub format: &'static str,
    pub columns: Vec<TableColumn>,
    pub has_header: bool,
    /// pandas' index, if that is a range and not the row numbers.
    pub index_range: Option<IndexRange>,
    pub warnings: Vec<Warning>,
}

impl Schema {
    pub fn named(format: &'static str, columns: Vec<TableColumn>) -> Self {
        Self { format, columns, has_header: true, ..Self::default() }
    }

    pub fn holds_json(&self) -> bool {
        ["json", "jsonl"].contains(&self.format)
    }

    /// A column as messages name it.
    pub fn describe(&self, column: usize) -> String {
        match &self.columns[column].name[..] {
            "" => format!("column {column}"),
            name => format!("column {column} ({})", quoted(name)),
        }
    }

    /// The name that a column is remembered by. An unnamed column goes by its number, or under a header, where a
    /// number could be another column's name, by the name that pandas gives it.
    pub fn key(&self, column: usize) -> String {
        match &self.columns[column].name[..] {
            "" if self.has_header => format!("Unnamed: {column}"),
            "" => column.to_string(),
            name => name.into(),
        }
    }
}
