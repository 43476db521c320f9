//! Serializes metadata columns. Each cell is a one-byte tag followed by its value.

use chrono::{NaiveTime, TimeDelta};

use super::arrays::ArrayReader;
use super::container::{ArrayWriter, damaged};
use super::header::to_json;
use crate::prelude::*;
use crate::table::{ABSENT_FIELD, CarriedColumn, Cell, Column, Metadata};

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
}

/// Adds the metadata of `point_count` points, in arrays whose names begin with `prefix`.
pub fn add_metadata(
    file: &mut ArrayWriter,
    prefix: &str,
    metadata: &Metadata,
    point_count: usize,
    control: &Control,
) -> Result<()> {
    let columns: Vec<_> = metadata.columns.iter().map(|column| (&column.name, column.data_type.to_string())).collect();
    file.add_owned(&format!("{prefix}metadata.columns"), to_json(&columns, control)?);
    let mut bytes = Buffer::new(control);
    for column in &metadata.columns {
        for point in 0..point_count as u32 {
            write_cell(column.field(metadata.input_row(point)).unwrap_or(ABSENT_FIELD), &mut bytes)?;
        }
        control.check()?;
    }
    file.add_owned(&format!("{prefix}metadata.cells"), bytes);
    Ok(())
}

pub fn read_metadata(file: &ArrayReader, prefix: &str, point_count: usize) -> Result<Option<Metadata>> {
    let Some(columns) = file.optional::<u8>(&format!("{prefix}metadata.columns")) else { return Ok(None) };
    let columns: Vec<(String, String)> = serde_json::from_slice(&columns).map_err(damaged)?;
    let bytes = file.optional::<u8>(&format!("{prefix}metadata.cells")).unwrap_or_default();
    let mut rest = &bytes[..];
    let mut vector = Vec::new();
    let column = |(name, data_type): (String, String)| {
        let mut cells = Column::new(file.control);
        for _ in 0..point_count {
            cells.push(read_cell(&mut rest, &mut vector).ok_or_else(|| damaged("its metadata is malformed"))?)?;
        }
        file.control.check()?;
        Ok(CarriedColumn::new(name, cells, data_type.parse().ok()))
    };
    Ok(Some(Metadata::new(columns.into_iter().map(column).collect::<Result<_>>()?, point_count)))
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
        _ if cell == ABSENT_FIELD => write(tag::ABSENT, &[]),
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
        tag::ABSENT => ABSENT_FIELD,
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
