//! Writes an answer table as a Parquet file.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_buffer::i256;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{DataType, Schema, TimeUnit};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parquet::basic::{Compression, LogicalType, Repetition, TimeUnit as Unit, Type as Physical};
use parquet::column::writer::{ColumnWriter, ColumnWriterImpl};
use parquet::errors::Result;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;

use super::arrow::{pandas_metadata, wide_digits};
use super::cell::TypedCell;
use super::dictionary::Dictionary;
use super::parquet_dictionary::{MAX_DICTIONARY_LEVELS, encode_chunk};
use super::table::AnswerTable;
use crate::util::control::Control;

pub fn write(table: &AnswerTable, out: &mut dyn Write, control: &Control) -> io::Result<()> {
    let types: Vec<DataType> = table.columns.iter().map(|column| storage_type(&column.data_type)).collect();
    let fields =
        table.columns.iter().zip(&types).map(|(column, data_type)| field(&column.name, data_type).map(Arc::new));
    let schema = Type::group_type_builder("answer").with_fields(fields.collect::<Result<_>>()?).build()?;
    let mut key_values = vec![arrow_schema_metadata(&super::arrow::schema(table))?];
    key_values.extend(pandas_metadata(table).map(|json| KeyValue::new("pandas".into(), json)));
    let mut dictionaries = Vec::new();
    for column in &table.columns {
        let dictionary = Dictionary::of(column, table.rows, control)?;
        dictionaries
            .push(dictionary.filter(|dictionary| (1..=MAX_DICTIONARY_LEVELS).contains(&dictionary.levels.len())));
    }
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_dictionary_enabled(false)
        .set_key_value_metadata(Some(key_values));
    // The library needs a `Send` sink, so it writes to a vector that is emptied into `out` after each row group.
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties.build()))?;
    let descriptors = writer.schema_descr().columns().to_vec();
    table.in_batches(control, |rows| {
        let mut group = writer.next_row_group()?;
        for (index, (column, data_type)) in table.columns.iter().zip(&types).enumerate() {
            if let Some(dictionary) = &dictionaries[index] {
                let keys: Vec<Option<i32>> = rows.clone().map(|row| dictionary.key(column.cell(row).cell)).collect();
                let (chunk, summary) = encode_chunk(descriptors[index].clone(), &dictionary.levels, &keys)?;
                group.append_column(&chunk, summary)?;
                continue;
            }
            let Some(mut sink) = group.next_column()? else { break };
            let cells: Vec<TypedCell> = rows.clone().map(|row| TypedCell { data_type, ..column.cell(row) }).collect();
            write_column(sink.untyped(), &cells)?;
            sink.close()?;
        }
        group.close()?;
        out.write_all(&std::mem::take(writer.inner_mut()))
    })?;
    out.write_all(&writer.into_inner()?)
}

/// Embeds the Arrow schema, from which readers restore the types that Parquet lacks: time zones, durations and
/// categories.
fn arrow_schema_metadata(schema: &Schema) -> io::Result<KeyValue> {
    let stream = StreamWriter::try_new(Vec::new(), schema).map_err(io::Error::other)?;
    Ok(KeyValue::new("ARROW:schema".into(), BASE64_STANDARD.encode(stream.get_ref())))
}

/// Parquet has no unit of whole seconds, so such times are stored in milliseconds.
fn storage_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Timestamp(TimeUnit::Second, zone) => DataType::Timestamp(TimeUnit::Millisecond, zone.clone()),
        DataType::Time32(_) => DataType::Time32(TimeUnit::Millisecond),
        other => other.clone(),
    }
}

fn field(name: &str, data_type: &DataType) -> Result<Type> {
    use DataType::*;
    let unit_of = |unit: &TimeUnit| match unit {
        TimeUnit::Second | TimeUnit::Millisecond => Unit::MILLIS,
        TimeUnit::Microsecond => Unit::MICROS,
        TimeUnit::Nanosecond => Unit::NANOS,
    };
    let (physical, logical) = match data_type {
        List(item) => {
            let group = |name, field| Type::group_type_builder(name).with_fields(vec![Arc::new(field)]);
            let items = group("list", field("element", item.data_type())?).with_repetition(Repetition::REPEATED);
            let list = group(name, items.build()?).with_logical_type(Some(LogicalType::List));
            return list.with_repetition(Repetition::OPTIONAL).build();
        }
        Boolean => (Physical::BOOLEAN, None),
        Float32 => (Physical::FLOAT, None),
        Float64 => (Physical::DOUBLE, None),
        Int64 | Duration(_) => (Physical::INT64, None),
        UInt64 => (Physical::INT64, Some(LogicalType::integer(64, false))),
        Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32 => {
            let bits = 8 * data_type.primitive_width().unwrap_or(4) as i8;
            (Physical::INT32, Some(LogicalType::integer(bits, data_type.is_signed_integer())))
        }
        Date32 => (Physical::INT32, Some(LogicalType::Date)),
        Time32(unit) => (Physical::INT32, Some(LogicalType::time(false, unit_of(unit)))),
        Time64(unit) => (Physical::INT64, Some(LogicalType::time(false, unit_of(unit)))),
        Timestamp(unit, zone) => (Physical::INT64, Some(LogicalType::timestamp(zone.is_some(), unit_of(unit)))),
        &Decimal128(precision, scale) | &Decimal256(precision, scale) => {
            let length = if matches!(data_type, Decimal128(..)) { 16 } else { 32 };
            let builder = Type::primitive_type_builder(name, Physical::FIXED_LEN_BYTE_ARRAY).with_length(length);
            let builder = builder.with_logical_type(Some(LogicalType::decimal(scale.into(), precision.into())));
            return builder.with_precision(precision.into()).with_scale(scale.into()).build();
        }
        _ => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
    };
    Type::primitive_type_builder(name, physical).with_logical_type(logical).build()
}

fn write_column(sink: &mut ColumnWriter, cells: &[TypedCell]) -> Result<()> {
    match sink {
        ColumnWriter::BoolColumnWriter(sink) => write_values(sink, cells, |cell| Some(cell.integer()? != 0)),
        ColumnWriter::Int32ColumnWriter(sink) => write_values(sink, cells, |cell| Some(cell.integer()? as i32)),
        ColumnWriter::Int64ColumnWriter(sink) => write_values(sink, cells, |cell| Some(cell.integer()? as i64)),
        ColumnWriter::FloatColumnWriter(sink) => write_values(sink, cells, |cell| Some(cell.float()? as f32)),
        ColumnWriter::DoubleColumnWriter(sink) => write_values(sink, cells, |cell| cell.float()),
        ColumnWriter::ByteArrayColumnWriter(sink) => {
            write_values(sink, cells, |cell| Some(cell.text()?.into_bytes().into()))
        }
        ColumnWriter::FixedLenByteArrayColumnWriter(sink) => {
            let padding = size_of::<i256>() - sink.get_descriptor().type_length() as usize;
            write_values(sink, cells, |cell| Some(wide_digits(cell)?.to_be_bytes()[padding..].to_vec().into()))
        }
        ColumnWriter::Int96ColumnWriter(_) => unreachable!("no field has this type"),
    }
}

fn write_values<T: parquet::data_type::DataType>(
    sink: &mut ColumnWriterImpl<T>,
    cells: &[TypedCell],
    value_of: impl Fn(TypedCell) -> Option<T::T>,
) -> Result<()> {
    let is_list = sink.get_descriptor().max_rep_level() > 0;
    let mut entries = LevelledValues { values: Vec::new(), definitions: Vec::new(), repetitions: Vec::new() };
    for &cell in cells {
        entries.push(cell, 0, 0, &value_of);
    }
    sink.write_batch(&entries.values, Some(&entries.definitions), is_list.then_some(&entries.repetitions[..]))?;
    Ok(())
}

/// The values of a column, with the levels by which Parquet encodes nulls and lists.
struct LevelledValues<T> {
    values: Vec<T>,
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
}

impl<T> LevelledValues<T> {
    /// Appends a `cell` that lies within `depth` lists. Its definition level is 2 · depth if it is null, and one more if it is
    /// a value or an empty list. `repetition` is the depth of the list that it continues, or 0 at the start of a row.
    fn push(&mut self, cell: TypedCell, depth: i16, repetition: i16, value_of: &impl Fn(TypedCell) -> Option<T>) {
        let is_present = match cell.items() {
            Some(items) if !items.is_empty() => {
                for (index, item) in items.into_iter().enumerate() {
                    self.push(item, depth + 1, if index == 0 { repetition } else { depth + 1 }, value_of);
                }
                return;
            }
            Some(_) => true,
            None if matches!(cell.data_type, DataType::List(_)) => false,
            None => {
                let value = value_of(cell);
                let is_present = value.is_some();
                self.values.extend(value);
                is_present
            }
        };
        self.definitions.push(2 * depth + i16::from(is_present));
        self.repetitions.push(repetition);
    }
}
