//! The interface that every table format implements, and the table that it returns.

use std::collections::BTreeMap;

use super::carried::CarriedColumn;
use super::cells::Cell;
use super::column::Column;
use super::column_roles::Missing;
use super::kind::FeatureKind;
use super::level_names::LevelCollector;
use super::names::{Name, Names};
use super::notation::{Notation, is_missing, type_ids, type_labels};
use super::schema::{Role, Schema};
use super::unreadable::{UnreadableCell, UnreadableCollector};
use crate::linalg::Values;
use crate::prelude::*;

/// Tells a reader what to do with each column.
pub struct ReadPlan {
    pub roles: Vec<Role>,
    pub kinds: Vec<FeatureKind>,
    pub missing: Option<Missing>,
    /// The columns whose cells are also returned unchanged, whatever their roles.
    pub carried: Vec<usize>,
    /// Collects the level names of each categorical column.
    pub levels: BTreeMap<usize, LevelCollector>,
    /// Collects the cells that cannot be read. Without it, the first one is refused.
    pub unreadable: Option<UnreadableCollector>,
}

impl ReadPlan {
    /// A plan that reads every feature as plain numbers and carries nothing along.
    pub fn plain(roles: Vec<Role>, missing: Option<Missing>) -> Self {
        Self {
            kinds: vec![FeatureKind::Number; roles.len()],
            roles,
            missing,
            carried: Vec::new(),
            levels: BTreeMap::new(),
            unreadable: None,
        }
    }

    /// Records a `cell` that cannot be read, and returns the missing value that takes its place.
    #[cold]
    pub fn unreadable(&self, cell: UnreadableCell, schema: &Schema) -> Result<f64> {
        match &self.unreadable {
            Some(collector) if self.roles[cell.column] == Role::Feature => collector.add(cell)?,
            _ => return Err(cell.error(&[], schema)),
        }
        Ok(f64::NAN)
    }

    /// The final value of a cell that its kind converted to `value`. Text in a categorical column is looked up among the
    /// column's levels.
    pub fn resolve_level(&self, column: usize, cell: Cell, value: f64) -> Result<f64> {
        match (self.levels.get(&column), cell) {
            (Some(levels), Cell::Text(text)) => levels.add(value, text),
            _ => Ok(value),
        }
    }

    /// Whether a missing value is read as NaN instead of being refused.
    pub fn allows_missing(&self) -> bool {
        self.missing != Some(Missing::Error)
    }

    /// The same for a vector column. A missing value there usually indicates an error, so it is refused by default.
    pub fn allows_missing_in_vectors(&self) -> bool {
        matches!(self.missing, Some(Missing::Keep | Missing::Skip))
    }
}

/// The columns that a [`ReadPlan`] asked for.
pub struct Table<'a> {
    pub schema: &'a Schema,
    pub rows: usize,
    /// The features in row-major order, with NaN for a missing value. The neighbour search uses this buffer without a
    /// copy.
    pub matrix: Values,
    /// The id, label and teleport columns, by their index in the schema. Teleport weights are already numbers.
    pub columns: BTreeMap<usize, Column>,
    pub carried: Vec<CarriedColumn>,
    /// Set if the id and label cells are untyped text, whose types must still be inferred.
    pub notation: Option<Notation>,
    pub warnings: Vec<Warning>,
}

/// Receives a cell, and the index of its column in the list of columns that is being scanned.
pub type CellVisitor<'v> = &'v mut dyn FnMut(usize, Cell) -> Result<()>;

/// An open table file, whose schema is known.
pub trait TableReader {
    fn schema(&self) -> &Schema;

    fn schema_mut(&mut self) -> &mut Schema;

    /// Returns up to `rows` of a column's first cells as text. A missing value is an empty string.
    fn sample(&self, column: usize, rows: usize, control: &Control) -> Result<Vec<String>>;

    /// Visits every cell of `columns` in at most one pass over the file. Each column's cells arrive in row order, as
    /// [`Self::read`] would return them for an id column.
    fn scan(&self, columns: &[usize], missing: Option<Missing>, visit: CellVisitor, control: &Control) -> Result<()>;

    fn read(&self, plan: &ReadPlan, control: &Control) -> Result<Table<'_>>;

    /// Like [`Self::scan`], but refuses cells that cannot be a [`Name`], and reads nothing if `columns` is empty.
    fn scan_names(
        &self,
        columns: &[usize],
        missing: Option<Missing>,
        visit: CellVisitor,
        control: &Control,
    ) -> Result<()> {
        if columns.is_empty() {
            return Ok(());
        }
        let mut next_rows = vec![0; columns.len()];
        let checked_visit = &mut |index: usize, cell: Cell| {
            check_is_name(cell, next_rows[index], columns[index], self.schema())?;
            next_rows[index] += 1;
            visit(index, cell)
        };
        self.scan(columns, missing, checked_visit, control)
    }

    /// Reads `columns` as if each were the id column, in at most one pass over the file.
    fn read_names(&self, columns: &[usize], missing: Option<Missing>, control: &Control) -> Result<Vec<Names>> {
        let mut names: Vec<Names> = columns.iter().map(|_| Names::new(control)).collect();
        let push = &mut |index: usize, cell: Cell| names[index].push_deep(cell.checked_name(control)?);
        self.scan_names(columns, missing, push, control)?;
        Ok(names)
    }
}

fn check_is_name(cell: Cell, row: usize, column: usize, schema: &Schema) -> Result<()> {
    if matches!(cell, Cell::Singles(_) | Cell::Doubles(_) | Cell::Json(_)) {
        refuse!(InvalidData, "row {row}, {} is a list or an object, and no name", schema.describe(column));
    }
    Ok(())
}

impl Table<'_> {
    /// Removes a column from the table and converts its cells to names.
    fn take_names(&mut self, column: usize, control: &Control) -> Result<Names> {
        let cells = self.columns.remove(&column).unwrap_or_else(|| Column::new(control));
        for (row, cell) in cells.iter().enumerate() {
            check_is_name(cell, row, column, self.schema)?;
        }
        let text_length = |cell| if let Cell::Text(text) = cell { text.len() } else { 0 };
        let _longest_copy = control.lease(cells.iter().map(text_length).max().unwrap_or(0))?;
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
        let mut first_missing = None;
        for label in labels.iter_mut() {
            if let Some(marker) = label.take_if(|label| matches!(label, Name::Text(text) if is_missing(text.trim()))) {
                first_missing.get_or_insert(marker);
            }
        }
        if let Some(first) = first_missing {
            let first = quoted(first.to_string().trim());
            let message = format!("the label {first} was read as missing, so those points are in no class");
            self.warnings.push(Warning::new("missing_labels", message));
        }
        type_labels(&mut labels, notation);
        Ok(labels)
    }
}
