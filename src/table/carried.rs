//! One column that is carried along unchanged from the input to the answer.

use std::sync::OnceLock;

use arrow_schema::DataType;

use super::cells::Cell;
use super::column::Column;
use super::data_type::common_type;
use super::notation::{Decimal, Notation, boolean, is_absent, is_missing};
use super::periods::DateStyle;
use crate::prelude::*;

/// The cells of a column that some rows may lack, as when JSON objects have different fields. Unlike a null, an absent
/// cell takes no memory, and is omitted when the object is written again.
pub struct SparseCells {
    cells: Column,
    /// The row of each cell, in ascending order. `None` if those are 0, 1, 2 and so on.
    rows: Option<Buffer<u32>>,
}

impl From<Column> for SparseCells {
    fn from(cells: Column) -> Self {
        Self { cells, rows: None }
    }
}

impl SparseCells {
    pub fn new(control: &Control) -> Self {
        Column::new(control).into()
    }

    /// Appends the cell of a `row`, which must follow the rows that have one.
    pub fn push(&mut self, row: u32, cell: Cell, control: &Control) -> Result<()> {
        if self.rows.is_none() && row as usize != self.cells.len() {
            self.rows = Some((0..self.cells.len() as u32).collect_in(control)?);
        }
        if let Some(rows) = &mut self.rows {
            rows.push(row)?;
        }
        self.cells.push(cell)
    }

    fn get(&self, row: usize) -> Option<Cell<'_>> {
        let index = match &self.rows {
            Some(rows) => rows.binary_search(&(row as u32)).ok()?,
            None => row,
        };
        (index < self.cells.len()).then(|| self.cells.get(index))
    }

    fn rows(&self) -> impl ExactSizeIterator<Item = u32> + Clone {
        (0..self.cells.len()).map(|index| self.rows.as_ref().map_or(index as u32, |rows| rows[index]))
    }
}

/// What a column of a string type holds. That type is also given to columns that no other type fits.
#[derive(Clone, Copy, PartialEq)]
pub enum TextContent {
    /// No cell has a value.
    Empty,
    Text,
    /// Values of several types, or nested ones.
    Mixed,
}

/// What a data frame library needs beside the Arrow type in order to restore a column.
#[derive(Default)]
pub struct FrameType {
    /// The levels of a categorical column in their declared order, with those that no row has.
    pub levels: Option<Column>,
    pub is_ordered: bool,
    /// One of pandas' nullable types, such as `Int64`.
    pub pandas_dtype: Option<String>,
}

pub struct CarriedColumn {
    pub name: String,
    pub data_type: DataType,
    /// Whether the type was inferred from the cells, because the file did not declare one.
    pub is_inferred: bool,
    /// Only a column that comes straight from a file has it.
    pub frame_type: Option<Box<FrameType>>,
    cells: SparseCells,
    /// Set if the cells are text that represents numbers or booleans.
    notation: Option<Notation>,
    date_style: OnceLock<DateStyle>,
    text_content: OnceLock<TextContent>,
}

impl CarriedColumn {
    /// If no type is `declared`, it is inferred from the cells.
    pub fn new(name: String, cells: impl Into<SparseCells>, declared: Option<DataType>) -> Self {
        let cells = cells.into();
        Self {
            name,
            is_inferred: declared.is_none(),
            data_type: declared.unwrap_or_else(|| common_type(&mut cells.cells.iter())),
            frame_type: None,
            cells,
            notation: None,
            date_style: OnceLock::new(),
            text_content: OnceLock::new(),
        }
    }

    /// A column whose type is known. `is_inferred` says how that type was first found.
    pub fn typed(name: String, cells: SparseCells, data_type: DataType, is_inferred: bool) -> Self {
        Self { is_inferred, ..Self::new(name, cells, Some(data_type)) }
    }

    /// A column of untyped text. CSV output keeps the original spelling. Other formats get numbers or booleans if every
    /// cell parses as one.
    pub fn of_text(name: String, cells: Column, notation: Notation) -> Self {
        let data_type = common_type(&mut cells.iter().map(|cell| parse_cell(cell, notation)).filter(is_value));
        let notation = (!data_type.is_string()).then_some(notation);
        Self { notation, ..Self::typed(name, cells.into(), data_type, true) }
    }

    pub fn date_style(&self) -> DateStyle {
        *self.date_style.get_or_init(|| DateStyle::of(self.cells.cells.iter()))
    }

    pub fn text_content(&self) -> TextContent {
        *self.text_content.get_or_init(|| {
            let mut values = self.cells.cells.iter().filter(is_value).peekable();
            if values.peek().is_none() {
                TextContent::Empty
            } else if values.all(|cell| matches!(cell, Cell::Text(_))) {
                TextContent::Text
            } else {
                TextContent::Mixed
            }
        })
    }

    /// The rows that have a cell, in ascending order.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = u32> + Clone {
        self.cells.rows()
    }

    /// Each cell with its row.
    pub fn fields(&self) -> impl Iterator<Item = (u32, Cell<'_>)> {
        self.rows().zip(self.cells.cells.iter().map(|cell| self.parsed(cell)))
    }

    pub fn cell(&self, row: usize) -> Cell<'_> {
        self.field(row).unwrap_or(Cell::Missing)
    }

    /// Like [`Self::cell`], but `None` if the row's JSON object did not have this field.
    pub fn field(&self, row: usize) -> Option<Cell<'_>> {
        self.cells.get(row).map(|cell| self.parsed(cell))
    }

    fn parsed<'a>(&self, cell: Cell<'a>) -> Cell<'a> {
        self.notation.map_or(cell, |notation| parse_cell(cell, notation))
    }

    /// The cell's text as it was sent, even if it represents a number or a boolean.
    pub fn original_text(&self, row: usize) -> Option<&str> {
        if let Some(Cell::Text(text)) = self.cells.get(row) { Some(text) } else { None }
    }

    /// The original text of a number or a boolean. It is `None` with a decimal comma, which does not suit
    /// comma-separated output.
    pub fn spelling(&self, row: usize) -> Option<&str> {
        if self.notation?.decimal == Decimal::Point { self.original_text(row) } else { None }
    }
}

fn is_value(cell: &Cell) -> bool {
    match cell {
        Cell::Missing => false,
        Cell::Text(text) => !is_absent(text.trim()),
        _ => true,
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
