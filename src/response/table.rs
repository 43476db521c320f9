//! An answer as columns, whose cells are made only as they are written.

use std::io;
use std::ops::Range;

use arrow_schema::DataType;
use foldhash::HashSet;
use serde::{Serialize, Serializer};

use super::cell::TypedCell;
use crate::prelude::*;
use crate::table::{CarriedColumn, Cell, Ids, Metadata, Name, SentRows, SkippedRow, common_type};

/// A batch of rows ends at this many, or once it has this many bytes.
const BATCH_ROWS: usize = 1 << 14;
const BATCH_BYTES: usize = 1 << 22;

pub struct AnswerTable<'a> {
    pub rows: usize,
    pub columns: Vec<AnswerColumn<'a>>,
}

pub struct AnswerColumn<'a> {
    pub name: String,
    pub data_type: DataType,
    /// Whether it is one of the input's own.
    pub is_carried: bool,
    cells: Box<dyn Fn(usize) -> Cell<'a> + 'a>,
    /// A number as the input spelled it.
    spellings: Box<dyn Fn(usize) -> Option<&'a str> + 'a>,
}

impl<'a> AnswerColumn<'a> {
    pub fn cell(&self, row: usize) -> TypedCell<'_> {
        TypedCell { cell: (self.cells)(row), data_type: &self.data_type }
    }

    pub fn spelling(&self, row: usize) -> Option<&'a str> {
        (self.spellings)(row)
    }

    fn carried(column: &'a CarriedColumn, input_row: impl Fn(usize) -> usize + Clone + 'a) -> Self {
        let same_row = input_row.clone();
        Self {
            name: column.name.clone(),
            data_type: column.data_type.clone(),
            is_carried: true,
            cells: Box::new(move |row| column.cell(input_row(row))),
            spellings: Box::new(move |row| column.spelling(same_row(row))),
        }
    }
}

pub fn id_cell(ids: &Ids, row: u32) -> Cell<'_> {
    ids.names().get(row as usize).map_or(Cell::Integer(row.into()), Cell::from)
}

impl<'a> AnswerTable<'a> {
    pub fn new(rows: usize) -> Self {
        Self { rows, columns: Vec::new() }
    }

    pub fn add(&mut self, name: &str, data_type: DataType, cells: impl Fn(usize) -> Option<Cell<'a>> + 'a) {
        let cells = Box::new(move |row| cells(row).unwrap_or(Cell::Missing));
        self.columns.push(AnswerColumn {
            name: name.into(),
            data_type,
            is_carried: false,
            cells,
            spellings: Box::new(|_| None),
        });
    }

    /// Ids or labels. Those of mixed types become text in a typed format.
    pub fn names(&mut self, name: &str, cells: impl Fn(usize) -> Option<Cell<'a>> + 'a) {
        self.add(name, common_type((0..self.rows).filter_map(&cells)), cells);
    }

    pub fn counts(&mut self, name: &str, cells: impl Fn(usize) -> Option<usize> + 'a) {
        self.add(name, DataType::Int64, move |row| Some(Cell::Integer(cells(row)? as i128)));
    }

    pub fn numbers(&mut self, name: &str, cells: impl Fn(usize) -> Option<f64> + 'a) {
        self.add(name, DataType::Float64, move |row| cells(row).map(Cell::Number));
    }

    pub fn flags(&mut self, name: &str, cells: impl Fn(usize) -> Option<bool> + 'a) {
        self.add(name, DataType::Boolean, move |row| cells(row).map(Cell::Bool));
    }

    pub fn lines(&mut self, name: &str, cells: impl Fn(usize) -> Option<&'a str> + 'a) {
        self.add(name, DataType::LargeUtf8, move |row| cells(row).filter(|line| !line.is_empty()).map(Cell::Text));
    }

    /// Makes a table with a row for each point into one with a row for each row of the input, and its carried columns first.
    /// Of the results, a row that was skipped has only its `id` and its `label`.
    pub fn in_input_order(self, sent: &'a SentRows) -> Self {
        let skipped = sent.skipped();
        let mut table = Self::new(self.rows + skipped.len());
        for AnswerColumn { name, data_type, cells, .. } in self.columns {
            let own_name: Option<fn(&SkippedRow) -> Option<&Name>> = match &name[..] {
                "id" => Some(|row| row.id.as_ref()),
                "label" => Some(|row| row.label.as_ref()),
                _ => None,
            };
            let cells = move |row: usize| match skipped.binary_search_by_key(&row, |skipped| skipped.row as usize) {
                Ok(at) => own_name?(&skipped[at]).map(Cell::from),
                Err(skipped_before) => Some(cells(row - skipped_before)),
            };
            if own_name.is_some() { table.names(&name, cells) } else { table.add(&name, data_type, cells) }
        }
        let results = table.columns.len();
        table.carry(sent.metadata.as_deref(), |_, row| row);
        table.columns.rotate_left(results);
        table
    }

    /// Adds the carried columns of the points that `point_of` gives for the table's rows.
    pub fn with_metadata(mut self, sent: &'a SentRows, point_of: impl Fn(usize) -> u32 + Clone + 'a) -> Self {
        self.carry(sent.metadata.as_deref(), move |metadata, row| metadata.input_row(point_of(row)));
        self
    }

    fn carry(&mut self, metadata: Option<&'a Metadata>, input_row: impl Fn(&Metadata, usize) -> usize + Clone + 'a) {
        let Some(metadata) = metadata else { return };
        let taken: HashSet<&str> = metadata.columns.iter().map(|column| &column.name[..]).collect();
        for result in &mut self.columns {
            while taken.contains(&result.name[..]) {
                result.name.insert_str(0, "depthrank_");
            }
        }
        let input_row = move |row| input_row(metadata, row);
        self.columns.extend(metadata.columns.iter().map(|column| AnswerColumn::carried(column, input_row.clone())));
    }

    /// Calls `write` with ranges of rows, and with memory leased for copies of their cells. An empty table has one range.
    pub fn in_batches(
        &self,
        control: &Control,
        mut write: impl FnMut(Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut rows = 0..0;
        loop {
            let mut bytes = 0;
            while rows.end < self.rows && rows.len() < BATCH_ROWS && bytes < BATCH_BYTES {
                bytes += self.columns.iter().map(|column| column.cell(rows.end).bytes()).sum::<usize>();
                rows.end += 1;
            }
            let _memory = control.lease(4 * bytes)?;
            write(rows.clone())?;
            if rows.end == self.rows {
                return Ok(());
            }
            rows.start = rows.end;
        }
    }
}

/// As a JSON object with an array for each column.
impl Serialize for AnswerTable<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.columns.iter().map(|column| (&column.name, FirstRows(column, self.rows))))
    }
}

struct FirstRows<'c, 'a>(&'c AnswerColumn<'a>, usize);

impl Serialize for FirstRows<'_, '_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq((0..self.1).map(|row| self.0.cell(row)))
    }
}

/// A warning that names those of the `options` that were given, but that the answer's form has no place for.
pub fn not_shown(options: &[(&str, bool)], advice: &str) -> Option<Warning> {
    let given: Vec<String> = options.iter().filter(|option| option.1).map(|option| format!("`{}`", option.0)).collect();
    let message = format!("this form of answer does not show {}; {advice}", given.join(", "));
    (!given.is_empty()).then(|| Warning::new("option_not_shown", message))
}
