//! Zip archives, the container format of `.npz` and `.xlsx` files.

use std::io::{Cursor, Read};

use bytes::Bytes;
use zip::{CompressionMethod, ZipArchive};

use super::parsing::{damaged, guarded};
use crate::prelude::*;

pub const MAGIC: &[u8] = b"PK\x03\x04";
/// The signature of an entry's record in the central directory.
const DIRECTORY_RECORD: &[u8] = b"PK\x01\x02";
/// The memory that the zip crate needs for each entry. A record in the file can be as short as 46 bytes.
const BYTES_PER_ENTRY: usize = 512;

/// Whether `content` is a zip archive that mentions `name` near its start or end. The archive is not parsed.
pub fn has_entry(content: &[u8], name: &str) -> bool {
    // Names are in the central directory, at the end. A truncated file has them only in its local headers.
    let ends = [&content[..content.len().min(1 << 16)], &content[content.len().saturating_sub(1 << 20)..]];
    content.starts_with(MAGIC) && ends.iter().any(|end| memchr::memmem::find(end, name.as_bytes()).is_some())
}

pub struct Archive {
    format: &'static str,
    content: Bytes,
    zip: ZipArchive<Cursor<Bytes>>,
    /// Each entry's name and uncompressed size. The total size has been checked against the limit on bodies.
    pub entries: Vec<(String, usize)>,
    _memory: Lease,
}

impl Archive {
    pub fn open(format: &'static str, content: &Bytes, control: &Control) -> Result<Self> {
        let _memory = control.lease(BYTES_PER_ENTRY * memchr::memmem::find_iter(content, DIRECTORY_RECORD).count())?;
        let mut zip = guarded(format, || ZipArchive::new(Cursor::new(content.clone())))?;
        let mut entries: Vec<(String, usize)> = Vec::new();
        for index in 0..zip.len() {
            let zip = &mut zip;
            let entry = guarded(format, move || zip.by_index_raw(index))?;
            entries.push((String::from_utf8_lossy(entry.name_raw()).into(), entry.size() as usize));
        }
        let total = entries.iter().fold(0u64, |sum, &(_, size)| sum.saturating_add(size as u64));
        control.limits.check_body(total).map_err(|error| error.within(&format!("the {format} file, unpacked")))?;
        Ok(Self { format, content: content.clone(), zip, entries, _memory })
    }

    /// Decompresses an entry and passes it to `consume` in chunks. Fails if it is longer than its declared size.
    pub fn stream(
        &mut self,
        index: usize,
        control: &Control,
        mut consume: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let format = self.format;
        let (_, mut remaining) = self.entries[index];
        let mut chunk = vec![0; 1 << 16];
        let mut entry = self.zip.by_index(index).map_err(|error| damaged(format, error))?;
        loop {
            let read = guarded(format, || entry.read(&mut chunk))?;
            remaining =
                remaining.checked_sub(read).ok_or_else(|| damaged(format, "an entry is longer than it claims"))?;
            if read == 0 {
                return Ok(());
            }
            consume(&chunk[..read])?;
            control.check()?;
        }
    }

    /// Returns an entry's bytes. An uncompressed entry is not copied.
    pub fn read(&mut self, index: usize, control: &Control) -> Result<Bytes> {
        let format = self.format;
        let (_, size) = self.entries[index];
        let entry = self.zip.by_index_raw(index).map_err(|error| damaged(format, error))?;
        let is_plain = entry.compression() == CompressionMethod::Stored && !entry.encrypted();
        if is_plain
            && let Some(start) = entry.data_start()
            && let Some(stored) = self.content.get(start as usize..).and_then(|rest| rest.get(..size))
            && crc32fast::hash(stored) == entry.crc32()
        {
            return Ok(self.content.slice_ref(stored));
        }
        drop(entry);
        let mut unpacked = Buffer::with_capacity(size, control)?;
        self.stream(index, control, |chunk| unpacked.extend_from_slice(chunk))?;
        Ok(unpacked.into_bytes())
    }
}
