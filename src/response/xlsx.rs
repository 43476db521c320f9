//! A table as a workbook of one sheet.

use std::io::{self, Write};

use arrow_schema::DataType;
use chrono::{Datelike, NaiveTime};
use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};

use super::cell::TypedCell;
use super::table::AnswerTable;
use crate::prelude::*;
use crate::table::Cell;

/// What the library holds for a cell, with its XML, beyond copies of its text.
const CELL_BYTES: usize = 200;
/// Spreadsheets show and keep fifteen digits.
const EXACT_DIGITS: u128 = 10u128.pow(15);
/// A sheet counts days from the end of 1899.
const DAYS_UNTIL_1970: f64 = 25_569.0;

struct Formats {
    date: Format,
    timestamp: Format,
    time_of_day: Format,
    duration: Format,
}

pub fn write(table: &AnswerTable, out: &mut dyn Write, control: &Control) -> io::Result<()> {
    let format = |code| Format::new().set_num_format(code);
    let formats = Formats {
        date: format("yyyy-mm-dd"),
        timestamp: format("yyyy-mm-dd hh:mm:ss"),
        time_of_day: format("hh:mm:ss"),
        duration: format("[h]:mm:ss"),
    };
    let cells = table.columns.iter().flat_map(|column| (0..table.rows).map(|row| column.cell(row)));
    let _memory = control.lease(cells.map(|cell| CELL_BYTES + 3 * cell.bytes()).sum())?;
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    for (column, at) in table.columns.iter().zip(0..) {
        let unfit = |error: XlsxError| {
            Code::InvalidData.because(format!("the column {} does not fit a sheet: {error}", quoted(&column.name)))
        };
        sheet.write_string_with_format(0, at, &column.name, &Format::new().set_bold()).map_err(unfit)?;
        // In characters. A date that is wider than its column shows as ####.
        let width = match column.data_type {
            DataType::Timestamp(..) => 19,
            _ => column.name.chars().count().clamp(9, 40) as u32,
        };
        sheet.set_column_width(at, width + 3).map_err(unfit)?;
        for row in 0..table.rows {
            write_cell(sheet, row as u32 + 1, at, column.cell(row), &formats).map_err(unfit)?;
            control.check()?;
        }
    }
    let last_column = table.columns.len() as u16 - 1;
    let framed = sheet.set_freeze_panes(1, 0).and_then(|sheet| sheet.autofilter(0, 0, table.rows as u32, last_column));
    framed.map_err(io::Error::other)?;
    out.write_all(&workbook.save_to_buffer().map_err(io::Error::other)?)
}

/// Whatever a sheet cannot hold exactly is written as text, which is never taken for a formula.
fn write_cell(
    sheet: &mut Worksheet,
    row: u32,
    column: u16,
    typed: TypedCell,
    formats: &Formats,
) -> Result<(), XlsxError> {
    let days = typed.cell.span().map_or(0.0, |span| span.as_seconds_f64() / 86_400.0);
    match typed.cell {
        Cell::Missing => return Ok(()),
        Cell::Number(value) if value.is_nan() => return Ok(()),
        Cell::Bool(value) => sheet.write_boolean(row, column, value),
        Cell::Number(value) if value.is_finite() => {
            let is_single = *typed.data_type == DataType::Float32;
            sheet.write_number(row, column, if is_single { typed.to_string().parse().unwrap_or(value) } else { value })
        }
        Cell::Integer(digits) | Cell::Decimal { digits, .. } if digits.unsigned_abs() < EXACT_DIGITS => {
            sheet.write_number(row, column, typed.cell.number())
        }
        // Before March 1900, a sheet's calendar has a leap day that never was.
        Cell::Time(time) if (1901..=9999).contains(&time.year()) => {
            let is_date = time.time() == NaiveTime::MIN && !matches!(typed.data_type, DataType::Timestamp(..));
            let format = if is_date { &formats.date } else { &formats.timestamp };
            sheet.write_number_with_format(row, column, DAYS_UNTIL_1970 + days, format)
        }
        Cell::TimeOfDay(_) => sheet.write_number_with_format(row, column, days, &formats.time_of_day),
        Cell::Duration(_) if days >= 0.0 => sheet.write_number_with_format(row, column, days, &formats.duration),
        _ => sheet.write_string(row, column, typed.to_string()),
    }
    .map(drop)
}
