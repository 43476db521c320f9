//! What the caller can say about a table.

use super::cells::Decimal;
use super::records::Delimiter;
use crate::read::meter::Meter;

/// With room for ids, labels and ignored columns beyond the limit on dimensions.
pub fn most_cells(meter: Meter) -> usize {
    meter.limits.dimensions as usize + 256
}

#[derive(Default)]
pub struct TableOptions {
    pub label_column: Option<String>,
    pub id_column: Option<String>,
    pub teleport_column: Option<String>,
    pub ignore_columns: Option<String>,
    pub header: Option<bool>,
    pub delimiter: Option<Delimiter>,
    pub decimal: Option<Decimal>,
    /// Whether to look for such a column when none is named.
    pub wants_labels: bool,
    pub wants_ids: bool,
}

impl TableOptions {
    /// Whether an option asks for a column of this name.
    pub fn names(&self, heading: &str) -> bool {
        let lists = [&self.label_column, &self.id_column, &self.teleport_column, &self.ignore_columns];
        !heading.is_empty()
            && lists.into_iter().flatten().flat_map(|list| list.split(',')).any(|name| fold(name) == fold(heading))
    }
}

pub fn fold(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}
