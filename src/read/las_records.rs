//! The variable-length records (VLRs) of a LAS file. They hold its coordinate system, its compression, and the names and
//! types of the *extra bytes* that follow the standard fields of each point.

use bytes::Bytes;

use super::parsing::damaged;
use super::strided::{Meaning, RecordField, Storage, las_number, las_unsigned};
use crate::prelude::*;

// The byte offsets of the fields in a record's header.
const USER_ID: usize = 2;
const RECORD_ID: usize = 18;
const DATA_LENGTH: usize = 20;
const DESCRIPTION_BYTES: usize = 32;

/// The length of the descriptor of one extra field.
const DESCRIPTOR_BYTES: usize = 192;
// The byte offsets of a descriptor's fields.
const DATA_TYPE: usize = 2;
const OPTIONS: usize = 3;
const NAME: usize = 4;
const SCALES: usize = 112;
const OFFSETS: usize = 136;
const DESCRIPTION: usize = 160;
/// The length of a descriptor's name, and of its description.
pub const NAME_BYTES: usize = 32;
// Bits of a descriptor's options.
const HAS_SCALE: u8 = 1 << 3;
const HAS_OFFSET: u8 = 1 << 4;
/// The data types 1 to 10. Types 11 to 20 are pairs of these, 21 to 30 are triples, and 0 is untyped bytes.
const DATA_TYPES: [Storage; 10] = [
    Storage::Unsigned(1),
    Storage::Signed(1),
    Storage::Unsigned(2),
    Storage::Signed(2),
    Storage::Unsigned(4),
    Storage::Signed(4),
    Storage::Unsigned(8),
    Storage::Signed(8),
    Storage::Float(4),
    Storage::Float(8),
];

/// What identifies the content of a record.
#[derive(Clone, Copy)]
pub struct VlrKind {
    user_id: &'static str,
    record_id: u16,
}

impl VlrKind {
    pub const LASZIP: Self = Self { user_id: "laszip encoded", record_id: 22204 };
    pub const EXTRA_BYTES: Self = Self { user_id: "LASF_Spec", record_id: 4 };
    pub const WAVEFORMS: Self = Self { user_id: "LASF_Spec", record_id: 65535 };
    pub const COORDINATE_SYSTEM: Self = Self { user_id: "LASF_Projection", record_id: 2112 };
    /// The spatial indexes of COPC and LAStools, which refer to the points by their position in the file.
    pub const INDEXES: [Self; 3] = [
        Self { user_id: "copc", record_id: 1 },
        Self { user_id: "copc", record_id: 1000 },
        Self { user_id: "LAStools", record_id: 30 },
    ];
}

/// Ordinary records precede the points. Extended ones follow them, and may be longer than 65,535 bytes.
#[derive(Clone, Copy)]
pub enum VlrPlace {
    Ordinary,
    Extended,
}

impl VlrPlace {
    fn length_bytes(self) -> usize {
        match self {
            Self::Ordinary => 2,
            Self::Extended => 8,
        }
    }
}

#[derive(Clone)]
pub struct Vlr {
    pub header: Bytes,
    pub data: Bytes,
}

impl Vlr {
    /// Creates an ordinary record.
    pub fn new(kind: VlrKind, description: &str, data: Vec<u8>) -> Result<Self> {
        let Ok(length) = u16::try_from(data.len()) else {
            refuse!(InvalidData, "the scan has more attributes than a LAS file can describe; ask for PLY or a table");
        };
        let mut header = vec![0; DATA_LENGTH + 2 + DESCRIPTION_BYTES];
        put(&mut header, USER_ID, kind.user_id.as_bytes());
        put(&mut header, RECORD_ID, &kind.record_id.to_le_bytes());
        put(&mut header, DATA_LENGTH, &length.to_le_bytes());
        put(&mut header, DATA_LENGTH + 2, description.as_bytes());
        Ok(Self { header: header.into(), data: data.into() })
    }

    /// Reads the record at `offset`.
    pub fn read(content: &Bytes, offset: usize, place: VlrPlace) -> Result<Self> {
        let length = las_unsigned(content, offset.saturating_add(DATA_LENGTH), place.length_bytes())?;
        let data_start = offset + DATA_LENGTH + place.length_bytes() + DESCRIPTION_BYTES;
        if data_start.saturating_add(length) > content.len() {
            return Err(damaged("LAS", "a variable-length record does not fit in its part of the file"));
        }
        Ok(Self { header: content.slice(offset..data_start), data: content.slice(data_start..data_start + length) })
    }

    /// Reads `count` consecutive records from `offset` on.
    pub fn read_all(
        content: &Bytes,
        mut offset: usize,
        count: usize,
        place: VlrPlace,
        control: &Control,
    ) -> Result<Buffer<Self>> {
        let mut records = Buffer::new(control);
        for _ in 0..count {
            let record = Self::read(content, offset, place)?;
            offset += record.bytes();
            records.push(record)?;
        }
        Ok(records)
    }

    pub fn is(&self, kind: VlrKind) -> bool {
        until_nul(&self.header[USER_ID..RECORD_ID]).trim_ascii_end() == kind.user_id.as_bytes()
            && self.header[RECORD_ID..DATA_LENGTH] == kind.record_id.to_le_bytes()
    }

    /// The length of the header and the data.
    pub fn bytes(&self) -> usize {
        self.header.len() + self.data.len()
    }
}

/// Overwrites the bytes of `target` from `offset` on.
pub fn put(target: &mut [u8], offset: usize, bytes: &[u8]) {
    target[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

/// Returns the descriptor of an extra field. Its type must be one that LAS has, and both texts must fit in [`NAME_BYTES`].
pub fn descriptor(name: &str, storage: Storage, description: &str) -> [u8; DESCRIPTOR_BYTES] {
    let mut descriptor = [0; DESCRIPTOR_BYTES];
    descriptor[DATA_TYPE] = DATA_TYPES.iter().position(|&known| known == storage).map_or(0, |index| index as u8 + 1);
    put(&mut descriptor, NAME, name.as_bytes());
    put(&mut descriptor, DESCRIPTION, description.as_bytes());
    descriptor
}

/// Returns the descriptor of `count` extra bytes without a type.
pub fn untyped_descriptor(name: &str, count: u8) -> [u8; DESCRIPTOR_BYTES] {
    let mut descriptor = [0; DESCRIPTOR_BYTES];
    descriptor[OPTIONS] = count;
    put(&mut descriptor, NAME, name.as_bytes());
    descriptor
}

/// Returns the fields that the `descriptors` declare, of which the first is at `offset` in a point's record. Each item of an
/// array, and each untyped byte, is a field with its index after the name.
pub fn extra_fields(descriptors: &[u8], mut offset: usize, stride: usize) -> Result<Vec<RecordField>> {
    let mut fields = Vec::new();
    let (descriptors, []) = descriptors.as_chunks::<DESCRIPTOR_BYTES>() else {
        return Err(damaged("LAS", "its description of the extra bytes is cut short"));
    };
    for descriptor in descriptors {
        let name = String::from_utf8_lossy(until_nul(&descriptor[NAME..][..NAME_BYTES]));
        let (storage, items, options) = match usize::from(descriptor[DATA_TYPE]) {
            0 => (Storage::Unsigned(1), usize::from(descriptor[OPTIONS]), 0),
            code @ 1..=30 => (DATA_TYPES[(code - 1) % 10], code.div_ceil(10), descriptor[OPTIONS]),
            code => return Err(damaged("LAS", format!("its extra field {} has the type {code}", quoted(&name)))),
        };
        if offset + items * storage.bytes() > stride {
            return Err(damaged("LAS", "it describes more extra bytes than its points have"));
        }
        for item in 0..items {
            let number = |bit: u8, first: usize, default: f64| {
                if options & bit == 0 {
                    Ok(default)
                } else {
                    las_number(descriptor, first + 8 * item, Storage::Float(8))
                }
            };
            let meaning = if options & (HAS_SCALE | HAS_OFFSET) == 0 {
                Meaning::Plain
            } else {
                Meaning::Scaled { scale: number(HAS_SCALE, SCALES, 1.0)?, origin: number(HAS_OFFSET, OFFSETS, 0.0)? }
            };
            let name = if items == 1 { name.to_string() } else { format!("{name}_{item}") };
            fields.push(RecordField { name, offset, storage, meaning });
            offset += storage.bytes();
        }
    }
    Ok(fields)
}
