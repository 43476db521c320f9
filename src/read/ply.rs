//! Reads the vertices of an ASCII or binary PLY file. The existing crates either build a map for every vertex or
//! allocate whatever the header declares, so neither is used.

use bytes::Bytes;

use super::parsing::damaged;
use super::strided::{Meaning, RecordField, Storage, Strided};
use crate::prelude::*;
use crate::table::{TableReader, max_columns};

/// DOS tools may end a file with this byte.
const END_OF_FILE_MARK: u8 = 0x1a;

struct PlyHeader {
    format: String,
    elements: Vec<PlyElement>,
    /// The offset of the first byte after the header.
    data_start: usize,
}

/// A kind of record, such as `vertex` or `face`.
struct PlyElement {
    name: String,
    count: usize,
    properties: Vec<PlyProperty>,
}

struct PlyProperty {
    name: String,
    /// The type of the value, or of a list's items.
    storage: Storage,
    /// For a list, the type of its length prefix.
    list_length: Option<Storage>,
}

fn damaged_ply(cause: impl std::fmt::Display) -> Error {
    damaged("PLY", cause)
}

fn lines(content: &[u8]) -> impl Iterator<Item = &[u8]> {
    content.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(content).split_inclusive(|&byte| byte == b'\n')
}

/// Whether `content` begins like a PLY file. The second line is checked too, since a table may have a column named
/// "ply".
pub fn is_ply(content: &[u8]) -> bool {
    let mut lines = lines(&content[..content.len().min(4096)]).map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
    let first = lines.next().unwrap_or_default();
    first.starts_with(b"ply\rformat") || first == b"ply" && lines.next().is_none_or(|line| line[0].is_ascii_lowercase())
}

pub fn open(content: &Bytes, control: &Control) -> Result<Box<dyn TableReader>> {
    let PlyHeader { format, elements, data_start } = header(content, control)?;
    let is_text = format == "ascii";
    let mut body = PlyBody { rest: &content[data_start..], is_text, is_big_endian: format == "binary_big_endian" };
    let mut vertices = None;
    // The elements after the vertices are read too, because a wrong count only shows at the end of the file.
    for element in &elements {
        let is_kept = element.name == "vertex" && vertices.is_none();
        if is_kept {
            control.limits.check_shape(element.count, 1)?;
        }
        let records = body.read(element, is_kept, content, control)?;
        if is_kept {
            vertices = Some(records);
        }
    }
    if !body.rest.trim_ascii().iter().all(|&byte| byte == 0 || byte == END_OF_FILE_MARK) {
        return Err(damaged_ply("it holds more than its header announces"));
    }
    match vertices.filter(|vertices| vertices.stride > 0) {
        Some(vertices) => vertices.open("ply", control),
        None => refuse!(InvalidData, "the PLY file has no element `vertex` with numbers"),
    }
}

fn storage_named(name: &str) -> Option<Storage> {
    match name {
        "char" | "int8" => Some(Storage::Signed(1)),
        "uchar" | "uint8" => Some(Storage::Unsigned(1)),
        "short" | "int16" => Some(Storage::Signed(2)),
        "ushort" | "uint16" => Some(Storage::Unsigned(2)),
        "int" | "int32" => Some(Storage::Signed(4)),
        "uint" | "uint32" => Some(Storage::Unsigned(4)),
        "int64" => Some(Storage::Signed(8)),
        "uint64" => Some(Storage::Unsigned(8)),
        "half" | "float16" => Some(Storage::Float(2)),
        "float" | "float32" => Some(Storage::Float(4)),
        "double" | "float64" => Some(Storage::Float(8)),
        _ => None,
    }
}

fn header(content: &[u8], control: &Control) -> Result<PlyHeader> {
    let mut format = None;
    let mut elements = Vec::<PlyElement>::new();
    for line in lines(content).take(max_columns(control)) {
        let text = String::from_utf8_lossy(&line[..line.len().min(1024)]);
        let unknown = || damaged_ply(format!("its header has the line {}", quoted(text.trim())));
        let storage = |name: &str| storage_named(name).ok_or_else(unknown);
        let property = match text.split_whitespace().collect::<Vec<_>>()[..] {
            ["property", "list", length, item, name] => {
                PlyProperty { name: name.into(), storage: storage(item)?, list_length: Some(storage(length)?) }
            }
            ["property", kind, name] => PlyProperty { name: name.into(), storage: storage(kind)?, list_length: None },
            ["format", name @ ("ascii" | "binary_little_endian" | "binary_big_endian"), _] => {
                format = Some(name.to_owned());
                continue;
            }
            ["element", name, count] => {
                let count = count.parse().map_err(|_| unknown())?;
                elements.push(PlyElement { name: name.into(), count, properties: Vec::new() });
                continue;
            }
            ["end_header"] => {
                let data_start = line.as_ptr_range().end.addr() - content.as_ptr().addr();
                let format = format.ok_or_else(|| damaged_ply("its header names no format"))?;
                return Ok(PlyHeader { format, elements, data_start });
            }
            [] | ["ply"] | ["comment" | "obj_info", ..] => continue,
            _ => return Err(unknown()),
        };
        elements.last_mut().ok_or_else(unknown)?.properties.push(property);
    }
    Err(damaged_ply("its header does not end"))
}

/// A cursor over the data that follows the header.
struct PlyBody<'a> {
    rest: &'a [u8],
    is_text: bool,
    is_big_endian: bool,
}

impl PlyBody<'_> {
    /// Reads an element's scalar properties and skips its lists. Binary records of fixed length are borrowed. Others
    /// are converted to `f64`, and are stored only if `is_kept`.
    fn read(&mut self, element: &PlyElement, is_kept: bool, content: &Bytes, control: &Control) -> Result<Strided> {
        let truncated = || damaged_ply(format!("it ends before its {} of {} do", element.count, quoted(&element.name)));
        let is_packed = !self.is_text && element.properties.iter().all(|property| property.list_length.is_none());
        let mut fields = Vec::new();
        let mut stride = 0;
        for PlyProperty { name, storage, .. } in
            element.properties.iter().filter(|property| property.list_length.is_none())
        {
            // Text may have more digits than its declared type holds, and survey coordinates need them.
            let storage = if is_packed { *storage } else { Storage::Float(8) };
            fields.push(RecordField { name: name.clone(), offset: stride, storage, meaning: Meaning::Plain });
            stride += storage.bytes();
        }
        if element.count.saturating_mul(element.properties.len()) > self.rest.len() {
            return Err(truncated());
        } else if is_packed || element.properties.is_empty() {
            let records = content.slice_ref(self.rest.split_off(..element.count * stride).ok_or_else(truncated)?);
            return Ok(Strided { records, stride, fields, is_big_endian: self.is_big_endian });
        }
        let mut records = Buffer::with_capacity(if is_kept { element.count * stride } else { 0 }, control)?;
        for row in 0..element.count {
            let bad = |what: &str| damaged_ply(format!("{} number {row} {what}", quoted(&element.name)));
            // In the ASCII format, each record is one line.
            let mut record = PlyBody { rest: self.rest, ..*self };
            if self.is_text {
                self.rest = self.rest.trim_ascii_start();
                let length = memchr::memchr(b'\n', self.rest).unwrap_or(self.rest.len());
                record.rest = self.rest.split_off(..length).unwrap_or_default();
            }
            for &PlyProperty { storage, list_length, .. } in &element.properties {
                let mut next = |storage| record.number(storage).ok_or_else(|| bad("has too few numbers"));
                if let Some(length_type) = list_length {
                    for _ in 0..next(length_type)? as usize {
                        next(storage)?;
                    }
                } else {
                    let value = next(storage)?;
                    if is_kept {
                        records.extend_from_slice(&value.to_le_bytes())?;
                    }
                }
            }
            if !self.is_text {
                self.rest = record.rest;
            } else if !record.rest.trim_ascii().is_empty() {
                return Err(bad("has too many numbers"));
            }
            control.check()?;
        }
        Ok(Strided { records: records.into_bytes(), stride, fields, is_big_endian: false })
    }

    fn number(&mut self, storage: Storage) -> Option<f64> {
        if !self.is_text {
            return Some(storage.read(self.rest.split_off(..storage.bytes())?, self.is_big_endian));
        }
        self.rest = self.rest.trim_ascii_start();
        let length = self.rest.iter().position(u8::is_ascii_whitespace).unwrap_or(self.rest.len());
        fast_float2::parse(self.rest.split_off(..length)?).ok()
    }
}
