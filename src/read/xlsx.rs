//! Excel workbooks. A sheet's cells keep their types, and [`super::grid`] finds its titles, header and total.

use std::borrow::Cow;
use std::io::Cursor;

use bytes::Bytes;
use calamine::{DataRef, ExcelDateTime, Reader, Sheet, SheetType, SheetVisible, Xlsx};
use chrono::NaiveDate;

use super::archive::Archive;
use super::grid::{Grid, GridReader, GridRow, Layout, Record, RowKind, Sample, detect_layout};
use super::parsing::{damaged, guarded};
use crate::prelude::*;
use crate::table::{
    CarriedColumn, Cell, Column, Decimal, NON_FEATURE_ALLOWANCE, Notation, TableOptions, TableReader, normalize_name,
};

const NANOSECONDS_PER_MILLISECOND: i64 = 1_000_000;
const MILLISECONDS_PER_DAY: f64 = 86_400_000.0;
/// The two epochs of workbooks, 30 December 1899 and 1 January 1904, in days since 1970.
const EPOCH_1900: f64 = -25_569.0;
const EPOCH_1904: f64 = -24_107.0;
/// The last year that a spreadsheet can show.
const MAX_YEAR: u16 = 9999;
/// The memory that calamine is assumed to need per byte of the XML that it keeps, which is all but the sheets.
const PARSED_BYTES_PER_XML_BYTE: usize = 6;
/// The maximum number of sheet names that a message lists.
const MAX_LISTED_SHEETS: usize = 20;

type Workbook = Xlsx<Cursor<Bytes>>;

/// Opens the sheet that the options name, or else the first visible one that has cells.
pub fn open(content: &Bytes, options: &TableOptions, control: &Control) -> Result<Box<dyn TableReader>> {
    let _memory = check_archive(content, control)?;
    let mut workbook: Workbook = guarded("xlsx", || Xlsx::new(Cursor::new(content.clone())))?;
    let sheets = workbook.sheets_metadata().to_vec();
    let names = sheets.iter().take(MAX_LISTED_SHEETS).map(|sheet| quoted(&sheet.name)).collect::<Vec<_>>().join(", ");

    let find_sheet = |name: &str| {
        let by_name = sheets.iter().find(|sheet| normalize_name(&sheet.name) == normalize_name(name));
        by_name.or_else(|| sheets.get(name.parse::<usize>().ok()?))
    };
    let is_visible = |sheet: &&Sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible;
    let requested = options.dialect.sheet.as_deref();
    let candidates: Vec<_> = match (requested.or(options.default_sheet.as_deref()).and_then(find_sheet), requested) {
        (Some(sheet), _) => vec![sheet],
        (None, Some(name)) => {
            refuse!(InvalidOption, "`sheet` is {}, but the sheets, numbered from 0, are {names}", quoted(name))
        }
        (None, None) => sheets.iter().filter(is_visible).collect(),
    };
    for sheet in &candidates {
        let Some(grid) = SheetCells::read(&mut workbook, &sheet.name, options, control)? else { continue };
        let name = quoted(&sheet.name);
        let (layout, mut schema) = detect_layout("xlsx", grid.sample(control)?.rows, None, options)
            .map_err(|error| error.within(&format!("sheet {name} of {names}")))?;
        if candidates.len() > 1 {
            let message = format!("the sheet {name} was read; `sheet` chooses among {names}");
            schema.warnings.push(Warning::new("sheet_inferred", message));
        }
        return Ok(Box::new(GridReader { grid, layout, schema }));
    }
    refuse!(InvalidData, "the sheet is empty; `sheet` chooses among {names}")
}

/// Verifies the sizes of the archive's entries, which calamine trusts, and leases the memory that it will need.
fn check_archive(content: &Bytes, control: &Control) -> Result<Lease> {
    let mut archive = Archive::open("xlsx", content, control)?;
    for index in 0..archive.entries.len() {
        archive.stream(index, control, |_| Ok(()))?;
    }
    let mut bytes = 0;
    for (name, size) in archive.entries.iter().filter(|(name, _)| name.ends_with(".xml")) {
        bytes += if name.contains("worksheets/") { *size } else { PARSED_BYTES_PER_XML_BYTE * size };
    }
    control.lease(bytes)
}

/// The place of a cell in its sheet, counted from 0.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct CellAddress {
    row: u32,
    column: u32,
}

/// The filled cells of a sheet, in row-major order.
struct SheetCells {
    addresses: Buffer<CellAddress>,
    cells: Column,
    /// The table spans the columns from the first to the last that has any cell.
    first_column: u32,
    width: usize,
    /// The decimal mark for showing a number as text, which must agree with the `decimal` option.
    decimal: Decimal,
}

impl SheetCells {
    /// Returns `None` if the sheet has no cells.
    fn read(workbook: &mut Workbook, sheet: &str, options: &TableOptions, control: &Control) -> Result<Option<Self>> {
        let epoch = if workbook.has_1904_epoch() { EPOCH_1904 } else { EPOCH_1900 };
        let mut reader = guarded("xlsx", move || workbook.worksheet_cells_reader(sheet))?;
        let mut addresses = Buffer::<CellAddress>::new(control);
        let mut cells = Column::new(control);
        while let Some(cell) = guarded("xlsx", || reader.next_cell())? {
            control.check()?;
            let mut text = String::new();
            let value = typed_cell(cell.get_value(), epoch, &mut text);
            if matches!(value, Cell::Missing | Cell::Text("")) {
                continue;
            }
            let (row, column) = cell.get_position();
            let address = CellAddress { row, column };
            if addresses.last().is_some_and(|&previous| previous >= address) {
                return Err(damaged("xlsx", "its cells are out of order"));
            }
            addresses.push(address)?;
            cells.push(value)?;
        }
        let Some(row_count) = addresses.last().map(|last| last.row as usize + 1) else { return Ok(None) };
        let columns = || addresses.iter().map(|address| address.column);
        let first_column = columns().min().unwrap_or(0);
        let width = (columns().max().unwrap_or(0) - first_column) as usize + 1;
        control.limits.check_shape(row_count, width.saturating_sub(NON_FEATURE_ALLOWANCE))?;
        // A few cells can span a huge grid, and reading it takes time for each empty cell too.
        control.check_copy_fits(row_count.saturating_mul(width))?;
        let decimal = options.dialect.decimal.unwrap_or(Decimal::Point);
        Ok(Some(Self { addresses, cells, first_column, width, decimal }))
    }

    /// Visits the rows from the top until `visit` returns false.
    fn visit_rows<'a>(&'a self, control: &Control, mut visit: impl FnMut(&SheetRow<'a>) -> Result<bool>) -> Result<()> {
        let mut row = SheetRow { line: 0, cells: vec![Cell::Missing; self.width], decimal: self.decimal };
        let mut remaining = self.addresses.iter().enumerate().peekable();
        while remaining.peek().is_some() {
            control.check()?;
            row.cells.fill(Cell::Missing);
            while let Some((index, address)) = remaining.next_if(|(_, address)| address.row as usize == row.line) {
                row.cells[(address.column - self.first_column) as usize] = self.cells.get(index);
            }
            row.line += 1;
            if !visit(&row)? {
                break;
            }
        }
        Ok(())
    }

    fn sample(&self, control: &Control) -> Result<Sample<'_>> {
        let mut sample = Sample::default();
        self.visit_rows(control, |row| {
            if !row.is_empty() {
                sample.push(row.to_record());
            }
            Ok(!sample.is_full())
        })?;
        Ok(sample)
    }
}

impl Grid for SheetCells {
    type Row<'r> = SheetRow<'r>;

    fn for_each_row(
        &self,
        _: &Layout,
        _: bool,
        control: &Control,
        mut visit: impl FnMut(&Self::Row<'_>, RowKind) -> Result<()>,
    ) -> Result<()> {
        self.visit_rows(control, |row| {
            // In a sheet with one column, a cell of spaces is a missing value.
            let is_empty = row.is_empty() && !matches!(row.cells[..], [Cell::Text(_)]);
            visit(row, if is_empty { RowKind::Empty } else { RowKind::Filled })?;
            Ok(true)
        })
    }

    fn carried_column(name: String, cells: Column, _: Notation) -> CarriedColumn {
        CarriedColumn::new(name, cells, None)
    }
}

struct SheetRow<'a> {
    line: usize,
    cells: Vec<Cell<'a>>,
    decimal: Decimal,
}

impl<'a> SheetRow<'a> {
    fn is_empty(&self) -> bool {
        (0..self.cells.len()).all(|column| self.is_blank(column))
    }

    fn trimmed(&self, column: usize) -> Cell<'a> {
        match self.cells[column] {
            Cell::Missing => Cell::Text(""),
            Cell::Text(text) => Cell::Text(text.trim()),
            cell => cell,
        }
    }

    /// Writes a cell as CSV would have it.
    fn to_text(&self, cell: Cell<'a>) -> Cow<'a, str> {
        match cell {
            Cell::Text(text) => text.into(),
            Cell::Number(value) if self.decimal == Decimal::Comma => value.to_string().replace('.', ",").into(),
            Cell::Number(value) => value.to_string().into(),
            Cell::Duration(span) => format!("{} ms", span.num_milliseconds()).into(),
            other => other.to_string().into(),
        }
    }

    fn to_record(&self) -> Record<'a> {
        let is_text = |cell: &Cell| matches!(cell, Cell::Text(_));
        Record {
            line: self.line,
            cells: (0..self.cells.len()).map(|column| self.to_text(self.trimmed(column))).collect(),
            starts_with_hash: false,
            starts_with_quote: is_text(&self.cells[0]),
            quoted_cells: self.cells.iter().filter(|cell| is_text(cell)).count(),
        }
    }
}

impl GridRow for SheetRow<'_> {
    fn line(&self) -> usize {
        self.line
    }

    fn cell_count(&self) -> usize {
        self.cells.len()
    }

    fn cell(&self, column: usize) -> Cell<'_> {
        self.trimmed(column)
    }

    fn text(&self, column: usize) -> Cow<'_, str> {
        self.to_text(self.trimmed(column))
    }

    fn untrimmed_text(&self, column: usize) -> Cow<'_, str> {
        self.to_text(self.cells[column])
    }

    fn original(&self, column: usize) -> Cell<'_> {
        match self.cells[column] {
            // A sheet stores every number as a float. Whole numbers are exact below 2⁵³.
            Cell::Number(value) if value.fract() == 0.0 && value.abs() < 2f64.powi(53) => Cell::Integer(value as i128),
            cell => cell,
        }
    }
}

/// Converts one of calamine's values. Text that has to be created is stored in `buffer`.
fn typed_cell<'a>(value: &'a DataRef, epoch: f64, buffer: &'a mut String) -> Cell<'a> {
    let text: &str = match value {
        DataRef::Empty => return Cell::Missing,
        DataRef::Int(value) => return Cell::Number(*value as f64),
        DataRef::Float(value) => return Cell::Number(*value),
        DataRef::Bool(value) => return Cell::Bool(*value),
        DataRef::DateTime(time) => return time_cell(time, epoch, buffer),
        DataRef::Error(error) => {
            *buffer = error.to_string();
            return Cell::Text(buffer);
        }
        DataRef::SharedString(text) => text,
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text,
    };
    if !text.contains('\r') {
        return Cell::Text(text);
    }
    *buffer = text.replace("\r\n", "\n").replace('\r', "\n");
    Cell::Text(buffer)
}

/// A sheet stores dates, times of day and durations alike as a number of days. `epoch` is the day 0 of its dates.
fn time_cell<'a>(time: &ExcelDateTime, epoch: f64, buffer: &'a mut String) -> Cell<'a> {
    let milliseconds = (time.as_f64() * MILLISECONDS_PER_DAY).round() as i64;
    if time.is_duration() {
        return Cell::duration(milliseconds, NANOSECONDS_PER_MILLISECOND);
    }
    // Excel cannot show a date before its epoch, but LibreOffice and openpyxl write one as a negative number.
    if time.as_f64() < 0.0 {
        return Cell::time(
            milliseconds.saturating_add((epoch * MILLISECONDS_PER_DAY) as i64),
            NANOSECONDS_PER_MILLISECOND,
        );
    }
    if time.as_f64() < 1.0 {
        return Cell::time_of_day(milliseconds, NANOSECONDS_PER_MILLISECOND);
    }
    let (year, month, day, hour, minute, second, millisecond) = time.to_ymd_hms_milli();
    if year <= MAX_YEAR
        && let Some(date) = NaiveDate::from_ymd_opt(year.into(), month.into(), day.into())
        && let Some(time) = date.and_hms_milli_opt(hour.into(), minute.into(), second.into(), millisecond.into())
    {
        return Cell::Time(time);
    }
    // Excel's calendar has a 29 February 1900. As text, such a date is an unreadable cell if it is a feature.
    *buffer = format!("{year:04}-{month:02}-{day:02}");
    Cell::Text(buffer)
}
