//! Writes an answer table as an Excel workbook with one sheet.

use std::io::{self, Write};

use arrow_schema::{DataType, TimeUnit};
use chrono::{Datelike, FixedOffset, NaiveTime, TimeDelta};
use jiff::tz::{Offset, TimeZone};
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
/// The last second of the year 9999 as a spreadsheet date. A later fraction would be rounded to a day that cannot be shown.
const LAST_SECOND: f64 = 2_958_466.0 - 1.0 / SECONDS_PER_DAY;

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
        let zone = time_zone(&column.data_type);
        for row in 0..table.rows {
            write_cell(sheet, row as u32 + 1, index, in_local_time(column.cell(row), zone.as_ref()), &formats)
                .map_err(does_not_fit)?;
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

/// The zone of a column of timestamps, if it has a known one. Arrow gives either a name or an offset such as +09:00.
fn time_zone(data_type: &DataType) -> Option<TimeZone> {
    let DataType::Timestamp(_, Some(zone)) = data_type else { return None };
    match zone.parse::<FixedOffset>() {
        Ok(offset) => Some(TimeZone::fixed(Offset::from_seconds(offset.local_minus_utc()).ok()?)),
        Err(_) => TimeZone::get(zone).ok(),
    }
}

/// A sheet has no time zones, so a timestamp is written as the clocks of its `zone` showed it.
fn in_local_time<'a>(typed: TypedCell<'a>, zone: Option<&TimeZone>) -> TypedCell<'a> {
    static LOCAL: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
    if let (Cell::Time(time), Some(zone)) = (typed.cell, zone)
        && let Ok(instant) = jiff::Timestamp::from_second(time.and_utc().timestamp())
        && let Some(local) = time.checked_add_signed(TimeDelta::seconds(zone.to_offset(instant).seconds().into()))
    {
        return TypedCell { cell: Cell::Time(local), data_type: &LOCAL };
    }
    typed
}

/// Whether a decimal has at most 15 digits, apart from the zeros that pad it to its column's scale.
fn is_exact_as_number(mut digits: i128, mut scale: i32) -> bool {
    while scale > 0 && digits != 0 && digits % 10 == 0 {
        digits /= 10;
        scale -= 1;
    }
    digits.unsigned_abs() < EXACT_INTEGER_LIMIT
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
        Cell::Integer(digits) if is_exact_as_number(digits, 0) => sheet.write_number(row, column, digits as f64),
        // Parsing the text rounds once, where dividing by a power of ten would round twice.
        Cell::Decimal { digits, scale }
            if is_exact_as_number(digits, scale)
                && let Ok(value) = typed.to_string().parse::<f64>() =>
        {
            sheet.write_number(row, column, value)
        }
        // A time in an unknown zone is written as text, which marks it as UTC.
        Cell::Time(_) if matches!(typed.data_type, DataType::Timestamp(_, Some(_))) => {
            sheet.write_string(row, column, typed.to_string())
        }
        // Spreadsheets wrongly treat 1900 as a leap year, so dates before 1901 are written as text.
        Cell::Time(time) if (1901..=9999).contains(&time.year()) => {
            let is_date = time.time() == NaiveTime::MIN && !matches!(typed.data_type, DataType::Timestamp(..));
            let format = if is_date { &formats.date } else { &formats.timestamp };
            sheet.write_number_with_format(row, column, (DAYS_UNTIL_1970 + days).min(LAST_SECOND), format)
        }
        Cell::TimeOfDay(_) => sheet.write_number_with_format(row, column, days, &formats.time_of_day),
        Cell::Duration(_) if days >= 0.0 => sheet.write_number_with_format(row, column, days, &formats.duration),
        _ => sheet.write_string(row, column, typed.to_string()),
    }?;
    Ok(())
}
