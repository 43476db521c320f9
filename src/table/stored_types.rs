//! Reads the metadata of a change by the types of the columns that a dataset has stored.
//!
//! A few rows cannot show a column's type: `1.10` may be a number or the name of a release. Typing them by themselves
//! would alter their cells, and then the type of the whole column.

use arrow_schema::{DataType, TimeUnit};
use chrono::NaiveTime;

use super::carried::{CarriedColumn, SparseCells, TextContent};
use super::cells::{Cell, NANOSECONDS_PER_DAY};
use super::data_type::{MAX_EXACT_FLOAT_INTEGER, is_carried_as_json, nanoseconds_in};
use super::metadata::Metadata;
use super::notation::{Notation, boolean, is_absent, is_missing};
use super::periods::{DateStyle, instant_of, seconds_of};
use crate::prelude::*;

const NANOSECONDS_PER_MICROSECOND: i64 = 1000;

/// Gives each `sent` column the type of the `stored` column of its name. A cell that this type cannot hold is refused.
pub fn apply_stored_types(sent: &mut Metadata, stored: &Metadata, control: &Control) -> Result<()> {
    for column in &mut sent.columns {
        if let Some(stored) = stored.column(&column.name) {
            apply_stored_type(column, stored, control)?;
        }
        control.check()?;
    }
    Ok(())
}

fn apply_stored_type(sent: &mut CarriedColumn, stored: &CarriedColumn, control: &Control) -> Result<()> {
    let is_string = stored.data_type.is_string() || matches!(stored.data_type, DataType::Dictionary(..));
    let content = if is_string && stored.is_inferred { stored.text_content() } else { TextContent::Text };
    if content == TextContent::Empty && sent.text_content() != TextContent::Empty {
        // The first values of a column give it its type.
        return Ok(());
    }
    let data_type = if needs_fractions(sent, stored) { &DataType::Float64 } else { &stored.data_type };
    let mut cells = SparseCells::new(control);
    let mut list = Vec::new();
    for (row, cell) in sent.fields() {
        let text;
        let typed = match cell {
            _ if content == TextContent::Mixed => Some(cell),
            _ if is_string && let Some(original) = sent.original_text(row as usize) => Some(Cell::Text(original)),
            Cell::Missing => Some(cell),
            Cell::Json(_) if is_string => stored.is_inferred.then_some(cell),
            _ if is_string => {
                text = cell.to_string();
                Some(Cell::Text(&text))
            }
            Cell::Text(text) if is_missing(text.trim()) => Some(Cell::Missing),
            // A placeholder such as `?` stays, as it would in a first upload.
            Cell::Text(text) if stored.is_inferred && is_absent(text.trim()) => Some(cell),
            Cell::Json(_) if sent.data_type == *data_type => Some(cell),
            Cell::Json(json) | Cell::Text(json) if is_carried_as_json(data_type) => {
                serde_json::from_str(json).is_ok_and(|value| fits_json(&value, data_type)).then_some(Cell::Json(json))
            }
            _ if let DataType::List(item) = data_type => as_list(cell, item.data_type(), &mut list),
            _ if let DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) = *data_type => {
                let exact = sent.spelling(row as usize).and_then(|text| as_decimal(Cell::Text(text), precision, scale));
                exact.or_else(|| as_decimal(cell, precision, scale))
            }
            _ => as_scalar(cell, data_type, || sent.date_style()),
        };
        let Some(typed) = typed else {
            refuse!(
                InvalidData,
                "row {row}, column {}: {} does not fit the stored column, which holds {}; PUT the dataset again to change a column's type",
                quoted(&sent.name),
                quoted(&cell.to_string()),
                describe(data_type)
            );
        };
        cells.push(row, typed, control)?;
    }
    *sent = CarriedColumn::typed(sent.name.clone(), cells, data_type.clone(), stored.is_inferred);
    Ok(())
}

/// JSON and CSV have a single type of number, so a column of theirs that has had only integers also takes fractions.
fn needs_fractions(sent: &CarriedColumn, stored: &CarriedColumn) -> bool {
    let is_fraction = |(_, cell)| as_number(cell).is_some() && as_integer(cell).is_none();
    let fits_float =
        |(_, cell)| !matches!(cell, Cell::Integer(value) if value.unsigned_abs() > MAX_EXACT_FLOAT_INTEGER);
    stored.is_inferred
        && stored.data_type == DataType::Int64
        && sent.fields().any(is_fraction)
        && stored.fields().all(fits_float)
}

fn as_scalar(cell: Cell, data_type: &DataType, date_style: impl Fn() -> DateStyle) -> Option<Cell<'static>> {
    let as_time = || match cell {
        Cell::Time(time) => Some(Cell::Time(time)),
        _ => Some(Cell::time(instant_of(cell, date_style())?, NANOSECONDS_PER_MICROSECOND)),
    };
    let as_span = || match cell {
        Cell::Duration(_) | Cell::TimeOfDay(_) => cell.span(),
        _ => Cell::duration((seconds_of(cell)? * 1e6).round() as i64, NANOSECONDS_PER_MICROSECOND).span(),
    };
    match *data_type {
        DataType::Boolean => match cell {
            Cell::Bool(value) => Some(Cell::Bool(value)),
            Cell::Text(text) if let Some(value) = boolean(text.trim()) => Some(Cell::Bool(value)),
            _ => as_integer(cell).filter(|value| matches!(value, 0 | 1)).map(|value| Cell::Bool(value == 1)),
        },
        DataType::Float32 => {
            let value = as_number(cell)?;
            let rounded = f64::from(value as f32);
            (rounded.is_finite() == value.is_finite()).then_some(Cell::Number(rounded))
        }
        DataType::Float64 => match cell {
            Cell::Integer(value) => (value.unsigned_abs() <= MAX_EXACT_FLOAT_INTEGER).then_some(Cell::Integer(value)),
            _ => as_number(cell).map(Cell::Number),
        },
        DataType::Date32 => as_time().filter(|&time| fits_ticks(time, NANOSECONDS_PER_DAY)),
        DataType::Timestamp(unit, _) => as_time().filter(|&time| fits_unit(time, unit)),
        DataType::Duration(unit) => as_span().map(Cell::Duration).filter(|&span| fits_unit(span, unit)),
        DataType::Time32(unit) | DataType::Time64(unit) => {
            let (time, overflow) = NaiveTime::MIN.overflowing_add_signed(as_span()?);
            Some(Cell::TimeOfDay(time)).filter(|&time| overflow == 0 && fits_unit(time, unit))
        }
        _ => as_integer(cell).filter(|&value| fits_integer(value, data_type)).map(Cell::Integer),
    }
}

fn as_number(cell: Cell) -> Option<f64> {
    match cell {
        Cell::Number(_) | Cell::Integer(_) | Cell::Decimal { .. } => Some(cell.number()),
        Cell::Text(text) => Notation::PLAIN.number(text.trim()),
        _ => None,
    }
}

fn as_integer(cell: Cell) -> Option<i128> {
    match cell {
        Cell::Integer(value) => Some(value),
        Cell::Text(text) if let Ok(value) = text.trim().parse() => Some(value),
        _ => {
            let value = as_number(cell)?;
            (value.fract() == 0.0 && value.abs() <= MAX_EXACT_FLOAT_INTEGER as f64).then_some(value as i128)
        }
    }
}

fn fits_integer(value: i128, data_type: &DataType) -> bool {
    let bits = 8 * data_type.primitive_width().unwrap_or(0).clamp(1, size_of::<u64>());
    let min = if data_type.is_signed_integer() { -(1i128 << (bits - 1)) } else { 0 };
    data_type.is_integer() && (min..min + (1 << bits)).contains(&value)
}

fn fits_unit(time: Cell, unit: TimeUnit) -> bool {
    fits_ticks(time, nanoseconds_in(unit))
}

/// Whether a time is a whole number of ticks, and an `i64` can count those.
fn fits_ticks(time: Cell, nanoseconds_per_tick: i64) -> bool {
    let Some(nanoseconds) = time.nanoseconds() else { return false };
    let tick = i128::from(nanoseconds_per_tick);
    nanoseconds % tick == 0 && i64::try_from(nanoseconds / tick).is_ok()
}

/// Converts a number without rounding it.
fn as_decimal(cell: Cell, precision: u8, scale: i8) -> Option<Cell<'static>> {
    let text = match cell {
        Cell::Number(value) => value.to_string(),
        Cell::Integer(_) | Cell::Decimal { .. } | Cell::Text(_) => cell.to_string(),
        _ => return None,
    };
    let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
    let fraction = fraction.trim_end_matches('0');
    let padding = "0".repeat(usize::try_from(scale).ok()?.checked_sub(fraction.len())?);
    let digits: i128 = format!("{whole}{fraction}{padding}").parse().ok()?;
    (digits.unsigned_abs() < 10u128.saturating_pow(precision.into())).then(|| Cell::decimal(digits, scale.into()))
}

fn fits_json(value: &serde_json::Value, data_type: &DataType) -> bool {
    use serde_json::Value;
    match (value, data_type) {
        (Value::Null, _)
        | (Value::Bool(_), DataType::Boolean)
        | (Value::Number(_), DataType::Float32 | DataType::Float64) => true,
        (Value::Array(items), DataType::List(item)) => items.iter().all(|value| fits_json(value, item.data_type())),
        (Value::Number(number), _) => number.as_i128().is_some_and(|value| fits_integer(value, data_type)),
        _ => false,
    }
}

/// The result borrows its numbers from `list`.
fn as_list<'a>(cell: Cell, item_type: &DataType, list: &'a mut Vec<f64>) -> Option<Cell<'a>> {
    let number = |item: serde_json::Value| match item {
        serde_json::Value::Null => Some(f64::NAN),
        serde_json::Value::Bool(value) => Some(value.into()),
        other => other.as_f64(),
    };
    *list = match cell {
        Cell::Doubles(values) => values.to_vec(),
        Cell::Json(json) | Cell::Text(json) => {
            serde_json::from_str::<Vec<_>>(json).ok()?.into_iter().map(number).collect::<Option<_>>()?
        }
        _ => return None,
    };
    for value in list.iter_mut().filter(|value| !value.is_nan()) {
        *value = as_scalar(Cell::Number(*value), item_type, || DateStyle::NotDates)?.number();
    }
    Some(Cell::Doubles(list))
}

fn describe(data_type: &DataType) -> String {
    let kind = match data_type {
        DataType::Boolean => return "booleans".into(),
        DataType::Date32 => return "dates such as 2025-03-31".into(),
        DataType::Timestamp(..) => "times such as 2025-03-31T12:00:00",
        DataType::Time32(_) | DataType::Time64(_) => "times of day",
        DataType::Duration(_) => "durations",
        DataType::List(_) => "lists of numbers",
        integer if integer.is_integer() => "integers",
        number if number.is_numeric() => "numbers",
        _ => return "text".into(),
    };
    format!("{kind}, of type {data_type}")
}
