//! Writes an answer table as an Excel workbook with one sheet.

use std::io::{self, Write};

use arrow_schema::DataType;
use chrono::{Datelike, NaiveTime};
use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};

use super::cell::TypedCell;
use super::table::{AnswerColumn, AnswerTable};
use crate::prelude::*;
use crate::table::Cell;

/// The memory that the library needs per cell, including its XML but excluding its text.
const CELL_BYTES: usize = 200;
/// The number of copies of a cell's text that the library is assumed to hold.
const TEXT_COPIES: usize = 3;
/// Spreadsheets keep 15 significant digits, so integers below this limit are exact.
const EXACT_INTEGER_LIMIT: u128 = 10u128.pow(15);
/// The Unix epoch as a spreadsheet date, which counts days from the end of 1899.
const DAYS_UNTIL_1970: f64 = 25_569.0;
const SECONDS_PER_DAY: f64 = 86_400.0;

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
    let _memory = control.lease(cells.map(|cell| CELL_BYTES + TEXT_COPIES * cell.estimated_bytes()).sum())?;
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    for (column, index) in table.columns.iter().zip(0..) {
        let does_not_fit = |error: XlsxError| {
            Code::InvalidData.because(format!("the column {} does not fit a sheet: {error}", quoted(&column.name)))
        };
        sheet.write_string_with_format(0, index, &column.name, &Format::new().set_bold()).map_err(does_not_fit)?;
        sheet.set_column_width(index, column_width(column)).map_err(does_not_fit)?;
        for row in 0..table.rows {
            write_cell(sheet, row as u32 + 1, index, column.cell(row), &formats).map_err(does_not_fit)?;
            control.check()?;
        }
    }
    let last_column = table.columns.len() as u16 - 1;
    sheet.set_freeze_panes(1, 0).map_err(io::Error::other)?;
    sheet.autofilter(0, 0, table.rows as u32, last_column).map_err(io::Error::other)?;
    out.write_all(&workbook.save_to_buffer().map_err(io::Error::other)?)
}

/// Returns a column's width in characters. A date that is wider than its column would be displayed as `####`.
fn column_width(column: &AnswerColumn) -> u32 {
    const MIN_WIDTH: usize = 9;
    const MAX_WIDTH: usize = 40;
    const PADDING: usize = 3;
    let width = match column.data_type {
        DataType::Timestamp(..) => "yyyy-mm-dd hh:mm:ss".len(),
        _ => column.name.chars().count().clamp(MIN_WIDTH, MAX_WIDTH),
    };
    (width + PADDING) as u32
}

/// A value that a sheet cannot represent exactly is written as a string. A string cell is never run as a formula.
fn write_cell(
    sheet: &mut Worksheet,
    row: u32,
    column: u16,
    typed: TypedCell,
    formats: &Formats,
) -> Result<(), XlsxError> {
    let days = typed.cell.span().map_or(0.0, |span| span.as_seconds_f64() / SECONDS_PER_DAY);
    match typed.cell {
        Cell::Missing => return Ok(()),
        Cell::Number(value) if value.is_nan() => return Ok(()),
        Cell::Bool(value) => sheet.write_boolean(row, column, value),
        Cell::Number(value) if value.is_finite() => {
            // An `f32` is converted through its shortest decimal form, so that 0.1 does not become 0.10000000149.
            let is_f32 = *typed.data_type == DataType::Float32;
            sheet.write_number(row, column, if is_f32 { typed.to_string().parse().unwrap_or(value) } else { value })
        }
        Cell::Integer(digits) | Cell::Decimal { digits, .. } if digits.unsigned_abs() < EXACT_INTEGER_LIMIT => {
            sheet.write_number(row, column, typed.cell.number())
        }
        // Spreadsheets wrongly treat 1900 as a leap year, so dates before 1901 are written as text.
        Cell::Time(time) if (1901..=9999).contains(&time.year()) => {
            let is_date = time.time() == NaiveTime::MIN && !matches!(typed.data_type, DataType::Timestamp(..));
            let format = if is_date { &formats.date } else { &formats.timestamp };
            sheet.write_number_with_format(row, column, DAYS_UNTIL_1970 + days, format)
        }
        Cell::TimeOfDay(_) => sheet.write_number_with_format(row, column, days, &formats.time_of_day),
        Cell::Duration(_) if days >= 0.0 => sheet.write_number_with_format(row, column, days, &formats.duration),
        _ => sheet.write_string(row, column, typed.to_string()),
    }?;
    Ok(())
}
