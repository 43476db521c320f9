//! What every reader is asked for, and the table of typed columns with nulls that it gives.

use std::collections::BTreeMap;

use super::cells::Cell;
use super::column::Column;
use super::column_roles::Missing;
use super::kind::FeatureKind;
use super::level_names::LevelCollector;
use super::metadata::CarriedColumn;
use super::names::{Name, Names};
use super::notation::{Notation, is_missing, type_ids, type_labels};
use super::schema::{Role, Schema};
use crate::linalg::Values;
use crate::prelude::*;

/// What a reader is to read: a role and a kind for each column.
pub struct ReadPlan {
    pub roles: Vec<Role>,
    pub kinds: Vec<FeatureKind>,
    pub missing: Option<Missing>,
    /// The columns whose cells are to be kept as they are, whatever their roles.
    pub carried: Vec<usize>,
    /// For each column that is a category.
    pub levels: BTreeMap<usize, LevelCollector>,
}

impl ReadPlan {
    pub fn plain(roles: Vec<Role>, missing: Option<Missing>) -> Self {
        Self {
            kinds: vec![FeatureKind::Number; roles.len()],
            roles,
            missing,
            carried: Vec::new(),
            levels: BTreeMap::new(),
        }
    }

    /// Keeps the text of a `cell` that was read as `value`, if it is a category's.
    pub fn note_level(&self, column: usize, cell: Cell, value: f64) -> Result<()> {
        match (self.levels.get(&column), cell) {
            (Some(levels), Cell::Text(text)) => levels.add(value, text),
            _ => Ok(()),
        }
    }

    /// Whether a missing cell is read as NaN, and not refused.
    pub fn allows_gaps(&self) -> bool {
        self.missing != Some(Missing::Error)
    }

    /// A gap in a vector is more likely a fault than a blank, so it passes only on request.
    pub fn allows_gaps_in_vectors(&self) -> bool {
        matches!(self.missing, Some(Missing::Keep | Missing::Skip))
    }
}

/// The columns of a file that were asked for.
pub struct Table<'a> {
    pub schema: &'a Schema,
    pub rows: usize,
    /// The features, side by side and row by row, with NaN for a null. A search works on this very allocation.
    pub matrix: Values,
    /// The ids and labels as they were sent, and the teleport weights as numbers, by their columns in the schema.
    pub columns: BTreeMap<usize, Column>,
    pub carried: Vec<CarriedColumn>,
    /// Present if the format has only text, whose meaning is yet to be parsed.
    pub notation: Option<Notation>,
    pub warnings: Vec<Warning>,
}

pub trait TableReader {
    fn schema(&self) -> &Schema;

    /// A column's cells in its first rows, up to about `rows` of them, as text. A missing one is empty.
    fn sample(&self, column: usize, rows: usize, control: &Control) -> Result<Vec<String>>;

    fn read(&self, plan: &ReadPlan, control: &Control) -> Result<Table<'_>>;

    /// Reads one column as if it were the ids.
    fn read_names(&self, column: usize, missing: Option<Missing>, control: &Control) -> Result<Names> {
        let mut roles = vec![Role::Ignored; self.schema().columns.len()];
        roles[column] = Role::Id;
        self.read(&ReadPlan::plain(roles, missing), control)?.take_ids(column, control)
    }
}

impl Table<'_> {
    /// Takes a column out, as names.
    fn take_names(&mut self, column: usize, control: &Control) -> Result<Names> {
        let cells = self.columns.remove(&column).unwrap_or_else(|| Column::new(control));
        if let Some(row) = cells.iter().position(|cell| matches!(cell, Cell::Doubles(_) | Cell::Json(_))) {
            refuse!(InvalidData, "row {row}, {} is a list or an object, and no name", self.schema.describe(column));
        }
        let length = |cell| if let Cell::Text(text) = cell { text.len() } else { 0 };
        let _copy = control.lease(cells.iter().map(length).max().unwrap_or(0))?;
        cells.iter().map(Cell::name).collect_deep_in(control)
    }

    pub fn take_ids(&mut self, column: usize, control: &Control) -> Result<Names> {
        let mut ids = self.take_names(column, control)?;
        if self.notation.is_some() {
            type_ids(&mut ids);
        }
        Ok(ids)
    }

    pub fn take_labels(&mut self, column: usize, control: &Control) -> Result<Names> {
        let mut labels = self.take_names(column, control)?;
        let Some(notation) = self.notation else { return Ok(labels) };
        let spells_missing = |label: &mut Name| matches!(label, Name::Text(text) if is_missing(text.trim()));
        let missing = labels.iter_mut().filter_map(|label| label.take_if(spells_missing));
        if let Some(first) = missing.reduce(|first, _| first) {
            let first = quoted(first.to_string().trim());
            let message = format!("the label {first} was read as missing, so those points are in no class");
            self.warnings.push(Warning::new("missing_labels", message));
        }
        type_labels(&mut labels, notation);
        Ok(labels)
    }
}
