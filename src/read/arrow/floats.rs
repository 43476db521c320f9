//! A fast path that decompresses a column of floats without nulls directly into the feature matrix. arrow-ipc would
//! decompress it into a separate buffer, which doubles the time and the memory. All other columns go through arrow-ipc.

use std::io::Read;

use arrow_ipc::{CompressionType, RecordBatch};
use arrow_schema::{DataType, FieldRef, Fields};

use crate::read::parsing::unsigned;

/// One column of one record batch.
pub struct FloatColumn<'a> {
    batch: RecordBatch<'a>,
    body: &'a [u8],
    kind: &'a DataType,
    /// The index in the batch of the column's first buffer, which is its validity bitmap.
    first_buffer: usize,
}

/// Counts the IPC field nodes and buffers of the `fields`, in that order. `variadic` yields the number of data buffers
/// of each string or binary view.
fn count_parts(fields: &[FieldRef], variadic: &mut dyn Iterator<Item = i64>) -> Option<(usize, usize)> {
    use DataType::*;
    fields.iter().try_fold((0, 0), |(nodes, buffers), field| {
        let (field_buffers, children) = match field.data_type() {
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
        Some((nodes + 1 + child_nodes, buffers + field_buffers + child_buffers))
    })
}

impl<'a> FloatColumn<'a> {
    /// Locates a column's buffers. Returns `None` if it has nulls, or a layout that the fast path does not handle.
    pub fn find(batch: RecordBatch<'a>, body: &'a [u8], fields: &'a Fields, column: usize) -> Option<Self> {
        let variadic = &mut batch.variadicBufferCounts().into_iter().flatten();
        let kind = fields[column].data_type();
        let (first_node, first_buffer) = count_parts(&fields[..column], variadic)?;
        let (node_count, _) = count_parts(&fields[column..=column], variadic)?;
        let mut nodes = batch.nodes()?.iter().skip(first_node).take(node_count).peekable();
        let is_complete = nodes.peek()?.length() == batch.length() && nodes.all(|node| node.null_count() == 0);
        // Nested lists have more than two nodes, and are flattened cell by cell instead.
        (is_complete && node_count <= 2).then_some(Self { batch, body, kind, first_buffer })
    }

    /// The bytes of one of the column's buffers, and their compression codec.
    fn buffer(&self, index: usize) -> Option<(&'a [u8], Option<CompressionType>)> {
        let span = self.batch.buffers()?.iter().nth(self.first_buffer + index)?;
        let bytes = self.body.get(span.offset() as usize..)?.get(..span.length() as usize)?;
        let Some(compression) = self.batch.compression() else { return Some((bytes, None)) };
        let (length, packed) = bytes.split_first_chunk()?;
        // A length prefix of -1 means that this buffer is stored uncompressed.
        Some((packed, (i64::from_le_bytes(*length) != -1).then(|| compression.codec())))
    }

    /// Decompresses a buffer into `out`. Returns `None` unless it fills `out` exactly, apart from trailing padding.
    fn decompress(&self, index: usize, out: &mut [u8]) -> Option<()> {
        match self.buffer(index)? {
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

    /// The length of the column's lists, if all have the same length.
    pub fn list_length(&self) -> Option<usize> {
        let (rows, size) = match *self.kind {
            DataType::FixedSizeList(_, length) => return usize::try_from(length).ok(),
            DataType::List(_) => (self.batch.length() as usize, 4),
            DataType::LargeList(_) => (self.batch.length() as usize, 8),
            _ => return None,
        };
        let mut starts = vec![0; size * (rows + 1)];
        self.decompress(1, &mut starts)?;
        let mut starts = starts.chunks(size).map(|start| unsigned(start, false) as usize);
        let (0, length) = (starts.next()?, starts.next()?) else { return None };
        starts.zip(2usize..).all(|(start, row)| row.checked_mul(length) == Some(start)).then_some(length)
    }

    /// Writes the column's values to `out`. Returns `None` unless they are floats of `size` bytes that fill `out`
    /// exactly.
    pub fn write(&self, size: usize, out: &mut [u8]) -> Option<()> {
        // The values follow the validity bitmap, and for a list also its offsets and its items' bitmap.
        let (item, index, length) = match self.kind {
            DataType::List(item) | DataType::LargeList(item) => (item.data_type(), 3, self.list_length()?),
            DataType::FixedSizeList(item, _) => (item.data_type(), 2, self.list_length()?),
            plain => (plain, 1, 1),
        };
        let fits = (self.batch.length() as usize).checked_mul(length)?.checked_mul(size)? == out.len();
        let is_float = matches!((item, size), (DataType::Float32, 4) | (DataType::Float64, 8));
        if fits && is_float { self.decompress(index, out) } else { None }
    }
}
