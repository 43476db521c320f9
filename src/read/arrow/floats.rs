//! Unpacks a column of floats without nulls straight into the matrix. The library would unpack it into
//! a buffer of its own, which doubles the time and the memory. Anything unusual is left to the library.

use std::io::Read;

use arrow_ipc::{CompressionType, RecordBatch};
use arrow_schema::{DataType, FieldRef, Fields};

use crate::read::parsing::unsigned;

/// A column in one batch.
pub struct FloatColumn<'a> {
    batch: RecordBatch<'a>,
    body: &'a [u8],
    kind: &'a DataType,
    /// The index of its first buffer, the validity bitmap.
    first: usize,
}

/// How many field nodes and buffers the `fields` have. `variadic` gives the data buffers of each view type in turn.
fn count_parts(fields: &[FieldRef], variadic: &mut dyn Iterator<Item = i64>) -> Option<(usize, usize)> {
    use DataType::*;
    fields.iter().try_fold((0, 0), |(nodes, buffers), field| {
        let (own_buffers, children) = match field.data_type() {
            Null => (0, &[][..]),
            Utf8 | LargeUtf8 | Binary | LargeBinary => (3, &[][..]),
            Utf8View | BinaryView => (2 + usize::from(u16::try_from(variadic.next()?).ok()?), &[][..]),
            List(item) | LargeList(item) => (2, std::slice::from_ref(item)),
            FixedSizeList(item, _) => (1, std::slice::from_ref(item)),
            Struct(fields) => (1, &fields[..]),
            kind if kind.is_primitive() || matches!(kind, Boolean | Dictionary(..)) => (2, &[][..]),
            _ => return None,
        };
        let (child_nodes, child_buffers) = count_parts(children, variadic)?;
        Some((nodes + 1 + child_nodes, buffers + own_buffers + child_buffers))
    })
}

impl<'a> FloatColumn<'a> {
    /// `None` if it has nulls.
    pub fn find(batch: RecordBatch<'a>, body: &'a [u8], fields: &'a Fields, column: usize) -> Option<Self> {
        let variadic = &mut batch.variadicBufferCounts().into_iter().flatten();
        let kind = fields[column].data_type();
        let (first_node, first) = count_parts(&fields[..column], variadic)?;
        let (node_count, _) = count_parts(&fields[column..=column], variadic)?;
        let mut nodes = batch.nodes()?.iter().skip(first_node).take(node_count).peekable();
        let is_whole = nodes.peek()?.length() == batch.length() && nodes.all(|node| node.null_count() == 0);
        // Lists of lists have more nodes, and are flattened cell by cell.
        (is_whole && node_count <= 2).then_some(Self { batch, body, kind, first })
    }

    /// The bytes of a buffer, and how they are compressed.
    fn buffer(&self, at: usize) -> Option<(&'a [u8], Option<CompressionType>)> {
        let span = self.batch.buffers()?.iter().nth(self.first + at)?;
        let bytes = self.body.get(span.offset() as usize..)?.get(..span.length() as usize)?;
        let Some(compression) = self.batch.compression() else { return Some((bytes, None)) };
        let (length, packed) = bytes.split_first_chunk()?;
        Some((packed, (i64::from_le_bytes(*length) != -1).then(|| compression.codec())))
    }

    /// `None` unless the buffer fills `out` exactly, or has only padding beyond it.
    fn unpack(&self, at: usize, out: &mut [u8]) -> Option<()> {
        match self.buffer(at)? {
            (bytes, None) => bytes.get(..out.len()).map(|bytes| out.copy_from_slice(bytes)),
            (bytes, Some(CompressionType::LZ4_FRAME)) => {
                let mut frame = lz4_flex::frame::FrameDecoder::new(bytes);
                // Reading to the end checks the frame's checksum.
                (frame.read_exact(out).is_ok() && frame.read(&mut [0]).ok()? == 0).then_some(())
            }
            (bytes, Some(CompressionType::ZSTD)) => {
                (zstd::bulk::decompress_to_buffer(bytes, out).ok()? == out.len()).then_some(())
            }
            _ => None,
        }
    }

    /// The length of its lists, if all are equally long.
    pub fn list_length(&self) -> Option<usize> {
        let (rows, size) = match *self.kind {
            DataType::FixedSizeList(_, length) => return usize::try_from(length).ok(),
            DataType::List(_) => (self.batch.length() as usize, 4),
            DataType::LargeList(_) => (self.batch.length() as usize, 8),
            _ => return None,
        };
        let mut starts = vec![0; size * (rows + 1)];
        self.unpack(1, &mut starts)?;
        let mut starts = starts.chunks(size).map(|start| unsigned(start, false) as usize);
        let (0, length) = (starts.next()?, starts.next()?) else { return None };
        starts.zip(2usize..).all(|(start, row)| row.checked_mul(length) == Some(start)).then_some(length)
    }

    /// `None` unless its numbers are floats of `size` bytes, and fill `out`.
    pub fn write(&self, size: usize, out: &mut [u8]) -> Option<()> {
        let (item, at, length) = match self.kind {
            DataType::List(item) | DataType::LargeList(item) => (item.data_type(), 3, self.list_length()?),
            DataType::FixedSizeList(item, _) => (item.data_type(), 2, self.list_length()?),
            plain => (plain, 1, 1),
        };
        let fits = (self.batch.length() as usize).checked_mul(length)?.checked_mul(size)? == out.len();
        let is_float = matches!((item, size), (DataType::Float32, 4) | (DataType::Float64, 8));
        if fits && is_float { self.unpack(at, out) } else { None }
    }
}
