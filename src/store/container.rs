//! The envelope of a stored dataset: a version, a JSON header and named arrays, each with a
//! checksum. docs/storage.md is the specification.

use bytemuck::Pod;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Code, Error, Result, refuse};

#[cfg(target_endian = "big")]
compile_error!("stored arrays are little-endian, and are copied as they are");

const MAGIC: &[u8; 8] = b"DEPTHRNK";
const VERSION: u32 = 1;
/// No header is longer, so this much of a file is enough to describe it.
pub const HEADER_LIMIT: u64 = 1 << 16;

#[derive(Serialize, Deserialize)]
struct Header<T> {
    dataset: T,
    arrays: Vec<Array>,
}

#[derive(Serialize, Deserialize)]
struct Array {
    name: String,
    r#type: String,
    bytes: u64,
    crc32: u32,
}

pub trait Element: Pod {
    const NAME: &str;
}

macro_rules! elements {
    ($($element:ty),+) => { $(impl Element for $element { const NAME: &str = stringify!($element); })+ };
}
elements!(u8, u16, u32, u64, f32, f64);

pub fn damaged(what: impl std::fmt::Display) -> Error {
    Code::DatasetDamaged
        .because(format!("its stored file is damaged ({what}); restore it from a backup, PUT it again, or DELETE it"))
}

#[derive(Default)]
pub struct Writer<'a> {
    arrays: Vec<Array>,
    contents: Vec<&'a [u8]>,
}

impl<'a> Writer<'a> {
    pub fn add<T: Element>(&mut self, name: &str, values: &'a [T]) {
        let content = bytemuck::cast_slice(values);
        self.arrays.push(Array {
            name: name.into(),
            r#type: T::NAME.into(),
            bytes: content.len() as u64,
            crc32: crc32fast::hash(content),
        });
        self.contents.push(content);
    }

    pub fn finish(self, dataset: impl Serialize) -> Result<Vec<u8>> {
        let header = serde_json::to_vec(&Header { dataset, arrays: self.arrays })
            .map_err(|error| Code::Internal.because(error.to_string()))?;
        let numbers = [VERSION, header.len() as u32, crc32fast::hash(&header)];
        Ok([&[&MAGIC[..], bytemuck::cast_slice(&numbers), &header], &self.contents[..]].concat().concat())
    }
}

pub struct Reader<'a> {
    arrays: Vec<Array>,
    contents: &'a [u8],
}

impl<'a> Reader<'a> {
    /// `start` is a file of `total` bytes, or as much of it as holds the header.
    pub fn open<T: DeserializeOwned>(start: &'a [u8], total: u64) -> Result<(T, Self)> {
        let Some((numbers, rest)) = start.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk::<12>) else {
            return Err(damaged("it does not begin as a dataset does"));
        };
        let [version, length, crc32]: [u32; 3] = bytemuck::cast(*numbers);
        if version > VERSION {
            refuse!(
                DatasetTooNew,
                "it is stored in format {version}, and this release reads up to format {VERSION}; upgrade depthrank"
            );
        }
        let parts = rest
            .split_at_checked(length as usize)
            .filter(|(header, _)| version > 0 && crc32fast::hash(header) == crc32);
        let (header, contents) = parts.ok_or_else(|| damaged("the header fails its checksum"))?;
        let Header { dataset, arrays } = serde_json::from_slice(header).map_err(damaged)?;
        let expected =
            arrays.iter().fold((start.len() - contents.len()) as u64, |sum, array| sum.saturating_add(array.bytes));
        if expected != total {
            return Err(damaged(format!("it has {total} bytes instead of {expected}")));
        }
        Ok((dataset, Self { arrays, contents }))
    }

    /// `None` if there is no array of this name and type.
    pub fn optional<T: Element>(&self, name: &str) -> Result<Option<Vec<T>>> {
        let Some(at) = self.arrays.iter().position(|array| array.name == name && array.r#type == T::NAME) else {
            return Ok(None);
        };
        let start = self.arrays[..at].iter().map(|array| array.bytes as usize).sum::<usize>();
        let content = &self.contents[start..][..self.arrays[at].bytes as usize];
        if crc32fast::hash(content) != self.arrays[at].crc32 {
            return Err(damaged(format!("`{name}` fails its checksum")));
        }
        Ok(Some(bytemuck::pod_collect_to_vec(content)))
    }

    pub fn get<T: Element>(&self, name: &str) -> Result<Vec<T>> {
        self.optional(name)?.ok_or_else(|| damaged(format!("`{name}` is missing")))
    }
}
