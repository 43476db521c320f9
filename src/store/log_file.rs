//! A dataset's log in a folder: one file, to which each entry is appended as a frame. docs/storage.md has its layout.
//!
//! Writers lock the file. Readers do not, and take a frame that is still being written for the end of the log.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use bytes::Bytes;

use super::entry::{Entry, damaged_log};
use super::faults::failure;
use super::folder::lock;
use crate::prelude::*;

const MAGIC: &[u8; 8] = b"DEPTHLOG";
/// The magic and the file's id.
const HEADER_BYTES: u64 = 16;
/// A frame's length, and the checksum of that.
const FRAME_HEADER_BYTES: usize = 12;
/// It tells a frame that was written to its end from one that a power cut left with zeros there.
const FRAME_END: &[u8; 4] = b"DONE";

/// How far a log has been read.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct FileCursor {
    /// Random, and new whenever the file is made anew. 0 if there is no file.
    id: u64,
    offset: u64,
}

pub struct Frames {
    /// Each with the offset at which its frame starts.
    pub entries: Vec<(u64, Entry)>,
    pub end: FileCursor,
    /// Whether what had been read before is gone, so that these are all frames and not just the later ones.
    pub starts_over: bool,
}

pub struct LogFile(pub PathBuf);

impl LogFile {
    fn open(&self) -> Result<Option<File>> {
        match File::open(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => file.map(Some).map_err(failure),
        }
    }

    pub fn goes_on_after(&self, cursor: FileCursor) -> Result<bool> {
        let Some(file) = self.open()? else { return Ok(cursor.id != 0) };
        Ok(id_of(&file)? != cursor.id || length_of(&file)? != cursor.offset)
    }

    pub fn read(&self, cursor: FileCursor, control: &Control) -> Result<Frames> {
        let Some(file) = self.open()? else {
            return Ok(Frames { entries: Vec::new(), end: FileCursor::default(), starts_over: cursor.id != 0 });
        };
        let frames = read_frames(&file, cursor, control).or_else(|_| {
            // A writer may just have been replacing a cut tail.
            file.lock_shared().ok();
            read_frames(&file, cursor, control)
        })?;
        if !frames.entries.is_empty() {
            // Their writer may have died before it synced them. This fails only where nothing can be written.
            file.sync_data().ok();
        }
        Ok(frames)
    }

    /// Returns once the `entry` is durable. `None` if another with the same parent came first, or may have.
    pub fn append(&self, cursor: FileCursor, entry: &Entry, control: &Control) -> Result<Option<FileCursor>> {
        let mut file = lock(&self.0).map_err(failure)?;
        let Frames { entries, end, starts_over } = read_frames(&file, cursor, control)?;
        if starts_over || entries.iter().any(|(_, other)| other.parent() == entry.parent()) {
            return Ok(None);
        }
        if length_of(&file)? > end.offset {
            tracing::warn!(file = ?self.0.file_name(), "dropped the unfinished end of a log");
            file.set_len(end.offset).map_err(failure)?;
        }
        let id = if end.id == 0 { fastrand::u64(1..) } else { end.id };
        let header = if end.id == 0 { header_of(id) } else { Vec::new() };
        let length = (entry.content.len() as u64).to_le_bytes();
        let _copy = control.lease(entry.content.len())?;
        let frame = [&header, &length[..], &crc32fast::hash(&length).to_le_bytes(), &entry.content, FRAME_END].concat();
        if let Err(error) = file.seek(SeekFrom::Start(end.offset)).and_then(|_| file.write_all(&frame)) {
            file.set_len(end.offset).ok();
            return Err(failure(error));
        }
        file.sync_data().map_err(failure)?;
        if id != cursor.id {
            self.sync_folder().map_err(failure)?;
        }
        Ok(Some(FileCursor { id, offset: end.offset + frame.len() as u64 }))
    }

    /// Drops the frames that were read up to `end` and start before `first_kept`, and the file if no others are left.
    pub fn trim(&self, end: FileCursor, first_kept: Option<u64>) -> Result<()> {
        let start = first_kept.unwrap_or(end.offset);
        if first_kept == Some(HEADER_BYTES) || !self.0.exists() {
            return Ok(());
        }
        let mut file = lock(&self.0).map_err(failure)?;
        let id = id_of(&file)?;
        if id != end.id && id != 0 {
            return Ok(());
        }
        let draft_path = self.0.with_added_extension("new");
        if id == 0 || first_kept.is_none() && is_cut_tail(&file, start)? {
            fs::remove_file(&draft_path).ok();
            return fs::remove_file(&self.0).map_err(failure);
        }
        let mut replace = || {
            let mut draft = File::create(&draft_path)?;
            draft.write_all(&header_of(fastrand::u64(1..)))?;
            file.seek(SeekFrom::Start(start))?;
            io::copy(&mut file, &mut draft)?;
            draft.sync_data()?;
            fs::rename(&draft_path, &self.0)?;
            self.sync_folder()
        };
        replace().inspect_err(|_| drop(fs::remove_file(&draft_path))).map_err(failure)
    }

    /// Nothing can be appended to a damaged log, so once its dataset has been replaced it holds nothing of use.
    pub fn remove_if_damaged(&self, control: &Control) -> Result<()> {
        let file = lock(&self.0).map_err(failure)?;
        match read_frames(&file, FileCursor::default(), control) {
            Err(error) if error.code == Code::DatasetDamaged => {
                fs::remove_file(&self.0).and_then(|()| self.sync_folder()).map_err(failure)
            }
            outcome => outcome.map(drop),
        }
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.0.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

fn header_of(id: u64) -> Vec<u8> {
    [*MAGIC, id.to_le_bytes()].concat()
}

fn length_of(file: &File) -> Result<u64> {
    Ok(file.metadata().map_err(failure)?.len())
}

/// Up to so many `bytes` from an `offset` on.
fn read_at(mut file: &File, offset: u64, bytes: u64) -> Result<Vec<u8>> {
    let mut content = Vec::with_capacity(bytes as usize);
    file.seek(SeekFrom::Start(offset)).and_then(|_| file.take(bytes).read_to_end(&mut content)).map_err(failure)?;
    Ok(content)
}

/// 0 if the file's header was never finished.
fn id_of(file: &File) -> Result<u64> {
    let header = read_at(file, 0, HEADER_BYTES)?;
    match header.strip_prefix(MAGIC).and_then(|id| id.try_into().ok()) {
        Some(id) => Ok(u64::from_le_bytes(id)),
        None if header.len() < HEADER_BYTES as usize || are_zeros_from(file, MAGIC.len() as u64)? => Ok(0),
        None => Err(damaged_log()),
    }
}

fn are_zeros_from(file: &File, offset: u64) -> Result<bool> {
    const PIECE: u64 = 1 << 16;
    for start in (offset..length_of(file)?).step_by(PIECE as usize) {
        if read_at(file, start, PIECE)?.iter().any(|&byte| byte != 0) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether no whole frame starts at `offset`.
fn is_cut_tail(file: &File, offset: u64) -> Result<bool> {
    Ok(frame_length(file, offset)?.is_none())
}

/// The length of the entry in the frame at `offset`. `None` if the file ends within that frame, or has only zeros from
/// within it on: then it was never acknowledged. Anything else that is wrong with it is damage.
fn frame_length(file: &File, offset: u64) -> Result<Option<u64>> {
    let header = read_at(file, offset, FRAME_HEADER_BYTES as u64)?;
    let Some((length, checksum)) = header.split_first_chunk::<8>().filter(|_| header.len() == FRAME_HEADER_BYTES)
    else {
        return Ok(None);
    };
    let content_start = offset + FRAME_HEADER_BYTES as u64;
    if crc32fast::hash(length).to_le_bytes() != checksum {
        return if are_zeros_from(file, content_start)? { Ok(None) } else { Err(damaged_log()) };
    }
    let length = u64::from_le_bytes(*length);
    let content_end = content_start.saturating_add(length).min(length_of(file)?);
    match read_at(file, content_end, FRAME_END.len() as u64)? {
        end if end == FRAME_END => Ok(Some(length)),
        end if end.len() < FRAME_END.len() || are_zeros_from(file, content_end + 3)? => Ok(None),
        _ => Err(damaged_log()),
    }
}

/// The whole frames after `cursor`, or all if the file has been made anew since.
fn read_frames(file: &File, cursor: FileCursor, control: &Control) -> Result<Frames> {
    let id = id_of(file)?;
    let is_known = id == cursor.id && cursor.offset <= length_of(file)?;
    let mut offset = if id == 0 {
        0
    } else if is_known {
        cursor.offset
    } else {
        HEADER_BYTES
    };
    let mut entries = Vec::new();
    while id != 0
        && let Some(length) = frame_length(file, offset)?
    {
        let memory = control.lease(length as usize)?;
        let content: Bytes =
            Buffer::from_parts(read_at(file, offset + FRAME_HEADER_BYTES as u64, length)?, memory).into_bytes();
        entries.push((offset, Entry::parse(content)?));
        offset += (FRAME_HEADER_BYTES + FRAME_END.len()) as u64 + length;
    }
    Ok(Frames { entries, end: FileCursor { id, offset }, starts_over: !is_known && cursor.id != 0 })
}
