//! The options that control how a table is read.

use encoding_rs::Encoding;

use super::column_roles::{Dialect, Missing};
use super::names::normalize_name;
use super::times::FirstDatePart;
use crate::prelude::*;

/// The number of columns that a table may have beyond the limit on dimensions, for ids, labels and ignored columns.
pub const NON_FEATURE_ALLOWANCE: usize = 256;

/// The maximum number of columns in a table.
pub fn max_columns(control: &Control) -> usize {
    control.limits.dimensions as usize + NON_FEATURE_ALLOWANCE
}

/// How to read a table. The fields up to `dialect` are the request parameters of the same names.
#[derive(Clone, Default)]
pub struct TableOptions {
    pub label_column: Option<String>,
    pub id_column: Option<String>,
    pub teleport_column: Option<String>,
    pub ignore_columns: Option<String>,
    pub columns: Option<String>,
    pub categorical_columns: Option<String>,
    pub include: Option<String>,
    pub date_order: Option<FirstDatePart>,
    pub dialect: Dialect,
    /// The declared encoding, usually from the content type. Unlike `dialect.encoding`, it is ignored if the text is
    /// clearly Unicode.
    pub charset: Option<&'static Encoding>,
    /// The sheet to read if `dialect.sheet` is not set and the workbook has a sheet of this name.
    pub default_sheet: Option<String>,
    /// Whether to infer a label column if none is named.
    pub wants_labels: bool,
    /// Whether to infer an id column if none is named.
    pub wants_ids: bool,
    /// Whether the table may consist of ids and labels only.
    pub allows_no_features: bool,
    /// Whether a cell that cannot be read counts as missing. Otherwise it is refused, as it also is under `missing=error`.
    pub allows_unreadable: bool,
    /// Whether to hash the columns that are no features, in order to find duplicates.
    pub wants_digests: bool,
    /// Whether the caller names the columns of duplicates. Otherwise those beside vectors and scans do not count.
    pub names_duplicate_columns: bool,
    /// Whether a row of zeros is no valid point, as under the cosine metric. `missing=skip` then leaves it out.
    pub skips_zero_rows: bool,
    /// Whether a square sparse matrix holds points. Otherwise it holds the distances between them.
    pub square_matrix_holds_points: bool,
    /// Additional Parquet files, whose rows follow those of the main file.
    pub additional_parts: Vec<bytes::Bytes>,
}

impl TableOptions {
    /// Every column name that the options mention.
    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        let lists = [&self.label_column, &self.id_column, &self.teleport_column, &self.ignore_columns, &self.columns];
        lists.into_iter().chain([&self.categorical_columns]).flatten().flat_map(|list| list.split(','))
    }

    /// Whether any option refers to a column with this heading.
    pub fn mentions(&self, heading: &str) -> bool {
        !heading.is_empty() && self.column_names().any(|name| normalize_name(name) == normalize_name(heading))
    }

    pub fn skips_missing(&self) -> bool {
        self.dialect.missing == Some(Missing::Skip)
    }
}
