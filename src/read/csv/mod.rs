//! Delimited text as people really save it. Where two readings are possible it refuses, and names the option that
//! settles it.

mod header;
mod layout;
mod name_lines;
mod records;
mod sample;

use std::collections::BTreeMap;

use layout::Layout;
pub use name_lines::lines_of_names;
use records::Record;

use super::parsing::Numbers;
use super::text::Text;
use super::vector_text::parse_vector;
use crate::prelude::*;
use crate::table::{
    CarriedColumn, Cell, Column, Content, IF_MISSING, Missing, ReadPlan, Role, Schema, Table, TableOptions,
    TableReader, boolean, is_absent, is_missing, is_numeric,
};

pub struct CsvReader<'a> {
    text: Text<'a>,
    layout: Layout,
    pub schema: Schema,
    /// Present if the text was made from typed cells, of which only those that are text have quotes. It gives the others back.
    pub unquoted_cell: Option<fn(&str) -> Cell<'static>>,
}

impl<'a> CsvReader<'a> {
    pub fn new(text: Text<'a>, options: &TableOptions, control: &Control) -> Result<Self> {
        let (layout, schema) = layout::detect(&text, options, control)?;
        Ok(Self { text, layout, schema, unquoted_cell: None })
    }

    #[cold]
    fn bad_cell(&self, record: &Record, row: usize, column: usize, why: Option<&str>) -> Error {
        let cell = &record.cells[column];
        let advice = match why {
            Some(why) => why.into(),
            None if is_absent(cell) => format!("a finite number is needed: {IF_MISSING}, or the column with `ignore_columns`"),
            None if is_numeric(cell) => "its decimal mark differs from that of other cells; `decimal` says which one is meant".into(),
            None => "a finite number is needed; if the column holds no numbers, name it in `categorical_columns`, `label_column`, `id_column` or `ignore_columns`".into(),
        };
        let shown = if cell.is_empty() { "empty".into() } else { quoted(cell) };
        let column = self.schema.describe(column);
        Code::InvalidData.because(format!("row {row} (line {}), {column} is {shown}; {advice}", record.line))
    }

    #[inline(always)]
    fn number(&self, record: &Record, row: usize, column: usize, allows_gaps: bool) -> Result<f64> {
        let cell = &record.cells[column];
        let other = || match self.schema.columns[column].content {
            _ if allows_gaps && is_absent(cell) => Some(f64::NAN),
            Content::Booleans | Content::Nothing => boolean(cell).map(f64::from),
            _ => None,
        };
        self.layout.notation.number(cell).or_else(other).ok_or_else(|| self.bad_cell(record, row, column, None))
    }

    /// A cell of a feature that is not plain numbers.
    fn converted(&self, record: &Record, row: usize, column: usize, plan: &ReadPlan) -> Result<f64> {
        let cell = Cell::Text(&record.cells[column]);
        match plan.kinds[column].value(cell, Some(self.layout.notation)) {
            Ok(value) if value.is_finite() || plan.allows_gaps() => {
                plan.note_level(column, cell, value).map(|()| value)
            }
            outcome => Err(self.bad_cell(record, row, column, outcome.err())),
        }
    }

    fn cell_as_sent<'r>(&self, record: &'r Record, column: usize) -> Cell<'r> {
        match record.raw.get(column).copied().unwrap_or_default() {
            "" => Cell::Missing,
            raw if raw.trim_start().starts_with('"') => Cell::Text(record.exact(column)),
            raw => self.unquoted_cell.map_or(Cell::Text(raw), |typed| typed(raw)),
        }
    }

    fn carried_column(&self, column: usize, cells: Column) -> CarriedColumn {
        match self.unquoted_cell {
            Some(_) => CarriedColumn::new(self.schema.key(column), cells, None),
            None => CarriedColumn::of_text(self.schema.key(column), cells, self.layout.notation),
        }
    }

    fn vector(&self, record: &Record, row: usize, column: usize, allows_gaps: bool, out: &mut Vec<f64>) -> Result<()> {
        let cell = &record.cells[column];
        let width = self.schema.columns[column].width();
        out.clear();
        if !is_missing(cell) {
            parse_vector(cell, out).map_err(|why| self.bad_cell(record, row, column, Some(why)))?;
        }
        if out.is_empty() {
            out.resize(width, f64::NAN);
        }
        let why = match out.len() {
            length if length != width => format!("it has {length} numbers, but the first has {width}"),
            _ if !allows_gaps && !out.iter().all(|value| value.is_finite()) => {
                format!("finite numbers are needed: {IF_MISSING}")
            }
            _ => return Ok(()),
        };
        Err(self.bad_cell(record, row, column, Some(&why)))
    }
}

fn is_total(cell: &str) -> bool {
    let word = cell.trim_end_matches(':');
    ["total", "totals", "grand total", "sum"].iter().any(|total| total.eq_ignore_ascii_case(word))
}

impl TableReader for CsvReader<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn sample(&self, column: usize, rows: usize, _: &Control) -> Result<Vec<String>> {
        let cell = |row: &Vec<String>| row.get(column).filter(|cell| !is_missing(cell)).cloned().unwrap_or_default();
        Ok(self.layout.sample.iter().take(rows).map(cell).collect())
    }

    fn read(&self, plan: &ReadPlan, control: &Control) -> Result<Table<'_>> {
        let roles = &plan.roles;
        let numbers_empty_rows = plan.missing == Some(Missing::Skip);
        let layout = &self.layout;
        let columns = &self.schema.columns;
        let features = columns.iter().zip(roles).filter(|(_, role)| **role == Role::Feature);
        let width = features.map(|(column, _)| column.width()).sum();
        let last_needed = columns.iter().rposition(|column| column.hint != Some(Role::Padding));
        let needed_cells = last_needed.map_or(0, |last| last + 1);
        let mut points = Numbers::new(control);
        let mut vector = Vec::new();
        let kept = (0..roles.len()).filter(|&column| matches!(roles[column], Role::Id | Role::Label | Role::Teleport));
        let mut kept: BTreeMap<usize, Column> = kept.map(|column| (column, Column::new(control))).collect();
        let mut carried: Vec<(usize, Column)> =
            plan.carried.iter().map(|&column| (column, Column::new(control))).collect();
        let mut records = layout.records(&self.text, control);
        records.keeps_raw = !carried.is_empty();
        let mut record = Record::default();
        let mut rows = 0;
        let mut suspect = SuspectLines::default();
        let mut empty_since = None;
        let mut empty_rows = 0;
        while records.read_any(&mut record)? {
            if record.line < layout.first_data_line {
                continue;
            } else if sample::is_comment(&record, &layout.contents) {
                let is_like_a_row = record.cells.len() == columns.len() && columns.len() > 1;
                suspect.commented = suspect.commented.or(is_like_a_row.then_some(record.line));
                continue;
            } else if records.is_empty(&record) {
                // Spreadsheets leave such rows after the data too, where they mean nothing.
                empty_since = empty_since.filter(|_| empty_rows > 0).or(Some(record.line));
                empty_rows += usize::from(record.cells.len() > 1);
                continue;
            }
            for _ in 0..std::mem::take(&mut empty_rows) {
                suspect.empty = suspect.empty.or(empty_since).filter(|_| !numbers_empty_rows);
                if numbers_empty_rows {
                    (0..width).try_for_each(|_| points.push(f64::NAN))?;
                    kept.values_mut().try_for_each(|cells| cells.push(Cell::Missing))?;
                    carried.iter_mut().try_for_each(|(_, cells)| cells.push(Cell::Missing))?;
                    rows += 1;
                }
            }
            if record.cells.len() < needed_cells || record.cells.iter().skip(roles.len()).any(|cell| !cell.is_empty()) {
                let fault = format!("has {} cells, but the table has {needed_cells} columns", record.cells.len());
                refuse!(InvalidData, "row {rows} (line {}) {fault}", record.line);
            }
            for (column, (cell, role)) in record.cells.iter().zip(roles).enumerate() {
                let mut keep = |cell| kept.get_mut(&column).map_or(Ok(()), |cells| cells.push(cell));
                match role {
                    Role::Feature if matches!(columns[column].content, Content::Vectors(_)) => {
                        self.vector(&record, rows, column, plan.allows_gaps_in_vectors(), &mut vector)?;
                        vector.iter().try_for_each(|&value| points.push(value))?;
                    }
                    Role::Feature if plan.kinds[column].is_plain() => {
                        points.push(self.number(&record, rows, column, plan.allows_gaps())?)?
                    }
                    Role::Feature => points.push(self.converted(&record, rows, column, plan)?)?,
                    Role::Teleport => keep(Cell::Number(self.number(&record, rows, column, numbers_empty_rows)?))?,
                    Role::Id | Role::Label if cell.is_empty() => keep(Cell::Missing)?,
                    Role::Id | Role::Label => keep(Cell::Text(record.exact(column)))?,
                    Role::Padding if !cell.is_empty() => {
                        let fault = format!("in column {column}, which is empty in the rows before");
                        refuse!(InvalidData, "row {rows} (line {}) has {} {fault}", record.line, quoted(cell))
                    }
                    Role::Padding | Role::Ignored => {}
                }
            }
            carried.iter_mut().try_for_each(|(column, cells)| cells.push(self.cell_as_sent(&record, *column)))?;
            suspect.total = record.cells.iter().any(|cell| is_total(cell)).then_some(record.line);
            rows += 1;
            control.limits.check_shape(rows, width)?;
        }
        let notation = Some(layout.notation);
        let warnings = suspect.warnings();
        let carried = carried.into_iter().map(|(column, cells)| self.carried_column(column, cells)).collect();
        Ok(Table { schema: &self.schema, rows, matrix: points.finish(), columns: kept, carried, notation, warnings })
    }
}

/// The lines that the caller is warned of.
#[derive(Default)]
struct SuspectLines {
    /// The last row, if it looks like a total.
    total: Option<usize>,
    /// The first comment that has as many cells as a row.
    commented: Option<usize>,
    /// The start of the first run of empty rows that was dropped though data follows.
    empty: Option<usize>,
}

impl SuspectLines {
    fn warnings(self) -> Vec<Warning> {
        let warn = |code, line: Option<usize>, rest| Some(Warning::new(code, format!("line {} {rest}", line?)));
        let commented = "begins with #, and was skipped as a comment; if it is a row, quote its first cell";
        let total = "looks like a total, and was ranked as a point; remove it if it is not one";
        let empty =
            "is a row of empty cells; such rows were dropped and get no row number, which `missing=skip` gives them";
        let commented = warn("rows_skipped", self.commented, commented);
        let total = warn("total_row", self.total, total);
        let empty = warn("rows_skipped", self.empty, empty);
        [commented, total, empty].into_iter().flatten().collect()
    }
}
