//! Memory-maps large inputs. Mapped pages do not count against the memory budget, because the operating system can
//! evict them at any time. That is not so for a file that exists only in memory.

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

struct LeasedMapping {
    mapped: Bytes,
    _lease: Lease,
}

impl AsRef<[u8]> for LeasedMapping {
    fn as_ref(&self) -> &[u8] {
        &self.mapped
    }
}

pub fn read_or_map(path: &Path, control: &Control) -> Result<Bytes> {
    let bytes = path.metadata().map_or(0, |file| file.len());
    if bytes > MAX_READ_BYTES
        && let Ok(file) = File::open(path)
        && let Ok(mapped) = map(&file)
    {
        let _lease = control.lease(if is_in_memory(&file) { mapped.len() } else { 0 })?;
        return Ok(Bytes::from_owner(LeasedMapping { mapped, _lease }));
    }
    let memory = control.lease(bytes as usize)?;
    Ok(Buffer::from_parts(ranking_flags::read(path)?, memory).into_bytes())
}

/// Moves a decoded feature matrix, such as one read from Parquet, to a mapped temporary file if it is larger than the
/// remaining memory budget. If that file cannot be written or would free no memory, the matrix stays where it is.
pub fn spill_if_tight(input: &mut Input, control: &Control) {
    let Source::Features(features) = &mut input.source else { return };
    let spill = |bytes: &[u8]| {
        let mut file = tempfile::tempfile().ok().filter(|file| !is_in_memory(file))?;
        file.write_all(bytes).and_then(|()| map(&file)).ok()
    };
    let available_bytes = control.empty_lease().available_bytes();
    features.matrix.relocate(|bytes| if bytes.len() > available_bytes { spill(bytes) } else { None });
    allocator::return_freed_pages();
}

/// Whether a file is on a tmpfs or a ramfs, whose pages count towards a container's limit and cannot be dropped.
#[cfg(target_os = "linux")]
fn is_in_memory(file: &File) -> bool {
    const TMPFS_MAGIC: u32 = 0x0102_1994;
    const RAMFS_MAGIC: u32 = 0x8584_58f6;
    rustix::fs::fstatfs(file).is_ok_and(|system| matches!(system.f_type as u32, TMPFS_MAGIC | RAMFS_MAGIC))
}

#[cfg(not(target_os = "linux"))]
fn is_in_memory(_: &File) -> bool {
    false
}

#[allow(unsafe_code, reason = "there is no safe way to map a file")]
fn map(file: &File) -> io::Result<Bytes> {
    // SAFETY: the mapping is valid as long as no other process changes the file, which docs/cli.md requires.
    unsafe { memmap2::Mmap::map(file) }.map(Bytes::from_owner)
}
