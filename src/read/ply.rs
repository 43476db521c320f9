//! Reads the vertices of an ASCII or binary PLY file. The existing crates either build a map for every vertex or
//! allocate whatever the header declares, so neither is used.

use std::ops::Range;

use bytes::Bytes;

use super::parsing::damaged;
use super::strided::{Meaning, RecordField, Storage, Strided};
use crate::prelude::*;
use crate::table::{TableReader, max_columns};

/// DOS tools may end a file with this byte.
const END_OF_FILE_MARK: u8 = 0x1a;

/// A PLY file whose header has been parsed.
pub struct PlyFile {
    pub content: Bytes,
    format: String,
    pub elements: Vec<PlyElement>,
    /// The offset of the first byte after the header.
    pub data_start: usize,
}

/// A kind of record, such as `vertex` or `face`.
pub struct PlyElement {
    pub name: String,
    pub count: usize,
    pub properties: Vec<PlyProperty>,
    /// The bytes of the header's line that begins the element.
    pub line: Range<usize>,
    /// The offset of the first byte after the line of its last property.
    pub declaration_end: usize,
}

pub struct PlyProperty {
    pub name: String,
    /// The type of the value, or of a list's items.
    pub storage: Storage,
    /// For a list, the type of its length prefix.
    pub list_length: Option<Storage>,
}

/// One number of a record: a scalar property, or the length or an item of a list.
pub struct PlyValue<'a> {
    /// The index of its property in the element.
    pub property: usize,
    pub number: f64,
    /// The number as it is in the file.
    pub bytes: &'a [u8],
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
    PlyFile::parse(content.clone(), control)?.vertices(control)?.open("ply", control)
}

impl PlyFile {
    pub fn body(&self) -> PlyBody<'_> {
        let rest = &self.content[self.data_start..];
        PlyBody { rest, is_text: self.format == "ascii", is_big_endian: self.format == "binary_big_endian" }
    }

    /// The scalar properties of the first element `vertex`.
    pub fn vertices(&self, control: &Control) -> Result<Strided> {
        let mut body = self.body();
        let mut vertices = None;
        // The elements after the vertices are read too, because a wrong count only shows at the end of the file.
        for element in &self.elements {
            let is_kept = element.name == "vertex" && vertices.is_none();
            if is_kept {
                control.limits.check_shape(element.count, 1)?;
            }
            let records = body.read(element, is_kept, &self.content, control)?;
            if is_kept {
                vertices = Some(records);
            }
        }
        if !body.rest.trim_ascii().iter().all(|&byte| byte == 0 || byte == END_OF_FILE_MARK) {
            return Err(damaged_ply("it holds more than its header announces"));
        }
        match vertices.filter(|vertices| vertices.stride > 0) {
            Some(vertices) => Ok(vertices),
            None => refuse!(InvalidData, "the PLY file has no element `vertex` with numbers"),
        }
    }

    pub fn parse(content: Bytes, control: &Control) -> Result<Self> {
        let mut format = None;
        let mut elements = Vec::<PlyElement>::new();
        for line in lines(&content).take(max_columns(control)) {
            let start = line.as_ptr().addr() - content.as_ptr().addr();
            let end = start + line.len();
            let text = String::from_utf8_lossy(&line[..line.len().min(1024)]);
            let unknown = || damaged_ply(format!("its header has the line {}", quoted(text.trim())));
            let storage = |name: &str| storage_named(name).ok_or_else(unknown);
            let property = match text.split_whitespace().collect::<Vec<_>>()[..] {
                ["property", "list", length, item, name] => {
                    PlyProperty { name: name.into(), storage: storage(item)?, list_length: Some(storage(length)?) }
                }
                ["property", kind, name] => {
                    PlyProperty { name: name.into(), storage: storage(kind)?, list_length: None }
                }
                ["format", name @ ("ascii" | "binary_little_endian" | "binary_big_endian"), _] => {
                    format = Some(name.to_owned());
                    continue;
                }
                ["element", name, count] => {
                    let count = count.parse().map_err(|_| unknown())?;
                    let (name, properties) = (name.into(), Vec::new());
                    elements.push(PlyElement { name, count, properties, line: start..end, declaration_end: end });
                    continue;
                }
                ["end_header"] => {
                    let format = format.ok_or_else(|| damaged_ply("its header names no format"))?;
                    return Ok(Self { content: content.clone(), format, elements, data_start: end });
                }
                [] | ["ply"] | ["comment" | "obj_info", ..] => continue,
                _ => return Err(unknown()),
            };
            let element = elements.last_mut().ok_or_else(unknown)?;
            element.properties.push(property);
            element.declaration_end = end;
        }
        Err(damaged_ply("its header does not end"))
    }
}

/// Each type, with its original name and the one that states its size.
const TYPES: [(Storage, [&str; 2]); 11] = [
    (Storage::Signed(1), ["char", "int8"]),
    (Storage::Unsigned(1), ["uchar", "uint8"]),
    (Storage::Signed(2), ["short", "int16"]),
    (Storage::Unsigned(2), ["ushort", "uint16"]),
    (Storage::Signed(4), ["int", "int32"]),
    (Storage::Unsigned(4), ["uint", "uint32"]),
    (Storage::Signed(8), ["int64", "int64"]),
    (Storage::Unsigned(8), ["uint64", "uint64"]),
    (Storage::Float(2), ["half", "float16"]),
    (Storage::Float(4), ["float", "float32"]),
    (Storage::Float(8), ["double", "float64"]),
];

fn storage_named(name: &str) -> Option<Storage> {
    TYPES.iter().find(|(_, names)| names.contains(&name)).map(|&(storage, _)| storage)
}

pub fn type_name(storage: Storage) -> &'static str {
    TYPES.iter().find(|&&(known, _)| known == storage).map_or("double", |(_, [name, _])| name)
}

/// A cursor over the data that follows the header.
pub struct PlyBody<'a> {
    rest: &'a [u8],
    pub is_text: bool,
    pub is_big_endian: bool,
}

impl<'a> PlyBody<'a> {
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
            self.record(element, row, |value| {
                let is_scalar = element.properties[value.property].list_length.is_none();
                if is_kept && is_scalar { records.extend_from_slice(&value.number.to_le_bytes()) } else { Ok(()) }
            })?;
            control.check()?;
        }
        Ok(Strided { records: records.into_bytes(), stride, fields, is_big_endian: false })
    }

    /// Reads the next record, which is number `row` of its `element`, and calls `visit` with each of its values. Returns
    /// its bytes, without the end of the line.
    pub fn record(
        &mut self,
        element: &PlyElement,
        row: usize,
        mut visit: impl FnMut(PlyValue<'a>) -> Result<()>,
    ) -> Result<&'a [u8]> {
        let bad = |what: &str| damaged_ply(format!("{} number {row} {what}", quoted(&element.name)));
        // In the ASCII format, each record is one line.
        let mut record = PlyBody { rest: self.rest, ..*self };
        if self.is_text {
            self.rest = self.rest.trim_ascii_start();
            let length = memchr::memchr(b'\n', self.rest).unwrap_or(self.rest.len());
            record.rest = self.rest.split_off(..length).unwrap_or_default();
        }
        let start = record.rest;
        for (property, &PlyProperty { storage, list_length, .. }) in element.properties.iter().enumerate() {
            let mut next = |storage| -> Result<f64> {
                let (number, bytes) = record.number(storage).ok_or_else(|| bad("has too few numbers"))?;
                visit(PlyValue { property, number, bytes })?;
                Ok(number)
            };
            let count = list_length.map_or(Ok(1.0), &mut next)?;
            for _ in 0..count as usize {
                next(storage)?;
            }
        }
        if !self.is_text {
            self.rest = record.rest;
        } else if !record.rest.trim_ascii().is_empty() {
            return Err(bad("has too many numbers"));
        }
        Ok(&start[..start.len() - record.rest.len()])
    }

    /// Returns the next number, and its bytes.
    fn number(&mut self, storage: Storage) -> Option<(f64, &'a [u8])> {
        if !self.is_text {
            let bytes = self.rest.split_off(..storage.bytes())?;
            return Some((storage.read(bytes, self.is_big_endian), bytes));
        }
        self.rest = self.rest.trim_ascii_start();
        let length = self.rest.iter().position(u8::is_ascii_whitespace).unwrap_or(self.rest.len());
        let bytes = self.rest.split_off(..length)?;
        Some((fast_float2::parse(bytes).ok()?, bytes))
    }
}
