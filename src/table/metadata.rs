//! Metadata: the columns that are carried along unchanged from the input to the answer.

use std::sync::{Arc, OnceLock};

use arrow_schema::DataType;
use foldhash::HashSet;

use super::by_name::find_columns;
use super::cells::Cell;
use super::column::Column;
use super::column_roles::{Reading, SkippedRow};
use super::data_type::common_type;
use super::notation::{Decimal, Notation, boolean, is_absent, is_missing};
use super::periods::DateStyle;
use super::schema::{Content, Role, Schema};
use crate::linalg::Values;
use crate::prelude::*;

/// The maximum number of `column_not_included` warnings.
const MAX_WARNINGS: usize = 20;

/// Marks a field that a row's JSON object did not have. Unlike a null, it is omitted when the object is written again.
pub const ABSENT_FIELD: Cell = Cell::Json("");

/// What an answer reports about the input rows. `reading` is `None` for a stored dataset.
#[derive(Default)]
pub struct SentRows {
    pub reading: Option<Reading>,
    pub metadata: Option<Arc<Metadata>>,
}

impl SentRows {
    pub fn skipped(&self) -> &[SkippedRow] {
        self.reading.as_ref().map_or(&[], |reading| &reading.skipped)
    }
}

/// The carried columns. Each has a cell for every input row, including the skipped ones.
pub struct Metadata {
    pub columns: Vec<CarriedColumn>,
    pub rows: usize,
    /// The input row of each point. `None` if no rows were skipped.
    kept_rows: Option<Buffer<u32>>,
}

impl Metadata {
    /// A repeated column name is made unique by appending the column's index.
    pub fn new(mut columns: Vec<CarriedColumn>, rows: usize) -> Self {
        let mut taken = HashSet::default();
        for (index, column) in columns.iter_mut().enumerate() {
            while !taken.insert(column.name.clone()) {
                column.name = format!("{}.{index}", column.name);
            }
        }
        Self { columns, rows, kept_rows: None }
    }

    /// Carries every column of an array, named by its number.
    pub fn of_array(values: &Values, rows: usize, control: &Control) -> Result<Self> {
        let width = values.len() / rows.max(1);
        let declared = matches!(values, Values::Single(_)).then_some(DataType::Float32);
        let column = |column: usize| {
            let mut cells = Column::new(control);
            for index in (column..values.len()).step_by(width) {
                cells.push(match values {
                    Values::Bytes(values) => Cell::Integer(values[index].into()),
                    Values::Single(values) => Cell::Number(values[index].into()),
                    Values::Double(values) => Cell::Number(values[index]),
                })?;
            }
            control.check()?;
            Ok(CarriedColumn::new(column.to_string(), cells, declared.clone()))
        };
        Ok(Self::new((0..width).into_par_iter().map(column).collect::<Result<_>>()?, rows))
    }

    /// Records which input rows were skipped, so that points can be mapped back to their input rows.
    pub fn set_skipped_rows(&mut self, skipped: &[SkippedRow], control: &Control) -> Result<()> {
        let is_kept = |row: &u32| skipped.binary_search_by_key(row, |skipped| skipped.row).is_err();
        let kept_rows = (0..self.rows as u32).filter(is_kept);
        self.kept_rows = if skipped.is_empty() { None } else { Some(kept_rows.collect_in(control)?) };
        Ok(())
    }

    pub fn input_row(&self, point: u32) -> usize {
        self.kept_rows.as_ref().map_or(point, |rows| rows[point as usize]) as usize
    }

    pub fn of_point(&self, point: u32) -> MetadataRow<'_> {
        MetadataRow { metadata: self, input_row: self.input_row(point) }
    }

    pub fn column(&self, name: &str) -> Option<&CarriedColumn> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Copies `rows`, each from any of the `sources`, into a new table. A column keeps its type if all sources that
    /// have the column agree on it.
    pub fn gathered<'a>(
        sources: &[&'a Self],
        rows: impl ExactSizeIterator<Item = Option<MetadataRow<'a>>> + Clone,
        control: &Control,
    ) -> Result<Self> {
        let mut seen = HashSet::default();
        let distinct_columns =
            sources.iter().flat_map(|source| &source.columns).filter(|column| seen.insert(&column.name));
        let gather = |first: &CarriedColumn| {
            let mut cells = Column::new(control);
            for row in rows.clone() {
                cells.push(row.and_then(|row| row.field(&first.name)).unwrap_or(ABSENT_FIELD))?;
            }
            let mut same_name = sources.iter().filter_map(|source| source.column(&first.name));
            let declared = same_name.all(|other| other.data_type == first.data_type).then(|| first.data_type.clone());
            control.check()?;
            Ok(CarriedColumn::new(first.name.clone(), cells, declared))
        };
        Ok(Self::new(distinct_columns.map(gather).collect::<Result<_>>()?, rows.len()))
    }
}

/// The carried cells of one point.
#[derive(Clone, Copy)]
pub struct MetadataRow<'a> {
    metadata: &'a Metadata,
    input_row: usize,
}

impl<'a> MetadataRow<'a> {
    pub fn field(self, name: &str) -> Option<Cell<'a>> {
        self.metadata.column(name)?.field(self.input_row)
    }

    /// The fields that the row has, with their columns.
    pub fn fields(self) -> impl Iterator<Item = (&'a CarriedColumn, Cell<'a>)> {
        self.metadata.columns.iter().filter_map(move |column| Some((column, column.field(self.input_row)?)))
    }
}

pub struct CarriedColumn {
    pub name: String,
    pub data_type: DataType,
    cells: Column,
    /// Set if the cells are text that represents numbers or booleans.
    notation: Option<Notation>,
    /// Found when a filter first needs it.
    date_style: OnceLock<DateStyle>,
}

impl CarriedColumn {
    /// If no type is `declared`, it is inferred from the cells.
    pub fn new(name: String, cells: Column, declared: Option<DataType>) -> Self {
        let data_type = declared.unwrap_or_else(|| common_type(cells.iter().filter(|&cell| cell != ABSENT_FIELD)));
        Self { name, data_type, cells, notation: None, date_style: OnceLock::new() }
    }

    /// A column of untyped text. CSV output keeps the original spelling. Other formats get numbers or booleans if every
    /// cell parses as one.
    pub fn of_text(name: String, cells: Column, notation: Notation) -> Self {
        let is_value = |cell: &Cell| !matches!(cell, Cell::Text(text) if is_absent(text.trim()));
        let data_type = common_type(cells.iter().map(|cell| parse_cell(cell, notation)).filter(is_value));
        let notation = (!data_type.is_string()).then_some(notation);
        Self { name, data_type, cells, notation, date_style: OnceLock::new() }
    }

    pub fn date_style(&self) -> DateStyle {
        *self.date_style.get_or_init(|| DateStyle::of(self.cells.iter().filter(|&cell| cell != ABSENT_FIELD)))
    }

    pub fn cell(&self, row: usize) -> Cell<'_> {
        self.field(row).unwrap_or(Cell::Missing)
    }

    /// Like [`Self::cell`], but `None` if the row's JSON object did not have this field.
    pub fn field(&self, row: usize) -> Option<Cell<'_>> {
        let cell = Some(self.cells.get(row)).filter(|&cell| cell != ABSENT_FIELD)?;
        Some(self.notation.map_or(cell, |notation| parse_cell(cell, notation)))
    }

    /// The original text of a number or a boolean. It is `None` with a decimal comma, which does not suit
    /// comma-separated output.
    pub fn spelling(&self, row: usize) -> Option<&str> {
        match (self.cells.get(row), self.notation?.decimal) {
            (Cell::Text(text), Decimal::Point) => Some(text),
            _ => None,
        }
    }
}

/// Parses a text cell as a missing value, a number or a boolean. Any other cell is returned unchanged.
fn parse_cell(cell: Cell, notation: Notation) -> Cell {
    let Cell::Text(text) = cell else { return cell };
    let text = text.trim();
    // A leading zero or plus sign is significant in a postcode or a telephone number, so those stay text.
    let is_code = matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..] | [b'+', ..]);
    let is_whole = text.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
    let value = match text {
        _ if is_missing(text) => Some(Cell::Missing),
        _ if is_code => None,
        _ if is_whole => text.parse().ok().map(Cell::Integer),
        "inf" | "-inf" => text.parse().ok().map(Cell::Number),
        _ => notation.number(text).map(Cell::Number).or_else(|| boolean(text).map(Cell::Bool)),
    };
    value.unwrap_or(cell)
}

pub fn can_be_carried(schema: &Schema, column: usize) -> bool {
    schema.columns[column].content != Content::Other || schema.traits.has_json_values
}

/// The columns that the `include` option names, in table order.
pub fn included_columns(schema: &Schema, include: &Option<String>, warnings: &mut Vec<Warning>) -> Result<Vec<usize>> {
    let problem =
        |column| format!("{} holds bytes or nested values, which cannot be carried along", schema.describe(column));
    if include.as_deref() == Some("*") {
        let all = (0..schema.columns.len()).filter(|&column| schema.columns[column].hint != Some(Role::Padding));
        let (carried, others): (Vec<usize>, Vec<usize>) = all.partition(|&column| can_be_carried(schema, column));
        for column in others.into_iter().take(MAX_WARNINGS) {
            warnings.push(Warning::new("column_not_included", problem(column)));
        }
        return Ok(carried);
    }
    let mut named = find_columns(schema, "include", include)?;
    if let Some(&column) = named.iter().find(|&&column| !can_be_carried(schema, column)) {
        refuse!(["include"], "`include`: {}", problem(column));
    }
    named.sort_unstable();
    named.dedup();
    Ok(named)
}
