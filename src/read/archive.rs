//! Zip archives, the container of .npz files and workbooks.

use std::io::{Cursor, Read};

use bytes::Bytes;
use zip::{CompressionMethod, ZipArchive};

use super::parsing::{damaged, guarded};
use crate::prelude::*;

pub const MAGIC: &[u8] = b"PK\x03\x04";
/// What the library keeps for each entry, whose record takes at least 46 bytes.
const BYTES_PER_ENTRY: usize = 512;

pub fn has_entry(content: &[u8], name: &str) -> bool {
    // Names are in the central directory, at the end. A truncated file has them only in its local headers.
    let ends = [&content[..content.len().min(1 << 16)], &content[content.len().saturating_sub(1 << 20)..]];
    content.starts_with(MAGIC) && ends.iter().any(|end| memchr::memmem::find(end, name.as_bytes()).is_some())
}

pub struct Archive {
    format: &'static str,
    content: Bytes,
    zip: ZipArchive<Cursor<Bytes>>,
    /// Each entry's name and size, whose sum is within the limit on bodies.
    pub entries: Vec<(String, usize)>,
    _memory: Lease,
}

impl Archive {
    pub fn open(format: &'static str, content: &Bytes, control: &Control) -> Result<Self> {
        let _memory = control.lease(BYTES_PER_ENTRY * memchr::memmem::find_iter(content, b"PK\x01\x02").count())?;
        let mut zip = guarded(format, || ZipArchive::new(Cursor::new(content.clone())))?;
        let mut entries: Vec<(String, usize)> = Vec::new();
        for at in 0..zip.len() {
            let zip = &mut zip;
            let entry = guarded(format, move || zip.by_index_raw(at))?;
            entries.push((String::from_utf8_lossy(entry.name_raw()).into(), entry.size() as usize));
        }
        let total = entries.iter().fold(0u64, |sum, entry| sum.saturating_add(entry.1 as u64));
        control.limits.check_body(total).map_err(|error| error.within(&format!("the {format} file, unpacked")))?;
        Ok(Self { format, content: content.clone(), zip, entries, _memory })
    }

    /// Hands over an entry piece by piece, and never more than its stated size.
    pub fn stream(&mut self, at: usize, control: &Control, mut consume: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let format = self.format;
        let mut left = self.entries[at].1;
        let mut piece = vec![0; 1 << 16];
        let mut entry = self.zip.by_index(at).map_err(|error| damaged(format, error))?;
        loop {
            let read = guarded(format, || entry.read(&mut piece))?;
            left = left.checked_sub(read).ok_or_else(|| damaged(format, "an entry is longer than it claims"))?;
            if read == 0 {
                return Ok(());
            }
            consume(&piece[..read]).and_then(|()| control.check())?;
        }
    }

    /// An entry's bytes. One that is stored uncompressed is not copied.
    pub fn read(&mut self, at: usize, control: &Control) -> Result<Bytes> {
        let format = self.format;
        let size = self.entries[at].1;
        let entry = self.zip.by_index_raw(at).map_err(|error| damaged(format, error))?;
        let is_plain = entry.compression() == CompressionMethod::Stored && !entry.encrypted();
        let start = entry.data_start().filter(|_| is_plain);
        let stored = start.and_then(|start| self.content.get(start as usize..)?.get(..size));
        if let Some(stored) = stored.filter(|stored| crc32fast::hash(stored) == entry.crc32()) {
            return Ok(self.content.slice_ref(stored));
        }
        drop(entry);
        let mut unpacked = Buffer::with_capacity(size, control)?;
        self.stream(at, control, |piece| unpacked.extend_from_slice(piece))?;
        Ok(unpacked.into_bytes())
    }
}
