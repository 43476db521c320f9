//! The point records of a LAS or LAZ answer.

use super::results::ScanResults;
use crate::prelude::*;
use crate::read::las_records::{Vlr, put};
use crate::read::strided::{RecordField, Strided};

/// The ASPRS class "low point (noise)", which is the one class for noise that every point format has.
const NOISE_CLASS: f64 = 7.0;

/// The points of the output, whose records are built on demand.
pub struct OutputPoints<'a> {
    pub input: Strided,
    pub results: &'a ScanResults,
    /// The rows of the input that are written.
    pub rows: Buffer<u32>,
    /// The length of an output record.
    pub stride: usize,
}

impl OutputPoints<'_> {
    fn input_record(&self, row: u32) -> &[u8] {
        &self.input.records[row as usize * self.input.stride..][..self.input.stride]
    }

    fn field(&self, name: &str) -> Option<&RecordField> {
        self.input.fields.iter().find(|field| field.name == name)
    }

    /// Builds the records of some of the `rows`.
    pub fn records(&self, rows: &[u32], control: &Control) -> Result<Buffer<u8>> {
        let classification = self.field("classification");
        let mut records = Buffer::zeroed(rows.len() * self.stride, control)?;
        for (record, &row) in records.chunks_mut(self.stride).zip(rows) {
            let point = self.results.points[row as usize];
            put(record, 0, self.input_record(row));
            if point.is_outlier
                && let Some(classification) = classification
            {
                classification.write(NOISE_CLASS, record);
            }
            let mut offset = self.input.stride;
            for field in self.results.fields {
                field.storage.write((field.value)(point), &mut record[offset..], false);
                offset += field.storage.bytes();
            }
        }
        Ok(records)
    }

    /// The values of a standard field in the output.
    pub fn values(&self, name: &str) -> impl Iterator<Item = f64> {
        let values_of =
            move |field| self.rows.iter().map(move |&row| RecordField::read(field, self.input_record(row), false));
        self.field(name).into_iter().flat_map(values_of)
    }
}

/// The points of a LAZ file.
pub struct CompressedPoints {
    /// The record that describes the compression.
    pub vlr: Vlr,
    /// The chunks, followed by their table.
    pub pieces: Vec<Buffer<u8>>,
    /// The length of all chunks.
    pub chunk_bytes: usize,
}
