//! Reads the input of `depthrank rank`: a file, standard input, or a folder of part files as Spark and Dask write them.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::mapping::read_or_map;
use crate::prelude::*;
use crate::read::format::{self, Format};
use crate::read::{Opened, decompress_if_compressed};
use crate::request::Packaging;
use crate::table::TableOptions;

const STDIN_CHUNK_BYTES: usize = 1 << 16;

/// One file of a folder, after decompression.
struct PartFile {
    path: PathBuf,
    content: Bytes,
}

pub fn read(path: Option<&Path>, control: &Control) -> Result<(Bytes, Packaging)> {
    let content = match path {
        None => Bytes::new(),
        Some(path) if path.as_os_str() == "-" => read_standard_input(control)?,
        Some(path) if path.is_dir() => return read_folder(path, control),
        Some(path) => read_or_map(path, control)?,
    };
    Ok((content, Packaging::UNKNOWN))
}

fn read_standard_input(control: &Control) -> Result<Bytes> {
    let mut content = Buffer::new(control);
    let mut chunk = vec![0; STDIN_CHUNK_BYTES];
    loop {
        match io::stdin().read(&mut chunk) {
            Ok(0) => return Ok(content.into_bytes()),
            Ok(read) => content.extend_from_slice(&chunk[..read])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => refuse!(UnreadableBody, "cannot read standard input: {error}"),
        }
    }
}

fn read_folder(path: &Path, control: &Control) -> Result<(Bytes, Packaging)> {
    let mut parts = Vec::new();
    for path in part_paths(path)? {
        let content = decompress_if_compressed(read_or_map(&path, control)?, control)?;
        // Spark writes an empty file for an empty partition.
        if !content.is_empty() {
            parts.push(PartFile { path, content });
        }
    }
    if parts.is_empty() {
        refuse!(InvalidData, "the folder {} holds no parts of a table", path.display());
    }
    let parquet_count = parts.iter().filter(|part| part.content.starts_with(b"PAR1")).count();
    if parquet_count == 0 {
        return Ok((concatenate_csv(&parts, control)?, Packaging::UNKNOWN));
    }
    if parquet_count < parts.len() {
        refuse!(InvalidData, "the folder holds Parquet and other files; keep one kind in it");
    }
    let first = parts.remove(0);
    let other_files = parts.into_iter().map(|part| part.content).collect();
    Ok((first.content, Packaging::ParquetParts { other_files }))
}

/// Lists the part files in natural order, so that part 2 comes before part 10. Hidden files and markers such as
/// `_SUCCESS` are skipped.
fn part_paths(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> =
        paths.map_err(|error| Code::UnreadableBody.because(format!("cannot read {}: {error}", folder.display())))?;
    let name = |path: &PathBuf| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    paths.retain(|path| !name(path).starts_with(['.', '_']));
    if let Some(inner) = paths.iter().find(|path| path.is_dir()) {
        let advice =
            "whose name may hold a column's value; give one such folder, or write the table without partitions";
        refuse!(InvalidData, "the folder holds the folder {}, {advice}", quoted(&name(inner)));
    }
    paths.sort_by_cached_key(|path| natural_sort_key(&name(path)));
    Ok(paths)
}

/// Splits a name into runs of digits and of other characters. A run of digits compares by its length first.
fn natural_sort_key(name: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let digit_count = |run: &[u8]| if run[0].is_ascii_digit() { run.len() } else { 0 };
    runs.map(|run| (digit_count(run), run.to_vec())).collect()
}

/// Concatenates CSV parts. If they have a header, it must be the same in all of them, and is kept only once.
fn concatenate_csv(parts: &[PartFile], control: &Control) -> Result<Bytes> {
    let first = &parts[0];
    let has_header = has_header(parts, control)?;
    let mut joined = Buffer::with_capacity(parts.iter().map(|part| part.content.len() + 1).sum(), control)?;
    for (index, PartFile { path, content }) in parts.iter().enumerate() {
        let mut rows = &content[..];
        if has_header && index > 0 {
            let header = first_line(content);
            if header.trim_ascii() != first_line(&first.content).trim_ascii() {
                refuse!(InvalidData, "{} does not have the header of {}", path.display(), first.path.display());
            }
            rows = &content[header.len()..];
        }
        joined.extend_from_slice(rows)?;
        if !joined.ends_with(b"\n") {
            joined.push(b'\n')?;
        }
    }
    Ok(joined.into_bytes())
}

fn first_line(content: &[u8]) -> &[u8] {
    content.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default()
}

/// Detects a header in the largest part, because the others may have no rows to compare it with.
fn has_header(parts: &[PartFile], control: &Control) -> Result<bool> {
    let PartFile { path, content } = parts.iter().max_by_key(|part| part.content.len()).unwrap_or(&parts[0]);
    let outcome = format::open(content, Format::Unknown, &TableOptions::default(), control, |opened, _| match opened {
        Opened::Table(table) if table.schema().format == "csv" => Ok(table.schema().has_header),
        _ => refuse!(InvalidData, "a folder's parts must be Parquet or CSV"),
    });
    outcome.map_err(|error| error.within(&path.display().to_string()))
}
