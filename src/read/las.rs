//! LAS 1.0 to 1.4. A record is a few numbers at fixed offsets, so only its compressed form, LAZ, needs a library.

use bytes::Bytes;

use super::parsing::damaged;
use super::strided::{Meaning, RecordField, Storage, Strided, las_number, las_unsigned};
use crate::prelude::*;
use crate::table::TableReader;
use crate::util::error::if_built;

/// The least length of a record, by point format.
const RECORD_BYTES: [usize; 11] = [20, 28, 26, 34, 57, 63, 30, 36, 38, 59, 67];

pub fn open(content: &Bytes, control: &Control) -> Result<Box<dyn TableReader>> {
    let field = |at, bytes| las_unsigned(content, at, bytes);
    let start = field(96, 4)?;
    let stride = field(105, 2)?;
    let is_compressed = field(104, 1)? >= 64;
    let kind = field(104, 1)? % 64;
    let count = if field(25, 1)? >= 4 && field(247, 8)? > 0 { field(247, 8)? } else { field(107, 4)? };
    if !content.starts_with(b"LASF") || RECORD_BYTES.get(kind).is_none_or(|&least| stride < least) || start < 227 {
        return Err(damaged("LAS", format!("its header is malformed, with point format {kind} in {stride} bytes")));
    }
    control.limits.check_shape(count, 3)?;
    let records = if is_compressed {
        if_built!("laz", super::laz::decompress(content, start, count, stride, control))?
    } else {
        let records = content.get(start..).and_then(|rest| rest.get(..count.checked_mul(stride)?));
        content.slice_ref(records.ok_or_else(|| damaged("LAS", format!("it ends before its {count} points do")))?)
    };
    let format = if is_compressed { "laz" } else { "las" };
    Strided { records, stride, fields: fields(content, kind)?, is_big_endian: false }.open(format, control)
}

/// The fields of a record in the point format `kind`, under laspy's names.
fn fields(header: &[u8], kind: usize) -> Result<Vec<RecordField>> {
    let mut fields = Vec::new();
    let is_legacy = kind < 6;
    let mut add =
        |name: &str, offset, storage, meaning| fields.push(RecordField { name: name.into(), offset, storage, meaning });
    for (axis, name) in ["x", "y", "z"].into_iter().enumerate() {
        let scale = las_number(header, 131 + 8 * axis, Storage::Float(8))?;
        let origin = las_number(header, 155 + 8 * axis, Storage::Float(8))?;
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
    if ![0, 2].contains(&kind) {
        add("gps_time", if is_legacy { 20 } else { 22 }, Storage::Float(8), Meaning::Plain);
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
