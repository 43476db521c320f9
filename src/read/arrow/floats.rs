//! Unpacks a column of floats without gaps straight into the matrix. The library would unpack it into
//! a buffer of its own, which doubles the time and the memory. Anything unusual is left to the library.

use std::io::Read;

use arrow_ipc::{CompressionType, RecordBatch};
use arrow_schema::{DataType, Fields};

/// A column in one batch.
pub struct FloatColumn<'a> {
    batch: RecordBatch<'a>,
    body: &'a [u8],
    kind: &'a DataType,
    /// Its first buffer, which marks the nulls.
    first: usize,
}

/// How many nodes and buffers a column has. `variadic` gives those of each view type in turn.
fn parts(kind: &DataType, variadic: &mut dyn Iterator<Item = i64>) -> Option<[usize; 2]> {
    use DataType::*;
    let (buffers, children) = match kind {
        Null => (0, &[][..]),
        Utf8 | LargeUtf8 | Binary | LargeBinary => (3, &[][..]),
        Utf8View | BinaryView => (2 + usize::from(u16::try_from(variadic.next()?).ok()?), &[][..]),
        List(item) | LargeList(item) => (2, std::slice::from_ref(item)),
        FixedSizeList(item, _) => (1, std::slice::from_ref(item)),
        Struct(fields) => (1, &fields[..]),
        _ if kind.is_primitive() || matches!(kind, Boolean | Dictionary(..)) => (2, &[][..]),
        _ => return None,
    };
    children.iter().try_fold([1, buffers], |sum, child| {
        parts(child.data_type(), variadic).map(|own| [sum[0] + own[0], sum[1] + own[1]])
    })
}

impl<'a> FloatColumn<'a> {
    /// `None` if it has nulls.
    pub fn find(batch: RecordBatch<'a>, body: &'a [u8], fields: &'a Fields, column: usize) -> Option<Self> {
        let variadic = &mut batch.variadicBufferCounts().into_iter().flatten();
        let kind = fields[column].data_type();
        let [node, first] = fields[..column].iter().try_fold([0, 0], |sum, field| {
            parts(field.data_type(), variadic).map(|own| [sum[0] + own[0], sum[1] + own[1]])
        })?;
        let mut nodes = batch.nodes()?.iter().skip(node).take(parts(kind, variadic)?[0]).peekable();
        let is_whole = nodes.peek()?.length() == batch.length() && nodes.all(|node| node.null_count() == 0);
        is_whole.then_some(Self { batch, body, kind, first })
    }

    /// The bytes of a buffer, and how they are packed.
    fn buffer(&self, at: usize) -> Option<(&'a [u8], Option<CompressionType>)> {
        let place = self.batch.buffers()?.iter().nth(self.first + at)?;
        let bytes = self.body.get(place.offset() as usize..)?.get(..place.length() as usize)?;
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

    /// The length of its lists, if all have the same.
    pub fn list_length(&self) -> Option<usize> {
        let (rows, size) = match *self.kind {
            DataType::FixedSizeList(_, length) => return usize::try_from(length).ok(),
            DataType::List(_) => (self.batch.length() as usize, 4),
            DataType::LargeList(_) => (self.batch.length() as usize, 8),
            _ => return None,
        };
        let mut starts = vec![0; size * (rows + 1)];
        self.unpack(1, &mut starts)?;
        let mut starts = starts.chunks(size).map(|own| own.iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte)));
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
        (fits && matches!((item, size), (DataType::Float32, 4) | (DataType::Float64, 8)))
            .then(|| self.unpack(at, out))?
    }
}
