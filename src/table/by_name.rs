//! Looks up a table's columns by name.

use foldhash::HashMap;

use super::names::normalize_name;
use super::schema::Schema;
use crate::prelude::*;

/// The maximum number of column names that an error lists.
const MAX_LISTED_NAMES: usize = 20;

/// Maps each [`Schema::key`] to column indices. Several columns may share a name.
pub struct ColumnsByName {
    exact: HashMap<String, Vec<usize>>,
    normalized: HashMap<String, Vec<usize>>,
}

impl ColumnsByName {
    pub fn new(schema: &Schema) -> Self {
        let mut exact = HashMap::<_, Vec<_>>::default();
        let mut normalized = HashMap::<_, Vec<_>>::default();
        for column in 0..schema.columns.len() {
            normalized.entry(normalize_name(&schema.key(column))).or_default().push(column);
            exact.entry(schema.key(column)).or_default().push(column);
        }
        Self { exact, normalized }
    }

    /// The columns with exactly this name or, if there are none, those that match it apart from case and spacing.
    pub fn get(&self, name: &str) -> &[usize] {
        self.exact.get(name).or_else(|| self.normalized.get(&normalize_name(name))).map_or(&[], Vec::as_slice)
    }
}

/// Splits a list of names at its commas, unless the whole list is the name of one column.
pub fn split_column_names(list: &str, is_column: impl Fn(&str) -> bool) -> Vec<&str> {
    if is_column(list.trim()) {
        return vec![list.trim()];
    }
    list.split(',').filter(|name| !name.is_empty()).map(str::trim).collect()
}

/// Resolves the value of a list option.
pub fn find_columns(schema: &Schema, option: &str, list: &Option<String>) -> Result<Vec<usize>> {
    let Some(list) = list else { return Ok(Vec::new()) };
    let find = |name: &str| find_column(schema, option, name);
    split_column_names(list, |name| find(name).is_ok()).into_iter().map(find).collect()
}

/// Resolves a column that `option` names: first as an exact name, then ignoring case and spacing, then as a number.
pub fn find_column(schema: &Schema, option: &str, name: &str) -> Result<usize> {
    let columns = 0..schema.columns.len();
    let with_heading = |matches: &dyn Fn(&str) -> bool| -> Vec<usize> {
        columns.clone().filter(|&column| schema.has_header && matches(&schema.columns[column].name)).collect()
    };
    let mut found = with_heading(&|heading| heading == name);
    if found.is_empty() {
        let normalized = normalize_name(name);
        found = with_heading(&|heading| normalize_name(heading) == normalized);
    }
    let given = format!("`{option}` is {}", quoted(name));
    match (&found[..], name.parse::<usize>()) {
        ([column], _) => Ok(*column),
        ([], Ok(column)) if columns.contains(&column) => Ok(column),
        ([], _) => {
            let names: Vec<_> =
                schema.columns.iter().take(MAX_LISTED_NAMES).map(|column| quoted(&column.name)).collect();
            let names = format!("the names begin {}", names.join(", "));
            let hint = if schema.has_header { &names } else { "there is no header" };
            let last = columns.end.saturating_sub(1);
            refuse!(InvalidOption, "{given}, but there is no such column; they are numbered 0 to {last}, and {hint}")
        }
        ([first, second, ..], _) => {
            refuse!(AmbiguousTable, "{given}, which is the name of columns {first} and {second}; give its number")
        }
    }
}
