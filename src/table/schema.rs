//! The names and types of a table's columns, which are known before its rows are read.

use arrow_schema::DataType;

use crate::prelude::*;

/// The advice that ends every error about a missing value.
pub const MISSING_VALUE_ADVICE: &str = "fill it in, or leave such rows out with `missing=skip`";

/// The type of data that a column holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Numbers,
    Booleans,
    /// Vectors of this length. The length is 0 until it is known.
    Vectors(usize),
    Text,
    /// Dates and timestamps, in a format that has a type for them.
    Times,
    /// Only missing values.
    Nothing,
    /// Bytes or nested values, which cannot be features.
    Other,
}

impl Content {
    /// Whether such a column may be inferred to be the ids.
    pub fn can_be_ids(self) -> bool {
        !matches!(self, Self::Times | Self::Other)
    }

    /// Whether the cells are numbers, booleans or vectors, and so cannot be confused with a heading.
    pub fn holds_values(self) -> bool {
        matches!(self, Self::Numbers | Self::Booleans | Self::Vectors(_))
    }
}

/// What a column is used for.
#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    Feature,
    Id,
    Label,
    Teleport,
    Ignored,
    /// An empty column without a name, such as a trailing delimiter creates. It must be empty in every row.
    Padding,
}

#[derive(Clone)]
pub struct TableColumn {
    /// Empty if the column has no name.
    pub name: String,
    pub content: Content,
    /// Whether single precision (`f32`) holds its numbers exactly.
    pub is_single: bool,
    /// The role that the file format suggests.
    pub hint: Option<Role>,
    /// The column's type, if the format declares one.
    pub declared: Option<DataType>,
    /// Whether the format declares its levels to be ordered.
    pub is_ordered: bool,
    /// Its type in pandas, if that is a nullable one.
    pub pandas_dtype: Option<String>,
}

impl TableColumn {
    pub fn new(name: &str, content: Content) -> Self {
        let is_single = content == Content::Booleans;
        Self {
            name: name.into(),
            content,
            is_single,
            hint: None,
            declared: None,
            is_ordered: false,
            pandas_dtype: None,
        }
    }

    pub fn holds_durations(&self) -> bool {
        matches!(self.declared, Some(DataType::Duration(_) | DataType::Time32(_) | DataType::Time64(_)))
    }

    /// The number of columns that it occupies in the feature matrix.
    pub fn width(&self) -> usize {
        if let Content::Vectors(width) = self.content { width } else { 1 }
    }
}

/// The name under which pandas stores an unnamed index.
pub const INDEX_NAME: &str = "__index_level_0__";

/// Whether a column key, as [`Schema::key`] returns it, denotes an unnamed data frame index.
pub fn is_unnamed_index(key: &str) -> bool {
    ["Unnamed: 0", INDEX_NAME].contains(&key)
}

/// A pandas `RangeIndex`, which is stored in the file's metadata and not as a column.
#[derive(Clone)]
pub struct IndexRange {
    pub name: Option<String>,
    pub start: i64,
    pub stop: i64,
    pub step: i64,
}

impl IndexRange {
    /// The index values, or `None` if there are not exactly `rows` of them. That happens because pyarrow keeps the
    /// metadata when it slices a table.
    pub fn values(&self, rows: usize) -> Option<impl Iterator<Item = i128> + use<>> {
        let [start, stop, step] = [self.start, self.stop, self.step].map(i128::from);
        let length = (stop - start + step - step.signum()).checked_div(step)?;
        (length == rows as i128).then(|| (0..length).map(move |row| start + row * step))
    }
}

/// The properties of a file format that affect how its tables are interpreted.
#[derive(Clone, Copy, Default)]
pub struct FormatTraits {
    /// The rows are points of a 3D scan. Their coordinates share one unit and must not be missing.
    pub is_scan: bool,
    /// A vector column is a plain array that may hold any table, so it is not assumed to be an embedding.
    pub has_plain_arrays: bool,
    /// Nested values are available as JSON text, so they can be carried along.
    pub has_json_values: bool,
    /// The `sheet` option applies.
    pub has_sheets: bool,
    /// The `delimiter` option applies.
    pub has_delimiter: bool,
    /// The `decimal` option applies.
    pub has_decimal_mark: bool,
}

impl FormatTraits {
    pub const NONE: Self = Self {
        is_scan: false,
        has_plain_arrays: false,
        has_json_values: false,
        has_sheets: false,
        has_delimiter: false,
        has_decimal_mark: false,
    };
}

#[derive(Clone, Default)]
pub struct Schema {
    /// The name of the file format, for answers and error messages.
    pub format: &'static str,
    pub traits: FormatTraits,
    pub columns: Vec<TableColumn>,
    pub has_header: bool,
    /// The pandas index, if it is a range other than the row numbers.
    pub index_range: Option<IndexRange>,
    /// A number that casts doubt on the `decimal` option: it contains the other mark, and no sampled number contains
    /// the given one.
    pub number_with_other_mark: Option<String>,
    pub warnings: Vec<Warning>,
}

impl Schema {
    /// The schema of a table whose columns have names.
    pub fn named(format: &'static str, columns: Vec<TableColumn>) -> Self {
        Self { format, columns, has_header: true, ..Self::default() }
    }

    /// Identifies a column in an error or a warning.
    pub fn describe(&self, column: usize) -> String {
        match &self.columns[column].name[..] {
            "" => format!("column {column}"),
            name => format!("column {column} ({})", quoted(name)),
        }
    }

    /// The name that identifies a column across files. Without a header it is the column's number. Under a header a
    /// number could be the name of another column, so an unnamed column gets the name that pandas would give it.
    pub fn key(&self, column: usize) -> String {
        match &self.columns[column].name[..] {
            "" if self.has_header => format!("Unnamed: {column}"),
            "" => column.to_string(),
            name => name.into(),
        }
    }
}
