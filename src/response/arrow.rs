//! Writes an answer table in the Arrow IPC stream format or file format. The latter is also known as Feather.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, DictionaryArray, Int32Array, LargeStringArray, ListArray, RecordBatch, RecordBatchWriter,
    StringArray, make_array,
};
use arrow_buffer::{MutableBuffer, NullBuffer, OffsetBuffer};
use arrow_data::ArrayData;
use arrow_ipc::writer::{FileWriter, StreamWriter};
use arrow_schema::{ArrowError, DataType, Field, Schema};
use foldhash::HashMap;

use super::cell::TypedCell;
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
    let field = |column: &AnswerColumn| Field::new(&column.name, column.data_type.clone(), true);
    Schema::new(table.columns.iter().map(field).collect::<Vec<_>>())
}

fn write_batches(table: &AnswerTable, mut writer: impl RecordBatchWriter, control: &Control) -> io::Result<()> {
    let schema = Arc::new(schema(table));
    let dictionary = |column| Dictionary::of(column, table.rows, control);
    let dictionaries: Vec<Option<Dictionary>> = table.columns.iter().map(dictionary).collect::<Result<_>>()?;
    table.in_batches(control, |rows| {
        let arrays = table.columns.iter().zip(&dictionaries).map(|(column, dictionary)| {
            let cells = rows.clone().map(|row| column.cell(row));
            match dictionary {
                Some(dictionary) => dictionary.array(cells),
                None => array(&column.data_type, &cells.collect::<Vec<_>>()),
            }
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
            let lengths = cells.clone().map(|cell| cell.items().map_or(0, |items| items.len()));
            let nulls: NullBuffer = cells.clone().map(|cell| cell.items().is_some()).collect();
            let items: Vec<TypedCell> = cells.filter_map(TypedCell::items).flatten().collect();
            let items = array(item.data_type(), &items)?;
            Arc::new(ListArray::try_new(item.clone(), OffsetBuffer::from_lengths(lengths), items, Some(nulls))?)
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

/// The distinct strings of a categorical column. They are collected in advance, because all batches of a file must
/// share one dictionary.
struct Dictionary<'a> {
    keys: HashMap<&'a str, i32>,
    values: ArrayRef,
    _memory: Lease,
}

impl<'a> Dictionary<'a> {
    /// Returns `None` if the column is not dictionary-encoded.
    fn of(column: &'a AnswerColumn, rows: usize, control: &Control) -> Result<Option<Self>> {
        let DataType::Dictionary(..) = column.data_type else { return Ok(None) };
        // An estimate of the memory per distinct string: copies of its text, and its entries in the map and the lists.
        const TEXT_COPIES: usize = 3;
        const ENTRY_BYTES: usize = 96;
        let mut keys = HashMap::default();
        let mut memory = control.empty_lease();
        for row in 0..rows {
            if let Cell::Text(text) = column.cell(row).cell
                && keys.insert(text, 0).is_none()
            {
                memory.grow(TEXT_COPIES * text.len() + ENTRY_BYTES)?;
            }
        }
        let mut texts: Vec<&str> = keys.keys().copied().collect();
        texts.sort_unstable();
        keys.extend(texts.iter().copied().zip(0..));
        Ok(Some(Self { keys, values: Arc::new(StringArray::from(texts)), _memory: memory }))
    }

    fn array<'c>(&self, cells: impl Iterator<Item = TypedCell<'c>>) -> Result<ArrayRef, ArrowError> {
        let key =
            |typed: TypedCell| if let Cell::Text(text) = typed.cell { self.keys.get(text).copied() } else { None };
        Ok(Arc::new(DictionaryArray::try_new(cells.map(key).collect::<Int32Array>(), self.values.clone())?))
    }
}
