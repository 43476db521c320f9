//! Determines a column's Arrow type from its Parquet type and the Arrow schema that pyarrow and Polars store in the
//! footer.

use arrow_schema::{DataType, Schema, TimeUnit};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::schema::types::ColumnDescriptor;

use super::cells::{is_time_of_day, time_unit};
use crate::read::parsing::guarded;
use crate::table::{list_of, writable};

const MAX_LIST_DEPTH: i16 = 16;

/// Decodes the base64 Arrow schema from the footer. Returns `None` if it is invalid, since the file can be read without
/// it.
pub fn arrow_schema(encoded: &str) -> Option<Schema> {
    let bytes = BASE64_STANDARD.decode(encoded).ok()?;
    guarded("Parquet", || arrow_ipc::convert::try_schema_from_ipc_buffer(&bytes)).ok()
}

/// The type to write a column back with. `leaf` must be of a supported type, and `arrow_type` is its type in the Arrow
/// schema.
pub fn declared(leaf: &ColumnDescriptor, arrow_type: Option<&DataType>) -> DataType {
    use DataType::*;
    writable(&match (leaf_type(leaf), arrow_type) {
        (item, _) if leaf.max_rep_level() > 0 => {
            // Lists of bytes, and those that are nested deeper than any real data, are flattened.
            let keeps_nesting = leaf.max_rep_level() <= MAX_LIST_DEPTH
                && !matches!(leaf.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY);
            (0..if keeps_nesting { leaf.max_rep_level() } else { 1 }).fold(item, |item, _| list_of(item))
        }
        (Timestamp(unit, Some(_)), Some(Timestamp(_, zone @ Some(_)))) => Timestamp(unit, zone.clone()),
        (Int64, Some(arrow_type @ Duration(_))) | (Utf8, Some(arrow_type @ LargeUtf8)) => arrow_type.clone(),
        (Utf8, Some(arrow_type @ Dictionary(_, values))) if values.is_string() => arrow_type.clone(),
        (stored, _) => stored,
    })
}

fn leaf_type(leaf: &ColumnDescriptor) -> DataType {
    use ConvertedType as C;
    use DataType::*;
    let unit = match time_unit(leaf) {
        Some(1) => TimeUnit::Nanosecond,
        Some(1_000_000) => TimeUnit::Millisecond,
        _ => TimeUnit::Microsecond,
    };
    let is_utc = matches!(leaf.logical_type_ref(), Some(LogicalType::Timestamp(time)) if time.is_adjusted_to_u_t_c);
    match (leaf.physical_type(), leaf.converted_type()) {
        (_, C::DATE) => Date32,
        (Type::INT32, _) if is_time_of_day(leaf) => Time32(unit),
        _ if is_time_of_day(leaf) => Time64(unit),
        (physical, _) if physical == Type::INT96 || time_unit(leaf).is_some() => {
            Timestamp(unit, is_utc.then(|| "UTC".into()))
        }
        (_, C::DECIMAL) => Decimal128(leaf.type_precision().min(76) as u8, leaf.type_scale() as i8),
        (_, C::INT_8) => Int8,
        (_, C::INT_16) => Int16,
        (_, C::UINT_8) => UInt8,
        (_, C::UINT_16) => UInt16,
        (_, C::UINT_32) => UInt32,
        (_, C::UINT_64) => UInt64,
        (Type::BOOLEAN, _) => Boolean,
        (Type::INT32, _) => Int32,
        (Type::INT64, _) => Int64,
        (Type::DOUBLE, _) => Float64,
        (Type::FLOAT, _) => Float32,
        _ if leaf.logical_type_ref() == Some(&LogicalType::Float16) => Float32,
        _ => Utf8,
    }
}
