//! Unpacks the records of a LAZ file.

use std::io::Cursor;

use bytes::Bytes;
use laz::laszip::ChunkTable;
use laz::{LasZipDecompressor, LazItemType, LazVlr};

use super::parsing::{damaged, guarded};
use super::strided::{Storage, las_number, las_unsigned};
use crate::prelude::*;

/// The most that the decoder's tables take for each byte of a record.
const MODEL_BYTES: usize = 64 << 10;

/// Unpacks `count` records of `stride` bytes, whose data begins at the offset `start`.
pub fn decompress(content: &Bytes, start: usize, count: usize, stride: usize, control: &Control) -> Result<Bytes> {
    // Walks the variable-length records, each with a header of 54 bytes, to LASzip's.
    let mut at = las_unsigned(content, 94, 2)?;
    while las_unsigned(content, at + 18, 2)? != 22204 || !content[at + 2..].starts_with(b"laszip encoded") {
        at += 54 + las_unsigned(content, at + 20, 2)?;
        if at >= start {
            return Err(damaged("LAZ", "it has no LASzip record"));
        }
    }
    let mut record: Vec<u8> = content.iter().skip(at + 54).take(las_unsigned(content, at + 20, 2)?).copied().collect();
    // The first kind of compressor has no chunks, but the library heeds their size all the same.
    let has_chunks = las_unsigned(content, at + 54, 2)? > 1;
    if let Some(chunk_size) = record.get_mut(12..16).filter(|_| !has_chunks) {
        chunk_size.copy_from_slice(&(u32::MAX - 1).to_le_bytes());
    }
    let vlr = guarded("LAZ", || LazVlr::from_buffer(&record))?;
    if vlr.items_size() != stride as u64 {
        return Err(damaged("LAZ", "its LASzip record does not match its points"));
    }
    control.limits.check_body(count as u64 * stride as u64).map_err(|error| error.within("the LAZ file, unpacked"))?;
    let _memory = control.lease(MODEL_BYTES * stride + content.len())?;
    let mut source = Cursor::new(&content[..]);
    source.set_position(start as u64);
    if has_chunks {
        check_chunks(source.clone(), &vlr, count, stride)?;
    }
    let mut decoder = guarded("LAZ", || LasZipDecompressor::new(source, vlr))?;
    let mut records = Buffer::with_capacity(count * stride, control)?;
    while records.len() < count * stride {
        let done = records.len();
        records.resize((done + 4096 * stride).min(count * stride), 0)?;
        guarded("LAZ", || decoder.decompress_many(&mut records[done..]))?;
        control.check()?;
    }
    Ok(records.into_bytes())
}

/// Checks the sizes in the chunk table and of each chunk's layers, since the decoder allocates whatever they claim.
fn check_chunks(source: Cursor<&[u8]>, vlr: &LazVlr, count: usize, stride: usize) -> Result<()> {
    let content = *source.get_ref();
    let start = source.position() as usize;
    let wrong = || damaged("LAZ", "its table of chunks is missing, or does not match them");
    let offset = |at| las_number(content, at, Storage::Signed(8)).ok().map(|offset| offset as usize);
    // A writer that cannot seek puts the table's offset at the end of the file.
    let table = [start, content.len() - 8].into_iter().filter_map(offset).find(|&table| table > start);
    let table = table.filter(|&table| table < content.len()).ok_or_else(wrong)?;
    if las_unsigned(content, table + 4, 4)? > content.len() / stride {
        return Err(wrong());
    }
    let layers = |item: &laz::LazItem| match item.item_type() {
        LazItemType::Point14 => 9,
        LazItemType::RGBNIR14 => 2,
        LazItemType::RGB14 | LazItemType::WavePacket14 => 1,
        LazItemType::Byte14(bytes) => bytes.into(),
        _ => 0,
    };
    let layers: usize = vlr.items().iter().map(layers).sum();
    let mut at = start + 8;
    let mut left = count as u64;
    let chunks = guarded("LAZ", || ChunkTable::read_from(source, vlr))?;
    for chunk in chunks.as_ref().iter().filter(|chunk| chunk.byte_count > 0) {
        let end = at.saturating_add(chunk.byte_count as usize);
        let sizes = (0..layers).map(|layer| las_unsigned(content, at + stride + 4 + 4 * layer, 4).map(|size| size + 4));
        if end > table || layers > 0 && at + stride + 4 + sizes.sum::<Result<usize>>()? != end {
            return Err(wrong());
        }
        at = end;
        left = left.saturating_sub(chunk.point_count);
    }
    if left > 0 { Err(wrong()) } else { Ok(()) }
}
