//! LAS point clouds, versions 1.0 to 1.4. A record is a few numbers at fixed offsets, so only the compressed form, LAZ,
//! needs a library.

use bytes::Bytes;

use super::las_records::{Vlr, VlrKind, VlrPlace, extra_fields};
use super::parsing::damaged;
use super::strided::{Meaning, RecordField, Storage, Strided, las_number, las_unsigned};
use crate::prelude::*;
use crate::table::TableReader;
use crate::util::error::if_built;

pub const MAGIC: &[u8] = b"LASF";
/// The length of a record without extra bytes, indexed by point format.
pub const STANDARD_BYTES: [usize; 11] = [20, 28, 26, 34, 57, 63, 30, 36, 38, 59, 67];

/// The byte offsets of the header's fields.
pub mod header {
    /// The minimum length of the header, indexed by minor version.
    pub const BYTES_BY_VERSION: [usize; 5] = [227, 227, 227, 235, 375];

    pub const GLOBAL_ENCODING: usize = 6;
    pub const MAJOR_VERSION: usize = 24;
    pub const MINOR_VERSION: usize = 25;
    pub const SOFTWARE: usize = 58;
    pub const LENGTH: usize = 94;
    pub const POINT_DATA_OFFSET: usize = 96;
    pub const VLR_COUNT: usize = 100;
    pub const POINT_FORMAT: usize = 104;
    pub const RECORD_LENGTH: usize = 105;
    pub const LEGACY_POINT_COUNT: usize = 107;
    pub const SCALE_FACTORS: usize = 131;
    pub const ORIGINS: usize = 155;
    pub const BOUNDS: usize = 179;
    pub const WAVEFORM_OFFSET: usize = 227;
    pub const EVLR_OFFSET: usize = 235;
    pub const EVLR_COUNT: usize = 243;
    pub const POINT_COUNT: usize = 247;
}

pub fn open(content: &Bytes, control: &Control) -> Result<Box<dyn TableReader>> {
    let file = LasFile::parse(content.clone(), control)?;
    file.points(control)?.open(if file.is_compressed { "laz" } else { "las" }, control)
}

/// A LAS or LAZ file whose header has been checked.
pub struct LasFile {
    content: Bytes,
    /// The offset of the first point.
    start: usize,
    is_compressed: bool,
    pub point_format: usize,
    /// The length of a point's record.
    pub stride: usize,
    pub count: usize,
}

/// All of a file except its points.
pub struct LasRecords {
    pub header: Vec<u8>,
    pub ordinary: Buffer<Vlr>,
    /// The bytes between the last ordinary record and the points.
    pub padding: Bytes,
    pub extended: Buffer<Vlr>,
}

impl LasRecords {
    /// The data of the first record of a `kind`. It is empty if there is none.
    pub fn data(&self, kind: VlrKind) -> &[u8] {
        let mut records = self.ordinary.iter().chain(&self.extended);
        records.find(|record| record.is(kind)).map_or(&[], |record| &record.data)
    }
}

impl LasFile {
    pub fn parse(content: Bytes, control: &Control) -> Result<Self> {
        let field = |offset, bytes| las_unsigned(&content, offset, bytes);
        let start = field(header::POINT_DATA_OFFSET, 4)?;
        let stride = field(header::RECORD_LENGTH, 2)?;
        // LAZ sets one of the top two bits of the point format.
        let is_compressed = field(header::POINT_FORMAT, 1)? >= 64;
        let point_format = field(header::POINT_FORMAT, 1)? % 64;
        let has_wide_count = field(header::MINOR_VERSION, 1)? >= 4 && field(header::POINT_COUNT, 8)? > 0;
        let count = if has_wide_count { field(header::POINT_COUNT, 8)? } else { field(header::LEGACY_POINT_COUNT, 4)? };
        if !content.starts_with(MAGIC)
            || STANDARD_BYTES.get(point_format).is_none_or(|&minimum| stride < minimum)
            || start < header::BYTES_BY_VERSION[0]
        {
            let cause = format!("its header is malformed, with point format {point_format} in {stride} bytes");
            return Err(damaged("LAS", cause));
        }
        control.limits.check_shape(count, 3)?;
        Ok(Self { content, start, is_compressed, point_format, stride, count })
    }

    /// The points, with the fields that a table has. They are decompressed if need be.
    pub fn points(&self, control: &Control) -> Result<Strided> {
        let &Self { ref content, start, stride, count, .. } = self;
        let records = if self.is_compressed {
            if_built!("laz", super::laz::decompress(content, start, count, stride, control))?
        } else {
            let records = content.get(start..).and_then(|rest| rest.get(..count.checked_mul(stride)?));
            content.slice_ref(records.ok_or_else(|| damaged("LAS", format!("it ends before its {count} points do")))?)
        };
        Ok(Strided { records, stride, fields: fields(content, self.point_format)?, is_big_endian: false })
    }

    /// Whether the version is at least 1.`minor`.
    pub fn has_version(&self, minor: u8) -> bool {
        self.content[header::MINOR_VERSION] >= minor
    }

    pub fn standard_bytes(&self) -> usize {
        STANDARD_BYTES[self.point_format]
    }

    pub fn standard_fields(&self) -> Result<Vec<RecordField>> {
        standard_fields(&self.content, self.point_format)
    }

    /// The fields in the extra bytes, as far as the file's `records` describe them.
    pub fn extra_fields(&self, records: &LasRecords) -> Result<Vec<RecordField>> {
        extra_fields(records.data(VlrKind::EXTRA_BYTES), self.standard_bytes(), self.stride)
    }

    pub fn variable_length_records(&self, control: &Control) -> Result<LasRecords> {
        let content = &self.content;
        let field = |offset, bytes| las_unsigned(content, offset, bytes);
        let length = field(header::LENGTH, 2)?;
        let min_length = header::BYTES_BY_VERSION[field(header::MINOR_VERSION, 1)?.min(4)];
        if length < min_length || length > self.start || self.start > content.len() {
            return Err(damaged("LAS", format!("its header claims a length of {length} bytes")));
        }
        let head = content.slice(..self.start);
        let ordinary = Vlr::read_all(&head, length, field(header::VLR_COUNT, 4)?, VlrPlace::Ordinary, control)?;
        let padding = head.slice(length + ordinary.iter().map(Vlr::bytes).sum::<usize>()..);
        // The only extended record of LAS 1.3 holds the waveforms.
        let (offset, count) = if self.has_version(4) {
            (field(header::EVLR_OFFSET, 8)?, field(header::EVLR_COUNT, 4)?)
        } else if self.has_version(3) {
            let offset = field(header::WAVEFORM_OFFSET, 8)?;
            (offset, usize::from((self.start..content.len()).contains(&offset)))
        } else {
            (0, 0)
        };
        let extended = Vlr::read_all(content, offset, count, VlrPlace::Extended, control)?;
        Ok(LasRecords { header: content[..length].to_vec(), ordinary, padding, extended })
    }
}

/// The fields of a table, followed by the flags and the scan angle. That is all but the pointer to a waveform.
pub fn standard_fields(header: &[u8], point_format: usize) -> Result<Vec<RecordField>> {
    let bits = |name: &str, offset, lowest, count| {
        let meaning = Meaning::Bits { lowest, count };
        RecordField { name: name.into(), offset, storage: Storage::Unsigned(1), meaning }
    };
    let signed = |name: &str, offset, bytes| RecordField {
        name: name.into(),
        offset,
        storage: Storage::Signed(bytes),
        meaning: Meaning::Plain,
    };
    let mut fields = fields(header, point_format)?;
    let is_legacy = point_format < 6;
    let (direction_offset, first_flag) = if is_legacy { (14, 5) } else { (15, 0) };
    fields.extend([
        bits("scan_direction_flag", direction_offset, 6, 1),
        bits("edge_of_flight_line", direction_offset, 7, 1),
        bits("synthetic", 15, first_flag, 1),
        bits("key_point", 15, first_flag + 1, 1),
        bits("withheld", 15, first_flag + 2, 1),
    ]);
    if is_legacy {
        fields.push(signed("scan_angle_rank", 16, 1));
    } else {
        fields.extend([bits("overlap", 15, 3, 1), bits("scanner_channel", 15, 4, 2), signed("scan_angle", 18, 2)]);
    }
    Ok(fields)
}

/// The fields of a record that are columns of its table, with the names that laspy uses. The offsets are those of the LAS
/// specification.
fn fields(header: &[u8], point_format: usize) -> Result<Vec<RecordField>> {
    let mut fields = Vec::new();
    let is_legacy = point_format < 6;
    let mut add =
        |name: &str, offset, storage, meaning| fields.push(RecordField { name: name.into(), offset, storage, meaning });
    for (axis, name) in ["x", "y", "z"].into_iter().enumerate() {
        let scale = las_number(header, header::SCALE_FACTORS + 8 * axis, Storage::Float(8))?;
        let origin = las_number(header, header::ORIGINS + 8 * axis, Storage::Float(8))?;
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
