//! Arrow IPC streams and files (Feather version 2). The sizes that each record batch declares are validated and leased
//! before arrow-ipc decodes it.

mod cells;
mod floats;

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_buffer::Buffer;
use arrow_ipc::reader::{read_dictionary, read_record_batch};
use arrow_ipc::{Endianness, Message, RecordBatch, root_as_footer, root_as_message};
use arrow_schema::{DataType, SchemaRef};
use bytes::Bytes;
use floats::FloatColumn;

use super::annotated::{Ticks, needs_exact_reading};
use super::columnar::{Columnar, ColumnarReader, Visitor};
use super::pandas::apply_pandas_metadata;
use super::parsing::{damaged, footer_before, guarded};
use crate::prelude::*;
use crate::table::{Cell, Column, Content, Schema, TableReader};

const FILE_MAGIC: &[u8] = b"ARROW1\0\0";
const CONTINUATION: &[u8] = b"\xFF\xFF\xFF\xFF";

struct Batches {
    schema: SchemaRef,
    batches: Vec<Batch>,
    /// Covers the list of messages, the dictionaries, and the columns that arrow-ipc decodes.
    memory: Lease,
}

struct Batch {
    metadata: Bytes,
    body: Bytes,
    rows: usize,
    dictionaries: Arc<HashMap<i64, ArrayRef>>,
}

/// One IPC message, not yet decoded.
struct RawMessage {
    metadata: Bytes,
    body: Bytes,
}
fn damaged_arrow(cause: impl std::fmt::Display) -> Error {
    damaged("Arrow", cause)
}

/// Splits the next message off the front of `rest`. Returns `None` at the end-of-stream marker.
fn next_message(rest: &mut Bytes) -> Result<Option<RawMessage>> {
    let truncated = || damaged_arrow("it ends inside a message or before its end mark");
    let mut take = |length: usize| if length <= rest.len() { Ok(rest.split_to(length)) } else { Err(truncated()) };
    let prefix = take(4)?;
    let length = if prefix == CONTINUATION { take(4)? } else { prefix };
    let metadata = take(bytemuck::pod_read_unaligned::<u32>(&length) as usize)?;
    if metadata.is_empty() {
        return Ok(None);
    }
    let body = take(message(&metadata)?.bodyLength() as usize)?;
    Ok(Some(RawMessage { metadata, body }))
}

fn message(metadata: &[u8]) -> Result<Message<'_>> {
    root_as_message(metadata).map_err(damaged_arrow)
}

/// The number of bytes that decoding a batch allocates, for buffers that are decompressed or copied for alignment.
fn decoded_bytes(batch: RecordBatch, body: &[u8], control: &Control) -> Result<usize> {
    let mut total = 0usize;
    for buffer in batch.buffers().into_iter().flatten() {
        let bytes = body.get(buffer.offset() as usize..).and_then(|rest| rest.get(..buffer.length() as usize));
        let bytes = bytes.ok_or_else(|| damaged_arrow("a buffer lies outside its message"))?;
        // A compressed buffer begins with its uncompressed length, or with -1 if it was left uncompressed.
        let prefix = if batch.compression().is_some() { bytes.first_chunk() } else { None };
        let claimed = prefix.and_then(|prefix| usize::try_from(i64::from_le_bytes(*prefix)).ok());
        let copied = if bytes.as_ptr().cast::<u64>().is_aligned() { 0 } else { bytes.len() };
        total = total.saturating_add(claimed.unwrap_or(copied));
    }
    control.limits.check_body(total as u64).map_err(|error| error.within("the Arrow file, unpacked"))?;
    Ok(total)
}

pub fn open(content: &Bytes, control: &Control) -> Result<Box<dyn TableReader>> {
    let mut messages = Vec::new();
    let mut memory = control.empty_lease();
    let mut keep = |found: RawMessage| -> Result<()> {
        memory.grow(4 * size_of::<Batch>())?;
        messages.push(found);
        Ok(())
    };
    let first;
    let schema = if content.starts_with(FILE_MAGIC) {
        let footer = footer_before(content, b"ARROW1");
        let footer = root_as_footer(footer.ok_or_else(|| damaged_arrow("it has no footer"))?).map_err(damaged_arrow)?;
        for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
            let mut rest = content.slice((block.offset() as usize).min(content.len())..);
            keep(next_message(&mut rest)?.ok_or_else(|| damaged_arrow("its footer points to no message"))?)?;
        }
        footer.schema()
    } else {
        let mut rest = content.clone();
        first = next_message(&mut rest)?.ok_or_else(|| damaged_arrow("it has no schema"))?;
        // The end-of-stream marker is required. Otherwise a stream truncated between two batches would look complete.
        while let Some(found) = next_message(&mut rest)? {
            keep(found)?;
        }
        if !rest.is_empty() {
            return Err(damaged_arrow("more follows its end mark"));
        }
        message(&first.metadata)?.header_as_schema()
    };
    let schema = schema.ok_or_else(|| damaged_arrow("it has no schema"))?;
    if schema.endianness() != Endianness::Little {
        refuse!(InvalidData, "the Arrow file is big-endian; write it again on a little-endian machine");
    }
    let schema = Arc::new(guarded("Arrow", || arrow_ipc::convert::try_fb_to_schema(schema))?);

    let mut batches = Vec::new();
    let mut dictionaries = Arc::<HashMap<_, _>>::default();
    let mut max_batch_bytes = 0;
    let mut total = 0;
    for RawMessage { metadata, body } in messages {
        let message = message(&metadata)?;
        control.check()?;
        if let Some(dictionary) = message.header_as_dictionary_batch() {
            let data = dictionary.data().ok_or_else(|| damaged_arrow("a dictionary is empty"))?;
            // A delta dictionary is appended to a copy of the existing one.
            let old: Option<&ArrayRef> = dictionaries.get(&dictionary.id());
            let before = old.map_or(0, |old| old.get_array_memory_size().min(content.len()));
            let copied = if dictionary.isDelta() { before + body.len() } else { 0 };
            memory.grow(2 * decoded_bytes(data, &body, control)? + copied)?;
            let body = Buffer::from(body.clone());
            let known = Arc::make_mut(&mut dictionaries);
            guarded("Arrow", || read_dictionary(&body, dictionary, &schema, known, &message.version()))?;
        } else {
            let batch = message
                .header_as_record_batch()
                .ok_or_else(|| damaged_arrow("a message is neither rows nor a dictionary"))?;
            let bytes = decoded_bytes(batch, &body, control)?;
            let rows = batch.length() as usize;
            control.limits.check_shape(rows, 1)?;
            max_batch_bytes = bytes.max(max_batch_bytes);
            total += bytes;
            batches.push(Batch { metadata, body, rows, dictionaries: dictionaries.clone() });
        }
    }
    let concurrent_batches = batches.len().div_ceil(3).min(rayon::current_num_threads());
    memory.grow(total.min(max_batch_bytes.saturating_mul(concurrent_batches)))?;
    let mut table = Schema::named("arrow", schema.fields().iter().map(|field| cells::column(field)).collect());
    apply_pandas_metadata(&mut table, schema.metadata().get("pandas").map(|json| &json[..]));
    let mut source = Batches { schema, batches, memory };
    // For the 64-bit list offsets that `list_length` decompresses.
    source.memory.grow(8 * source.chunks().iter().sum::<usize>())?;
    for (index, column) in
        table.columns.iter_mut().enumerate().filter(|(_, column)| column.content == Content::Vectors(0))
    {
        column.content = Content::Vectors(source.floats(0, index).and_then(|floats| floats.list_length()).unwrap_or(0));
    }
    ColumnarReader::open(table, source, control)
}

impl Batches {
    fn decode(&self, chunk: usize, column: usize) -> Result<ArrayRef> {
        let Batch { metadata, body, dictionaries, .. } = &self.batches[chunk];
        let message = message(metadata)?;
        let body = Buffer::from(body.clone());
        let batch = message.header_as_record_batch().ok_or_else(|| damaged_arrow("a batch is missing"))?;
        let read =
            || read_record_batch(&body, batch, self.schema.clone(), dictionaries, Some(&[column]), &message.version());
        Ok(guarded("Arrow", read)?.column(0).clone())
    }

    fn floats(&self, chunk: usize, column: usize) -> Option<FloatColumn<'_>> {
        let Batch { metadata, body, .. } = self.batches.get(chunk)?;
        FloatColumn::find(message(metadata).ok()?.header_as_record_batch()?, body, self.schema.fields(), column)
    }
}

impl Columnar for Batches {
    fn chunks(&self) -> Vec<usize> {
        self.batches.iter().map(|batch| batch.rows).collect()
    }

    fn fill(&self, chunk: usize, column: usize, size: usize, out: &mut [u8], _: &Control) -> Result<bool> {
        Ok(self.floats(chunk, column).and_then(|floats| floats.write(size, out)).is_some())
    }

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, control: &Control) -> Result<()> {
        let array = self.decode(chunk, column)?;
        let ticks = Ticks::of(self.schema.field(column));
        let visitor = &mut |cell: Cell| visitor(ticks.map_or(cell, |ticks| ticks.convert(cell)));
        guarded("Arrow", || Ok::<_, Error>(cells::visit(&array, visitor, control)))?
    }

    fn visit_exact(
        &self,
        chunk: usize,
        column: usize,
        declared: Option<&DataType>,
        visitor: Visitor,
        control: &Control,
    ) -> Result<()> {
        if !declared.is_some_and(needs_exact_reading) {
            return self.visit(chunk, column, visitor, control);
        }
        let array = self.decode(chunk, column)?;
        guarded("Arrow", || Ok::<_, Error>(cells::visit_exact(&array, visitor, control)))?
    }

    fn levels(&self, column: usize, control: &Control) -> Result<Option<Column>> {
        let array = self.decode(0, column)?;
        let Some(dictionary) = array.as_any_dictionary_opt() else { return Ok(None) };
        let mut levels = Column::new(control);
        let push = &mut |cell: Cell| levels.push(cell).and(Ok(true));
        guarded("Arrow", || Ok::<_, Error>(cells::visit(dictionary.values(), push, control)))??;
        Ok(Some(levels))
    }
}
