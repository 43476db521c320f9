//! An answer in table form. Cells are computed on demand while the table is written.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use arrow_schema::DataType;
use foldhash::HashSet;
use serde::{Serialize, Serializer};

use super::cell::TypedCell;
use crate::prelude::*;
use crate::table::{CarriedColumn, Cell, FrameType, Ids, Metadata, Name, SentRows, SkippedRow, common_type};

/// A batch of rows ends when it reaches either of these limits.
const MAX_BATCH_ROWS: usize = 1 << 14;
const MAX_BATCH_BYTES: usize = 1 << 22;
/// The number of copies of a batch that a writer is assumed to hold while it encodes them.
const BATCH_COPIES: usize = 4;
/// The prefix of a computed column or attribute whose name the input already has.
pub const OWN_PREFIX: &str = "depthrank_";

pub struct AnswerTable<'a> {
    pub rows: usize,
    pub columns: Vec<AnswerColumn<'a>>,
}

pub struct AnswerColumn<'a> {
    pub name: String,
    pub data_type: DataType,
    /// Whether the column is carried over from the input, as opposed to computed.
    pub is_carried: bool,
    #[cfg_attr(not(feature = "arrow"), expect(dead_code, reason = "only Arrow and Parquet have such types"))]
    pub frame_type: Option<&'a FrameType>,
    cells: Box<dyn Fn(usize) -> Cell<'a> + 'a>,
    /// For a carried number, returns its original text in the input.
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
        let input_row_of_spelling = input_row.clone();
        Self {
            name: column.name.clone(),
            data_type: column.data_type.clone(),
            is_carried: true,
            frame_type: column.frame_type.as_deref(),
            cells: Box::new(move |row| column.cell(input_row(row))),
            spellings: Box::new(move |row| column.spelling(input_row_of_spelling(row))),
        }
    }
}

/// Returns a row's id, which is its row number if the input has no ids.
pub fn id_cell(ids: &Ids, row: u32) -> Cell<'_> {
    ids.names().get(row as usize).map_or(Cell::Integer(row.into()), Cell::from)
}

impl<'a> AnswerTable<'a> {
    pub fn new(rows: usize) -> Self {
        Self { rows, columns: Vec::new() }
    }

    /// Appends a column. `cells` returns the value for a row, or `None` for a missing value.
    pub fn add(&mut self, name: &str, data_type: DataType, cells: impl Fn(usize) -> Option<Cell<'a>> + 'a) {
        let cells = Box::new(move |row| cells(row).unwrap_or(Cell::Missing));
        self.columns.push(AnswerColumn {
            name: name.into(),
            data_type,
            is_carried: false,
            frame_type: None,
            cells,
            spellings: Box::new(|_| None),
        });
    }

    /// Appends a column of ids or labels. If their types are mixed, a binary format stores them as text.
    pub fn add_names(&mut self, name: &str, cells: impl Fn(usize) -> Option<Cell<'a>> + 'a) {
        self.add(name, common_type(&mut (0..self.rows).filter_map(&cells)), cells);
    }

    pub fn add_integers(&mut self, name: &str, cells: impl Fn(usize) -> Option<usize> + 'a) {
        self.add(name, DataType::Int64, move |row| Some(Cell::Integer(cells(row)? as i128)));
    }

    pub fn add_numbers(&mut self, name: &str, cells: impl Fn(usize) -> Option<f64> + 'a) {
        self.add(name, DataType::Float64, move |row| cells(row).map(Cell::Number));
    }

    pub fn add_booleans(&mut self, name: &str, cells: impl Fn(usize) -> Option<bool> + 'a) {
        self.add(name, DataType::Boolean, move |row| cells(row).map(Cell::Bool));
    }

    /// Appends a text column, in which an empty string becomes a missing value.
    pub fn add_text(&mut self, name: &str, cells: impl Fn(usize) -> Option<&'a str> + 'a) {
        self.add(name, DataType::LargeUtf8, move |row| cells(row).filter(|line| !line.is_empty()).map(Cell::Text));
    }

    /// Expands a table with one row per point into one with one row per input row, with the carried columns first. In a
    /// row that was skipped, all computed columns are missing except `id` and `label`.
    pub fn in_input_order(self, sent: &'a SentRows) -> Self {
        let skipped = sent.skipped();
        let mut table = Self::new(self.rows + skipped.len());
        for AnswerColumn { name, data_type, cells, .. } in self.columns {
            let name_of_skipped: Option<fn(&SkippedRow) -> Option<&Name>> = match &name[..] {
                "id" => Some(|row| row.id.as_ref()),
                "label" => Some(|row| row.label.as_ref()),
                _ => None,
            };
            let cells = move |row: usize| match skipped.binary_search_by_key(&row, |skipped| skipped.row as usize) {
                Ok(index) => name_of_skipped?(&skipped[index]).map(Cell::from),
                Err(skipped_before) => Some(cells(row - skipped_before)),
            };
            if name_of_skipped.is_some() { table.add_names(&name, cells) } else { table.add(&name, data_type, cells) }
        }
        let computed_columns = table.columns.len();
        table.carry(sent.metadata.as_deref(), |_, row| row);
        table.columns.rotate_left(computed_columns);
        table
    }

    /// Leaves out the rows that have one of the sorted `ids` and, with `drop_outliers`, those that are flagged.
    pub fn without_rows(self, drop_outliers: bool, ids: &[Name], control: &Control) -> Result<Self> {
        if !drop_outliers && ids.is_empty() {
            return Ok(self);
        }
        let computed = |name: &str| {
            self.columns.iter().find(|column| !column.is_carried && column.name.trim_start_matches(OWN_PREFIX) == name)
        };
        let (flags, id_column) = (computed("outlier"), computed("id"));
        let is_kept = |&row: &usize| {
            let is_outlier = drop_outliers && flags.is_some_and(|flags| (flags.cells)(row) == Cell::Bool(true));
            let id = id_column.and_then(|column| (column.cells)(row).name());
            !is_outlier && id.and_then(|id| id.look_up(|id| ids.binary_search(id).ok())).is_none()
        };
        let kept = Rc::new((0..self.rows).filter(is_kept).collect_in(control)?);
        let select = |column: AnswerColumn<'a>| {
            let (kept, kept_spellings) = (kept.clone(), kept.clone());
            let (cells, spellings) = (column.cells, column.spellings);
            let cells = Box::new(move |row: usize| cells(kept[row]));
            let spellings = Box::new(move |row: usize| spellings(kept_spellings[row]));
            AnswerColumn { cells, spellings, ..column }
        };
        Ok(Self { rows: kept.len(), columns: self.columns.into_iter().map(select).collect() })
    }

    /// Appends the carried columns. `point_of` maps a row of the table to its point.
    pub fn with_metadata(mut self, sent: &'a SentRows, point_of: impl Fn(usize) -> u32 + Clone + 'a) -> Self {
        self.carry(sent.metadata.as_deref(), move |metadata, row| metadata.input_row(point_of(row)));
        self
    }

    /// Appends the carried columns. A computed column that has the name of one of them gets the prefix `depthrank_`.
    fn carry(&mut self, metadata: Option<&'a Metadata>, input_row: impl Fn(&Metadata, usize) -> usize + Clone + 'a) {
        let Some(metadata) = metadata else { return };
        let carried_names: HashSet<&str> = metadata.columns.iter().map(|column| &column.name[..]).collect();
        for computed in &mut self.columns {
            while carried_names.contains(&computed.name[..]) {
                computed.name.insert_str(0, OWN_PREFIX);
            }
        }
        let input_row = move |row| input_row(metadata, row);
        self.columns.extend(metadata.columns.iter().map(|column| AnswerColumn::carried(column, input_row.clone())));
    }

    /// Calls `write` for each batch of rows, while holding a memory lease for copies of their cells. An empty table has
    /// one empty batch.
    pub fn in_batches(
        &self,
        control: &Control,
        mut write: impl FnMut(Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut rows = 0..0;
        loop {
            let mut bytes = 0;
            while rows.end < self.rows && rows.len() < MAX_BATCH_ROWS && bytes < MAX_BATCH_BYTES {
                bytes += self.columns.iter().map(|column| column.cell(rows.end).estimated_bytes()).sum::<usize>();
                rows.end += 1;
            }
            let _memory = control.lease(BATCH_COPIES * bytes)?;
            write(rows.clone())?;
            if rows.end == self.rows {
                return Ok(());
            }
            rows.start = rows.end;
        }
    }
}

/// Serializes the table as a JSON object with one array per column.
impl Serialize for AnswerTable<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let entries = self.columns.iter().map(|column| (&column.name, ColumnValues { column, rows: self.rows }));
        serializer.collect_map(entries)
    }
}

struct ColumnValues<'c, 'a> {
    column: &'c AnswerColumn<'a>,
    rows: usize,
}

impl Serialize for ColumnValues<'_, '_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq((0..self.rows).map(|row| self.column.cell(row)))
    }
}

/// Returns a warning that names the options whose results the output format cannot show, if there are any. Each option
/// is paired with whether it was given and is affected.
pub fn not_shown(options: &[(&str, bool)], advice: &str) -> Option<Warning> {
    let affected = options.iter().filter(|(_, is_affected)| *is_affected);
    let names: Vec<String> = affected.map(|(name, _)| format!("`{name}`")).collect();
    if names.is_empty() {
        return None;
    }
    let message = format!("this form of answer does not show {}; {advice}", names.join(", "));
    Some(Warning::new("option_not_shown", message))
}
