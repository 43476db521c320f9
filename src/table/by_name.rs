//! Finds a table's columns by the names that an option gives, or that a dataset remembers.

use foldhash::{HashMap, HashSet};

use super::column_roles::ColumnRoles;
use super::names::fold;
use super::options::TableOptions;
use super::schema::{Role, Schema};
use crate::prelude::*;

/// A table's column numbers by name. Several columns may share a name.
pub struct ColumnsByName {
    exact: HashMap<String, Vec<usize>>,
    folded: HashMap<String, Vec<usize>>,
}

impl ColumnsByName {
    pub fn new(schema: &Schema) -> Self {
        let mut exact = HashMap::<_, Vec<_>>::default();
        let mut folded = HashMap::<_, Vec<_>>::default();
        for column in 0..schema.columns.len() {
            folded.entry(fold(&schema.key(column))).or_default().push(column);
            exact.entry(schema.key(column)).or_default().push(column);
        }
        Self { exact, folded }
    }

    /// The columns with exactly this name, or else those that match it once folded.
    pub fn of(&self, name: &str) -> &[usize] {
        self.exact.get(name).or_else(|| self.folded.get(&fold(name))).map_or(&[], Vec::as_slice)
    }
}

/// The column of each remembered feature, if all are there. A table without a header must also be as wide
/// as the remembered one.
pub fn remembered_features(schema: &Schema, remembered: &ColumnRoles) -> Option<Vec<usize>> {
    let unpadded = schema.columns.iter().filter(|column| column.hint != Some(Role::Padding)).count();
    let is_as_wide = remembered.has_header || remembered.len() == unpadded;
    let is_alike = schema.has_header == remembered.has_header && is_as_wide;
    let by_name = ColumnsByName::new(schema);
    let mut taken = HashSet::default();
    // Of several columns with one name, each feature takes the next.
    let next = |feature: &(String, usize)| by_name.of(&feature.0).iter().copied().find(|&column| taken.insert(column));
    remembered.features.iter().map(next).collect::<Option<Vec<_>>>().filter(|found| is_alike && !found.is_empty())
}

/// Whether the table has the dataset's features, or for a change at least its ids.
pub fn has_remembered_columns(schema: &Schema, options: &TableOptions) -> bool {
    let remembered = &options.remembered;
    let has_ids = || remembered.id.as_ref().is_some_and(|id| !ColumnsByName::new(schema).of(id).is_empty());
    remembered_features(schema, remembered).is_some()
        || options.is_change && remembered.has_header && schema.has_header && has_ids()
}

/// The columns in an option's list, which is separated by commas unless it is the name of one column.
pub fn find_columns(schema: &Schema, option: &str, list: &Option<String>) -> Result<Vec<usize>> {
    let Some(list) = list else { return Ok(Vec::new()) };
    let each = || list.split(',').filter(|name| !name.is_empty()).map(|name| find_column(schema, option, name.trim()));
    find_column(schema, option, list.trim()).map_or_else(|_| each().collect(), |column| Ok(vec![column]))
}

/// The column that `option` asks for: by its exact name, else by its folded name, else by its number.
pub fn find_column(schema: &Schema, option: &str, wanted: &str) -> Result<usize> {
    let columns = 0..schema.columns.len();
    let named = |test: &dyn Fn(&str) -> bool| -> Vec<usize> {
        columns.clone().filter(|&column| schema.has_header && test(&schema.columns[column].name)).collect()
    };
    let folded = fold(wanted);
    let exact = named(&|name| name == wanted);
    let found = if exact.is_empty() { named(&|name| fold(name) == folded) } else { exact };
    let given = format!("`{option}` is {}", quoted(wanted));
    match (&found[..], wanted.parse::<usize>()) {
        ([column], _) => Ok(*column),
        ([], Ok(column)) if columns.contains(&column) => Ok(column),
        ([], _) => {
            let names: Vec<String> = schema.columns.iter().take(20).map(|column| quoted(&column.name)).collect();
            let names = format!("the names begin {}", names.join(", "));
            let hint = if schema.has_header { &names } else { "there is no header" };
            let last = columns.end.saturating_sub(1);
            refuse!(InvalidOption, "{given}, but there is no such column; they are numbered 0 to {last}, and {hint}")
        }
        ([one, other, ..], _) => {
            refuse!(AmbiguousTable, "{given}, which is the name of columns {one} and {other}; give its number")
        }
    }
}
