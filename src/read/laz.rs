//! Decompresses the point records of a LAZ file.

use std::io::Cursor;

use bytes::Bytes;
use laz::laszip::ChunkTable;
use laz::{LasZipDecompressor, LazItemType, LazVlr};

use super::las_records::{Vlr, VlrKind, VlrPlace};
use super::parsing::{damaged, guarded};
use super::strided::{Storage, las_number, las_unsigned};
use crate::prelude::*;

/// An upper bound on the memory that the models of a decoder or an encoder need, for each byte of a record.
pub const MODEL_BYTES_PER_RECORD_BYTE: usize = 64 << 10;
const BATCH_RECORDS: usize = 4096;
/// The maximum number of parts that are decompressed in parallel. Each reads the whole table of chunks.
const MAX_PARTS: usize = 64;
/// The offset of the LAS header's field that holds its length.
const HEADER_LENGTH: usize = 94;

/// Decompresses `count` records of `stride` bytes each. The compressed data begins at the offset `start`.
pub fn decompress(content: &Bytes, start: usize, count: usize, stride: usize, control: &Control) -> Result<Bytes> {
    let mut record = laszip_record(content, start)?.data.to_vec();
    // Compressor type 1 does not use chunks, but the laz crate applies the chunk size anyway, so it is set to the
    // largest fixed size.
    let has_chunks = las_unsigned(&record, 0, 2)? > 1;
    if !has_chunks && let Some(chunk_size) = record.get_mut(12..16) {
        chunk_size.copy_from_slice(&(u32::MAX - 1).to_le_bytes());
    }
    let vlr = guarded("LAZ", || LazVlr::from_buffer(&record))?;
    if vlr.items_size() != stride as u64 {
        return Err(damaged("LAZ", "its LASzip record does not match its points"));
    }
    control.limits.check_body(count as u64 * stride as u64).map_err(|error| error.within("the LAZ file, unpacked"))?;
    let _memory = control.lease(content.len())?;
    let mut source = Cursor::new(&content[..]);
    source.set_position(start as u64);
    if has_chunks {
        check_chunks(source.clone(), &vlr, count, stride)?;
    }
    // Only among chunks of a fixed size can the decoder seek.
    let chunk_size = if has_chunks && !vlr.uses_variable_size_chunks() { vlr.chunk_size() as usize } else { count };
    let chunk_size = chunk_size.min(count).max(1);
    let part_size = chunk_size * count.div_ceil(chunk_size).div_ceil(MAX_PARTS).max(1);
    let mut records = Buffer::zeroed(count * stride, control)?;
    records.par_chunks_mut(part_size * stride).enumerate().par_try_for_each(|(part, records)| -> Result<()> {
        let _models = control.lease(MODEL_BYTES_PER_RECORD_BYTE * stride)?;
        let mut decoder = guarded("LAZ", || LasZipDecompressor::new(source.clone(), vlr.clone()))?;
        if part > 0 {
            guarded("LAZ", || decoder.seek((part * part_size) as u64))?;
        }
        for batch in records.chunks_mut(BATCH_RECORDS * stride) {
            guarded("LAZ", || decoder.decompress_many(batch))?;
            control.check()?;
        }
        Ok(())
    })?;
    Ok(records.into_bytes())
}

/// Finds the record that describes the compression, among those between the header and the offset `start`.
fn laszip_record(content: &Bytes, start: usize) -> Result<Vlr> {
    let mut offset = las_unsigned(content, HEADER_LENGTH, 2)?;
    while offset < start {
        let record = Vlr::read(content, offset, VlrPlace::Ordinary)?;
        if record.is(VlrKind::LASZIP) {
            return Ok(record);
        }
        offset += record.bytes();
    }
    Err(damaged("LAZ", "it has no LASzip record"))
}

/// Validates the sizes in the chunk table and those of each chunk's layers, because the decoder allocates whatever they
/// declare.
fn check_chunks(source: Cursor<&[u8]>, vlr: &LazVlr, count: usize, stride: usize) -> Result<()> {
    let content = *source.get_ref();
    let start = source.position() as usize;
    let invalid_table = || damaged("LAZ", "its table of chunks is missing, or does not match them");
    let read_offset = |offset| las_number(content, offset, Storage::Signed(8)).ok().map(|value| value as usize);
    // The data begins with the table's offset. A writer that cannot seek puts it at the end of the file instead.
    let table = [start, content.len() - 8].into_iter().filter_map(read_offset).find(|&table| table > start);
    let table = table.filter(|&table| table < content.len()).ok_or_else(invalid_table)?;
    if las_unsigned(content, table + 4, 4)? > content.len() / stride {
        return Err(invalid_table());
    }
    let layers = |item: &laz::LazItem| match item.item_type() {
        LazItemType::Point14 => 9,
        LazItemType::RGBNIR14 => 2,
        LazItemType::RGB14 | LazItemType::WavePacket14 => 1,
        LazItemType::Byte14(bytes) => bytes.into(),
        _ => 0,
    };
    let layers: usize = vlr.items().iter().map(layers).sum();
    let mut offset = start + 8;
    let mut remaining_points = count as u64;
    let chunks = guarded("LAZ", || ChunkTable::read_from(source, vlr))?;
    for chunk in chunks.as_ref().iter().filter(|chunk| chunk.byte_count > 0) {
        let end = offset.saturating_add(chunk.byte_count as usize);
        // A layered chunk holds one raw record, a 4-byte point count, a 4-byte size for each layer, and the layers.
        let sizes =
            (0..layers).map(|layer| las_unsigned(content, offset + stride + 4 + 4 * layer, 4).map(|size| size + 4));
        if end > table || layers > 0 && offset + stride + 4 + sizes.sum::<Result<usize>>()? != end {
            return Err(invalid_table());
        }
        offset = end;
        remaining_points = remaining_points.saturating_sub(chunk.point_count);
    }
    if remaining_points > 0 { Err(invalid_table()) } else { Ok(()) }
}
