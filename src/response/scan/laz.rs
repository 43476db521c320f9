//! Compresses the points of a LAZ file. Its chunks are independent, so they are compressed in parallel.

use std::io::{self, Cursor};

use laz::laszip::{ChunkTable, ChunkTableEntry};
use laz::{LasZipCompressor, LazVlr, LazVlrBuilder};

use super::las_points::{CompressedPoints, OutputPoints};
use crate::prelude::*;
use crate::read::las::LasFile;
use crate::read::las_records::{Vlr, VlrKind};
use crate::read::laz::MODEL_BYTES_PER_RECORD_BYTE;

/// The number of points in a chunk, as in LASzip.
const CHUNK_POINTS: usize = 50_000;
/// The number of records that are built and compressed between two checks for cancellation.
const BATCH_RECORDS: usize = 1 << 12;
/// The encoder holds a chunk in layers and then as a whole, both in vectors that grow by doubling.
const CHUNK_COPIES: usize = 4;

/// Compresses the `points`, which have the point format of `file`.
pub fn compress(points: &OutputPoints, file: &LasFile, control: &Control) -> Result<CompressedPoints> {
    let extra_bytes = (points.stride - file.standard_bytes()) as u16;
    let builder = LazVlrBuilder::default().with_point_format(file.point_format as u8, extra_bytes).map_err(failed)?;
    let vlr = builder.with_fixed_chunk_size(CHUNK_POINTS as u32).build();

    let chunks = points.rows.par_chunks(CHUNK_POINTS).map(|rows| compress_chunk(points, rows, &vlr, control));
    let mut pieces: Vec<Buffer<u8>> = chunks.par_try_collect()?;
    let chunk_bytes = pieces.iter().map(|chunk| chunk.len()).sum();
    let mut table = ChunkTable::with_capacity(pieces.len());
    for chunk in &pieces {
        table.push(ChunkTableEntry { point_count: CHUNK_POINTS as u64, byte_count: chunk.len() as u64 });
    }
    let mut table_bytes = Buffer::new(control);
    table.write_to(&mut table_bytes, &vlr).map_err(Error::of_writing)?;
    pieces.push(table_bytes);

    let mut description = Vec::new();
    vlr.write_to(&mut description).map_err(failed)?;
    Ok(CompressedPoints { vlr: Vlr::new(VlrKind::LASZIP, "LASzip", description)?, pieces, chunk_bytes })
}

fn compress_chunk(points: &OutputPoints, rows: &[u32], vlr: &LazVlr, control: &Control) -> Result<Buffer<u8>> {
    let _memory = control.lease((MODEL_BYTES_PER_RECORD_BYTE + CHUNK_COPIES * rows.len()) * points.stride)?;
    let mut encoder = LasZipCompressor::new(Cursor::new(Vec::new()), vlr.clone()).map_err(failed)?;
    for batch in rows.chunks(BATCH_RECORDS) {
        encoder.compress_many(&points.records(batch, control)?).map_err(failed)?;
        control.check()?;
    }
    encoder.done().map_err(failed)?;
    // The encoder has written a stream of this one chunk: the offset of its table, the chunk, and the table.
    let stream = encoder.into_inner().into_inner();
    let table_offset = stream.first_chunk().map_or(0, |&bytes| u64::from_le_bytes(bytes)) as usize;
    let chunk = stream.get(size_of::<u64>()..table_offset);
    Buffer::copied(chunk.ok_or_else(|| failed(io::ErrorKind::UnexpectedEof))?, control)
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Code::Internal.because(format!("the points could not be compressed: {cause}"))
}
