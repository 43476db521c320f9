//! Fixed-length binary records with numbers at fixed offsets, as in PLY and LAS point clouds.

use bytes::Bytes;

use super::columnar::{Columnar, ColumnarReader, Visitor};
use super::parsing::{damaged, unsigned};
use crate::prelude::*;
use crate::table::{Cell, Content, Role, Schema, TableColumn, TableReader};

const CHUNK_ROWS: usize = 1 << 15;

/// The binary type of a number, with its size in bytes.
#[derive(Clone, Copy, PartialEq)]
pub enum Storage {
    Signed(usize),
    Unsigned(usize),
    Float(usize),
}

impl Storage {
    pub fn bytes(self) -> usize {
        let (Self::Signed(bytes) | Self::Unsigned(bytes) | Self::Float(bytes)) = self;
        bytes
    }

    /// Reads a number from the start of `bytes`, which must be long enough.
    #[inline]
    pub fn read(self, bytes: &[u8], is_big_endian: bool) -> f64 {
        let bits = unsigned(&bytes[..self.bytes()], is_big_endian);
        match self {
            Self::Signed(bytes) => ((bits << (64 - 8 * bytes)) as i64 >> (64 - 8 * bytes)) as f64,
            Self::Unsigned(_) => bits as f64,
            Self::Float(2) => half::f16::from_bits(bits as u16).into(),
            Self::Float(4) => f32::from_bits(bits as u32).into(),
            Self::Float(_) => f64::from_bits(bits),
        }
    }

    /// Writes a number to the start of `bytes`, which must be long enough. An integer that does not fit is cut to its
    /// lowest bits.
    #[inline]
    pub fn write(self, value: f64, bytes: &mut [u8], is_big_endian: bool) {
        let bits = match self {
            Self::Signed(_) => value as i64 as u64,
            Self::Unsigned(_) => value as u64,
            Self::Float(2) => half::f16::from_f64(value).to_bits().into(),
            Self::Float(4) => (value as f32).to_bits().into(),
            Self::Float(_) => value.to_bits(),
        };
        let bytes = &mut bytes[..self.bytes()];
        bytes.copy_from_slice(&bits.to_le_bytes()[..self.bytes()]);
        if is_big_endian {
            bytes.reverse();
        }
    }
}

/// One number of a record.
#[derive(Clone)]
pub struct RecordField {
    pub name: String,
    pub offset: usize,
    pub storage: Storage,
    pub meaning: Meaning,
}

impl RecordField {
    #[inline]
    pub fn read(&self, record: &[u8], is_big_endian: bool) -> f64 {
        let stored = self.storage.read(&record[self.offset..], is_big_endian);
        match self.meaning {
            Meaning::Plain => stored,
            Meaning::Scaled { scale, origin } => stored * scale + origin,
            Meaning::Bits { lowest, count } => (stored as u32 >> lowest & ((1 << count) - 1)).into(),
        }
    }

    /// Sets the field in a little-endian `record`. A scaled field must be stored as an integer.
    pub fn write(&self, value: f64, record: &mut [u8]) {
        let bytes = &mut record[self.offset..];
        let stored = match self.meaning {
            Meaning::Plain => value,
            Meaning::Scaled { scale, origin } => ((value - origin) / scale).round(),
            Meaning::Bits { lowest, count } => {
                let mask = ((1 << count) - 1) << lowest;
                (self.storage.read(bytes, false) as u32 & !mask | (value as u32) << lowest & mask).into()
            }
        };
        self.storage.write(stored, bytes, false);
    }
}

/// How a field's value is derived from the stored number.
#[derive(Clone, Copy)]
pub enum Meaning {
    /// The stored number itself.
    Plain,
    /// stored · scale + origin.
    Scaled { scale: f64, origin: f64 },
    /// A bit field of `count` bits, starting at bit `lowest`.
    Bits { lowest: u32, count: u32 },
}

pub struct Strided {
    /// A whole number of records, each of which is long enough for all `fields`.
    pub records: Bytes,
    /// The length of one record in bytes.
    pub stride: usize,
    pub fields: Vec<RecordField>,
    pub is_big_endian: bool,
}

impl Strided {
    /// Opens the records as a table. The fields x, y and z are the default features.
    pub fn open(self, format: &'static str, control: &Control) -> Result<Box<dyn TableReader>> {
        let column = |field: &RecordField| {
            let is_narrow =
                matches!(field.storage, Storage::Float(..=4) | Storage::Signed(..=2) | Storage::Unsigned(..=2));
            let is_single = is_narrow && matches!(field.meaning, Meaning::Plain);
            let hint = matches!(&field.name[..], "x" | "y" | "z" | "X" | "Y" | "Z").then_some(Role::Feature);
            TableColumn { is_single, hint, ..TableColumn::new(&field.name, Content::Numbers) }
        };
        ColumnarReader::open(Schema::named(format, self.fields.iter().map(column).collect()), self, control)
    }
}

impl Columnar for Strided {
    fn chunks(&self) -> Vec<usize> {
        self.records.chunks(CHUNK_ROWS * self.stride).map(|chunk| chunk.len() / self.stride).collect()
    }

    fn visit(&self, chunk: usize, column: usize, visitor: Visitor, _: &Control) -> Result<()> {
        let field @ &RecordField { offset, storage, meaning, .. } = &self.fields[column];
        for record in self.records[chunk * CHUNK_ROWS * self.stride..].chunks_exact(self.stride).take(CHUNK_ROWS) {
            // A 64-bit integer may be an id, so it must not be rounded to a float.
            let bits = || unsigned(&record[offset..][..8], self.is_big_endian);
            let cell = match (storage, meaning) {
                (Storage::Signed(8), Meaning::Plain) => Cell::Integer((bits() as i64).into()),
                (Storage::Unsigned(8), Meaning::Plain) => Cell::Integer(bits().into()),
                _ => Cell::Number(field.read(record, self.is_big_endian)),
            };
            if !visitor(cell)? {
                break;
            }
        }
        Ok(())
    }
}

/// Reads a little-endian number from the header or a table of a LAS or LAZ file.
pub fn las_number(content: &[u8], offset: usize, storage: Storage) -> Result<f64> {
    let bytes = content.get(offset..).filter(|rest| rest.len() >= storage.bytes());
    Ok(storage.read(bytes.ok_or_else(|| damaged("LAS", "a header or a table lies past its end"))?, false))
}

pub fn las_unsigned(content: &[u8], offset: usize, bytes: usize) -> Result<usize> {
    las_number(content, offset, Storage::Unsigned(bytes)).map(|value| value as usize)
}
