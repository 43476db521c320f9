//! LAS point clouds, versions 1.0 to 1.4. A record is a few numbers at fixed offsets, so only the compressed form, LAZ,
//! needs a library.

use bytes::Bytes;

use super::parsing::damaged;
use super::strided::{Meaning, RecordField, Storage, Strided, las_number, las_unsigned};
use crate::prelude::*;
use crate::table::TableReader;
use crate::util::error::if_built;

/// The minimum length of a record, indexed by point format.
const MIN_RECORD_BYTES: [usize; 11] = [20, 28, 26, 34, 57, 63, 30, 36, 38, 59, 67];
/// The length of the shortest header, that of LAS 1.0.
const MIN_HEADER_BYTES: usize = 227;

// Byte offsets of the header's fields.
const MINOR_VERSION: usize = 25;
const POINT_DATA_OFFSET: usize = 96;
const POINT_FORMAT: usize = 104;
const RECORD_LENGTH: usize = 105;
const LEGACY_POINT_COUNT: usize = 107;
const SCALE_FACTORS: usize = 131;
const ORIGINS: usize = 155;
const POINT_COUNT: usize = 247;

pub fn open(content: &Bytes, control: &Control) -> Result<Box<dyn TableReader>> {
    let field = |offset, bytes| las_unsigned(content, offset, bytes);
    let start = field(POINT_DATA_OFFSET, 4)?;
    let stride = field(RECORD_LENGTH, 2)?;
    // LAZ sets one of the top two bits of the point format.
    let is_compressed = field(POINT_FORMAT, 1)? >= 64;
    let point_format = field(POINT_FORMAT, 1)? % 64;
    let has_wide_count = field(MINOR_VERSION, 1)? >= 4 && field(POINT_COUNT, 8)? > 0;
    let count = if has_wide_count { field(POINT_COUNT, 8)? } else { field(LEGACY_POINT_COUNT, 4)? };
    if !content.starts_with(b"LASF")
        || MIN_RECORD_BYTES.get(point_format).is_none_or(|&minimum| stride < minimum)
        || start < MIN_HEADER_BYTES
    {
        return Err(damaged(
            "LAS",
            format!("its header is malformed, with point format {point_format} in {stride} bytes"),
        ));
    }
    control.limits.check_shape(count, 3)?;
    let records = if is_compressed {
        if_built!("laz", super::laz::decompress(content, start, count, stride, control))?
    } else {
        let records = content.get(start..).and_then(|rest| rest.get(..count.checked_mul(stride)?));
        content.slice_ref(records.ok_or_else(|| damaged("LAS", format!("it ends before its {count} points do")))?)
    };
    let format = if is_compressed { "laz" } else { "las" };
    Strided { records, stride, fields: fields(content, point_format)?, is_big_endian: false }.open(format, control)
}

/// The fields of a record in the given point format, with the names that laspy uses. The offsets are those of the LAS
/// specification.
fn fields(header: &[u8], point_format: usize) -> Result<Vec<RecordField>> {
    let mut fields = Vec::new();
    let is_legacy = point_format < 6;
    let mut add =
        |name: &str, offset, storage, meaning| fields.push(RecordField { name: name.into(), offset, storage, meaning });
    for (axis, name) in ["x", "y", "z"].into_iter().enumerate() {
        let scale = las_number(header, SCALE_FACTORS + 8 * axis, Storage::Float(8))?;
        let origin = las_number(header, ORIGINS + 8 * axis, Storage::Float(8))?;
        add(name, 4 * axis, Storage::Signed(4), Meaning::Scaled { scale, origin });
    }
    let byte = Storage::Unsigned(1);
    let word = Storage::Unsigned(2);
    let count = if is_legacy { 3 } else { 4 };
    add("intensity", 12, word, Meaning::Plain);
    add("return_number", 14, byte, Meaning::Bits { lowest: 0, count });
    add("number_of_returns", 14, byte, Meaning::Bits { lowest: count, count });
    let (offset, count) = if is_legacy { (15, 5) } else { (16, 8) };
    add("classification", offset, byte, Meaning::Bits { lowest: 0, count });
    add("user_data", 17, byte, Meaning::Plain);
    add("point_source_id", if is_legacy { 18 } else { 20 }, word, Meaning::Plain);
    if ![0, 2].contains(&point_format) {
        add("gps_time", if is_legacy { 20 } else { 22 }, Storage::Float(8), Meaning::Plain);
    }
    let (first, colours) = match point_format {
        2 => (20, 3),
        3 | 5 => (28, 3),
        7 => (30, 3),
        8 | 10 => (30, 4),
        _ => (0, 0),
    };
    for (index, name) in ["red", "green", "blue", "nir"].into_iter().take(colours).enumerate() {
        add(name, first + 2 * index, word, Meaning::Plain);
    }
    Ok(fields)
}
