//! Memory-maps large inputs. Mapped pages do not count against the memory budget, because the operating system can
//! evict them at any time.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use bytes::Bytes;

use super::ranking_flags;
use crate::dataset::{Input, Source};
use crate::prelude::*;
use crate::util::allocator;

/// The maximum size of a file that is read into memory. Larger files are mapped.
const MAX_READ_BYTES: u64 = 256 << 20;

pub fn read_or_map(path: &Path, control: &Control) -> Result<Bytes> {
    let bytes = path.metadata().map_or(0, |file| file.len());
    if bytes > MAX_READ_BYTES
        && let Ok(mapped) = File::open(path).and_then(|file| map(&file))
    {
        return Ok(mapped);
    }
    let memory = control.lease(bytes as usize)?;
    Ok(Buffer::from_parts(ranking_flags::read(path)?, memory).into_bytes())
}

/// Moves a decoded feature matrix, such as one read from Parquet, to a mapped temporary file if it is larger than the
/// remaining memory budget. If that file cannot be written, the matrix stays in memory.
pub fn spill_if_tight(input: &mut Input, control: &Control) {
    let Source::Features(features) = &mut input.source else { return };
    let spill = |bytes: &[u8]| {
        let mut file = tempfile::tempfile()?;
        file.write_all(bytes)?;
        map(&file)
    };
    let available_bytes = control.empty_lease().available_bytes();
    features.matrix.relocate(|bytes| if bytes.len() > available_bytes { spill(bytes).ok() } else { None });
    allocator::return_freed_pages();
}

#[allow(unsafe_code, reason = "there is no safe way to map a file")]
fn map(file: &File) -> io::Result<Bytes> {
    // SAFETY: the mapping is valid as long as no other process changes the file, which docs/input.md requires.
    unsafe { memmap2::Mmap::map(file) }.map(Bytes::from_owner)
}
