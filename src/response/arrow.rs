//! A table as Arrow: a stream, or a file, which is also Feather.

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
    write_batches(table, StreamWriter::try_new(out, &schema(table)).map_err(as_io)?, control)
}

pub fn write_file(table: &AnswerTable, out: &mut dyn Write, control: &Control) -> io::Result<()> {
    write_batches(table, FileWriter::try_new(out, &schema(table)).map_err(as_io)?, control)
}

fn as_io(error: ArrowError) -> io::Error {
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
        let batch = arrays.collect::<Result<_, _>>().and_then(|arrays| RecordBatch::try_new(schema.clone(), arrays));
        batch.and_then(|batch| writer.write(&batch)).map_err(as_io)
    })?;
    writer.close().map_err(as_io)
}

fn array(data_type: &DataType, cells: &[TypedCell]) -> Result<ArrayRef, ArrowError> {
    let each = cells.iter().copied();
    Ok(match data_type {
        DataType::Boolean => Arc::new(each.map(|cell| Some(cell.integer()? != 0)).collect::<BooleanArray>()),
        DataType::Utf8 => Arc::new(each.map(TypedCell::text).collect::<StringArray>()),
        DataType::LargeUtf8 => Arc::new(each.map(TypedCell::text).collect::<LargeStringArray>()),
        DataType::List(item) => {
            let lengths = each.clone().map(|cell| cell.items().map_or(0, |items| items.len()));
            let nulls: NullBuffer = each.clone().map(|cell| cell.items().is_some()).collect();
            let items: Vec<TypedCell> = each.filter_map(TypedCell::items).flatten().collect();
            let items = array(item.data_type(), &items)?;
            Arc::new(ListArray::try_new(item.clone(), OffsetBuffer::from_lengths(lengths), items, Some(nulls))?)
        }
        DataType::Float32 => fixed_width(data_type, each.map(|cell| Some((cell.float()? as f32).to_bits().into())))?,
        DataType::Float64 => fixed_width(data_type, each.map(|cell| Some(cell.float()?.to_bits().into())))?,
        _ => fixed_width(data_type, each.map(TypedCell::integer))?,
    })
}

/// An array of the lowest bytes of `values`, as many as the type has.
fn fixed_width(data_type: &DataType, values: impl Iterator<Item = Option<i128>>) -> Result<ArrayRef, ArrowError> {
    let width = data_type.primitive_width().unwrap_or(0).min(size_of::<i128>());
    let mut bytes = MutableBuffer::new(0);
    let stored = values.inspect(|value| bytes.extend_from_slice(&value.unwrap_or(0).to_le_bytes()[..width]));
    let nulls: NullBuffer = stored.map(|value| value.is_some()).collect();
    let data = ArrayData::builder(data_type.clone()).len(nulls.len()).nulls(Some(nulls)).add_buffer(bytes.into());
    data.build().map(make_array)
}

/// The texts of a whole column, since all batches of a file must share them.
struct Dictionary<'a> {
    keys: HashMap<&'a str, i32>,
    values: ArrayRef,
    _memory: Lease,
}

impl<'a> Dictionary<'a> {
    /// `None` for a column of another type.
    fn of(column: &'a AnswerColumn, rows: usize, control: &Control) -> Result<Option<Self>> {
        let DataType::Dictionary(..) = column.data_type else { return Ok(None) };
        let mut keys = HashMap::default();
        let mut memory = control.empty_lease();
        for row in 0..rows {
            if let Cell::Text(text) = column.cell(row).cell
                && keys.insert(text, 0).is_none()
            {
                memory.grow(3 * text.len() + 96)?;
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
