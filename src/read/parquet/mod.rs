//! Reads Parquet with the parquet crate's column readers. Its Arrow layer is not used, as it would double the build
//! time.

mod cells;
mod claims;
mod exact;
mod row_groups;
mod types;

use arrow_schema::DataType;
use bytes::Bytes;
use parquet::basic::Type;
use parquet::column::reader::ColumnReader;
use row_groups::{RowGroups, StoredColumn, open_file};

use super::annotated::needs_exact_reading;
use super::columnar::{Columnar, ColumnarReader, Visitor};
use super::spark;
use crate::prelude::*;
use crate::table::{Column, Content, Schema, TableReader};

/// Opens one file, or the parts of a folder as one table. The rows of the `other_parts` follow those of `first`.
pub fn open(first: &Bytes, other_parts: &[Bytes], control: &Control) -> Result<Box<dyn TableReader>> {
    let (mut schema, groups) = open_file(first, control)?;
    let mut files = vec![groups];
    for (content, number) in other_parts.iter().zip(2..) {
        let within = |error: Error| error.within(&format!("part {number} of the folder"));
        let (other, groups) = open_file(content, control).map_err(within)?;
        merge_schemas(&mut schema, other).map_err(within)?;
        files.push(groups);
    }
    let row_groups =
        |(index, file): (usize, &RowGroups)| std::iter::repeat(index).zip(0..file.metadata.num_row_groups());
    let chunks = files.iter().enumerate().flat_map(row_groups).collect();
    ColumnarReader::open(schema, ParquetFiles { files, chunks }, control)
}

/// Merges the schema of another part into `schema`, or fails if their columns differ. A column that is all null in one
/// part takes its type from the others.
fn merge_schemas(schema: &mut Schema, other: Schema) -> Result<()> {
    if !schema.columns.iter().map(|column| &column.name).eq(other.columns.iter().map(|column| &column.name)) {
        refuse!(InvalidData, "it has other columns than the first");
    }
    // Each part has a separate range index, so none of them describes the whole table.
    schema.index_range = None;
    for (column, other) in schema.columns.iter_mut().zip(other.columns) {
        if column.content == Content::Nothing {
            *column = other;
        } else if other.content != Content::Nothing && other.declared != column.declared {
            if other.content != column.content {
                refuse!(InvalidData, "its column {} has another type than in the first", quoted(&column.name));
            }
            column.declared = None;
            column.is_single &= other.is_single;
        }
    }
    Ok(())
}

struct ParquetFiles {
    files: Vec<RowGroups>,
    /// For each chunk, the index of its file and of its row group in that file.
    chunks: Vec<(usize, usize)>,
}

impl ParquetFiles {
    fn locate(&self, chunk: usize) -> (&RowGroups, usize) {
        let (file, group) = self.chunks[chunk];
        (&self.files[file], group)
    }
}

impl Columnar for ParquetFiles {
    fn chunks(&self) -> Vec<usize> {
        self.files.iter().flat_map(|file| file.metadata.row_groups()).map(|group| group.num_rows() as usize).collect()
    }

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()> {
        let (file, group) = self.locate(chunk);
        let StoredColumn { first_leaf, is_spark_vector, ticks } = file.columns[column];
        let visit_leaf = |index: usize, visitor: Visitor| file.visit_leaf(group, first_leaf + index, visitor, control);
        match ticks {
            _ if is_spark_vector => spark::visit(visit_leaf, visitor, control),
            Some(ticks) => visit_leaf(0, &mut |cell| visitor(ticks.convert(cell))),
            None => visit_leaf(0, visitor),
        }
    }

    fn visit_exact(
        &self,
        chunk: usize,
        column: usize,
        declared: Option<&DataType>,
        visitor: Visitor,
        control: &Control,
    ) -> Result<()> {
        let (file, group) = self.locate(chunk);
        if declared.is_some_and(needs_exact_reading) {
            file.visit_exact(group, file.columns[column].first_leaf, visitor, control)
        } else {
            self.visit(chunk, column, visitor, control)
        }
    }

    fn levels(&self, column: usize, control: &Control) -> Result<Option<Column>> {
        let (file, group) = self.locate(0);
        file.dictionary(group, file.columns[column].first_leaf, control)
    }

    fn fill(&self, chunk: usize, column: usize, size: usize, out: &mut [u8], control: &Control) -> Result<bool> {
        let (file, group) = self.locate(chunk);
        let StoredColumn { first_leaf, is_spark_vector, .. } = file.columns[column];
        let leaf = file.metadata.file_metadata().schema_descr().column(first_leaf);
        let is_flat = leaf.max_rep_level() == 0 && !is_spark_vector;
        if !is_flat || !matches!((leaf.physical_type(), size), (Type::FLOAT, 4) | (Type::DOUBLE, 8)) {
            return Ok(false);
        }
        let Some(column) = file.open_leaf(group, first_leaf, control)? else { return Ok(false) };
        match column.reader {
            ColumnReader::FloatColumnReader(reader) => cells::fill(reader, out),
            ColumnReader::DoubleColumnReader(reader) => cells::fill(reader, out),
            _ => Ok(false),
        }
    }
}
