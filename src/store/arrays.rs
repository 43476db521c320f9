//! Reads a stored file as it arrives, copying each array into a buffer of its element type. The dataset then takes
//! ownership of those buffers, so the file is never in memory twice.

use std::any::Any;
use std::cell::RefCell;

use foldhash::HashMap;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::container::{ArrayEntry, Element, PREAMBLE_BYTES, damaged, header_end, read_envelope, read_header};
use crate::prelude::*;

/// The destination of a download, which receives the content in chunks.
pub trait DownloadSink: Sized + Send + 'static {
    fn of_size(bytes: u64, control: &Control) -> Result<Self>;

    fn receive(&mut self, chunk: &[u8], control: &Control) -> Result<()>;
}

impl DownloadSink for Buffer<u8> {
    fn of_size(bytes: u64, control: &Control) -> Result<Self> {
        Self::with_capacity(bytes as usize, control)
    }

    fn receive(&mut self, chunk: &[u8], _: &Control) -> Result<()> {
        self.extend_from_slice(chunk)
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

/// A container that is being received or has been received. [`ArrayReader::open`] verifies its arrays.
pub struct ArrayFile {
    total_bytes: u64,
    /// The preamble and the header.
    start: Buffer<u8>,
    /// `None` until the header is complete.
    arrays: Option<Vec<NamedArray>>,
    /// The index of the array that is being received.
    current_array: usize,
    /// The number of bytes of that array received so far.
    received_bytes: usize,
}

struct NamedArray {
    entry: ArrayEntry,
    values: Box<dyn Array>,
}

impl DownloadSink for ArrayFile {
    fn of_size(total_bytes: u64, control: &Control) -> Result<Self> {
        Ok(Self { total_bytes, start: Buffer::new(control), arrays: None, current_array: 0, received_bytes: 0 })
    }

    fn receive(&mut self, mut chunk: &[u8], control: &Control) -> Result<()> {
        while self.arrays.is_none() && !chunk.is_empty() {
            self.start.extend_from_slice(take_up_to(self.missing_header_bytes(), &mut chunk))?;
            if self.missing_header_bytes() == 0 {
                let entries = read_envelope::<IgnoredAny>(&self.start, self.total_bytes)?.arrays.into_iter();
                let with_array = |entry| zeroed_array(&entry, control).map(|values| NamedArray { entry, values });
                self.arrays = Some(entries.map(with_array).collect::<Result<_>>()?);
            }
        }
        while !chunk.is_empty() {
            let array = self.arrays.as_mut().and_then(|arrays| arrays.get_mut(self.current_array));
            let array = array.ok_or_else(|| damaged("it grew while it was read"))?;
            let unfilled = &mut array.values.bytes()[self.received_bytes..];
            let part = take_up_to(unfilled.len(), &mut chunk);
            unfilled[..part.len()].copy_from_slice(part);
            self.received_bytes += part.len();
            if part.len() == unfilled.len() {
                self.current_array += 1;
                self.received_bytes = 0;
            }
        }
        Ok(())
    }
}

fn take_up_to<'a>(max_bytes: usize, bytes: &mut &'a [u8]) -> &'a [u8] {
    bytes.split_off(..max_bytes.min(bytes.len())).unwrap_or_default()
}

impl ArrayFile {
    pub fn has(&self, name: &str) -> bool {
        self.arrays.iter().flatten().any(|array| array.entry.name == name)
    }

    pub fn of_bytes(content: &[u8], control: &Control) -> Result<Self> {
        let mut file = Self::of_size(content.len() as u64, control)?;
        file.receive(content, control)?;
        Ok(file)
    }

    /// Returns the number of bytes still needed to complete the preamble, or the header once the preamble is known. A
    /// malformed preamble is treated as having no header.
    fn missing_header_bytes(&self) -> usize {
        header_end(&self.start).unwrap_or(PREAMBLE_BYTES) as usize - self.start.len()
    }

    pub fn header<T: DeserializeOwned>(&self) -> Result<T> {
        read_header(&self.start, self.total_bytes)
    }
}

/// Provides the arrays of a file by name. Each array can be taken only once.
pub struct ArrayReader<'a> {
    arrays: RefCell<HashMap<String, Box<dyn Any>>>,
    pub control: &'a Control,
}

impl<'a> ArrayReader<'a> {
    /// Returns the dataset's header and a reader. Verifies the checksum of every array, including those that this
    /// release does not use.
    pub fn open<T: DeserializeOwned>(file: ArrayFile, control: &'a Control) -> Result<(T, Self)> {
        let header = file.header()?;
        let mut arrays = HashMap::default();
        for NamedArray { entry, mut values } in file.arrays.into_iter().flatten() {
            if crc32fast::hash(values.bytes()) != entry.crc32 {
                return Err(damaged(format!("`{}` fails its checksum", entry.name)));
            }
            arrays.insert(entry.name, values as Box<dyn Any>);
        }
        Ok((header, Self { arrays: arrays.into(), control }))
    }

    pub fn has(&self, name: &str) -> bool {
        self.arrays.borrow().contains_key(name)
    }

    /// Takes the array with this name and element type, if there is one.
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
    fn any_chunk_size_gives_the_same_arrays_and_a_truncated_file_is_damaged() {
        let control = &Control::default();
        let mut writer = ArrayWriter::default();
        writer.add("bytes", &[1u8, 2, 3]);
        writer.add::<u32>("empty", &[]);
        writer.add("doubles", &[0.5, -2.0]);
        let content = writer.finish("header", control).unwrap();
        for size in 1..=content.len() {
            let mut file = ArrayFile::of_size(content.len() as u64, control).unwrap();
            for chunk in content.chunks(size) {
                file.receive(chunk, control).unwrap();
            }
            let (header, reader) = ArrayReader::open::<String>(file, control).unwrap();
            assert!(header == "header" && reader.optional::<f32>("doubles").is_none());
            assert_eq!(*reader.take::<f64>("doubles").unwrap(), [0.5, -2.0]);
            assert_eq!(*reader.take::<u8>("bytes").unwrap(), [1, 2, 3]);
            assert!(reader.take::<u32>("empty").unwrap().is_empty());

            let short = ArrayFile::of_bytes(&content[..size - 1], control).and_then(|file| file.header::<String>());
            assert_eq!(short.unwrap_err().code, Code::DatasetDamaged);
        }
    }
}
