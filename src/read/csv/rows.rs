//! Reads a table's rows into numbers and names.

use std::borrow::Cow;

use super::cells::{self, boolean, is_missing, is_numeric, text_name};
use super::layout::{self, Layout};
use super::records::Record;
use crate::error::{Code, Error, Result, Warning, quoted, refuse};
use crate::read::meter::{Meter, Names, Numbers};
use crate::read::table::{
    Content, Extracted, IF_MISSING, Role, Schema, TableOptions, TableReader, most_cells, parse_vector,
};

pub struct CsvReader<'a> {
    text: Cow<'a, str>,
    layout: Layout,
    pub schema: Schema,
}

impl<'a> CsvReader<'a> {
    pub fn new(text: Cow<'a, str>, options: &TableOptions, meter: Meter) -> Result<Self> {
        let (layout, schema) = layout::detect(&text, options, most_cells(meter))?;
        Ok(Self { text, layout, schema })
    }

    #[cold]
    fn bad_cell(&self, record: &Record, row: usize, column: usize, why: Option<&str>) -> Error {
        let cell = &record.cells[column];
        let advice = match why {
            Some(why) => why.into(),
            None if is_absent(cell) => format!("a finite number is needed: {IF_MISSING}, or the column with `ignore_columns`"),
            None if is_numeric(cell) => "its decimal mark differs from that of other cells; `decimal` says which one is meant".into(),
            None => "a finite number is needed; if the column is not a feature, name it in `label_column`, `id_column` or `ignore_columns`".into(),
        };
        let (shown, column) =
            (if cell.is_empty() { "empty".into() } else { quoted(cell) }, self.schema.describe(column));
        Code::InvalidData.because(format!("row {row} (line {}), {column} is {shown}; {advice}", record.line))
    }

    #[inline(always)]
    fn number(&self, record: &Record, row: usize, column: usize, keeps_missing: bool) -> Result<f64> {
        let cell = &record.cells[column];
        let other = || match self.schema.columns[column].content {
            _ if keeps_missing && is_absent(cell) => Some(f64::NAN),
            Content::Booleans | Content::Nothing => boolean(cell).map(f64::from),
            _ => None,
        };
        self.layout.notation.number(cell).or_else(other).ok_or_else(|| self.bad_cell(record, row, column, None))
    }

    fn vector(
        &self,
        record: &Record,
        row: usize,
        column: usize,
        keeps_missing: bool,
        out: &mut Vec<f64>,
    ) -> Result<()> {
        let (cell, width) = (&record.cells[column], self.schema.columns[column].width());
        out.clear();
        if !is_missing(cell) {
            parse_vector(cell, out).map_err(|why| self.bad_cell(record, row, column, Some(why)))?;
        }
        if out.is_empty() {
            out.resize(width, f64::NAN);
        }
        let why = match out.len() {
            length if length != width => format!("it has {length} numbers, but the first has {width}"),
            _ if !keeps_missing && !out.iter().all(|value| value.is_finite()) => {
                format!("finite numbers are needed: {IF_MISSING}")
            }
            _ => return Ok(()),
        };
        Err(self.bad_cell(record, row, column, Some(&why)))
    }
}

/// Missing, infinite, or a spreadsheet's error.
fn is_absent(cell: &str) -> bool {
    is_missing(cell)
        || matches!(cell, "?" | "None" | "\\N" | "#DIV/0!" | "#VALUE!" | "#NUM!" | "#REF!" | "#NULL!" | "#NAME?")
        || fast_float2::parse::<f64, _>(cell).is_ok_and(|value| !value.is_finite())
}

impl TableReader for CsvReader<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn sample(&self, column: usize, rows: usize, _: Meter) -> Result<Vec<String>> {
        let cell = |row: &Vec<String>| row.get(column).filter(|cell| !is_missing(cell)).cloned().unwrap_or_default();
        Ok(self.layout.sample.iter().take(rows).map(cell).collect())
    }

    fn extract(&self, roles: &[Role], keeps_missing: bool, meter: Meter) -> Result<Extracted> {
        let (layout, columns) = (&self.layout, &self.schema.columns);
        let width = columns.iter().zip(roles).filter(|pair| *pair.1 == Role::Feature).map(|pair| pair.0.width()).sum();
        let needed_cells =
            columns.iter().rposition(|column| column.hint != Some(Role::Padding)).map_or(0, |last| last + 1);
        let (mut points, mut weights, mut vector) = (Numbers::new(meter), Numbers::new(meter), Vec::new());
        let (mut ids, mut labels) = (Names::new(meter), Names::new(meter));
        let (mut records, mut record, mut rows) = (layout.records(&self.text), Record::default(), 0);
        let (mut notes, mut empty_rows) = (Notes::default(), 0);
        while records.read_even_empty(&mut record)? {
            meter.control.check()?;
            if record.line < layout.first_data_line {
                continue;
            } else if layout.is_comment(&record) {
                let is_like_a_row = record.cells.len() == columns.len() && columns.len() > 1;
                notes.commented_line = notes.commented_line.or(is_like_a_row.then_some(record.line));
                continue;
            } else if records.is_empty(&record) {
                // Spreadsheets leave such rows after the data too, where they mean nothing.
                notes.empty_since = notes.empty_since.filter(|_| empty_rows > 0).or(Some(record.line));
                empty_rows += usize::from(record.cells.len() > 1);
                continue;
            }
            for _ in 0..std::mem::take(&mut empty_rows) {
                notes.empty_line = notes.empty_line.or(notes.empty_since).filter(|_| !keeps_missing);
                if keeps_missing {
                    (0..width).try_for_each(|_| points.push(f64::NAN))?;
                    weights.push(0.0).and(ids.push(None)).and(labels.push(None))?;
                    rows += 1;
                }
            }
            if record.cells.len() < needed_cells || record.cells.iter().skip(roles.len()).any(|cell| !cell.is_empty()) {
                refuse!(
                    InvalidData,
                    "row {rows} (line {}) has {} cells, but the table has {needed_cells} columns",
                    record.line,
                    record.cells.len()
                );
            }
            for (column, (cell, role)) in record.cells.iter().zip(roles).enumerate() {
                match role {
                    Role::Feature if matches!(columns[column].content, Content::Vectors(_)) => {
                        self.vector(&record, rows, column, keeps_missing, &mut vector)?;
                        vector.iter().try_for_each(|&value| points.push(value))?;
                    }
                    Role::Feature => points.push(self.number(&record, rows, column, keeps_missing)?)?,
                    Role::Teleport => weights.push(self.number(&record, rows, column, keeps_missing)?)?,
                    Role::Id => ids.push(text_name(record.exact(column), str::is_empty))?,
                    Role::Label => {
                        if !cell.is_empty() && is_missing(cell) {
                            notes.spelled_missing.get_or_insert_with(|| quoted(cell));
                        }
                        labels.push(text_name(record.exact(column), is_missing))?;
                    }
                    Role::Padding if !cell.is_empty() => refuse!(
                        InvalidData,
                        "row {rows} (line {}) has {} in column {column}, which is empty in the rows before",
                        record.line,
                        quoted(cell)
                    ),
                    Role::Padding | Role::Ignored => {}
                }
            }
            let is_total = |cell: &str| {
                ["total", "totals", "grand total", "sum"]
                    .iter()
                    .any(|word| word.eq_ignore_ascii_case(cell.trim_end_matches(':')))
            };
            notes.total_line = record.cells.iter().any(|cell| is_total(cell)).then_some(record.line);
            rows += 1;
            meter.limits.check_shape(rows, width)?;
        }
        let (mut ids, mut labels) = (ids.finish(), labels.finish());
        cells::type_ids(&mut ids);
        cells::type_labels(&mut labels, layout.notation);
        Ok(Extracted {
            rows,
            features: points.finish(),
            ids: roles.contains(&Role::Id).then_some(ids),
            labels: roles.contains(&Role::Label).then_some(labels),
            teleport: roles.contains(&Role::Teleport).then(|| weights.finish().into_doubles()),
            warnings: notes.warnings(),
        })
    }
}

/// What was seen on the way that the caller should hear of.
#[derive(Default)]
struct Notes {
    total_line: Option<usize>,
    commented_line: Option<usize>,
    spelled_missing: Option<String>,
    /// Where the latest run of empty rows began, and the first such run that data follows.
    empty_since: Option<usize>,
    empty_line: Option<usize>,
}

impl Notes {
    fn warnings(self) -> Vec<Warning> {
        let total =
            |line| format!("line {line} looks like a total, and was ranked as a point; remove it if it is not one");
        let missing = |label| format!("the label {label} was read as missing, so those points are in no class");
        let empty = |line| {
            format!(
                "line {line} is a row of empty cells; such rows were dropped and get no row number, which `missing=skip` gives them"
            )
        };
        let commented = |line| {
            format!("line {line} begins with #, and was skipped as a comment; if it is a row, quote its first cell")
        };
        let all = [
            ("rows_skipped", self.commented_line.map(commented)),
            ("total_row", self.total_line.map(total)),
            ("missing_labels", self.spelled_missing.map(missing)),
            ("rows_skipped", self.empty_line.map(empty)),
        ];
        all.into_iter().filter_map(|(code, message)| Some(Warning::new(code, message?))).collect()
    }
}
