//! A table as an Arrow stream.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array, LargeStringArray, RecordBatch, UInt64Array};
use arrow_ipc::writer::StreamWriter;
use arrow_schema::ArrowError;

use super::table::{AnswerColumn, AnswerTable, ColumnType};

pub fn write(table: &AnswerTable, out: &mut dyn Write) -> io::Result<()> {
    write_batches(table, out).map_err(|error| match error {
        ArrowError::IoError(_, error) => error,
        other => io::Error::other(other),
    })
}

fn write_batches(table: &AnswerTable, out: &mut dyn Write) -> Result<(), ArrowError> {
    let types = table.types();
    let batch = |rows: std::ops::Range<usize>| {
        let array = |column: &AnswerColumn, kind: ColumnType| -> ArrayRef {
            let integers = rows.clone().map(|row| column.integer(row));
            match kind {
                ColumnType::Signed => Arc::new(integers.map(|value| Some(value? as i64)).collect::<Int64Array>()),
                ColumnType::Unsigned => Arc::new(integers.map(|value| Some(value? as u64)).collect::<UInt64Array>()),
                ColumnType::Boolean => Arc::new(integers.map(|value| Some(value? != 0)).collect::<BooleanArray>()),
                ColumnType::Text => Arc::new(rows.clone().map(|row| column.text(row)).collect::<LargeStringArray>()),
                ColumnType::Double => Arc::new(rows.clone().map(|row| column.number(row)).collect::<Float64Array>()),
            }
        };
        let columns = table.columns.iter().zip(&types);
        RecordBatch::try_from_iter_with_nullable(
            columns.map(|((name, column), &kind)| (name, array(column, kind), true)),
        )
    };
    let mut writer = StreamWriter::try_new(out, &batch(0..0)?.schema())?;
    table.batches().try_for_each(|rows| writer.write(&batch(rows)?))?;
    writer.finish()
}
