//! A workbook's sheet. It is written out as CSV, since it has the same titles, headers and totals to find.

use std::borrow::Cow;
use std::io::Cursor;

use bytes::Bytes;
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::archive::Archive;
use super::csv::CsvReader;
use super::meter::{Meter, damaged, guarded};
use super::table::{Decimal, Delimiter, TableOptions, TableReader, most_cells};
use crate::cloud::fold;
use crate::error::{Result, Warning, quoted, refuse};

type Workbook = Xlsx<Cursor<Bytes>>;

pub fn open(content: &Bytes, options: &TableOptions, meter: Meter) -> Result<Box<dyn TableReader>> {
    // The library trusts the entries' sizes, and keeps all but the sheets in memory.
    let mut archive = Archive::open("xlsx", content, meter)?;
    (0..archive.entries.len()).try_for_each(|at| archive.stream(at, meter, |_| Ok(())))?;
    let kept = |(name, size): &(String, usize)| if name.contains("worksheets/") { *size } else { 6 * size };
    let _memory =
        meter.control.lease(archive.entries.iter().filter(|entry| entry.0.ends_with(".xml")).map(kept).sum())?;
    let mut workbook: Workbook = guarded("xlsx", || Xlsx::new(Cursor::new(content.clone())))?;

    let sheets = workbook.sheets_metadata().to_vec();
    let listed = || sheets.iter().take(20).map(|sheet| quoted(&sheet.name)).collect::<Vec<_>>().join(", ");
    let named = |wanted: &str| {
        sheets
            .iter()
            .find(|sheet| fold(&sheet.name) == fold(wanted))
            .or_else(|| sheets.get(wanted.parse::<usize>().ok()?))
    };
    let wanted = options.sheet.as_deref();
    let candidates: Vec<_> = match (wanted.or(options.remembered.option("sheet")).and_then(named), wanted) {
        (Some(sheet), _) => vec![sheet],
        (None, Some(wanted)) => {
            refuse!(InvalidOption, "`sheet` is {}, but the sheets, numbered from 0, are {}", quoted(wanted), listed())
        }
        (None, None) => sheets
            .iter()
            .filter(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible)
            .collect(),
    };
    for sheet in &candidates {
        let Some(text) = as_csv(&mut workbook, &sheet.name, options.decimal, meter)? else { continue };
        let options = TableOptions { delimiter: Some(Delimiter::Tab), ..options.clone() };
        let within =
            |error: crate::error::Error| error.within(&format!("sheet {} of {}", quoted(&sheet.name), listed()));
        let mut table = CsvReader::new(Cow::Owned(text), &options, meter).map_err(within)?;
        table.schema.format = "xlsx";
        if candidates.len() > 1 {
            let message = format!("the sheet {} was read; `sheet` chooses among {}", quoted(&sheet.name), listed());
            table.schema.warnings.push(Warning::new("sheet_inferred", message));
        }
        return Ok(Box::new(table));
    }
    refuse!(InvalidData, "the sheet is empty; `sheet` chooses among {}", listed())
}

/// A line for each row. `None` if there is no cell.
fn as_csv(workbook: &mut Workbook, sheet: &str, decimal: Option<Decimal>, meter: Meter) -> Result<Option<String>> {
    let mut reader = guarded("xlsx", move || workbook.worksheet_cells_reader(sheet))?;
    let (mut cells, mut text, mut memory) = (Vec::new(), meter.control.buffer(0)?, meter.control.lease(0)?);
    while let Some(cell) = guarded("xlsx", || reader.next_cell())? {
        let ((row, column), spelled) = (cell.get_position(), spell(cell.get_value(), decimal));
        if spelled.is_empty() {
            continue;
        } else if cells.last().is_some_and(|&(last, _)| last >= (row, column)) {
            return Err(damaged("xlsx", "its cells are out of order"));
        } else if cells.len() % 4096 == 0 {
            memory.grow(4096 * 48).and_then(|()| meter.control.check())?;
        }
        text.append(spelled.as_bytes())?;
        cells.push(((row, column), text.len()));
    }
    let Some(&((last_row, _), _)) = cells.last() else { return Ok(None) };
    let [first, last] =
        cells.iter().fold([u32::MAX, 0], |[first, last], cell| [first.min(cell.0.1), last.max(cell.0.1)]);
    let (rows, width) = (last_row as usize + 1, (last - first) as usize + 1);
    meter.limits.check_shape(rows, width.saturating_sub(most_cells(meter) - meter.limits.dimensions as usize))?;
    meter.control.reserve(text.len() + rows * width)?;
    let (mut csv, mut cells, mut start) =
        (Vec::with_capacity(text.len() + rows * width), cells.into_iter().peekable(), 0);
    for row in 0..=last_row {
        for column in first..=last {
            if let Some((_, end)) = cells.next_if(|cell| cell.0 == (row, column)) {
                csv.extend_from_slice(&text[std::mem::replace(&mut start, end)..end]);
            }
            csv.push(if column < last { b'\t' } else { b'\n' });
        }
        meter.control.check()?;
    }
    String::from_utf8(csv).map(Some).map_err(|error| damaged("xlsx", error))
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
        DataRef::DateTime(time) => match time.to_ymd_hms_milli() {
            (year, month, day, 0, 0, 0, _) => format!("{year:04}-{month:02}-{day:02}"),
            (year, month, day, hour, minute, second, _) => {
                format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}")
            }
        },
    }
}
