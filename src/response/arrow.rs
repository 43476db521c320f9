//! Writes an answer table in the Arrow IPC stream format or file format. The latter is also known as Feather.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, Decimal256Array, DictionaryArray, Int32Array, LargeStringArray, ListArray, RecordBatch,
    RecordBatchWriter, StringArray, make_array,
};
use arrow_buffer::{MutableBuffer, NullBuffer, OffsetBuffer, i256};
use arrow_data::ArrayData;
use arrow_ipc::writer::{FileWriter, StreamWriter};
use arrow_schema::{ArrowError, DataType, Field, Schema};
use serde_json::json;

use super::cell::TypedCell;
use super::dictionary::Dictionary;
use super::table::{AnswerColumn, AnswerTable};
use crate::prelude::*;
use crate::table::Cell;

pub fn write_stream(table: &AnswerTable, out: &mut dyn Write, control: &Control) -> io::Result<()> {
    write_batches(table, StreamWriter::try_new(out, &schema(table)).map_err(to_io_error)?, control)
}

pub fn write_file(table: &AnswerTable, out: &mut dyn Write, control: &Control) -> io::Result<()> {
    write_batches(table, FileWriter::try_new(out, &schema(table)).map_err(to_io_error)?, control)
}

fn to_io_error(error: ArrowError) -> io::Error {
    match error {
        ArrowError::IoError(_, error) => error,
        other => io::Error::other(other),
    }
}

pub fn schema(table: &AnswerTable) -> Schema {
    let field = |column: &AnswerColumn| {
        let is_ordered = column.frame_type.is_some_and(|frame_type| frame_type.is_ordered);
        Field::new(&column.name, column.data_type.clone(), true).with_dict_is_ordered(is_ordered)
    };
    let schema = Schema::new(table.columns.iter().map(field).collect::<Vec<_>>());
    match pandas_metadata(table) {
        Some(json) => schema.with_metadata(std::collections::HashMap::from([("pandas".to_string(), json)])),
        None => schema,
    }
}

/// The metadata from which pandas restores its nullable types, if a column has one.
pub fn pandas_metadata(table: &AnswerTable) -> Option<String> {
    let describe = |column: &AnswerColumn| {
        let dtype = column.frame_type?.pandas_dtype.as_ref()?;
        let name = &column.name;
        Some(json!({"name": name, "field_name": name, "pandas_type": "object", "numpy_type": dtype, "metadata": null}))
    };
    let columns: Vec<_> = table.columns.iter().filter_map(describe).collect();
    (!columns.is_empty()).then(|| json!({"index_columns": [], "column_indexes": [], "columns": columns}).to_string())
}

/// The unscaled digits of a 256-bit decimal.
pub fn wide_digits(typed: TypedCell) -> Option<i256> {
    match typed.cell {
        Cell::Json(number) => i256::from_string(&number.replace('.', "")),
        _ => typed.integer().map(i256::from_i128),
    }
}

fn write_batches(table: &AnswerTable, mut writer: impl RecordBatchWriter, control: &Control) -> io::Result<()> {
    let schema = Arc::new(schema(table));
    let dictionary = |column| Dictionary::of(column, table.rows, control);
    let dictionaries: Vec<Option<Dictionary>> = table.columns.iter().map(dictionary).collect::<Result<_>>()?;
    let level_array = |dictionary: &Dictionary| Arc::new(StringArray::from_iter_values(&dictionary.levels)) as ArrayRef;
    let level_arrays: Vec<Option<ArrayRef>> =
        dictionaries.iter().map(|dictionary| dictionary.as_ref().map(level_array)).collect();
    table.in_batches(control, |rows| {
        let arrays = table.columns.iter().enumerate().map(|(index, column)| {
            let cells = rows.clone().map(|row| column.cell(row));
            let (Some(dictionary), Some(levels)) = (&dictionaries[index], &level_arrays[index]) else {
                return array(&column.data_type, &cells.collect::<Vec<_>>());
            };
            let keys: Int32Array = cells.map(|typed| dictionary.key(typed.cell)).collect();
            Ok(Arc::new(DictionaryArray::try_new(keys, levels.clone())?))
        });
        let arrays = arrays.collect::<Result<_, _>>().map_err(to_io_error)?;
        let batch = RecordBatch::try_new(schema.clone(), arrays).map_err(to_io_error)?;
        writer.write(&batch).map_err(to_io_error)
    })?;
    writer.close().map_err(to_io_error)
}

fn array(data_type: &DataType, cells: &[TypedCell]) -> Result<ArrayRef, ArrowError> {
    let cells = cells.iter().copied();
    Ok(match data_type {
        DataType::Boolean => Arc::new(cells.map(|cell| Some(cell.integer()? != 0)).collect::<BooleanArray>()),
        DataType::Utf8 => Arc::new(cells.map(TypedCell::text).collect::<StringArray>()),
        DataType::LargeUtf8 => Arc::new(cells.map(TypedCell::text).collect::<LargeStringArray>()),
        DataType::List(item) => {
            let lists: Vec<Option<Vec<TypedCell>>> = cells.map(TypedCell::items).collect();
            let lengths = lists.iter().map(|items| items.as_ref().map_or(0, Vec::len));
            let nulls: NullBuffer = lists.iter().map(Option::is_some).collect();
            let items: Vec<TypedCell> = lists.iter().flatten().flatten().copied().collect();
            let items = array(item.data_type(), &items)?;
            Arc::new(ListArray::try_new(item.clone(), OffsetBuffer::from_lengths(lengths), items, Some(nulls))?)
        }
        DataType::Decimal256(..) => {
            Arc::new(cells.map(wide_digits).collect::<Decimal256Array>().with_data_type(data_type.clone()))
        }
        DataType::Float32 => fixed_width(data_type, cells.map(|cell| Some((cell.float()? as f32).to_bits().into())))?,
        DataType::Float64 => fixed_width(data_type, cells.map(|cell| Some(cell.float()?.to_bits().into())))?,
        _ => fixed_width(data_type, cells.map(TypedCell::integer))?,
    })
}

/// Builds an array of a fixed-width type from the low-order bytes of each value.
fn fixed_width(data_type: &DataType, values: impl Iterator<Item = Option<i128>>) -> Result<ArrayRef, ArrowError> {
    let width = data_type.primitive_width().unwrap_or(0).min(size_of::<i128>());
    let mut bytes = MutableBuffer::new(0);
    let stored = values.inspect(|value| bytes.extend_from_slice(&value.unwrap_or(0).to_le_bytes()[..width]));
    let nulls: NullBuffer = stored.map(|value| value.is_some()).collect();
    let data = ArrayData::builder(data_type.clone()).len(nulls.len()).nulls(Some(nulls)).add_buffer(bytes.into());
    data.build().map(make_array)
}
