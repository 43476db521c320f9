//! Converts a LAS file to binary PLY. Each field of a point becomes a property with the same value.

use std::io::{self, Write};

use foldhash::HashSet;

use super::results::unused_name;
use crate::prelude::*;
use crate::read::las::LasFile;
use crate::read::las_records::VlrKind;
use crate::read::ply::{PlyFile, type_name};
use crate::read::strided::{Meaning, RecordField, Storage};

pub fn convert(file: &LasFile, control: &Control) -> io::Result<PlyFile> {
    let records = file.variable_length_records(control)?;
    let mut fields = file.standard_fields()?;
    fields.extend(file.extra_fields(&records)?);

    let mut content = Buffer::new(control);
    content.write_all(b"ply\nformat binary_little_endian 1.0\n")?;
    let system = String::from_utf8_lossy(records.data(VlrKind::COORDINATE_SYSTEM)).replace(char::is_control, " ");
    if !system.trim().is_empty() {
        writeln!(content, "comment crs {}", system.trim())?;
    }
    writeln!(content, "element vertex {}", file.count)?;
    let mut names = HashSet::default();
    for field in &fields {
        let word = field.name.replace(|character: char| !character.is_ascii_graphic(), "_");
        let name = unused_name(&word, "las_", |name| name.is_empty() || names.contains(name));
        writeln!(content, "property {} {name}", type_name(property_type(field)))?;
        names.insert(name);
    }
    content.write_all(b"end_header\n")?;

    let points = file.points(control)?;
    let stride: usize = fields.iter().map(|field| property_type(field).bytes()).sum();
    let data_start = content.len();
    content.resize(data_start + file.count * stride, 0)?;
    for (vertex, record) in content[data_start..].chunks_mut(stride).zip(points.records.chunks(points.stride)) {
        let mut offset = 0;
        for field in &fields {
            let storage = property_type(field);
            storage.write(field.read(record, false), &mut vertex[offset..], false);
            offset += storage.bytes();
        }
        control.check()?;
    }
    Ok(PlyFile::parse(content.into_bytes(), control)?)
}

/// Standard PLY has no 64-bit integers.
fn property_type(field: &RecordField) -> Storage {
    if matches!(field.meaning, Meaning::Scaled { .. }) || field.storage.bytes() == 8 {
        Storage::Float(8)
    } else {
        field.storage
    }
}
