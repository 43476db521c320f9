//! Serializes metadata columns. Each cell is a one-byte tag followed by its value.

use chrono::{NaiveTime, TimeDelta};

use super::arrays::ArrayReader;
use super::container::{ArrayWriter, damaged};
use super::header::to_json;
use crate::prelude::*;
use crate::table::{CarriedColumn, Cell, Metadata, SparseCells};

/// The tag of each type of cell. The numbers are part of the stored format.
mod tag {
    pub const ABSENT: u8 = 0;
    pub const MISSING: u8 = 1;
    pub const BOOL: u8 = 2;
    pub const INTEGER: u8 = 3;
    pub const DECIMAL: u8 = 4;
    pub const NUMBER: u8 = 5;
    pub const TEXT: u8 = 6;
    pub const JSON: u8 = 7;
    pub const TIME: u8 = 8;
    pub const TIME_OF_DAY: u8 = 9;
    pub const DURATION: u8 = 10;
    pub const DOUBLES: u8 = 11;
    /// Replaces `ABSENT` from format 4 on. It is followed by the number of consecutive absent cells.
    pub const ABSENT_RUN: u8 = 12;
}

/// Adds `metadata` without skipped rows, in arrays whose names begin with `prefix`.
pub fn add_metadata(file: &mut ArrayWriter, prefix: &str, metadata: &Metadata, control: &Control) -> Result<()> {
    let columns: Vec<_> = metadata.columns.iter().map(|column| (&column.name, column.data_type.to_string())).collect();
    file.add_owned(&format!("{prefix}metadata.columns"), to_json(&columns, control)?);
    let are_inferred = metadata.columns.iter().map(|column| u8::from(column.is_inferred));
    file.add_owned(&format!("{prefix}metadata.inferred"), are_inferred.collect_in(control)?);
    let mut bytes = Buffer::new(control);
    for column in &metadata.columns {
        let mut next_row = 0;
        for (row, cell) in column.fields() {
            write_absent_run(row - next_row, &mut bytes)?;
            write_cell(cell, &mut bytes)?;
            next_row = row + 1;
        }
        write_absent_run(metadata.rows as u32 - next_row, &mut bytes)?;
        control.check()?;
    }
    file.add_owned(&format!("{prefix}metadata.cells"), bytes);
    Ok(())
}

pub fn read_metadata(file: &ArrayReader, prefix: &str, row_count: usize) -> Result<Option<Metadata>> {
    let control = file.control;
    let Some(columns) = file.optional::<u8>(&format!("{prefix}metadata.columns")) else { return Ok(None) };
    let columns: Vec<(String, String)> = serde_json::from_slice(&columns).map_err(damaged)?;
    let are_inferred = file.optional::<u8>(&format!("{prefix}metadata.inferred")).unwrap_or_default();
    let bytes = file.optional::<u8>(&format!("{prefix}metadata.cells")).unwrap_or_default();
    let malformed = || damaged("its metadata is malformed");
    let mut rest = &bytes[..];
    let mut vector = Vec::new();
    let column = |(index, (name, data_type)): (usize, (String, String))| {
        let mut cells = SparseCells::new(control);
        let mut row = 0;
        while row < row_count {
            if let Some(absent) = read_absent_run(&mut rest) {
                row += absent;
                continue;
            }
            cells.push(row as u32, read_cell(&mut rest, &mut vector).ok_or_else(malformed)?, control)?;
            row += 1;
        }
        control.check()?;
        // Format 3 does not record which types were declared.
        let is_inferred = are_inferred.get(index) != Some(&0);
        Ok(match data_type.parse() {
            Ok(data_type) => CarriedColumn::typed(name, cells, data_type, is_inferred),
            Err(_) => CarriedColumn::new(name, cells, None),
        })
    };
    let columns = columns.into_iter().enumerate().map(column).collect::<Result<_>>()?;
    Metadata::new(columns, row_count, control).map(Some)
}

fn write_absent_run(count: u32, out: &mut Buffer<u8>) -> Result<()> {
    if count > 0 {
        out.push(tag::ABSENT_RUN)?;
        out.extend_from_slice(&count.to_le_bytes())?;
    }
    Ok(())
}

/// If `rest` begins with absent cells, advances past them and returns their number.
fn read_absent_run(rest: &mut &[u8]) -> Option<usize> {
    let (count, after) = match **rest {
        [tag::ABSENT, ref after @ ..] => (1, after),
        [tag::ABSENT_RUN, a, b, c, d, ref after @ ..] => (u32::from_le_bytes([a, b, c, d]), after),
        _ => return None,
    };
    *rest = after;
    Some(count as usize)
}

fn write_cell(cell: Cell, out: &mut Buffer<u8>) -> Result<()> {
    let mut write = |tag: u8, parts: &[&[u8]]| {
        out.push(tag)?;
        parts.iter().try_for_each(|part| out.extend_from_slice(part))
    };
    let length = |count: usize| (count as u32).to_le_bytes();
    let span = cell.span().unwrap_or_default();
    let span = [&span.num_seconds().to_le_bytes()[..], &span.subsec_nanos().to_le_bytes()];
    match cell {
        Cell::Missing => write(tag::MISSING, &[]),
        Cell::Bool(value) => write(tag::BOOL, &[&[value.into()]]),
        Cell::Integer(value) if let Ok(value) = i64::try_from(value) => write(tag::INTEGER, &[&value.to_le_bytes()]),
        Cell::Integer(digits) => write(tag::DECIMAL, &[&digits.to_le_bytes(), &0i32.to_le_bytes()]),
        Cell::Decimal { digits, scale } => write(tag::DECIMAL, &[&digits.to_le_bytes(), &scale.to_le_bytes()]),
        Cell::Number(value) => write(tag::NUMBER, &[&value.to_le_bytes()]),
        Cell::Text(text) => write(tag::TEXT, &[&length(text.len()), text.as_bytes()]),
        Cell::Json(text) => write(tag::JSON, &[&length(text.len()), text.as_bytes()]),
        Cell::Time(_) => write(tag::TIME, &span),
        Cell::TimeOfDay(_) => write(tag::TIME_OF_DAY, &span),
        Cell::Duration(_) => write(tag::DURATION, &span),
        Cell::Doubles(values) => write(tag::DOUBLES, &[&length(values.len()), bytemuck::cast_slice(values)]),
        Cell::Singles(_) => refuse!(Internal, "a carried column holds its vectors as doubles"),
    }
}

/// Reads one cell and advances `rest` past it. A cell that is a list of numbers borrows its values from `vector`.
fn read_cell<'a, 'b: 'a>(rest: &mut &'b [u8], vector: &'a mut Vec<f64>) -> Option<Cell<'a>> {
    fn take<const BYTES: usize>(rest: &mut &[u8]) -> Option<[u8; BYTES]> {
        rest.split_off(..BYTES)?.try_into().ok()
    }
    fn items<'b>(rest: &mut &'b [u8], item_bytes: usize) -> Option<&'b [u8]> {
        let count = u32::from_le_bytes(take(rest)?) as usize;
        rest.split_off(..count * item_bytes)
    }
    fn span(rest: &mut &[u8]) -> Option<TimeDelta> {
        let seconds = TimeDelta::try_seconds(i64::from_le_bytes(take(rest)?))?;
        seconds.checked_add(&TimeDelta::nanoseconds(i32::from_le_bytes(take(rest)?).into()))
    }
    Some(match *rest.split_off_first()? {
        tag::MISSING => Cell::Missing,
        tag::BOOL => Cell::Bool(take(rest)? != [0]),
        tag::INTEGER => Cell::Integer(i64::from_le_bytes(take(rest)?).into()),
        tag::DECIMAL => Cell::decimal(i128::from_le_bytes(take(rest)?), i32::from_le_bytes(take(rest)?)),
        tag::NUMBER => Cell::Number(f64::from_le_bytes(take(rest)?)),
        tag::TEXT => Cell::Text(str::from_utf8(items(rest, 1)?).ok()?),
        tag::JSON => Cell::Json(str::from_utf8(items(rest, 1)?).ok()?),
        tag::TIME => Cell::Time(chrono::DateTime::UNIX_EPOCH.naive_utc().checked_add_signed(span(rest)?)?),
        tag::TIME_OF_DAY => Cell::TimeOfDay(NaiveTime::MIN + span(rest)?),
        tag::DURATION => Cell::Duration(span(rest)?),
        tag::DOUBLES => {
            *vector = bytemuck::pod_collect_to_vec(items(rest, size_of::<f64>())?);
            Cell::Doubles(vector)
        }
        _ => return None,
    })
}
