//! The container format of dataset files and log entries: a format version, a JSON header, and named arrays with
//! checksums. docs/storage.md is the specification.

use std::borrow::Cow;

use bytemuck::Pod;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::prelude::*;

#[cfg(target_endian = "big")]
compile_error!("stored arrays are little-endian, and are copied as they are");

const MAGIC: &[u8; 8] = b"DEPTHRNK";
const FORMAT_VERSION: u32 = 4;
/// The number of bytes that are fetched first when only the header is needed. Nearly every header fits.
pub const HEADER_PREFETCH_BYTES: u64 = 1 << 16;
/// The maximum size of the preamble and the header together, for both writing and reading.
const MAX_HEADER_BYTES: u64 = 1 << 26;
/// The size of the preamble: the magic bytes, the format version, and the header's length and checksum.
pub const PREAMBLE_BYTES: u64 = 20;

#[derive(Serialize, Deserialize)]
pub struct Envelope<T> {
    dataset: T,
    pub arrays: Vec<ArrayEntry>,
}

#[derive(Serialize, Deserialize)]
pub struct ArrayEntry {
    pub name: String,
    pub r#type: String,
    pub bytes: u64,
    pub crc32: u32,
}

/// A type that a stored array can hold.
pub trait Element: Pod + Send {
    const NAME: &str;
}

macro_rules! elements {
    ($($element:ty),+) => { $(impl Element for $element { const NAME: &str = stringify!($element); })+ };
}
elements!(u8, u32, u64, f32, f64);

pub fn damaged(what: impl std::fmt::Display) -> Error {
    Code::DatasetDamaged
        .because(format!("its file is damaged ({what}); restore an intact snapshot, PUT it again, or DELETE it"))
}

/// Collects named arrays, borrowing them where possible, and writes them as one container.
#[derive(Default)]
pub struct ArrayWriter<'a> {
    arrays: Vec<ArrayEntry>,
    contents: Vec<Cow<'a, [u8]>>,
    /// The leases of the owned entries of `contents`.
    leases: Vec<Lease>,
}

impl<'a> ArrayWriter<'a> {
    pub fn add<T: Element>(&mut self, name: &str, values: &'a [T]) {
        self.add_joined(name, [values]);
    }

    pub fn add_owned(&mut self, name: &str, bytes: Buffer<u8>) {
        let (bytes, lease) = bytes.into_parts();
        self.leases.push(lease);
        self.push(name, u8::NAME, vec![bytes.into()]);
    }

    /// Adds the concatenation of `pieces` as one array.
    pub fn add_joined<T: Element>(&mut self, name: &str, pieces: impl IntoIterator<Item = &'a [T]>) {
        self.push(name, T::NAME, pieces.into_iter().map(|piece| bytemuck::cast_slice(piece).into()).collect());
    }

    /// Adds offsets as `u64`, whatever the size of `usize`.
    pub fn add_offsets(&mut self, name: &str, offsets: &[usize]) {
        self.push(name, u64::NAME, vec![offsets.iter().flat_map(|&offset| (offset as u64).to_le_bytes()).collect()]);
    }

    fn push(&mut self, name: &str, r#type: &str, pieces: Vec<Cow<'a, [u8]>>) {
        let mut hasher = crc32fast::Hasher::new();
        for piece in &pieces {
            hasher.update(piece);
        }
        let bytes = pieces.iter().map(|piece| piece.len() as u64).sum();
        self.arrays.push(ArrayEntry { name: name.into(), r#type: r#type.into(), bytes, crc32: hasher.finalize() });
        self.contents.extend(pieces);
    }

    pub fn finish(self, dataset: impl Serialize, control: &Control) -> Result<Bytes> {
        let header = serde_json::to_vec(&Envelope { dataset, arrays: self.arrays })
            .map_err(|error| Code::Internal.because(error.to_string()))?;
        if PREAMBLE_BYTES + header.len() as u64 > MAX_HEADER_BYTES {
            refuse!(TooLarge, "the dataset's warnings are too long to store");
        }
        let numbers = [FORMAT_VERSION, header.len() as u32, crc32fast::hash(&header)];
        let mut pieces = vec![&MAGIC[..], bytemuck::cast_slice(&numbers), &header];
        pieces.extend(self.contents.iter().map(|content| &content[..]));
        let bytes = pieces.iter().map(|piece| piece.len()).sum();
        Ok(Buffer::made_by(bytes, control, || pieces.concat())?.into_shared_bytes())
    }
}

/// Returns the offset at which the header ends, according to the preamble in `start`. Returns `None` if the preamble is
/// incomplete or invalid.
pub fn header_end(start: &[u8]) -> Option<u64> {
    let [_, length, _]: [u32; 3] = bytemuck::cast(*start.strip_prefix(MAGIC)?.first_chunk::<12>()?);
    Some(PREAMBLE_BYTES + u64::from(length)).filter(|&end| end <= MAX_HEADER_BYTES)
}

/// Parses the dataset's part of the header. `start` is the beginning of a file of `total_bytes` bytes.
pub fn read_header<T: DeserializeOwned>(start: &[u8], total_bytes: u64) -> Result<T> {
    Ok(read_envelope(start, total_bytes)?.dataset)
}

/// Parses the header, and verifies its checksum, the format version and the file's length.
pub fn read_envelope<T: DeserializeOwned>(start: &[u8], total_bytes: u64) -> Result<Envelope<T>> {
    let Some((numbers, rest)) = start.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk::<12>) else {
        return Err(damaged("it does not begin as a dataset does"));
    };
    let [version, length, crc32]: [u32; 3] = bytemuck::cast(*numbers);
    if version > FORMAT_VERSION {
        refuse!(
            DatasetTooNew,
            "it is stored in format {version}, and this release reads up to format {FORMAT_VERSION}; upgrade depthrank"
        );
    }
    let parts = rest.split_at_checked(length as usize);
    let parts = parts.filter(|(header, _)| version > 0 && crc32fast::hash(header) == crc32);
    let (header, contents) = parts.ok_or_else(|| damaged("the header fails its checksum"))?;
    let envelope: Envelope<T> = serde_json::from_slice(header).map_err(damaged)?;
    let header_end = (start.len() - contents.len()) as u64;
    let expected = envelope.arrays.iter().fold(header_end, |sum, array| sum.saturating_add(array.bytes));
    if expected != total_bytes {
        return Err(damaged(format!("it has {total_bytes} bytes instead of {expected}")));
    }
    Ok(envelope)
}
