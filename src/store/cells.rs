//! Metadata as bytes: for each cell a tag, and then its value. The tags are part of the format.

use chrono::{NaiveTime, TimeDelta};

use super::arrays::ArrayReader;
use super::container::{ArrayWriter, damaged};
use super::header::as_json;
use crate::prelude::*;
use crate::table::{ABSENT_FIELD, CarriedColumn, Cell, Column, Metadata};

/// Adds the metadata of so many `points`, in arrays whose names begin with `prefix`.
pub fn add_metadata(
    file: &mut ArrayWriter,
    prefix: &str,
    metadata: &Metadata,
    points: usize,
    control: &Control,
) -> Result<()> {
    let columns: Vec<_> = metadata.columns.iter().map(|column| (&column.name, column.data_type.to_string())).collect();
    file.add_owned(&format!("{prefix}metadata.columns"), as_json(&columns, control)?);
    let mut bytes = Buffer::new(control);
    for column in &metadata.columns {
        for point in 0..points as u32 {
            write_cell(column.field(metadata.input_row(point)).unwrap_or(ABSENT_FIELD), &mut bytes)?;
        }
        control.check()?;
    }
    file.add_owned(&format!("{prefix}metadata.cells"), bytes);
    Ok(())
}

pub fn read_metadata(file: &ArrayReader, prefix: &str, points: usize) -> Result<Option<Metadata>> {
    let Some(columns) = file.optional::<u8>(&format!("{prefix}metadata.columns")) else { return Ok(None) };
    let columns: Vec<(String, String)> = serde_json::from_slice(&columns).map_err(damaged)?;
    let bytes = file.optional::<u8>(&format!("{prefix}metadata.cells")).unwrap_or_default();
    let mut rest = &bytes[..];
    let mut vector = Vec::new();
    let column = |(name, data_type): (String, String)| {
        let mut cells = Column::new(file.control);
        for _ in 0..points {
            cells.push(read_cell(&mut rest, &mut vector).ok_or_else(|| damaged("its metadata is malformed"))?)?;
        }
        file.control.check().map(|()| CarriedColumn::new(name, cells, data_type.parse().ok()))
    };
    Ok(Some(Metadata::new(columns.into_iter().map(column).collect::<Result<_>>()?, points)))
}

fn write_cell(cell: Cell, out: &mut Buffer<u8>) -> Result<()> {
    let mut write = |tag: u8, parts: &[&[u8]]| {
        out.push(tag).and_then(|()| parts.iter().try_for_each(|part| out.extend_from_slice(part)))
    };
    let length = |count: usize| (count as u32).to_le_bytes();
    let span = cell.span().unwrap_or_default();
    let span = [&span.num_seconds().to_le_bytes()[..], &span.subsec_nanos().to_le_bytes()];
    match cell {
        _ if cell == ABSENT_FIELD => write(0, &[]),
        Cell::Missing => write(1, &[]),
        Cell::Bool(value) => write(2, &[&[value.into()]]),
        Cell::Integer(value) if let Ok(value) = i64::try_from(value) => write(3, &[&value.to_le_bytes()]),
        Cell::Integer(digits) => write(4, &[&digits.to_le_bytes(), &0i32.to_le_bytes()]),
        Cell::Decimal { digits, scale } => write(4, &[&digits.to_le_bytes(), &scale.to_le_bytes()]),
        Cell::Number(value) => write(5, &[&value.to_le_bytes()]),
        Cell::Text(text) => write(6, &[&length(text.len()), text.as_bytes()]),
        Cell::Json(text) => write(7, &[&length(text.len()), text.as_bytes()]),
        Cell::Time(_) => write(8, &span),
        Cell::TimeOfDay(_) => write(9, &span),
        Cell::Duration(_) => write(10, &span),
        Cell::Doubles(values) => write(11, &[&length(values.len()), bytemuck::cast_slice(values)]),
        Cell::Singles(_) => refuse!(Internal, "a carried column holds its vectors as doubles"),
    }
}

/// Moves `rest` past one cell. A list's numbers go into `vector`.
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
        0 => ABSENT_FIELD,
        1 => Cell::Missing,
        2 => Cell::Bool(take(rest)? != [0]),
        3 => Cell::Integer(i64::from_le_bytes(take(rest)?).into()),
        4 => Cell::decimal(i128::from_le_bytes(take(rest)?), i32::from_le_bytes(take(rest)?)),
        5 => Cell::Number(f64::from_le_bytes(take(rest)?)),
        6 => Cell::Text(str::from_utf8(items(rest, 1)?).ok()?),
        7 => Cell::Json(str::from_utf8(items(rest, 1)?).ok()?),
        8 => Cell::Time(chrono::DateTime::UNIX_EPOCH.naive_utc().checked_add_signed(span(rest)?)?),
        9 => Cell::TimeOfDay(NaiveTime::MIN + span(rest)?),
        10 => Cell::Duration(span(rest)?),
        11 => {
            *vector = bytemuck::pod_collect_to_vec(items(rest, 8)?);
            Cell::Doubles(vector)
        }
        _ => return None,
    })
}
