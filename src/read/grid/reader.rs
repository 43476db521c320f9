//! Reads the rows of a grid whose layout is known.

use std::collections::BTreeMap;

use super::layout::Layout;
use super::source::{Grid, GridRow, RowKind};
use crate::prelude::*;
use crate::read::parsing::Numbers;
use crate::read::vector_text::parse_vector;
use crate::table::{
    Cell, CellVisitor, Column, Content, FeatureKind, MISSING_VALUE_ADVICE, Missing, Notation, ReadPlan, Role, Schema,
    Table, TableReader, UnreadableCell, boolean, is_absent, is_missing, is_numeric,
};

pub struct GridReader<G> {
    pub grid: G,
    pub layout: Layout,
    pub schema: Schema,
}

impl<G: Grid> GridReader<G> {
    /// Calls `visit` with the number of each data row and the row itself, and returns warnings about what it skipped.
    ///
    /// Empty rows are dropped, except under `missing=skip`. Then each one that has data below it gets a row number, and
    /// is passed as `None`.
    fn for_each_data_row(
        &self,
        missing: Option<Missing>,
        needs_originals: bool,
        control: &Control,
        mut visit: impl FnMut(usize, Option<&G::Row<'_>>) -> Result<()>,
    ) -> Result<Vec<Warning>> {
        let columns = &self.schema.columns;
        let last_required = columns.iter().rposition(|column| column.hint != Some(Role::Padding));
        let min_cells = last_required.map_or(0, |last| last + 1);
        let mut suspect = SuspectLines::default();
        let mut row_number = 0;
        // The current run of empty rows.
        let mut empty_start = 0;
        let mut empty_count = 0;
        self.grid.for_each_row(&self.layout, needs_originals, control, |row, kind| {
            if row.line() < self.layout.first_data_line {
                return Ok(());
            }
            let cell_count = row.cell_count();
            match kind {
                RowKind::Comment if cell_count == columns.len() && cell_count > 1 => {
                    suspect.comment.get_or_insert(row.line());
                }
                RowKind::Comment => {}
                RowKind::Empty => {
                    if empty_count == 0 {
                        empty_start = row.line();
                    }
                    // A line without any delimiter is not a row.
                    empty_count += usize::from(cell_count > 1);
                }
                RowKind::Filled => {
                    for _ in 0..std::mem::take(&mut empty_count) {
                        if missing == Some(Missing::Skip) {
                            visit(row_number, None)?;
                            row_number += 1;
                        } else {
                            suspect.empty.get_or_insert(empty_start);
                        }
                    }
                    if cell_count < min_cells || (columns.len()..cell_count).any(|column| !row.is_blank(column)) {
                        let problem = format!("has {cell_count} cells, but the table has {min_cells} columns");
                        refuse!(InvalidData, "row {row_number} (line {}) {problem}", row.line());
                    }
                    visit(row_number, Some(row))?;
                    row_number += 1;
                    suspect.total = (0..cell_count).any(|column| is_total(row.cell(column))).then_some(row.line());
                }
            }
            Ok(())
        })?;
        Ok(suspect.into_warnings())
    }

    #[cold]
    fn bad_cell(&self, row: &impl GridRow, row_number: usize, column: usize, advice: &str) -> Error {
        let text = row.text(column);
        let shown = if text.is_empty() { "empty".into() } else { quoted(&text) };
        let column = self.schema.describe(column);
        Code::InvalidData.because(format!("row {row_number} (line {}), {column} is {shown}; {advice}", row.line()))
    }

    #[cold]
    fn missing_cell(&self, row: &impl GridRow, row_number: usize, column: usize) -> Error {
        let advice = format!("a finite number is needed: {MISSING_VALUE_ADVICE}, or the column with `ignore_columns`");
        self.bad_cell(row, row_number, column, &advice).suggesting(SKIP_MISSING)
    }

    /// Reads a cell of a column of plain numbers or booleans.
    #[inline(always)]
    fn number(&self, row: &impl GridRow, row_number: usize, column: usize, plan: &ReadPlan) -> Result<f64> {
        match row.cell(column) {
            Cell::Number(value) if value.is_finite() => Ok(value),
            Cell::Text(text) if let Some(value) = self.layout.notation.number(text) => Ok(value),
            _ => self.unusual_number(row, row_number, column, plan),
        }
    }

    /// Reads a cell of such a column that is not a plain number.
    fn unusual_number(&self, row: &impl GridRow, row_number: usize, column: usize, plan: &ReadPlan) -> Result<f64> {
        let text = row.text(column);
        if is_absent(&text) {
            let is_feature = plan.roles[column] == Role::Feature;
            let is_allowed = if is_feature { plan.allows_missing() } else { plan.missing == Some(Missing::Skip) };
            return if is_allowed { Ok(f64::NAN) } else { Err(self.missing_cell(row, row_number, column)) };
        }
        let value = match self.schema.columns[column].content {
            Content::Booleans | Content::Nothing => boolean(&text).map(f64::from),
            _ if self.layout.holds_large_integers[column] => {
                Notation { is_explicit: true, ..self.layout.notation }.number(&text)
            }
            _ => None,
        };
        if let Some(value) = value {
            return Ok(value);
        }
        let advice = if is_numeric(&text) {
            "its decimal mark differs from that of other cells; `decimal` says which one is meant"
        } else {
            "a finite number is needed; if the column holds no numbers, name it in `categorical_columns`, `label_column`, `id_column` or `ignore_columns`"
        };
        plan.unreadable(UnreadableCell::new(row_number, Some(row.line()), column, &text, advice), &self.schema)
    }

    /// Reads a cell of an amount, a duration, a date or a category.
    fn converted(&self, row: &impl GridRow, row_number: usize, column: usize, plan: &ReadPlan) -> Result<f64> {
        let kind = plan.kinds[column];
        let text;
        let cell = match (kind, row.cell(column)) {
            (FeatureKind::Date(_), cell @ Cell::Time(_)) | (_, cell @ Cell::Text(_)) => cell,
            (FeatureKind::Amount | FeatureKind::Category, cell @ Cell::Number(value)) if value.is_finite() => cell,
            // A column may mix types. Going by the text makes a date a named level in a category, and refuses a bare
            // number among durations, whose unit is unknown.
            _ => {
                text = row.text(column);
                Cell::Text(&text)
            }
        };
        match kind.value(cell, Some(self.layout.notation)) {
            Ok(value) if value.is_finite() || plan.allows_missing() => plan.resolve_level(column, cell, value),
            Ok(_) => Err(self.missing_cell(row, row_number, column)),
            Err(advice) => {
                let cell = UnreadableCell::new(row_number, Some(row.line()), column, &row.text(column), advice);
                plan.unreadable(cell, &self.schema)
            }
        }
    }

    /// Parses a cell of a vector column into `out`.
    fn vector(
        &self,
        row: &impl GridRow,
        row_number: usize,
        column: usize,
        plan: &ReadPlan,
        out: &mut Vec<f64>,
    ) -> Result<()> {
        let text = row.text(column);
        let width = self.schema.columns[column].width();
        let bad_cell = |reason: &str| self.bad_cell(row, row_number, column, reason);
        out.clear();
        if !is_missing(&text) {
            parse_vector(&text, out).map_err(bad_cell)?;
        }
        if out.is_empty() {
            out.resize(width, f64::NAN);
        }
        if out.len() != width {
            return Err(bad_cell(&format!("it has {} numbers, but the first has {width}", out.len())));
        }
        if !plan.allows_missing_in_vectors() && !out.iter().all(|value| value.is_finite()) {
            return Err(
                bad_cell(&format!("finite numbers are needed: {MISSING_VALUE_ADVICE}")).suggesting(SKIP_MISSING)
            );
        }
        Ok(())
    }
}

/// Passes the cell of an id or a label to `consume`. It is always text, because the type of such a column is inferred
/// from all of its cells together.
fn with_name_cell(row: &impl GridRow, column: usize, consume: impl FnOnce(Cell) -> Result<()>) -> Result<()> {
    if column >= row.cell_count() || row.is_blank(column) {
        consume(Cell::Missing)
    } else {
        consume(Cell::Text(&row.untrimmed_text(column)))
    }
}

#[inline]
fn is_total(cell: Cell) -> bool {
    let Cell::Text(text) = cell else { return false };
    let word = text.trim_end_matches(':');
    ["total", "totals", "grand total", "sum"].iter().any(|total| total.eq_ignore_ascii_case(word))
}

impl<G: Grid> TableReader for GridReader<G> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn schema_mut(&mut self) -> &mut Schema {
        &mut self.schema
    }

    fn sample(&self, column: usize, rows: usize, _: &Control) -> Result<Vec<String>> {
        let cell = |row: &Vec<String>| row.get(column).filter(|cell| !is_missing(cell)).cloned().unwrap_or_default();
        Ok(self.layout.sample.iter().take(rows).map(cell).collect())
    }

    fn scan(&self, columns: &[usize], missing: Option<Missing>, visit: CellVisitor, control: &Control) -> Result<()> {
        self.for_each_data_row(missing, false, control, |row_number, row| {
            for (index, &column) in columns.iter().enumerate() {
                match row {
                    Some(row) => with_name_cell(row, column, |cell| visit(index, cell))?,
                    None => visit(index, Cell::Missing)?,
                }
            }
            control.limits.check_shape(row_number + 1, 0)
        })?;
        Ok(())
    }

    fn read(&self, plan: &ReadPlan, control: &Control) -> Result<Table<'_>> {
        let roles = &plan.roles;
        let columns = &self.schema.columns;
        let features = columns.iter().zip(roles).filter(|(_, role)| **role == Role::Feature);
        let width = features.map(|(column, _)| column.width()).sum();
        let mut points = Numbers::new(control);
        let mut vector = Vec::new();
        let kept = (0..roles.len()).filter(|&column| matches!(roles[column], Role::Id | Role::Label | Role::Teleport));
        let mut kept: BTreeMap<usize, Column> = kept.map(|column| (column, Column::new(control))).collect();
        let mut carried: Vec<Column> = plan.carried.iter().map(|_| Column::new(control)).collect();
        let mut rows = 0;
        let warnings = self.for_each_data_row(plan.missing, !carried.is_empty(), control, |row_number, row| {
            rows = row_number + 1;
            let Some(row) = row else {
                (0..width).try_for_each(|_| points.push(f64::NAN))?;
                return kept.values_mut().chain(&mut carried).try_for_each(|cells| cells.push(Cell::Missing));
            };
            for (column, role) in roles.iter().enumerate().take(row.cell_count()) {
                let mut keep = |cell: Cell| kept.get_mut(&column).map_or(Ok(()), |cells| cells.push(cell));
                match role {
                    Role::Feature if matches!(columns[column].content, Content::Vectors(_)) => {
                        self.vector(row, row_number, column, plan, &mut vector)?;
                        vector.iter().try_for_each(|&value| points.push(value))?;
                    }
                    Role::Feature if plan.kinds[column].is_plain() => {
                        points.push(self.number(row, row_number, column, plan)?)?
                    }
                    Role::Feature => points.push(self.converted(row, row_number, column, plan)?)?,
                    Role::Teleport => keep(Cell::Number(self.number(row, row_number, column, plan)?))?,
                    Role::Id | Role::Label => with_name_cell(row, column, keep)?,
                    Role::Padding if !row.is_blank(column) => {
                        let cell = quoted(&row.text(column));
                        let problem = format!("has {cell} in column {column}, which is empty in the rows before");
                        refuse!(InvalidData, "row {row_number} (line {}) {problem}", row.line())
                    }
                    Role::Padding | Role::Ignored => {}
                }
            }
            for (&column, cells) in plan.carried.iter().zip(&mut carried) {
                cells.push(row.original(column))?;
            }
            control.limits.check_shape(rows, width)
        })?;
        let notation = self.layout.notation;
        let carry = |(&column, cells)| G::carried_column(self.schema.key(column), cells, notation);
        let carried = plan.carried.iter().zip(carried).map(carry).collect();
        let matrix = points.finish();
        Ok(Table { schema: &self.schema, rows, matrix, columns: kept, carried, notation: Some(notation), warnings })
    }
}

/// The lines that may have been read differently from what their author meant.
#[derive(Default)]
struct SuspectLines {
    /// The first comment that has as many cells as a data row.
    comment: Option<usize>,
    /// The last row, if it looks like a total.
    total: Option<usize>,
    /// The start of the first run of empty rows that was dropped although data follows it.
    empty: Option<usize>,
}

impl SuspectLines {
    fn into_warnings(self) -> Vec<Warning> {
        let comment = "begins with #, and was skipped as a comment; if it is a row, quote its first cell";
        let total = "looks like a total, and was ranked as a point; remove it if it is not one";
        let empty =
            "is a row of empty cells; such rows were dropped and get no row number, which `missing=skip` gives them";
        let mut warnings = Vec::new();
        for (code, line, message) in [
            ("rows_skipped", self.comment, comment),
            ("total_row", self.total, total),
            ("rows_skipped", self.empty, empty),
        ] {
            if let Some(line) = line {
                warnings.push(Warning::new(code, format!("line {line} {message}")));
            }
        }
        warnings
    }
}
