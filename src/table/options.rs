//! What the caller can say about a table.

use std::sync::Arc;

use encoding_rs::Encoding;

use super::column_roles::{ColumnRoles, Dialect, Missing};
use super::names::{Name, fold};
use super::schema::is_unnamed_index;
use crate::prelude::*;

/// The most cells in a row: the limit on dimensions, with room for ids, labels and ignored columns.
pub fn most_cells(control: &Control) -> usize {
    control.limits.dimensions as usize + 256
}

#[derive(Clone, Default)]
pub struct TableOptions {
    pub label_column: Option<String>,
    pub id_column: Option<String>,
    pub teleport_column: Option<String>,
    pub ignore_columns: Option<String>,
    pub columns: Option<String>,
    pub categorical_columns: Option<String>,
    pub include: Option<String>,
    pub dialect: Dialect,
    /// Whether the decimal mark is the dataset's, and not the caller's.
    pub is_decimal_remembered: bool,
    /// From the content type, or from earlier files. Unlike `encoding`, it yields to text that is plainly Unicode.
    pub charset: Option<&'static Encoding>,
    /// Whether to look for a column of labels, and one of ids, when none is named.
    pub wants_labels: bool,
    pub wants_ids: bool,
    /// Whether the table is sent to a stored dataset.
    pub is_for_dataset: bool,
    /// Whether the table changes a dataset. It may then hold only ids and labels.
    pub is_change: bool,
    /// For a file that is sent to a stored dataset: the table that it came from, and its labels.
    pub remembered: Arc<ColumnRoles>,
    pub known_labels: Vec<Name>,
    /// The columns whose cells the dataset stores. Those that a change has are carried, unless it says `include`.
    pub stored_columns: Vec<String>,
    /// Parquet files whose rows follow those of the file itself.
    pub further_parts: Vec<bytes::Bytes>,
}

impl TableOptions {
    /// Every column name that the options mention.
    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        let lists = [&self.label_column, &self.id_column, &self.teleport_column, &self.ignore_columns, &self.columns];
        lists.into_iter().chain([&self.categorical_columns]).flatten().flat_map(|list| list.split(','))
    }

    /// Whether an option asks for a column of this name.
    pub fn mentions(&self, heading: &str) -> bool {
        !heading.is_empty() && self.column_names().any(|name| fold(name) == fold(heading))
    }

    /// Whether an index without a name counts as ids. A new data frame's index begins at 0 again, so in a
    /// change it would replace points.
    pub fn takes_index(&self) -> bool {
        !self.is_change || self.remembered.id.as_deref().is_some_and(is_unnamed_index)
    }

    /// The options to try, in order, with the dataset's dialect filled in where the caller gave none: first all of it,
    /// and then without its header, delimiter and decimal mark. The sheet is left to the workbook's reader.
    pub fn with_remembered_dialect(&self) -> Vec<Self> {
        let known = &self.remembered.dialect;
        let mut unpunctuated = self.clone();
        unpunctuated.dialect.missing = self.dialect.missing.or(known.missing);
        unpunctuated.charset = self.charset.or(known.encoding);
        let mut whole = unpunctuated.clone();
        whole.dialect.header = self.dialect.header.or(known.header);
        whole.dialect.delimiter = self.dialect.delimiter.or(known.delimiter);
        whole.dialect.decimal = self.dialect.decimal.or(known.decimal);
        whole.is_decimal_remembered = self.dialect.decimal.is_none();

        let knows_punctuation = known.header.is_some() || known.delimiter.is_some() || known.decimal.is_some();
        let knows_rest = known.missing.is_some() || known.encoding.is_some();
        knows_punctuation.then_some(whole).into_iter().chain(knows_rest.then_some(unpunctuated)).collect()
    }

    pub fn skips_missing(&self) -> bool {
        self.dialect.missing == Some(Missing::Skip)
    }
}
