//! Parquet, through the library's column readers. Its Arrow layer would double the time of a build.

mod cells;
mod claims;
mod types;

use std::sync::Arc;

use arrow_schema::DataType;
use bytes::Bytes;
use claims::broken;
use parquet::basic::Type;
use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::ColumnDescriptor;

use super::columnar::{Columnar, ColumnarReader, Visitor};
use super::pandas::mark_index;
use super::parsing::guarded;
use crate::prelude::*;
use crate::table::{Cell, Content, Schema, TableColumn, TableReader, nanoseconds_in};

struct RowGroups {
    content: Arc<Bytes>,
    metadata: ParquetMetaData,
    /// The first leaf of each column.
    leaves: Vec<usize>,
    /// For each column of durations, which Parquet stores as bare integers: the nanoseconds in a tick.
    duration_units: Vec<Option<i64>>,
    _memory: Lease,
}

pub fn open(content: &Bytes, control: &Control) -> Result<Box<dyn TableReader>> {
    let _memory = control.lease(claims::footer_bytes(content)?)?;
    let metadata = guarded("Parquet", || ParquetMetaDataReader::new().parse_and_finish(content))?;
    let descriptors = metadata.file_metadata().schema_descr();
    let notes = metadata.file_metadata().key_value_metadata();
    let note = |key: &str| notes?.iter().find(|note| note.key == key)?.value.as_deref();
    let arrow_schema = note("ARROW:schema").and_then(types::arrow_schema);
    let all: Vec<usize> = (0..descriptors.num_columns()).collect();
    let mut columns = Vec::new();
    let mut leaves = Vec::new();
    for column_leaves in all.chunk_by(|&a, &b| descriptors.get_column_root_idx(a) == descriptors.get_column_root_idx(b))
    {
        let root = descriptors.get_column_root(column_leaves[0]);
        let leaf = descriptors.column(column_leaves[0]);
        let is_list = leaf.max_rep_level() == 1 && column_leaves.len() == 1;
        let (content, is_single) = match cells::content(&leaf) {
            plain if leaf.max_rep_level() == 0 && root.is_primitive() => plain,
            (Content::Numbers | Content::Booleans, is_single) if is_list => (Content::Vectors(0), is_single),
            _ => (Content::Other, false),
        };
        let noted = arrow_schema.as_ref().and_then(|schema| schema.fields().get(columns.len()));
        let noted = noted.filter(|field| field.name() == root.name());
        let declared =
            (content != Content::Other).then(|| types::declared(&leaf, noted.map(|field| field.data_type())));
        columns.push(TableColumn { is_single, declared, ..TableColumn::new(root.name(), content) });
        leaves.push(column_leaves[0]);
    }
    let add = |sum: i64, rows| sum.checked_add(rows).filter(|&total| total >= sum);
    let rows = metadata.row_groups().iter().map(|group| group.num_rows()).try_fold(0, add);
    // Some writers leave the total at 0.
    if rows.is_none_or(|rows| ![0, rows].contains(&metadata.file_metadata().num_rows())) {
        return Err(broken("its row groups do not add up to its rows"));
    }
    let duration_unit = |column: &TableColumn| match column.declared {
        Some(DataType::Duration(unit)) => Some(nanoseconds_in(unit)),
        _ => None,
    };
    let duration_units = columns.iter().map(duration_unit).collect();
    let mut schema = Schema::named("parquet", columns);
    mark_index(&mut schema, note("pandas"));
    let source = RowGroups { content: Arc::new(content.clone()), metadata, leaves, duration_units, _memory };
    ColumnarReader::open(schema, source, control)
}

/// One column of one row group.
struct OpenColumn<'a> {
    reader: ColumnReader,
    leaf: &'a ColumnDescriptor,
    per_row: usize,
    _memory: Lease,
}

impl RowGroups {
    /// Opens a column of a row group, after checking what its pages claim. `None` if the group has no rows.
    fn column(&self, chunk: usize, column: usize, control: &Control) -> Result<Option<OpenColumn<'_>>> {
        let group = self.metadata.row_group(chunk);
        let rows = group.num_rows() as usize;
        let stored = group.columns().get(self.leaves[column]).ok_or_else(|| broken("a row group lacks a column"))?;
        if rows == 0 {
            return Ok(None);
        }
        if let codec @ ("BROTLI" | "LZO") = stored.compression().to_string().split('(').next().unwrap_or_default() {
            let advice = "write it with Snappy, zstd, gzip or LZ4";
            refuse!(UnsupportedMediaType, "the Parquet file is compressed with {codec}; {advice}");
        }
        let (start, length) = guarded("Parquet", || Ok::<_, &str>(stored.byte_range()))?;
        let pages = self.content.get(start as usize..).and_then(|rest| rest.get(..length as usize));
        let claims = claims::pages(pages.ok_or_else(|| broken("a column lies outside the file"))?)?;
        let within = |error: Error| error.within("a column of the Parquet file, unpacked");
        control.limits.check_body(claims.unpacked_bytes).map_err(within)?;
        let per_row = (stored.num_values().max(0) as usize).div_ceil(rows).max(1);
        control.limits.check_shape(rows, per_row)?;
        // A batch of long lists may take in a whole page.
        let held_values = if stored.column_descr().max_rep_level() > 0 { claims.most_values } else { 0 };
        let _memory =
            control.lease(claims.dictionary_bytes + 2 * claims.largest_page + 12 * held_values + cells::BATCH_BYTES)?;
        let pages = guarded("Parquet", || SerializedPageReader::new(self.content.clone(), stored, rows, None))?;
        let open = || Ok::<_, &str>(get_column_reader(stored.column_descr_ptr(), Box::new(pages)));
        let reader = guarded("Parquet", open)?;
        Ok(Some(OpenColumn { reader, leaf: stored.column_descr(), per_row, _memory }))
    }
}

impl Columnar for RowGroups {
    fn chunks(&self) -> Vec<usize> {
        self.metadata.row_groups().iter().map(|group| group.num_rows() as usize).collect()
    }

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()> {
        let Some(open) = self.column(chunk, column, control)? else { return Ok(()) };
        cells::visit(open.reader, open.leaf, open.per_row, &mut |cell| match (cell, self.duration_units[column]) {
            (Cell::Integer(ticks), Some(nanoseconds)) => visitor(Cell::duration(ticks as i64, nanoseconds)),
            _ => visitor(cell),
        })
    }

    fn fill(&self, chunk: usize, column: usize, size: usize, out: &mut [u8], control: &Control) -> Result<bool> {
        let leaf = self.metadata.file_metadata().schema_descr().column(self.leaves[column]);
        if leaf.max_rep_level() > 0 || !matches!((leaf.physical_type(), size), (Type::FLOAT, 4) | (Type::DOUBLE, 8)) {
            return Ok(false);
        }
        let Some(column) = self.column(chunk, column, control)? else { return Ok(false) };
        match column.reader {
            ColumnReader::FloatColumnReader(reader) => cells::fill(reader, out),
            ColumnReader::DoubleColumnReader(reader) => cells::fill(reader, out),
            _ => Ok(false),
        }
    }
}
