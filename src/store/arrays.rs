//! Reads a stored file as it arrives, each array into a buffer of its own type. The dataset then takes those over, so the
//! file is never in memory twice.

use std::any::Any;
use std::cell::RefCell;

use foldhash::HashMap;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::container::{ArrayEntry, Element, PREAMBLE_BYTES, damaged, header_end, read_envelope, read_header};
use crate::prelude::*;

/// What a download goes into.
pub trait Receiver: Sized + Send + 'static {
    fn of_size(bytes: u64, control: &Control) -> Result<Self>;

    fn receive(&mut self, piece: &[u8], control: &Control) -> Result<()>;
}

impl Receiver for Buffer<u8> {
    fn of_size(bytes: u64, control: &Control) -> Result<Self> {
        Self::with_capacity(bytes as usize, control)
    }

    fn receive(&mut self, piece: &[u8], _: &Control) -> Result<()> {
        self.extend_from_slice(piece)
    }
}

/// A buffer of any [`Element`].
trait Array: Any + Send {
    fn bytes(&mut self) -> &mut [u8];
}

impl<T: Element> Array for Buffer<T> {
    fn bytes(&mut self) -> &mut [u8] {
        bytemuck::cast_slice_mut(self)
    }
}

fn zeroed_array(entry: &ArrayEntry, control: &Control) -> Result<Box<dyn Array>> {
    let bytes = entry.bytes as usize;
    Ok(match &entry.r#type[..] {
        u32::NAME if bytes.is_multiple_of(4) => Box::new(Buffer::<u32>::zeroed(bytes / 4, control)?),
        f32::NAME if bytes.is_multiple_of(4) => Box::new(Buffer::<f32>::zeroed(bytes / 4, control)?),
        u64::NAME if bytes.is_multiple_of(8) => Box::new(Buffer::<u64>::zeroed(bytes / 8, control)?),
        f64::NAME if bytes.is_multiple_of(8) => Box::new(Buffer::<f64>::zeroed(bytes / 8, control)?),
        _ => Box::new(Buffer::<u8>::zeroed(bytes, control)?),
    })
}

pub struct ArrayFile {
    total_bytes: u64,
    /// The preamble and the header.
    start: Buffer<u8>,
    /// Absent until the header is whole.
    arrays: Option<Vec<(ArrayEntry, Box<dyn Array>)>>,
    /// The array that is arriving, and how many of its bytes are there.
    arriving: usize,
    arrived_bytes: usize,
}

impl Receiver for ArrayFile {
    fn of_size(total_bytes: u64, control: &Control) -> Result<Self> {
        Ok(Self { total_bytes, start: Buffer::new(control), arrays: None, arriving: 0, arrived_bytes: 0 })
    }

    fn receive(&mut self, mut piece: &[u8], control: &Control) -> Result<()> {
        while self.arrays.is_none() && !piece.is_empty() {
            self.start.extend_from_slice(take_up_to(self.missing_at_start(), &mut piece))?;
            if self.missing_at_start() == 0 {
                let entries = read_envelope::<IgnoredAny>(&self.start, self.total_bytes)?.arrays.into_iter();
                let with_array = |entry| zeroed_array(&entry, control).map(|array| (entry, array));
                self.arrays = Some(entries.map(with_array).collect::<Result<_>>()?);
            }
        }
        while !piece.is_empty() {
            let array = self.arrays.as_mut().and_then(|arrays| arrays.get_mut(self.arriving));
            let room = &mut array.ok_or_else(|| damaged("it grew while it was read"))?.1.bytes()[self.arrived_bytes..];
            let part = take_up_to(room.len(), &mut piece);
            room[..part.len()].copy_from_slice(part);
            self.arrived_bytes += part.len();
            if part.len() == room.len() {
                self.arriving += 1;
                self.arrived_bytes = 0;
            }
        }
        Ok(())
    }
}

fn take_up_to<'a>(most: usize, bytes: &mut &'a [u8]) -> &'a [u8] {
    bytes.split_off(..most.min(bytes.len())).unwrap_or_default()
}

impl ArrayFile {
    pub fn of_bytes(content: &[u8], control: &Control) -> Result<Self> {
        let mut file = Self::of_size(content.len() as u64, control)?;
        file.receive(content, control).map(|()| file)
    }

    /// The bytes until the preamble is whole, or else the header. A malformed preamble announces no header.
    fn missing_at_start(&self) -> usize {
        header_end(&self.start).unwrap_or(PREAMBLE_BYTES) as usize - self.start.len()
    }

    pub fn header<T: DeserializeOwned>(&self) -> Result<T> {
        read_header(&self.start, self.total_bytes)
    }
}

/// Gives out each array of a file once.
pub struct ArrayReader<'a> {
    arrays: RefCell<HashMap<String, Box<dyn Any>>>,
    pub control: &'a Control,
}

impl<'a> ArrayReader<'a> {
    /// Gives the dataset's header too. Every array's checksum is verified, even if this release does not read it.
    pub fn open<T: DeserializeOwned>(file: ArrayFile, control: &'a Control) -> Result<(T, Self)> {
        let header = file.header()?;
        let mut arrays = HashMap::default();
        for (entry, mut array) in file.arrays.into_iter().flatten() {
            if crc32fast::hash(array.bytes()) != entry.crc32 {
                return Err(damaged(format!("`{}` fails its checksum", entry.name)));
            }
            arrays.insert(entry.name, array as Box<dyn Any>);
        }
        Ok((header, Self { arrays: arrays.into(), control }))
    }

    pub fn has(&self, name: &str) -> bool {
        self.arrays.borrow().contains_key(name)
    }

    /// The array, if there is one of this name and type.
    pub fn optional<T: Element>(&self, name: &str) -> Option<Buffer<T>> {
        Some(std::mem::take(self.arrays.borrow_mut().get_mut(name)?.downcast_mut()?))
    }

    pub fn take<T: Element>(&self, name: &str) -> Result<Buffer<T>> {
        self.optional(name).ok_or_else(|| damaged(format!("`{name}` is missing")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::container::ArrayWriter;

    #[test]
    fn pieces_of_any_size_give_the_arrays_and_a_short_file_is_damaged() {
        let control = &Control::default();
        let mut writer = ArrayWriter::default();
        writer.add("odd", &[1u8, 2, 3]);
        writer.add::<u32>("empty", &[]);
        writer.add("doubles", &[0.5, -2.0]);
        let content = writer.finish("header", control).unwrap();
        for size in 1..=content.len() {
            let mut file = ArrayFile::of_size(content.len() as u64, control).unwrap();
            content.chunks(size).for_each(|piece| file.receive(piece, control).unwrap());
            let (header, reader) = ArrayReader::open::<String>(file, control).unwrap();
            assert!(header == "header" && reader.optional::<f32>("doubles").is_none());
            assert_eq!(*reader.take::<f64>("doubles").unwrap(), [0.5, -2.0]);
            assert_eq!(*reader.take::<u8>("odd").unwrap(), [1, 2, 3]);
            assert!(reader.take::<u32>("empty").unwrap().is_empty());

            let short = ArrayFile::of_bytes(&content[..size - 1], control).and_then(|file| file.header::<String>());
            assert_eq!(short.unwrap_err().code, Code::DatasetDamaged);
        }
    }
}
