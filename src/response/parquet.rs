//! A table as a Parquet file.

use std::io::{self, Write};
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::data_type::{BoolType, ByteArrayType, DataType, DoubleType, Int64Type};
use parquet::errors::Result;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::parser::parse_message_type;

use super::table::{AnswerTable, ColumnType};

pub fn write(table: &AnswerTable, out: &mut dyn Write) -> io::Result<()> {
    let types = table.types();
    let field = |(&(name, _), kind): (&(&str, _), &ColumnType)| match kind {
        ColumnType::Signed => format!("optional int64 {name};"),
        ColumnType::Unsigned => format!("optional int64 {name} (INTEGER(64, false));"),
        ColumnType::Boolean => format!("optional boolean {name};"),
        ColumnType::Text => format!("optional binary {name} (STRING);"),
        ColumnType::Double => format!("optional double {name};"),
    };
    let fields: String = table.columns.iter().zip(&types).map(field).collect();
    let schema = parse_message_type(&format!("message answer {{ {fields} }}"))?;
    let properties =
        WriterProperties::builder().set_compression(Compression::SNAPPY).set_dictionary_enabled(false).build();
    // The library needs a `Send` sink, so it writes to a vector that is emptied into `out` after each row group.
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties))?;
    for rows in table.batches() {
        let mut group = writer.next_row_group()?;
        for ((_, column), kind) in table.columns.iter().zip(&types) {
            let Some(sink) = group.next_column()? else { break };
            let integers = rows.clone().map(|row| column.integer(row));
            let texts = rows.clone().map(|row| Some(column.text(row)?.into_bytes().into()));
            match kind {
                ColumnType::Signed | ColumnType::Unsigned => {
                    fill::<Int64Type>(sink, integers.map(|value| Some(value? as i64)))
                }
                ColumnType::Boolean => fill::<BoolType>(sink, integers.map(|value| Some(value? != 0))),
                ColumnType::Text => fill::<ByteArrayType>(sink, texts),
                ColumnType::Double => fill::<DoubleType>(sink, rows.clone().map(|row| column.number(row))),
            }?;
        }
        group.close()?;
        out.write_all(&std::mem::take(writer.inner_mut()))?;
    }
    out.write_all(&writer.into_inner()?)
}

fn fill<T: DataType>(mut sink: SerializedColumnWriter, cells: impl Iterator<Item = Option<T::T>>) -> Result<()> {
    let mut levels = Vec::new();
    let values: Vec<T::T> = cells.inspect(|cell| levels.push(i16::from(cell.is_some()))).flatten().collect();
    sink.typed::<T>().write_batch(&values, Some(&levels), None)?;
    sink.close()
}
