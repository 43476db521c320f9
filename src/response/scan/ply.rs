//! Writes a PLY file back in its own encoding, with the results as further properties of the vertices.
//!
//! If vertices are dropped, so are the faces and edges that use them, and the others are renumbered.

use std::io::{self, Write};

use super::results::{ScanResults, unused_name};
use crate::index::NONE;
use crate::prelude::*;
use crate::read::ply::{PlyBody, PlyElement, PlyFile, PlyProperty, PlyValue, type_name};
use crate::read::strided::Storage;
use crate::response::table::OWN_PREFIX;

/// The properties that refer to vertices by number.
const VERTEX_REFERENCES: [&str; 4] = ["vertex_indices", "vertex_index", "vertex1", "vertex2"];
/// An element with one record for each pixel of a range image, which lists that pixel's vertex if it has one.
const RANGE_GRID: &str = "range_grid";
/// An element with long lists of vertices, in which each three in a row are a triangle.
const TRIANGLE_STRIPS: &str = "tristrips";

pub fn write(file: &PlyFile, results: &ScanResults, out: &mut dyn Write, control: &Control) -> io::Result<()> {
    let writer = PlyWriter::new(file, results, control)?;
    writer.write_header(out)?;
    writer.each_record(|_, record| out.write_all(record))
}

struct PlyWriter<'a> {
    file: &'a PlyFile,
    results: &'a ScanResults,
    /// The index of the element that holds the points.
    vertex_element: usize,
    /// Each vertex's number in the output, or [`NONE`]. It is empty if no vertex is dropped.
    new_numbers: Buffer<u32>,
    control: &'a Control,
}

impl<'a> PlyWriter<'a> {
    fn new(file: &'a PlyFile, results: &'a ScanResults, control: &'a Control) -> Result<Self> {
        let mut new_numbers = Buffer::new(control);
        if results.kept_count() < results.points.len() {
            if file.elements.iter().any(|element| element.name == TRIANGLE_STRIPS && element.count > 0) {
                refuse!(["drop_outliers"], "`drop_outliers` cannot cut triangle strips; save the mesh with faces");
            }
            let mut numbers = 0..;
            let number = |&point| if results.keeps(point) { numbers.next().unwrap_or(NONE) } else { NONE };
            new_numbers = results.points.iter().map(number).collect_in(control)?;
        }
        let vertex_element = file.elements.iter().position(|element| element.name == "vertex").unwrap_or(0);
        Ok(Self { file, results, vertex_element, new_numbers, control })
    }

    /// The number of records of each element in the output.
    fn counts(&self) -> io::Result<Vec<usize>> {
        let elements = &self.file.elements;
        let mut counts: Vec<usize> = elements.iter().map(|element| element.count).collect();
        if elements.iter().any(|element| self.is_renumbered(element)) {
            for (count, element) in counts.iter_mut().zip(elements) {
                if !element.properties.is_empty() {
                    *count = 0;
                }
            }
            self.each_record(|element, _| {
                counts[element] += 1;
                Ok(())
            })?;
        }
        counts[self.vertex_element] = self.results.kept_count();
        Ok(counts)
    }

    fn write_header(&self, out: &mut dyn Write) -> io::Result<()> {
        let PlyFile { content, elements, data_start, .. } = self.file;
        let mut copied = 0;
        for (index, (element, count)) in elements.iter().zip(self.counts()?).enumerate() {
            let line_end = if content[element.line.clone()].ends_with(b"\r\n") { "\r\n" } else { "\n" };
            if count != element.count {
                out.write_all(&content[copied..element.line.start])?;
                write!(out, "element {} {count}{line_end}", element.name)?;
                copied = element.line.end;
            }
            if index == self.vertex_element {
                out.write_all(&content[copied..element.declaration_end])?;
                copied = element.declaration_end;
                for field in self.results.fields {
                    let is_taken = |name: &str| element.properties.iter().any(|property| property.name == name);
                    let name = unused_name(field.name, OWN_PREFIX, is_taken);
                    write!(out, "property {} {name}{line_end}", type_name(field.storage))?;
                }
            }
        }
        out.write_all(&content[copied..*data_start])
    }

    fn is_renumbered(&self, element: &PlyElement) -> bool {
        !self.new_numbers.is_empty() && element.name != "vertex" && element.properties.iter().any(refers_to_vertices)
    }

    /// Calls `consume` with the index of the element and the bytes of each record of the output.
    fn each_record(&self, mut consume: impl FnMut(usize, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut body = self.file.body();
        let mut record = Buffer::new(self.control);
        let mut values = Buffer::new(self.control);
        for (index, element) in self.file.elements.iter().enumerate() {
            let is_renumbered = self.is_renumbered(element);
            // An element without properties has no bytes, whatever its count.
            let count = if element.properties.is_empty() { 0 } else { element.count };
            for row in 0..count {
                self.control.check()?;
                record.truncate(0);
                values.truncate(0);
                let keep_value = |value| if is_renumbered { values.push(value) } else { Ok(()) };
                let bytes = body.record(element, row, keep_value)?;
                if !is_renumbered {
                    record.extend_from_slice(bytes)?;
                } else if !self.renumber(element, &values, &body, &mut record)? {
                    continue;
                }
                if index == self.vertex_element {
                    let point = self.results.points[row];
                    if !self.results.keeps(point) {
                        continue;
                    }
                    for field in self.results.fields {
                        push_number(&mut record, (field.value)(point), field.storage, &body)?;
                    }
                }
                if body.is_text {
                    record.push(b'\n')?;
                }
                consume(index, &record)?;
            }
        }
        Ok(())
    }

    /// The number of a vertex in the output, or `None` if it is dropped. A number that no vertex has stays as it is.
    fn new_number(&self, old: f64) -> Option<f64> {
        match self.new_numbers.get(old as usize) {
            Some(&new) if old >= 0.0 => (new != NONE).then_some(new.into()),
            _ => Some(old),
        }
    }

    /// Builds a `record` from its `values`, with the new numbers of its vertices. Returns false if it is to be dropped.
    fn renumber(
        &self,
        element: &PlyElement,
        values: &[PlyValue],
        body: &PlyBody,
        record: &mut Buffer<u8>,
    ) -> io::Result<bool> {
        for values in values.chunk_by(|one, other| one.property == other.property) {
            let property = &element.properties[values[0].property];
            if !refers_to_vertices(property) {
                for value in values {
                    push_separator(record, body)?;
                    record.extend_from_slice(value.bytes)?;
                }
                continue;
            }
            // A list begins with its length.
            let old_numbers = &values[usize::from(property.list_length.is_some())..];
            let new_numbers = || old_numbers.iter().filter_map(|value| self.new_number(value.number));
            let count = new_numbers().count();
            let may_shrink = element.name == RANGE_GRID && property.list_length.is_some();
            if count < old_numbers.len() && !may_shrink {
                return Ok(false);
            }
            if let Some(length_type) = property.list_length {
                push_number(record, count as f64, length_type, body)?;
            }
            for number in new_numbers() {
                push_number(record, number, property.storage, body)?;
            }
        }
        Ok(true)
    }
}

fn refers_to_vertices(property: &PlyProperty) -> bool {
    VERTEX_REFERENCES.contains(&property.name.as_str())
}

fn push_separator(record: &mut Buffer<u8>, body: &PlyBody) -> Result<()> {
    if body.is_text && !record.is_empty() { record.push(b' ') } else { Ok(()) }
}

/// Appends a number to a `record`, in the encoding of the `body`.
fn push_number(record: &mut Buffer<u8>, number: f64, storage: Storage, body: &PlyBody) -> io::Result<()> {
    push_separator(record, body)?;
    if !body.is_text {
        let mut bytes = [0; 8];
        storage.write(number, &mut bytes, body.is_big_endian);
        Ok(record.extend_from_slice(&bytes[..storage.bytes()])?)
    } else if number.is_nan() {
        record.write_all(b"nan")
    } else if storage == Storage::Float(4) {
        write!(record, "{}", number as f32)
    } else {
        write!(record, "{number}")
    }
}
