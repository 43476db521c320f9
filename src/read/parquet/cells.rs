//! Converts a Parquet column's values, with their definition and repetition levels, to table cells.
//!
//! "Level" has Parquet's meaning here. A value is non-null if its definition level is the maximum, and a repetition
//! level of 0 starts a new row.

use half::f16;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::schema::types::ColumnDescriptor;

use super::claims::damaged_parquet;
use crate::prelude::*;
use crate::read::annotated::{uuid_text, wide_decimal};
use crate::read::columnar::Visitor;
use crate::read::parsing::guarded;
use crate::table::{Cell, Content, NANOSECONDS_PER_DAY};

/// The number of values that are decoded at a time.
pub const BATCH_VALUES: usize = 1 << 14;
/// An upper bound on the memory for one batch of values and their levels.
pub const BATCH_MEMORY_BYTES: usize = 80 * BATCH_VALUES;

/// The kind of content of a leaf column, and whether `f32` represents all its values exactly.
pub fn content(leaf: &ColumnDescriptor) -> (Content, bool) {
    use ConvertedType as C;
    match (leaf.physical_type(), leaf.converted_type(), leaf.logical_type_ref()) {
        (_, _, Some(LogicalType::Unknown)) => (Content::Nothing, true),
        (Type::INT96, ..) => (Content::Times, false),
        _ if time_unit(leaf).is_some() && is_time_of_day(leaf) => (Content::Numbers, false),
        _ if time_unit(leaf).is_some() => (Content::Times, false),
        (Type::BOOLEAN, ..) => (Content::Booleans, true),
        (Type::FLOAT, ..) | (_, _, Some(LogicalType::Float16)) => (Content::Numbers, true),
        (Type::INT32, C::INT_8 | C::INT_16 | C::UINT_8 | C::UINT_16, _) => (Content::Numbers, true),
        (Type::INT32 | Type::INT64, C::INT_32 | C::INT_64 | C::UINT_32 | C::UINT_64, _)
        | (Type::INT32 | Type::INT64, C::NONE, None)
        | (Type::DOUBLE, ..) => (Content::Numbers, false),
        (_, C::DECIMAL, _) => (Content::Numbers, false),
        (Type::FIXED_LEN_BYTE_ARRAY, _, Some(LogicalType::Uuid)) => (Content::Text, false),
        (Type::BYTE_ARRAY, C::UTF8 | C::ENUM | C::JSON, _) => (Content::Text, false),
        _ => (Content::Other, false),
    }
}

pub fn is_time_of_day(leaf: &ColumnDescriptor) -> bool {
    matches!(leaf.converted_type(), ConvertedType::TIME_MILLIS | ConvertedType::TIME_MICROS)
        || matches!(leaf.logical_type_ref(), Some(LogicalType::Time(_)))
}

/// The number of nanoseconds in one unit of a date, time or timestamp column. `None` for other types.
pub fn time_unit(leaf: &ColumnDescriptor) -> Option<i64> {
    match (leaf.converted_type(), leaf.logical_type_ref()) {
        (ConvertedType::DATE, _) => Some(NANOSECONDS_PER_DAY),
        (ConvertedType::TIMESTAMP_MILLIS | ConvertedType::TIME_MILLIS, _) => Some(1_000_000),
        (ConvertedType::TIMESTAMP_MICROS | ConvertedType::TIME_MICROS, _) => Some(1_000),
        (_, Some(LogicalType::Timestamp(time) | LogicalType::Time(time))) => Some(match time.unit {
            TimeUnit::MILLIS => 1_000_000,
            TimeUnit::MICROS => 1_000,
            TimeUnit::NANOS => 1,
        }),
        _ => None,
    }
}

/// Returns the function that converts a stored integer of the `leaf` to a cell.
pub fn integer_cell(leaf: &ColumnDescriptor) -> impl Fn(i64) -> Cell<'static> + use<> {
    let scale = decimal_scale(leaf);
    let is_unsigned = matches!(leaf.converted_type(), ConvertedType::UINT_32 | ConvertedType::UINT_64);
    // Parquet stores unsigned integers in the bits of signed ones.
    let mask = if leaf.physical_type() == Type::INT32 { u32::MAX.into() } else { u64::MAX };
    let time_unit = time_unit(leaf);
    let is_time_of_day = is_time_of_day(leaf);
    move |value| match time_unit {
        Some(nanoseconds) if is_time_of_day => Cell::time_of_day(value, nanoseconds),
        Some(nanoseconds) => Cell::time(value, nanoseconds),
        None if is_unsigned => Cell::Integer((value as u64 & mask).into()),
        None => Cell::decimal(value.into(), scale.unwrap_or(0)),
    }
}

fn decimal_scale(leaf: &ColumnDescriptor) -> Option<i32> {
    (leaf.converted_type() == ConvertedType::DECIMAL).then(|| leaf.type_scale())
}

/// Passes each row's cell to `visitor`, decoding `rows` rows at a time.
pub fn visit(reader: ColumnReader, leaf: &ColumnDescriptor, rows: usize, visitor: Visitor) -> Result<()> {
    use ColumnReader::*;
    let scale = decimal_scale(leaf);
    let integer = integer_cell(leaf);
    let batches = Batching { leaf, rows, visitor };
    match reader {
        BoolColumnReader(reader) => batches.visit(reader, |&value| Ok(Cell::Bool(value)), |_| None),
        Int32ColumnReader(reader) => batches.visit(reader, |&value| Ok(integer(value.into())), |_| None),
        Int64ColumnReader(reader) => batches.visit(reader, |&value| Ok(integer(value)), |_| None),
        FloatColumnReader(reader) => {
            batches.visit(reader, |&value| Ok(Cell::Number(value.into())), |row| Some(Cell::Singles(row)))
        }
        DoubleColumnReader(reader) => {
            batches.visit(reader, |&value| Ok(Cell::Number(value)), |row| Some(Cell::Doubles(row)))
        }
        ByteArrayColumnReader(reader) => {
            batches.visit(reader, |value| cell_from_bytes(value.data(), scale, false), |_| None)
        }
        FixedLenByteArrayColumnReader(reader) if leaf.logical_type_ref() == Some(&LogicalType::Uuid) => {
            // A cell cannot own text, so the bytes are passed as a 128-bit integer and formatted afterwards.
            let Batching { visitor, .. } = batches;
            let visitor = &mut |cell: Cell| match cell {
                Cell::Integer(bits) => visitor(Cell::Text(&uuid_text(&bits.to_be_bytes()))),
                other => visitor(other),
            };
            Batching { leaf, rows, visitor }.visit(reader, |value| Ok(wide_decimal(value.data(), 0)), |_| None)
        }
        FixedLenByteArrayColumnReader(reader) => {
            batches.visit(reader, |value| cell_from_bytes(value.data(), scale, true), |_| None)
        }
        Int96ColumnReader(reader) => batches.visit(reader, |time| Ok(Cell::time(time.to_micros(), 1_000)), |_| None),
    }
}

/// Copies a column of floats to `out`. Returns false if it has nulls or does not fill `out` exactly.
pub fn fill<T: DataType<T: bytemuck::Pod>>(mut reader: ColumnReaderImpl<T>, mut out: &mut [u8]) -> Result<bool> {
    let mut definitions = Vec::new();
    let mut values = Vec::new();
    loop {
        definitions.clear();
        values.clear();
        let read = || reader.read_records(BATCH_VALUES, Some(&mut definitions), None, &mut values);
        let (rows, _, _) = guarded("Parquet", read)?;
        let bytes: &[u8] = bytemuck::cast_slice(&values);
        match out.split_off_mut(..bytes.len()) {
            _ if rows == 0 => return Ok(out.is_empty()),
            Some(target) if rows == values.len() => target.copy_from_slice(bytes),
            _ => return Ok(false),
        }
    }
}

/// Reads a byte array as a decimal if it has a `scale`, as a half-precision float if it is of fixed length, and
/// otherwise as text.
fn cell_from_bytes(bytes: &[u8], scale: Option<i32>, is_fixed: bool) -> Result<Cell<'_>> {
    match (scale, bytes) {
        (Some(scale), [_, ..]) => Ok(wide_decimal(bytes, scale)),
        (None, &[low, high]) if is_fixed => Ok(Cell::Number(f16::from_le_bytes([low, high]).into())),
        (None, _) if !is_fixed => {
            str::from_utf8(bytes).map(Cell::Text).map_err(|_| damaged_parquet("a string is not UTF-8"))
        }
        _ => Err(damaged_parquet("a number has the wrong length")),
    }
}

struct Batching<'a, 'v> {
    leaf: &'a ColumnDescriptor,
    /// The number of rows in a batch.
    rows: usize,
    visitor: Visitor<'v>,
}

impl Batching<'_, '_> {
    /// `cell` converts one value. `as_vector` borrows a whole list as a cell, if the value type allows that.
    fn visit<T: DataType>(
        self,
        mut reader: ColumnReaderImpl<T>,
        cell: impl Fn(&T::T) -> Result<Cell<'_>>,
        as_vector: fn(&[T::T]) -> Option<Cell<'_>>,
    ) -> Result<()> {
        let mut definitions = Vec::new();
        let mut repetitions = Vec::new();
        let mut values = Vec::new();
        let mut list = Vec::new();
        let max_definition = self.leaf.max_def_level();
        let is_list = self.leaf.max_rep_level() > 0;
        loop {
            definitions.clear();
            repetitions.clear();
            values.clear();
            let read = || reader.read_records(self.rows, Some(&mut definitions), Some(&mut repetitions), &mut values);
            let (rows, _, levels) = guarded("Parquet", read)?;
            if rows == 0 {
                return Ok(());
            }
            // Most batches have no nulls and lists of equal length, and then the levels need not be scanned row by row.
            let has_no_nulls = levels == values.len();
            let width = (levels / rows).max(1);
            let is_rectangular = has_no_nulls
                && levels == rows * width
                && repetitions.iter().step_by(width).all(|&repetition| repetition == 0);
            let mut cursor = 0;
            let mut rest = &values[..];
            for _ in 0..rows {
                let length = if is_rectangular || !is_list {
                    width
                } else {
                    1 + repetitions.iter().skip(cursor + 1).take_while(|&&repetition| repetition > 0).count()
                };
                let defined = definitions.get(cursor..cursor + length).unwrap_or_default();
                let count = if has_no_nulls {
                    length
                } else {
                    defined.iter().filter(|&&definition| definition == max_definition).count()
                };
                let row = rest.split_off(..count).ok_or_else(|| damaged_parquet("a column has too few values"))?;
                cursor += length;
                let found = match row {
                    [] if !is_list || defined.first().is_none_or(|&definition| definition == 0) => Cell::Missing,
                    [] if length == 1 => Cell::Doubles(&[]),
                    [only] if !is_list => cell(only)?,
                    _ if count == length
                        && let Some(vector) = as_vector(row) =>
                    {
                        vector
                    }
                    _ => {
                        list.clear();
                        let mut row = row.iter();
                        for index in 0..length {
                            let is_present = has_no_nulls || defined.get(index) == Some(&max_definition);
                            if is_present && let Some(value) = row.next() {
                                list.push(cell(value)?.number());
                            } else {
                                list.push(f64::NAN);
                            }
                        }
                        Cell::Doubles(&list)
                    }
                };
                if !(self.visitor)(found)? {
                    return Ok(());
                }
            }
        }
    }
}
