//! The log of a dataset in a folder: one file, to which each entry is appended as a frame. docs/storage.md specifies
//! the layout.
//!
//! Writers lock the file. Readers do not, and treat a partly written frame as the end of the log.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use bytes::Bytes;

use super::entry::{Entry, damaged_log};
use super::faults::store_error;
use super::folder::{lock, sync_folder};
use crate::prelude::*;

const MAGIC: &[u8; 8] = b"DEPTHLOG";
/// The size of the file's header: the magic bytes and the file's id.
const HEADER_BYTES: u64 = 16;
/// The size of a frame's header: the entry's length and the checksum of that length.
const FRAME_HEADER_BYTES: usize = 12;
/// The trailer that distinguishes a complete frame from a torn write, which a power cut may leave filled with zeros.
const FRAME_END: &[u8; 4] = b"DONE";

/// The point up to which a log file has been read.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct FileCursor {
    /// A random id that changes whenever the file is recreated, or 0 if there is no file.
    id: u64,
    offset: u64,
}

pub struct LogFrame {
    /// The byte offset in the log file at which the frame starts.
    pub offset: u64,
    pub entry: Entry,
}

/// The result of reading a log file from a cursor to its end.
pub struct LogScan {
    pub frames: Vec<LogFrame>,
    pub end: FileCursor,
    /// Whether the file was removed or recreated since the cursor was taken. `frames` then starts at its beginning.
    pub was_reset: bool,
}

pub struct LogFile {
    pub path: PathBuf,
}

impl LogFile {
    fn open(&self) -> Result<Option<File>> {
        match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => file.map(Some).map_err(store_error),
        }
    }

    /// Returns whether the file has been appended to, recreated or removed since `cursor` was taken.
    pub fn has_changed_since(&self, cursor: FileCursor) -> Result<bool> {
        let Some(file) = self.open()? else { return Ok(cursor.id != 0) };
        Ok(read_id(&file)? != cursor.id || file_length(&file)? != cursor.offset)
    }

    /// Reads the frames after `cursor`, and makes sure that they are durable before they are used.
    pub fn read(&self, cursor: FileCursor, control: &Control) -> Result<LogScan> {
        let Some(file) = self.open()? else {
            return Ok(LogScan { frames: Vec::new(), end: FileCursor::default(), was_reset: cursor.id != 0 });
        };
        let scan = read_frames(&file, cursor, control).or_else(|_| {
            // A writer may have been overwriting a torn tail. Wait for it, and read again.
            file.lock_shared().ok();
            read_frames(&file, cursor, control)
        })?;
        if !scan.frames.is_empty() {
            // The writer may have crashed before it synced these frames. The sync fails only on read-only storage.
            file.sync_data().ok();
        }
        Ok(scan)
    }

    /// Appends `entry`, and returns the new cursor once it is durable. Returns `None` if an entry with the same parent
    /// was appended first, or if that cannot be ruled out because the file was recreated.
    pub fn append(&self, cursor: FileCursor, entry: &Entry, control: &Control) -> Result<Option<FileCursor>> {
        let mut file = lock(&self.path).map_err(store_error)?;
        let LogScan { frames, end, was_reset } = read_frames(&file, cursor, control)?;
        if was_reset || frames.iter().any(|frame| frame.entry.parent() == entry.parent()) {
            return Ok(None);
        }
        if file_length(&file)? > end.offset {
            tracing::warn!(file = ?self.path.file_name(), "dropped the unfinished end of a log");
            file.set_len(end.offset).map_err(store_error)?;
        }
        let id = if end.id == 0 { fastrand::u64(1..) } else { end.id };
        let header = if end.id == 0 { file_header(id) } else { Vec::new() };
        let length = (entry.content.len() as u64).to_le_bytes();
        let _frame_lease = control.lease(entry.content.len())?;
        let frame = [&header, &length[..], &crc32fast::hash(&length).to_le_bytes(), &entry.content, FRAME_END].concat();
        if let Err(error) = file.seek(SeekFrom::Start(end.offset)).and_then(|_| file.write_all(&frame)) {
            file.set_len(end.offset).ok();
            return Err(store_error(error));
        }
        file.sync_data().map_err(store_error)?;
        if id != cursor.id {
            self.sync_folder().map_err(store_error)?;
        }
        Ok(Some(FileCursor { id, offset: end.offset + frame.len() as u64 }))
    }

    /// Removes the frames before the offset `first_kept`, or all frames up to `end` if that is `None`. Removes the file
    /// if no frame remains. Does nothing if the file was recreated since `end` was taken.
    pub fn trim(&self, end: FileCursor, first_kept: Option<u64>) -> Result<()> {
        let start = first_kept.unwrap_or(end.offset);
        if first_kept == Some(HEADER_BYTES) || !self.path.exists() {
            return Ok(());
        }
        let mut file = lock(&self.path).map_err(store_error)?;
        let id = read_id(&file)?;
        if id != end.id && id != 0 {
            return Ok(());
        }
        let temporary_path = self.path.with_added_extension("new");
        if id == 0 || first_kept.is_none() && is_torn_tail(&file, start)? {
            fs::remove_file(&temporary_path).ok();
            return fs::remove_file(&self.path).map_err(store_error);
        }
        let mut replace = || {
            let mut temporary = File::create(&temporary_path)?;
            temporary.write_all(&file_header(fastrand::u64(1..)))?;
            file.seek(SeekFrom::Start(start))?;
            io::copy(&mut file, &mut temporary)?;
            temporary.sync_data()?;
            fs::rename(&temporary_path, &self.path)?;
            self.sync_folder()
        };
        replace().inspect_err(|_| drop(fs::remove_file(&temporary_path))).map_err(store_error)
    }

    /// Removes the log if it is damaged. Nothing can be appended to a damaged log, so it is useless once its dataset
    /// has been replaced.
    pub fn remove_if_damaged(&self, control: &Control) -> Result<()> {
        let file = lock(&self.path).map_err(store_error)?;
        match read_frames(&file, FileCursor::default(), control) {
            Err(error) if error.code == Code::DatasetDamaged => {
                fs::remove_file(&self.path).map_err(store_error)?;
                self.sync_folder().map_err(store_error)
            }
            outcome => outcome.map(drop),
        }
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), sync_folder)
    }
}

fn file_header(id: u64) -> Vec<u8> {
    [*MAGIC, id.to_le_bytes()].concat()
}

fn file_length(file: &File) -> Result<u64> {
    Ok(file.metadata().map_err(store_error)?.len())
}

/// Reads at most `bytes` bytes, starting at `offset`.
fn read_at(mut file: &File, offset: u64, bytes: u64) -> Result<Vec<u8>> {
    let mut content = Vec::with_capacity(bytes as usize);
    file.seek(SeekFrom::Start(offset)).and_then(|_| file.take(bytes).read_to_end(&mut content)).map_err(store_error)?;
    Ok(content)
}

/// Returns the file's id, or 0 if its header was never completely written.
fn read_id(file: &File) -> Result<u64> {
    let header = read_at(file, 0, HEADER_BYTES)?;
    match header.strip_prefix(MAGIC).and_then(|id| id.try_into().ok()) {
        Some(id) => Ok(u64::from_le_bytes(id)),
        None if header.len() < HEADER_BYTES as usize || are_zeros_from(file, MAGIC.len() as u64)? => Ok(0),
        None => Err(damaged_log()),
    }
}

/// Returns whether every byte from `offset` to the end of the file is zero.
fn are_zeros_from(file: &File, offset: u64) -> Result<bool> {
    const CHUNK_BYTES: u64 = 1 << 16;
    for start in (offset..file_length(file)?).step_by(CHUNK_BYTES as usize) {
        if read_at(file, start, CHUNK_BYTES)?.iter().any(|&byte| byte != 0) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Returns whether no complete frame starts at `offset`.
fn is_torn_tail(file: &File, offset: u64) -> Result<bool> {
    Ok(frame_length(file, offset)?.is_none())
}

/// Returns the length of the entry in the frame at `offset`.
///
/// Returns `None` for a torn write, which was never acknowledged: the file ends inside the frame, or holds only zeros
/// from some byte of the frame onwards. Any other defect is reported as damage.
fn frame_length(file: &File, offset: u64) -> Result<Option<u64>> {
    let header = read_at(file, offset, FRAME_HEADER_BYTES as u64)?;
    if header.len() < FRAME_HEADER_BYTES {
        return Ok(None);
    }
    let Some((length, checksum)) = header.split_first_chunk::<8>() else { return Ok(None) };
    let content_start = offset + FRAME_HEADER_BYTES as u64;
    if crc32fast::hash(length).to_le_bytes() != checksum {
        return if are_zeros_from(file, content_start)? { Ok(None) } else { Err(damaged_log()) };
    }
    let length = u64::from_le_bytes(*length);
    let content_end = content_start.saturating_add(length).min(file_length(file)?);
    let last_byte = content_end + FRAME_END.len() as u64 - 1;
    match read_at(file, content_end, FRAME_END.len() as u64)? {
        end if end == FRAME_END => Ok(Some(length)),
        end if end.len() < FRAME_END.len() || are_zeros_from(file, last_byte)? => Ok(None),
        _ => Err(damaged_log()),
    }
}

/// Reads the complete frames after `cursor`, or all of them if the file has been recreated since.
fn read_frames(file: &File, cursor: FileCursor, control: &Control) -> Result<LogScan> {
    let id = read_id(file)?;
    let is_cursor_valid = id == cursor.id && cursor.offset <= file_length(file)?;
    let mut offset = if id == 0 {
        0
    } else if is_cursor_valid {
        cursor.offset
    } else {
        HEADER_BYTES
    };
    let mut frames = Vec::new();
    while id != 0
        && let Some(length) = frame_length(file, offset)?
    {
        let lease = control.lease(length as usize)?;
        let content: Bytes =
            Buffer::from_parts(read_at(file, offset + FRAME_HEADER_BYTES as u64, length)?, lease).into_bytes();
        frames.push(LogFrame { offset, entry: Entry::parse(content)? });
        offset += (FRAME_HEADER_BYTES + FRAME_END.len()) as u64 + length;
    }
    Ok(LogScan { frames, end: FileCursor { id, offset }, was_reset: !is_cursor_valid && cursor.id != 0 })
}
