//! A workbook's sheet. It is written out as CSV, since it has the same titles, headers and totals to find.

use std::io::Cursor;

use bytes::Bytes;
use calamine::{DataRef, Reader, Sheet, SheetType, SheetVisible, Xlsx};

use super::archive::Archive;
use super::csv::CsvReader;
use super::parsing::{damaged, guarded};
use super::text::Text;
use crate::prelude::*;
use crate::table::{
    Cell, DayOrder, Decimal, Delimiter, TableOptions, TableReader, boolean, fold, most_cells, parse_date,
    parse_duration,
};

/// In nanoseconds.
const MILLISECOND: i64 = 1_000_000;

type Workbook = Xlsx<Cursor<Bytes>>;

pub fn open(content: &Bytes, options: &TableOptions, control: &Control) -> Result<Box<dyn TableReader>> {
    // The library trusts the entries' sizes, and keeps all but the sheets in memory.
    let mut archive = Archive::open("xlsx", content, control)?;
    (0..archive.entries.len()).try_for_each(|at| archive.stream(at, control, |_| Ok(())))?;
    let kept = |(name, size): &(String, usize)| if name.contains("worksheets/") { *size } else { 6 * size };
    let _memory = control.lease(archive.entries.iter().filter(|entry| entry.0.ends_with(".xml")).map(kept).sum())?;
    let mut workbook: Workbook = guarded("xlsx", || Xlsx::new(Cursor::new(content.clone())))?;

    let sheets = workbook.sheets_metadata().to_vec();
    let listed = || sheets.iter().take(20).map(|sheet| quoted(&sheet.name)).collect::<Vec<_>>().join(", ");
    let named = |wanted: &str| {
        let by_name = sheets.iter().find(|sheet| fold(&sheet.name) == fold(wanted));
        by_name.or_else(|| sheets.get(wanted.parse::<usize>().ok()?))
    };
    let is_visible = |sheet: &&Sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible;
    let wanted = options.dialect.sheet.as_deref();
    let candidates: Vec<_> = match (wanted.or(options.remembered.dialect.sheet.as_deref()).and_then(named), wanted) {
        (Some(sheet), _) => vec![sheet],
        (None, Some(wanted)) => {
            refuse!(InvalidOption, "`sheet` is {}, but the sheets, numbered from 0, are {}", quoted(wanted), listed())
        }
        (None, None) => sheets.iter().filter(is_visible).collect(),
    };
    for sheet in &candidates {
        let csv = as_csv(&mut workbook, &sheet.name, options.dialect.decimal, control)?;
        let text = Text::owned(csv).map_err(|error| damaged("xlsx", error))?;
        if text.is_empty() {
            continue;
        }
        let mut options = options.clone();
        options.dialect.delimiter = Some(Delimiter::Tab);
        let within = |error: Error| error.within(&format!("sheet {} of {}", quoted(&sheet.name), listed()));
        let mut table = CsvReader::new(text, &options, control).map_err(within)?;
        table.schema.format = "xlsx";
        table.unquoted_cell = Some(unspell);
        if candidates.len() > 1 {
            let message = format!("the sheet {} was read; `sheet` chooses among {}", quoted(&sheet.name), listed());
            table.schema.warnings.push(Warning::new("sheet_inferred", message));
        }
        return Ok(Box::new(table));
    }
    refuse!(InvalidData, "the sheet is empty; `sheet` chooses among {}", listed())
}

/// The sheet as tab-separated text. Empty if it has no cells.
fn as_csv(workbook: &mut Workbook, sheet: &str, decimal: Option<Decimal>, control: &Control) -> Result<Buffer<u8>> {
    let mut reader = guarded("xlsx", move || workbook.worksheet_cells_reader(sheet))?;
    // Each cell's row and column, and where it ends in `text`.
    let mut cells = Buffer::new(control);
    let mut text = Buffer::new(control);
    while let Some(cell) = guarded("xlsx", || reader.next_cell())? {
        let (row, column) = cell.get_position();
        let spelled = spell(cell.get_value(), decimal);
        if spelled.is_empty() {
            continue;
        } else if cells.last().is_some_and(|&(last, _)| last >= (row, column)) {
            return Err(damaged("xlsx", "its cells are out of order"));
        }
        text.extend_from_slice(spelled.as_bytes())?;
        cells.push(((row, column), text.len()))?;
        control.check()?;
    }
    let Some(&((last_row, _), _)) = cells.last() else { return Ok(Buffer::default()) };
    let columns = || cells.iter().map(|&((_, column), _)| column);
    let first = columns().min().unwrap_or(0);
    let last = columns().max().unwrap_or(0);
    let rows = last_row as usize + 1;
    let width = (last - first) as usize + 1;
    control.limits.check_shape(rows, width.saturating_sub(most_cells(control) - control.limits.dimensions as usize))?;
    let mut csv = Buffer::with_capacity(text.len() + rows * width, control)?;
    let mut cells = cells.iter().copied().peekable();
    let mut start = 0;
    for row in 0..=last_row {
        for column in first..=last {
            if let Some((_, end)) = cells.next_if(|cell| cell.0 == (row, column)) {
                csv.extend_from_slice(&text[std::mem::replace(&mut start, end)..end])?;
            }
            csv.push(if column < last { b'\t' } else { b'\n' })?;
        }
        control.check()?;
    }
    Ok(csv)
}

fn spell(value: &DataRef, decimal: Option<Decimal>) -> String {
    let quote = |text: &str| if text.is_empty() { String::new() } else { format!("\"{}\"", text.replace('"', "\"\"")) };
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(value) => value.to_string(),
        DataRef::Float(value) if decimal == Some(Decimal::Comma) => value.to_string().replace('.', ","),
        DataRef::Float(value) => value.to_string(),
        DataRef::Bool(value) => value.to_string(),
        DataRef::SharedString(text) => quote(text),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => quote(text),
        DataRef::Error(error) => quote(&error.to_string()),
        DataRef::DateTime(time) => {
            let milliseconds = (time.as_f64() * 86_400_000.0).round() as i64;
            match time.to_ymd_hms_milli() {
                _ if time.is_duration() => format!("{milliseconds} ms"),
                // A time of day is stored as a part of a day.
                _ if time.as_f64() < 1.0 => Cell::time_of_day(milliseconds, MILLISECOND).to_string(),
                (year, month, day, 0, 0, 0, 0) => format!("{year:04}-{month:02}-{day:02}"),
                (year, month, day, hour, minute, second, milli) => {
                    let fraction = if milli > 0 { format!(".{milli:03}") } else { String::new() };
                    format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{fraction}")
                }
            }
        }
    }
}

/// The cell that [`spell`] wrote without quotes.
fn unspell(text: &str) -> Cell<'static> {
    let milliseconds = |seconds: f64| (seconds * 1e3).round() as i64;
    // A sheet holds only floats, of which the whole ones are exact up to here.
    if let Some(whole) = text.parse::<i128>().ok().filter(|whole| whole.unsigned_abs() < 1 << 53) {
        Cell::Integer(whole)
    } else if let Ok(number) = text.replace(',', ".").parse() {
        Cell::Number(number)
    } else if let Some(seconds) = parse_date(text, DayOrder::Unknown) {
        Cell::time(milliseconds(seconds), MILLISECOND)
    } else if let Some(seconds) = parse_duration(text) {
        let cell = if text.ends_with("ms") { Cell::duration } else { Cell::time_of_day };
        cell(milliseconds(seconds), MILLISECOND)
    } else {
        boolean(text).map_or(Cell::Missing, Cell::Bool)
    }
}
