//! A table as a Parquet file.

use std::io;
use std::io::Write;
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
    let field = |&(name, kind): &(&str, ColumnType)| match kind {
        ColumnType::Signed => format!("optional int64 {name};"),
        ColumnType::Unsigned => format!("optional int64 {name} (INTEGER(64, false));"),
        ColumnType::Boolean => format!("optional boolean {name};"),
        ColumnType::Text => format!("optional binary {name} (STRING);"),
        ColumnType::Double => format!("optional double {name};"),
    };
    let schema = parse_message_type(&format!("message answer {{ {} }}", types.iter().map(field).collect::<String>()))?;
    let properties =
        WriterProperties::builder().set_compression(Compression::SNAPPY).set_dictionary_enabled(false).build();
    // The library wants a sink that can go to another thread, so it fills a buffer that is passed on.
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties))?;
    for rows in table.batches() {
        let mut group = writer.next_row_group()?;
        for ((_, column), (_, kind)) in table.columns.iter().zip(&types) {
            let (Some(sink), integers) = (group.next_column()?, rows.clone().map(|row| column.integer(row))) else {
                break;
            };
            match kind {
                ColumnType::Signed | ColumnType::Unsigned => {
                    fill::<Int64Type>(sink, integers.map(|value| Some(value? as i64)))
                }
                ColumnType::Boolean => fill::<BoolType>(sink, integers.map(|value| Some(value? != 0))),
                ColumnType::Text => {
                    fill::<ByteArrayType>(sink, rows.clone().map(|row| Some(column.text(row)?.into_bytes().into())))
                }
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
