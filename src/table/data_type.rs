//! Column types for the output formats that need one per column, expressed as Arrow data types.

use arrow_schema::{DataType, TimeUnit};
use chrono::NaiveTime;

use super::cells::Cell;

/// An `f64` represents every integer up to this magnitude.
pub const MAX_EXACT_FLOAT_INTEGER: u128 = 1 << 53;

pub fn nanoseconds_in(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    }
}

pub fn list_of(item: DataType) -> DataType {
    DataType::new_list(item, true)
}

/// The type closest to `declared` that every answer format can write.
pub fn writable(declared: &DataType) -> DataType {
    use DataType::*;
    match declared {
        Null | Utf8View => Utf8,
        Float16 => Float32,
        Date64 => Date32,
        Decimal32(precision @ ..=38, scale @ 0..)
        | Decimal64(precision @ ..=38, scale @ 0..)
        | Decimal128(precision @ ..=38, scale @ 0..) => Decimal128(*precision, *scale),
        Decimal128(precision @ ..=76, scale @ 0..) | Decimal256(precision @ ..=76, scale @ 0..) => {
            Decimal256(*precision, *scale)
        }
        decimal if decimal.is_decimal() => Float64,
        FixedSizeBinary(_) => Utf8,
        Struct(_) => list_of(Float64),
        RunEndEncoded(_, values) => writable(values.data_type()),
        Dictionary(_, values) if values.is_string() => Dictionary(Box::new(Int32), Box::new(Utf8)),
        Dictionary(_, values) => writable(values),
        // Items that are not lists, integers, booleans or `f32` become `f64`.
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            match writable(item.data_type()) {
                item if item.is_integer() || matches!(item, Boolean | Float32 | List(_)) => list_of(item),
                _ => list_of(Float64),
            }
        }
        other => other.clone(),
    }
}

/// Whether a list of this type is carried as JSON text, because a flat list of `f64` would alter it.
pub fn is_carried_as_json(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(data_type, List(item) if matches!(item.data_type(), List(_) | Int64 | UInt64))
}

/// The narrowest type that represents all `cells` exactly. It falls back to text, which can represent anything.
pub fn common_type<'a>(cells: &mut dyn Iterator<Item = Cell<'a>>) -> DataType {
    use DataType::*;
    let timestamp = Timestamp(TimeUnit::Microsecond, None);
    let candidates = [
        Boolean,
        Int64,
        UInt64,
        Float64,
        Date32,
        timestamp,
        Time64(TimeUnit::Microsecond),
        Duration(TimeUnit::Microsecond),
        list_of(Float64),
    ];
    let holds = |data_type: &DataType, cell: Cell| match (data_type, cell) {
        (Int64, Cell::Integer(value)) => i64::try_from(value).is_ok(),
        (UInt64, Cell::Integer(value)) => u64::try_from(value).is_ok(),
        (Float64, Cell::Integer(value)) => value.unsigned_abs() <= MAX_EXACT_FLOAT_INTEGER,
        (Date32, Cell::Time(time)) => time.time() == NaiveTime::MIN,
        (Boolean, Cell::Bool(_))
        | (Float64, Cell::Number(_))
        | (Timestamp(..), Cell::Time(_))
        | (Time64(_), Cell::TimeOfDay(_))
        | (Duration(_), Cell::Duration(_) | Cell::TimeOfDay(_))
        | (List(_), Cell::Doubles(_)) => true,
        _ => false,
    };
    let mut filled = cells.filter(|cell| !matches!(cell, Cell::Missing)).peekable();
    let mut possible = if filled.peek().is_some() { candidates.to_vec() } else { Vec::new() };
    for cell in filled {
        possible.retain(|data_type| holds(data_type, cell));
        if possible.is_empty() {
            break;
        }
    }
    possible.into_iter().next().unwrap_or(LargeUtf8)
}
