//! Converts the vertices of a PLY file to LAS 1.4. A property goes into the standard field of its name if all its values fit
//! there, and otherwise into extra bytes.

use super::las::{min_and_max, put_bounds, put_counts};
use super::results::unused_name;
use crate::prelude::*;
use crate::read::las::{self, LasFile, header};
use crate::read::las_records::{NAME_BYTES, Vlr, VlrKind, descriptor, put};
use crate::read::ply::PlyFile;
use crate::read::strided::{Meaning, RecordField, Storage, Strided};

const PLAIN_FORMAT: usize = 6;
const COLOUR_FORMAT: usize = 7;
/// The bit of the global encoding that these formats require. It says that a coordinate system would be in WKT.
const WKT_BIT: u8 = 1 << 4;
/// The maximum number of grid steps across the scan. With the origin in the middle, they fit in an `i32`.
const MAX_GRID_STEPS: f64 = 4e9;
/// Unless the vertices say otherwise, each is the first of one return.
const RETURN_FIELDS: [&str; 2] = ["return_number", "number_of_returns"];

/// A field of the output, with the property that fills it.
struct FieldAssignment<'a> {
    source: &'a RecordField,
    target: RecordField,
}

pub fn convert(file: &PlyFile, control: &Control) -> Result<LasFile> {
    let vertices = &file.vertices(control)?;
    let count = vertices.records.len() / vertices.stride;
    let point_format =
        if vertices.fields.iter().any(|field| field.name == "red") { COLOUR_FORMAT } else { PLAIN_FORMAT };
    let mut head = vec![0; header::BYTES_BY_VERSION[4]];
    let axes = ["x", "y", "z"].map(|axis| vertices.fields.iter().find(|field| field.name.eq_ignore_ascii_case(axis)));
    choose_grid(&mut head, vertices, axes)?;

    let standard = las::standard_fields(&head, point_format)?;
    let mut stride = las::STANDARD_BYTES[point_format];
    let mut descriptors = Vec::new();
    let mut assignments = Vec::<FieldAssignment>::new();
    for source in &vertices.fields {
        let is_assigned = |name: &str| assignments.iter().any(|assignment| assignment.target.name == name);
        let axis = axes.iter().position(|axis| axis.is_some_and(|axis| std::ptr::eq(axis, source)));
        let named = standard[axes.len()..].iter().find(|field| field.name == source.name && !is_assigned(&field.name));
        let target = if let Some(axis) = axis {
            standard[axis].clone()
        } else if let Some(field) = named.filter(|field| holds_all(field, values(vertices, source))) {
            field.clone()
        } else {
            let is_taken = |name: &str| is_assigned(name) || standard.iter().any(|field| field.name == name);
            let name = unused_name(&source.name, "ply_", is_taken);
            if name.len() > NAME_BYTES {
                refuse!(InvalidData, "LAS allows {NAME_BYTES} bytes for a name, and {} is longer", quoted(&name));
            }
            let storage = if source.storage == Storage::Float(2) { Storage::Float(4) } else { source.storage };
            descriptors.extend(descriptor(&name, storage, ""));
            stride += storage.bytes();
            RecordField { name, offset: stride - storage.bytes(), storage, meaning: Meaning::Plain }
        };
        assignments.push(FieldAssignment { source, target });
        control.check()?;
    }
    let extra_bytes = Vlr::new(VlrKind::EXTRA_BYTES, "", descriptors)?;

    let start = head.len() + extra_bytes.bytes();
    let mut content = Buffer::zeroed(start + count * stride, control)?;
    let returns: Vec<_> = standard.iter().filter(|field| RETURN_FIELDS.contains(&field.name.as_str())).collect();
    for (record, vertex) in content[start..].chunks_mut(stride).zip(vertices.records.chunks(vertices.stride)) {
        for field in &returns {
            field.write(1.0, record);
        }
        for FieldAssignment { source, target } in &assignments {
            if source.storage == target.storage && matches!(target.meaning, Meaning::Plain) {
                // Going through an `f64` would round a 64-bit integer.
                let bytes = &mut record[target.offset..][..target.storage.bytes()];
                bytes.copy_from_slice(&vertex[source.offset..][..source.storage.bytes()]);
                if vertices.is_big_endian {
                    bytes.reverse();
                }
            } else {
                target.write(source.read(vertex, vertices.is_big_endian), record);
            }
        }
        control.check()?;
    }

    let written = |field| content[start..].chunks(stride).map(move |record| RecordField::read(field, record, false));
    put_counts(&mut head, true, count, written(returns[0]));
    for (axis, field) in standard.iter().take(axes.len()).enumerate() {
        put_bounds(&mut head, axis, written(field));
    }
    describe_layout(&mut head, point_format, start, stride);
    put(&mut content, 0, &[&head[..], &extra_bytes.header, &extra_bytes.data].concat());
    LasFile::parse(content.into_bytes(), control)
}

fn values(vertices: &Strided, field: &RecordField) -> impl Iterator<Item = f64> {
    vertices.records.chunks(vertices.stride).map(|vertex| field.read(vertex, vertices.is_big_endian))
}

/// Whether a standard `field` would give back each of the `values`.
fn holds_all(field: &RecordField, mut values: impl Iterator<Item = f64>) -> bool {
    let mut record = [0; las::STANDARD_BYTES[COLOUR_FORMAT]];
    values.all(|value| {
        field.write(value, &mut record);
        field.read(&record, false) == value
    })
}

/// Sets the scale of all axes to the smallest power of ten at which the coordinates fit, and each origin to the middle.
fn choose_grid(head: &mut [u8], vertices: &Strided, axes: [Option<&RecordField>; 3]) -> Result<()> {
    if axes[..2].iter().any(Option::is_none) {
        refuse!(InvalidData, "LAS needs the coordinates x and y, which this PLY file lacks; ask for PLY");
    }
    let ranges = axes.map(|axis| axis.map_or((0.0, 0.0), |field| min_and_max(values(vertices, field))));
    let extent = ranges.iter().map(|(min, max)| max - min).fold(0.0, f64::max);
    if !extent.is_finite() || axes.iter().flatten().any(|field| values(vertices, field).any(|value| !value.is_finite()))
    {
        refuse!(InvalidData, "LAS cannot hold a point whose coordinates are not finite; ask for PLY");
    }
    let step = extent / MAX_GRID_STEPS;
    let scale = if step.is_normal() { 10f64.powf(step.log10().ceil()) } else { 1.0 };
    for (axis, (min, max)) in ranges.into_iter().enumerate() {
        let middle = min / 2.0 + max / 2.0;
        // An origin on the grid keeps round coordinates round.
        let origin = if step.is_normal() { middle - middle % scale } else { middle };
        put(head, header::SCALE_FACTORS + 8 * axis, &scale.to_le_bytes());
        put(head, header::ORIGINS + 8 * axis, &origin.to_le_bytes());
    }
    Ok(())
}

/// Fills in the rest of the header of a file with one variable-length record, whose points begin at `start`.
fn describe_layout(head: &mut [u8], point_format: usize, start: usize, stride: usize) {
    let header_bytes = head.len() as u16;
    put(head, 0, las::MAGIC);
    head[header::GLOBAL_ENCODING] = WKT_BIT;
    put(head, header::MAJOR_VERSION, &[1, 4]);
    put(head, header::SOFTWARE, b"depthrank");
    put(head, header::LENGTH, &header_bytes.to_le_bytes());
    put(head, header::POINT_DATA_OFFSET, &(start as u32).to_le_bytes());
    put(head, header::VLR_COUNT, &1u32.to_le_bytes());
    head[header::POINT_FORMAT] = point_format as u8;
    put(head, header::RECORD_LENGTH, &(stride as u16).to_le_bytes());
}
