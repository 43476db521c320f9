//! Writes a LAS or LAZ file back in its own version and point format, with the results as extra bytes.

use std::io::{self, Write};
use std::ops::Range;

use bytes::Bytes;

use super::las_points::{CompressedPoints, OutputPoints};
use super::results::{ScanResults, unused_name};
use crate::prelude::*;
use crate::read::las::{LasFile, LasRecords, header};
use crate::read::las_records::{NAME_BYTES, Vlr, VlrKind, descriptor, put, untyped_descriptor};
use crate::read::strided::Storage;
use crate::response::table::OWN_PREFIX;
use crate::util::error::if_built;

/// The number of records that are built at a time for an uncompressed file.
const BATCH_RECORDS: usize = 1 << 12;
/// The bit of the point format that marks compression.
const COMPRESSED_BIT: u8 = 0x80;
/// The numbers of returns that the header counts, in its legacy fields and in those of LAS 1.4.
const LEGACY_RETURNS: usize = 5;
const RETURNS: usize = 15;
/// The maximum length of an untyped field. Its descriptor has the length in place of the options, and some readers take the
/// higher bits for options all the same.
const MAX_UNTYPED_BYTES: usize = 7;

pub fn write(
    file: &LasFile,
    results: &ScanResults,
    is_compressed: bool,
    out: &mut dyn Write,
    control: &Control,
) -> io::Result<()> {
    let input_records = file.variable_length_records(control)?;
    let stride = file.stride + results.fields.iter().map(|field| field.storage.bytes()).sum::<usize>();
    let extra_bytes = describe_extra_bytes(file, &input_records, results, stride)?;
    let is_kept = |&row: &u32| results.keeps(results.points[row as usize]);
    let rows = (0..file.count as u32).filter(is_kept).collect_in(control)?;
    let points = OutputPoints { input: file.points(control)?, results, rows, stride };
    let mut compressed: Option<CompressedPoints> = None;
    if is_compressed {
        let compress = || -> Result<_> { if_built!("laz", super::laz::compress(&points, file, control)) };
        compressed = Some(compress()?);
    }

    let LasRecords { mut header, mut ordinary, padding, mut extended } = input_records;
    let obsolete = [&[VlrKind::LASZIP, VlrKind::EXTRA_BYTES][..], &VlrKind::INDEXES].concat();
    for records in [&mut ordinary, &mut extended] {
        records.retain(|record| !obsolete.iter().any(|&kind| record.is(kind)));
    }
    ordinary.push(extra_bytes)?;
    ordinary.extend(compressed.as_ref().map(|compressed| compressed.vlr.clone()))?;

    let start = header.len() + ordinary.iter().map(Vlr::bytes).sum::<usize>() + padding.len();
    let point_bytes = match &compressed {
        Some(compressed) => size_of::<u64>() + compressed.pieces.iter().map(|piece| piece.len()).sum::<usize>(),
        None => points.rows.len() * stride,
    };
    header[header::POINT_FORMAT] = file.point_format as u8 | if is_compressed { COMPRESSED_BIT } else { 0 };
    put(&mut header, header::RECORD_LENGTH, &(stride as u16).to_le_bytes());
    put(&mut header, header::VLR_COUNT, &(ordinary.len() as u32).to_le_bytes());
    locate_parts(&mut header, file, start..start + point_bytes, &extended)?;
    if points.rows.len() < file.count {
        recount(&mut header, file, &points);
    }

    out.write_all(&header)?;
    write_records(&ordinary, out)?;
    out.write_all(&padding)?;
    if let Some(CompressedPoints { pieces, chunk_bytes, .. }) = compressed {
        // The points begin with the offset of the chunk table.
        out.write_all(&((start + size_of::<u64>() + chunk_bytes) as u64).to_le_bytes())?;
        for piece in pieces {
            out.write_all(&piece)?;
        }
    } else {
        for rows in points.rows.chunks(BATCH_RECORDS) {
            out.write_all(&points.records(rows, control)?)?;
        }
    }
    write_records(&extended, out)
}

fn write_records(records: &[Vlr], out: &mut dyn Write) -> io::Result<()> {
    records.iter().flat_map(|record| [&record.header, &record.data]).try_for_each(|part: &Bytes| out.write_all(part))
}

/// Returns the record that describes the file's own extra bytes, followed by the added ones.
fn describe_extra_bytes(file: &LasFile, records: &LasRecords, results: &ScanResults, stride: usize) -> Result<Vlr> {
    if stride > u16::MAX.into() {
        refuse!(InvalidData, "a LAS record of {} bytes has no room for the results; ask for a table", file.stride);
    }
    let mut descriptors = records.data(VlrKind::EXTRA_BYTES).to_vec();
    let existing = file.extra_fields(records)?;
    // A reader finds a field by adding up the lengths of the earlier ones, so bytes without a descriptor need one.
    let described_end = existing.last().map_or(file.standard_bytes(), |field| field.offset + field.storage.bytes());
    for offset in (described_end..file.stride).step_by(MAX_UNTYPED_BYTES) {
        let count = (file.stride - offset).min(MAX_UNTYPED_BYTES);
        descriptors.extend(untyped_descriptor(&format!("bytes_from_{offset}"), count as u8));
    }
    for field in results.fields {
        let name = unused_name(field.name, OWN_PREFIX, |name| existing.iter().any(|other| other.name == name));
        if name.len() > NAME_BYTES {
            refuse!(InvalidData, "the scan already has the results of three rankings, and LAS has no name for more");
        }
        descriptors.extend(descriptor(&name, field.storage, field.description));
    }
    Vlr::new(VlrKind::EXTRA_BYTES, "Extra bytes", descriptors)
}

/// Sets the offsets of the `points`, and of the `extended` records that follow them.
fn locate_parts(header: &mut [u8], file: &LasFile, points: Range<usize>, extended: &[Vlr]) -> Result<()> {
    let Ok(start) = u32::try_from(points.start) else {
        refuse!(InvalidData, "the records before the scan's points take over 4 GiB, which a LAS header cannot express");
    };
    put(header, header::POINT_DATA_OFFSET, &start.to_le_bytes());
    let offset_of = |index: usize| (points.end + extended[..index].iter().map(Vlr::bytes).sum::<usize>()) as u64;
    if file.has_version(4) {
        let first = if extended.is_empty() { 0 } else { offset_of(0) };
        put(header, header::EVLR_OFFSET, &first.to_le_bytes());
        put(header, header::EVLR_COUNT, &(extended.len() as u32).to_le_bytes());
    }
    if file.has_version(3) {
        let waveforms = extended.iter().position(|record| !file.has_version(4) || record.is(VlrKind::WAVEFORMS));
        put(header, header::WAVEFORM_OFFSET, &waveforms.map_or(0, offset_of).to_le_bytes());
    }
    Ok(())
}

/// Sets the header's counts and bounds to those of the `points`.
fn recount(header: &mut [u8], file: &LasFile, points: &OutputPoints) {
    let return_numbers = points.values("return_number");
    put_counts(header, file.has_version(4), points.rows.len(), return_numbers);
    for (axis, name) in ["x", "y", "z"].into_iter().enumerate() {
        put_bounds(header, axis, points.values(name));
    }
}

/// Sets the number of points, in all and by return. LAS 1.4 has wide fields for them, and may leave the legacy ones at 0.
pub fn put_counts(header: &mut [u8], has_wide_counts: bool, count: usize, return_numbers: impl Iterator<Item = f64>) {
    // The first entry is the total, which both sets of fields also begin with.
    let mut counts = [0; 1 + RETURNS];
    for number in return_numbers {
        counts[number as usize] += 1;
    }
    counts[0] = count;
    let has_legacy_counts = Storage::Unsigned(4).read(&header[header::LEGACY_POINT_COUNT..], false) > 0.0;
    for (index, count) in counts.into_iter().enumerate() {
        if has_legacy_counts && index <= LEGACY_RETURNS {
            put(header, header::LEGACY_POINT_COUNT + 4 * index, &(count as u32).to_le_bytes());
        }
        if has_wide_counts {
            put(header, header::POINT_COUNT + 8 * index, &(count as u64).to_le_bytes());
        }
    }
}

/// Sets the maximum and the minimum of one axis.
pub fn put_bounds(header: &mut [u8], axis: usize, values: impl Iterator<Item = f64>) {
    let (min, max) = min_and_max(values);
    put(header, header::BOUNDS + 16 * axis, &max.to_le_bytes());
    put(header, header::BOUNDS + 16 * axis + 8, &min.to_le_bytes());
}

pub fn min_and_max(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(min, max), value| (min.min(value), max.max(value)))
}
