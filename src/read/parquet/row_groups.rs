//! Opens one Parquet file, describes its columns, and reads the leaf columns of its row groups.

use std::sync::Arc;

use arrow_schema::{DataType, FieldRef};
use bytes::Bytes;
use parquet::basic::Type;
use parquet::column::page::{Page, PageReader};
use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::{ColumnDescriptor, Type as SchemaType};

use super::claims::damaged_parquet;
use super::exact::{ExactColumn, list_definitions};
use super::{cells, claims, types};
use crate::prelude::*;
use crate::read::annotated::Ticks;
use crate::read::columnar::Visitor;
use crate::read::pandas::apply_pandas_metadata;
use crate::read::parsing::guarded;
use crate::read::spark;
use crate::table::{Cell, Column, Content, Schema, TableColumn};

/// The approximate size of one batch of decoded strings.
const TEXT_BATCH_BYTES: usize = 1 << 20;

pub struct RowGroups {
    content: Arc<Bytes>,
    pub metadata: ParquetMetaData,
    pub columns: Vec<StoredColumn>,
    _memory: Lease,
}

/// Where a table column is stored. A nested column has several consecutive leaves.
pub struct StoredColumn {
    pub first_leaf: usize,
    pub is_spark_vector: bool,
    pub ticks: Option<Ticks>,
}

pub fn open_file(content: &Bytes, control: &Control) -> Result<(Schema, RowGroups)> {
    let footer = claims::footer(content)?;
    let _memory = control.lease(claims::footer_bytes(footer)?)?;
    let decode = |footer: &[u8]| guarded("Parquet", || ParquetMetaDataReader::decode_metadata(footer));
    let metadata = decode(footer).or_else(|_| decode(&claims::without_statistics(footer)))?;
    let add = |sum: i64, rows| sum.checked_add(rows).filter(|&total| total >= sum);
    let rows = metadata.row_groups().iter().map(|group| group.num_rows()).try_fold(0, add);
    // Some writers leave the total at 0.
    if rows.is_none_or(|rows| ![0, rows].contains(&metadata.file_metadata().num_rows())) {
        return Err(damaged_parquet("its row groups do not add up to its rows"));
    }

    let descriptors = metadata.file_metadata().schema_descr();
    let key_values = metadata.file_metadata().key_value_metadata();
    let entry = |key: &str| key_values?.iter().find(|pair| pair.key == key)?.value.as_deref();
    let arrow_schema = entry("ARROW:schema").and_then(types::arrow_schema);
    let all: Vec<usize> = (0..descriptors.num_columns()).collect();
    let by_column = all.chunk_by(|&a, &b| descriptors.get_column_root_idx(a) == descriptors.get_column_root_idx(b));
    let describe = |(index, leaves): (usize, &[usize])| {
        let root = descriptors.get_column_root(leaves[0]);
        let arrow_field = arrow_schema.as_ref().and_then(|schema| schema.fields().get(index));
        describe(root, &descriptors.column(leaves[0]), leaves, arrow_field.filter(|field| field.name() == root.name()))
    };
    let (described, columns) = by_column.enumerate().map(describe).unzip();
    let mut schema = Schema::named("parquet", described);
    apply_pandas_metadata(&mut schema, entry("pandas"));
    Ok((schema, RowGroups { content: Arc::new(content.clone()), metadata, columns, _memory }))
}

/// Describes a column. `leaf` is the first of its `leaves`, and `arrow_field` is its field in the Arrow schema, if any.
fn describe(
    root: &SchemaType,
    leaf: &ColumnDescriptor,
    leaves: &[usize],
    arrow_field: Option<&FieldRef>,
) -> (TableColumn, StoredColumn) {
    let is_spark_vector =
        root.is_group() && leaves.len() == 4 && root.get_fields().iter().map(|field| field.name()).eq(spark::FIELDS);
    let is_list = leaf.max_rep_level() > 0 && leaves.len() == 1;
    let (content, is_single) = match cells::content(leaf) {
        _ if is_spark_vector => (Content::Vectors(0), false),
        plain if leaf.max_rep_level() == 0 && root.is_primitive() => plain,
        (Content::Numbers | Content::Booleans, is_single) if is_list => (Content::Vectors(0), is_single),
        _ => (Content::Other, false),
    };
    let has_declared_type = content != Content::Other && !is_spark_vector;
    let declared = has_declared_type.then(|| types::declared(leaf, arrow_field.map(|field| field.data_type())));
    let holds_integers = matches!(declared, Some(DataType::Int64 | DataType::Duration(_)));
    let ticks = if holds_integers { arrow_field.and_then(|field| Ticks::of(field)) } else { None };
    let is_ordered = arrow_field.is_some_and(|field| field.dict_is_ordered() == Some(true));
    let mut column = TableColumn { is_single, declared, is_ordered, ..TableColumn::new(root.name(), content) };
    if let Some(ticks) = ticks {
        ticks.describe(&mut column);
    }
    (column, StoredColumn { first_leaf: leaves[0], is_spark_vector, ticks })
}

/// A reader for one leaf column of one row group.
pub struct OpenColumn<'a> {
    pub reader: ColumnReader,
    leaf: &'a ColumnDescriptor,
    batch_rows: usize,
    _memory: Lease,
}

impl RowGroups {
    /// Opens a leaf column of a row group, after checking and leasing the sizes that its pages declare. Returns `None`
    /// if the group has no rows.
    pub fn open_leaf(&self, chunk: usize, leaf: usize, control: &Control) -> Result<Option<OpenColumn<'_>>> {
        let group = self.metadata.row_group(chunk);
        let rows = group.num_rows() as usize;
        let stored = group.columns().get(leaf).ok_or_else(|| damaged_parquet("a row group lacks a column"))?;
        if rows == 0 {
            return Ok(None);
        }
        if let codec @ ("BROTLI" | "LZO") = stored.compression().to_string().split('(').next().unwrap_or_default() {
            let advice = "write it with Snappy, zstd, gzip or LZ4";
            refuse!(UnsupportedMediaType, "the Parquet file is compressed with {codec}; {advice}");
        }
        let (start, length) = guarded("Parquet", || Ok::<_, &str>(stored.byte_range()))?;
        let pages = self.content.get(start as usize..).and_then(|rest| rest.get(..length as usize));
        let claims = claims::pages(pages.ok_or_else(|| damaged_parquet("a column lies outside the file"))?)?;
        let within = |error: Error| error.within("a column of the Parquet file, unpacked");
        control.limits.check_body(claims.uncompressed_bytes).map_err(within)?;
        let per_row = (stored.num_values().max(0) as usize).div_ceil(rows).max(1);
        control.limits.check_shape(rows, per_row)?;
        // A batch of long lists may hold all values of a page.
        let held_values = if stored.column_descr().max_rep_level() > 0 { claims.max_page_values } else { 0 };
        let is_bytes = matches!(stored.column_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY);
        let text_bytes = if is_bytes { claims.bytes_per_value.saturating_mul(per_row) } else { 0 };
        let batch_rows = (cells::BATCH_VALUES / per_row).min(TEXT_BATCH_BYTES / text_bytes.max(1)).max(1);
        let batch_bytes =
            cells::BATCH_MEMORY_BYTES + 12 * held_values + text_bytes.saturating_mul(batch_rows).min(1 << 48);
        let _memory = control.lease(claims.dictionary_bytes + 2 * claims.max_page_bytes + batch_bytes)?;
        let pages = guarded("Parquet", || SerializedPageReader::new(self.content.clone(), stored, rows, None))?;
        let open = || Ok::<_, &str>(get_column_reader(stored.column_descr_ptr(), Box::new(pages)));
        let reader = guarded("Parquet", open)?;
        Ok(Some(OpenColumn { reader, leaf: stored.column_descr(), batch_rows, _memory }))
    }

    pub fn visit_leaf(&self, chunk: usize, leaf: usize, visitor: Visitor, control: &Control) -> Result<()> {
        let Some(open) = self.open_leaf(chunk, leaf, control)? else { return Ok(()) };
        cells::visit(open.reader, open.leaf, open.batch_rows, visitor)
    }

    /// Like [`Self::visit_leaf`], but passes lists and wide decimals exactly.
    pub fn visit_exact(&self, chunk: usize, leaf: usize, visitor: Visitor, control: &Control) -> Result<()> {
        let Some(open) = self.open_leaf(chunk, leaf, control)? else { return Ok(()) };
        let lists = &list_definitions(self.metadata.file_metadata().schema_descr().get_column_root(leaf));
        let column = ExactColumn { leaf: open.leaf, lists, rows: open.batch_rows };
        if column.can_read(&open.reader) {
            column.visit(open.reader, visitor)
        } else {
            cells::visit(open.reader, open.leaf, open.batch_rows, visitor)
        }
    }

    /// The strings in the dictionary page of a leaf column, if it has one.
    pub fn dictionary(&self, chunk: usize, leaf: usize, control: &Control) -> Result<Option<Column>> {
        // Opening the column checks the sizes of its pages.
        let Some(_open) = self.open_leaf(chunk, leaf, control)? else { return Ok(None) };
        let group = self.metadata.row_group(chunk);
        let first_page = || {
            SerializedPageReader::new(self.content.clone(), group.column(leaf), group.num_rows() as usize, None)?
                .get_next_page()
        };
        let Some(Page::DictionaryPage { buf, .. }) = guarded("Parquet", first_page)? else { return Ok(None) };
        let mut levels = Column::new(control);
        let mut rest = &buf[..];
        // Each string follows its length.
        while let Some((length, after)) = rest.split_first_chunk() {
            let split = after.split_at_checked(u32::from_le_bytes(*length) as usize);
            let level = split.and_then(|(bytes, after)| Some((str::from_utf8(bytes).ok()?, after)));
            let (level, after) = level.ok_or_else(|| damaged_parquet("a dictionary is malformed"))?;
            levels.push(Cell::Text(level))?;
            rest = after;
        }
        Ok(Some(levels))
    }
}
