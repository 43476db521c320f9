//! Columns whose stored integers or bytes represent another type: durations, periods, UUIDs and decimals.

use arrow_buffer::i256;
use arrow_schema::{DataType, Field, TimeUnit};
use chrono::{Months, NaiveDate};

use crate::table::{Cell, Content, NANOSECONDS_PER_DAY, TableColumn, is_carried_as_json, nanoseconds_in};

/// The unit of time that a column's integers count, according to its Arrow field.
#[derive(Clone, Copy)]
pub enum Ticks {
    /// A duration, in units of this many nanoseconds.
    Duration(i64),
    /// A pandas period, counted from 1970 in units of this many nanoseconds. It is read as its approximate start time.
    Period(i64),
    /// A pandas period, counted from 1970 in units of this many months.
    Months(i64),
}

impl Ticks {
    /// Returns `None` if the field is neither a duration nor a pandas period of a known frequency.
    pub fn of(field: &Field) -> Option<Self> {
        const SECOND: i64 = 1_000_000_000;
        if let DataType::Duration(unit) = field.data_type() {
            return Some(Self::Duration(nanoseconds_in(*unit)));
        }
        if field.extension_type_name() != Some("pandas.period") {
            return None;
        }
        let metadata: serde_json::Value = serde_json::from_str(field.extension_type_metadata()?).ok()?;
        // A frequency looks like `2W-SUN`. The stored ordinals count single units, so the multiple is ignored.
        let frequency = metadata["freq"].as_str()?.trim_start_matches(|first: char| first.is_ascii_digit());
        Some(match frequency.split('-').next()? {
            "Y" | "A" | "YE" => Self::Months(12),
            "Q" | "QE" => Self::Months(3),
            "M" | "ME" => Self::Months(1),
            "W" => Self::Period(7 * NANOSECONDS_PER_DAY),
            "D" => Self::Period(NANOSECONDS_PER_DAY),
            "h" | "H" => Self::Period(3600 * SECOND),
            "min" | "T" => Self::Period(60 * SECOND),
            "s" | "S" => Self::Period(SECOND),
            "ms" | "L" => Self::Period(1_000_000),
            "us" | "U" => Self::Period(1_000),
            "ns" | "N" => Self::Period(1),
            _ => return None,
        })
    }

    /// Marks a `column` of periods as holding timestamps. A column of durations stays numeric.
    pub fn describe(self, column: &mut TableColumn) {
        let unit = match self {
            Self::Duration(_) => return,
            Self::Period(1) => TimeUnit::Nanosecond,
            Self::Period(_) | Self::Months(_) => TimeUnit::Microsecond,
        };
        column.content = Content::Times;
        column.declared = Some(DataType::Timestamp(unit, None));
    }

    /// Converts a stored integer to the duration or time that it represents.
    pub fn convert(self, cell: Cell) -> Cell {
        let Cell::Integer(ticks) = cell else { return cell };
        let ticks = ticks as i64;
        match self {
            Self::Duration(nanoseconds) => Cell::duration(ticks, nanoseconds),
            // pandas' week 1 begins on Monday, 29 December 1969, so week w begins on day 7w − 10.
            Self::Period(week) if week > NANOSECONDS_PER_DAY => {
                Cell::time(ticks.saturating_mul(7).saturating_sub(10), NANOSECONDS_PER_DAY)
            }
            Self::Period(nanoseconds) => Cell::time(ticks, nanoseconds),
            Self::Months(months) => {
                month_start(ticks.saturating_mul(months)).map_or(Cell::Missing, |day| Cell::Time(day.into()))
            }
        }
    }
}

fn month_start(months_since_1970: i64) -> Option<NaiveDate> {
    let year = i32::try_from(1970 + months_since_1970.div_euclid(12)).ok()?;
    NaiveDate::from_ymd_opt(year, 1, 1)?.checked_add_months(Months::new(months_since_1970.rem_euclid(12) as u32))
}

/// Formats a UUID in the standard 8-4-4-4-12 form.
pub fn uuid_text(bytes: &[u8; 16]) -> String {
    [&bytes[..4], &bytes[4..6], &bytes[6..8], &bytes[8..10], &bytes[10..]].map(hex::encode).join("-")
}

/// Reads the decimal n · 10^−scale, where `bytes` holds n in big-endian two's complement. If n needs more than 128
/// bits, the result is rounded to a float.
pub fn wide_decimal(bytes: &[u8], scale: i32) -> Cell<'static> {
    let sign = bytes.first().map_or(0, |&first| i128::from(first as i8 >> 7));
    let exact = bytes.iter().try_fold(sign, |digits, &byte| Some(digits.checked_mul(256)? | i128::from(byte)));
    let rounded = || bytes.iter().fold(sign as f64, |digits, &byte| digits * 256.0 + f64::from(byte));
    exact.map_or_else(|| Cell::Number(rounded() / 10f64.powi(scale)), |digits| Cell::decimal(digits, scale))
}

/// Whether a carried column of this type has cells that reading it as a feature would round or flatten.
pub fn needs_exact_reading(declared: &DataType) -> bool {
    is_carried_as_json(declared) || matches!(declared, DataType::Decimal256(..))
}

/// Like [`wide_decimal`], but a number that needs up to 256 bits is written to `text`, and returned as JSON.
pub fn exact_decimal<'a>(bytes: &[u8], scale: i32, text: &'a mut String) -> Cell<'a> {
    let cell = wide_decimal(bytes, scale);
    let mut extended = [bytes.first().map_or(0, |&first| (first as i8 >> 7) as u8); 32];
    let (Cell::Number(_), Some(padding), Ok(scale)) =
        (cell, extended.len().checked_sub(bytes.len()), usize::try_from(scale))
    else {
        return cell;
    };
    extended[padding..].copy_from_slice(bytes);
    let signed = i256::from_be_bytes(extended).to_string();
    let (sign, digits) = signed.split_at(usize::from(signed.starts_with('-')));
    *text = format!("{sign}{digits:0>width$}", width = scale + 1);
    if scale > 0 {
        text.insert(text.len() - scale, '.');
    }
    Cell::Json(text)
}

/// Appends an item of a list to its JSON `text`. JSON has no NaN and no infinity, so those become null.
pub fn write_json_item(cell: Cell, is_single: bool, text: &mut String) {
    let number = cell.number();
    text.push_str(&match cell {
        Cell::Bool(_) | Cell::Integer(_) => cell.to_string(),
        _ if !number.is_finite() => "null".into(),
        _ if is_single => format!("{:?}", number as f32),
        _ => format!("{number:?}"),
    });
}
