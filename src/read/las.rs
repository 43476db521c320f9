//! LAS 1.0 to 1.4, and LAZ. A LAS record is a few numbers at fixed places; only LAZ needs a library.

use std::io::Cursor;

use bytes::Bytes;
use laz::laszip::ChunkTable;
use laz::{LasZipDecompressor, LazItemType, LazVlr};

use super::meter::{Meter, damaged, guarded};
use super::strided::{Meaning, RecordField, Storage, Strided};
use super::table::TableReader;
use crate::error::Result;

/// The least length of a record, by point format.
const RECORD_BYTES: [usize; 11] = [20, 28, 26, 34, 57, 63, 30, 36, 38, 59, 67];
/// The decoder's tables for each byte of a record, at most.
const MODEL_BYTES: usize = 64 << 10;

fn number(content: &[u8], at: usize, storage: Storage) -> Result<f64> {
    let bytes = content.get(at..).filter(|rest| rest.len() >= storage.bytes());
    Ok(storage.read(bytes.ok_or_else(|| damaged("LAS", "a header or a table lies past its end"))?, false))
}

fn unsigned(content: &[u8], at: usize, bytes: usize) -> Result<usize> {
    number(content, at, Storage::Unsigned(bytes)).map(|value| value as usize)
}

pub fn open(content: &Bytes, meter: Meter) -> Result<Box<dyn TableReader>> {
    let field = |at, bytes| unsigned(content, at, bytes);
    let (start, stride, is_compressed, kind) =
        (field(96, 4)?, field(105, 2)?, field(104, 1)? >= 64, field(104, 1)? % 64);
    let count = if field(25, 1)? >= 4 && field(247, 8)? > 0 { field(247, 8)? } else { field(107, 4)? };
    if !content.starts_with(b"LASF") || RECORD_BYTES.get(kind).is_none_or(|&least| stride < least) || start < 227 {
        return Err(damaged("LAS", format!("its header is malformed, with point format {kind} in {stride} bytes")));
    }
    meter.limits.check_shape(count, 3)?;
    let records = if is_compressed {
        decompress(content, start, count, stride, meter)?
    } else {
        let records = content.get(start..).and_then(|rest| rest.get(..count.checked_mul(stride)?));
        content.slice_ref(records.ok_or_else(|| damaged("LAS", format!("it ends before its {count} points do")))?)
    };
    let format = if is_compressed { "laz" } else { "las" };
    Strided { records, stride, fields: fields(content, kind)?, is_big_endian: false }.open(format, meter)
}

/// Under laspy's names.
fn fields(header: &[u8], kind: usize) -> Result<Vec<RecordField>> {
    let (mut fields, is_old) = (Vec::new(), kind < 6);
    let mut add =
        |name: &str, offset, storage, meaning| fields.push(RecordField { name: name.into(), offset, storage, meaning });
    for (axis, name) in ["x", "y", "z"].into_iter().enumerate() {
        let [scale, origin] = [131, 155].map(|at| number(header, at + 8 * axis, Storage::Float(8)));
        add(name, 4 * axis, Storage::Signed(4), Meaning::Scaled { scale: scale?, origin: origin? });
    }
    let (byte, word, count) = (Storage::Unsigned(1), Storage::Unsigned(2), if is_old { 3 } else { 4 });
    add("intensity", 12, word, Meaning::Plain);
    add("return_number", 14, byte, Meaning::Bits { lowest: 0, count });
    add("number_of_returns", 14, byte, Meaning::Bits { lowest: count, count });
    add(
        "classification",
        if is_old { 15 } else { 16 },
        byte,
        Meaning::Bits { lowest: 0, count: if is_old { 5 } else { 8 } },
    );
    add("user_data", 17, byte, Meaning::Plain);
    add("point_source_id", if is_old { 18 } else { 20 }, word, Meaning::Plain);
    if ![0, 2].contains(&kind) {
        add("gps_time", if is_old { 20 } else { 22 }, Storage::Float(8), Meaning::Plain);
    }
    let (first, colours) = match kind {
        2 => (20, 3),
        3 | 5 => (28, 3),
        7 => (30, 3),
        8 | 10 => (30, 4),
        _ => (0, 0),
    };
    for (at, name) in ["red", "green", "blue", "nir"].into_iter().take(colours).enumerate() {
        add(name, first + 2 * at, word, Meaning::Plain);
    }
    Ok(fields)
}

fn decompress(content: &Bytes, start: usize, count: usize, stride: usize, meter: Meter) -> Result<Bytes> {
    let mut at = unsigned(content, 94, 2)?;
    while unsigned(content, at + 18, 2)? != 22204 || !content[at + 2..].starts_with(b"laszip encoded") {
        at += 54 + unsigned(content, at + 20, 2)?;
        if at >= start {
            return Err(damaged("LAZ", "it has no LASzip record"));
        }
    }
    let vlr = guarded("LAZ", || LazVlr::from_buffer(content.get(at + 54..).unwrap_or_default()))?;
    if vlr.items_size() != stride as u64 {
        return Err(damaged("LAZ", "its LASzip record does not match its points"));
    }
    meter.limits.check_body(count as u64 * stride as u64).map_err(|error| error.within("the LAZ file, unpacked"))?;
    let _memory = meter.control.lease(MODEL_BYTES * stride + content.len())?;
    let mut source = Cursor::new(&content[..]);
    source.set_position(start as u64);
    // The first kind of compressor has no chunks.
    if unsigned(content, at + 54, 2)? > 1 {
        check_chunks(source.clone(), &vlr, count, stride)?;
    }
    let mut decoder = guarded("LAZ", || LasZipDecompressor::new(source, vlr))?;
    let mut records = meter.control.buffer(count * stride)?;
    while records.len() < count * stride {
        let done = records.len();
        records.resize((done + 4096 * stride).min(count * stride), 0);
        guarded("LAZ", || decoder.decompress_many(&mut records[done..]))?;
        meter.control.check()?;
    }
    Ok(records.into_bytes())
}

/// The decoder allocates whatever the table of chunks, and each chunk's layers, claim.
fn check_chunks(source: Cursor<&[u8]>, vlr: &LazVlr, count: usize, stride: usize) -> Result<()> {
    let (content, start) = (*source.get_ref(), source.position() as usize);
    let wrong = || damaged("LAZ", "its table of chunks is missing, or does not match them");
    let offset = |at| {
        number(content, at, Storage::Signed(8)).ok().map(|offset| offset as usize).filter(|&offset| offset > start)
    };
    let table =
        offset(start).or_else(|| offset(content.len() - 8)).filter(|&table| table < content.len()).ok_or_else(wrong)?;
    if unsigned(content, table + 4, 4)? > content.len() / stride {
        return Err(wrong());
    }
    let layers = |item: &laz::LazItem| match item.item_type() {
        LazItemType::Point14 => 9,
        LazItemType::RGBNIR14 => 2,
        LazItemType::RGB14 | LazItemType::WavePacket14 => 1,
        LazItemType::Byte14(bytes) => bytes.into(),
        _ => 0,
    };
    let (layers, mut at, mut left): (usize, _, _) = (vlr.items().iter().map(layers).sum(), start + 8, count as u64);
    for chunk in
        guarded("LAZ", || ChunkTable::read_from(source, vlr))?.as_ref().iter().filter(|chunk| chunk.byte_count > 0)
    {
        let end = at.saturating_add(chunk.byte_count as usize);
        let sizes = (0..layers).map(|layer| unsigned(content, at + stride + 4 + 4 * layer, 4).map(|size| size + 4));
        if end > table || layers > 0 && at + stride + 4 + sizes.sum::<Result<usize>>()? != end {
            return Err(wrong());
        }
        (at, left) = (end, left.saturating_sub(chunk.point_count));
    }
    if left > 0 { Err(wrong()) } else { Ok(()) }
}
