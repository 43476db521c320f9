//! What `depthrank rank` reads: a file, standard input, or a folder of parts as Spark and Dask write them.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::mapping::read_or_map;
use crate::prelude::*;
use crate::read::format::{self, Format};
use crate::read::{Opened, expand_if_compressed};
use crate::request::Packaging;
use crate::table::TableOptions;

pub fn read(path: Option<&Path>, control: &Control) -> Result<(Bytes, Packaging)> {
    let content = match path {
        None => Bytes::new(),
        Some(path) if path.as_os_str() == "-" => standard_input(control)?,
        Some(path) if path.is_dir() => return folder(path, control),
        Some(path) => read_or_map(path, control)?,
    };
    Ok((content, Packaging::UNKNOWN))
}

fn standard_input(control: &Control) -> Result<Bytes> {
    let mut content = Buffer::new(control);
    let mut piece = vec![0; 1 << 16];
    loop {
        match io::stdin().read(&mut piece) {
            Ok(0) => return Ok(content.into_bytes()),
            Ok(read) => content.extend_from_slice(&piece[..read])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => refuse!(UnreadableBody, "cannot read standard input: {error}"),
        }
    }
}

fn folder(path: &Path, control: &Control) -> Result<(Bytes, Packaging)> {
    let mut parts = Vec::new();
    for path in parts_of(path)? {
        parts.push((expand_if_compressed(read_or_map(&path, control)?, control)?, path));
    }
    // Spark leaves an empty file for an empty partition.
    parts.retain(|(content, _)| !content.is_empty());
    let is_parquet = |(content, _): &(Bytes, PathBuf)| content.starts_with(b"PAR1");
    match parts.iter().filter(|part| is_parquet(part)).count() {
        _ if parts.is_empty() => refuse!(InvalidData, "the folder {} holds no parts of a table", path.display()),
        0 => Ok((joined_csv(&parts, control)?, Packaging::UNKNOWN)),
        count if count < parts.len() => {
            refuse!(InvalidData, "the folder holds Parquet and other files; keep one kind in it")
        }
        _ => {
            let first = parts.remove(0).0;
            Ok((first, Packaging::ParquetParts { further: parts.into_iter().map(|part| part.0).collect() }))
        }
    }
}

/// In the order of their names, with part 2 before part 10. Hidden files and those like `_SUCCESS` are no parts.
fn parts_of(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> =
        paths.map_err(|error| Code::UnreadableBody.because(format!("cannot read {}: {error}", folder.display())))?;
    let name = |path: &PathBuf| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    paths.retain(|path| !name(path).starts_with(['.', '_']));
    if let Some(inner) = paths.iter().find(|path| path.is_dir()) {
        let fault = "whose name may hold a column's value; give one such folder, or write the table without partitions";
        refuse!(InvalidData, "the folder holds the folder {}, {fault}", quoted(&name(inner)));
    }
    let with_padded_numbers = |name: String| {
        let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run.to_vec())).collect::<Vec<_>>()
    };
    paths.sort_by_cached_key(|path| with_padded_numbers(name(path)));
    Ok(paths)
}

/// One text, with the header only once. Parts have a header if the first one does, and it must be the same in all.
fn joined_csv(parts: &[(Bytes, PathBuf)], control: &Control) -> Result<Bytes> {
    let (first, first_path) = &parts[0];
    let header = has_header(parts, control)?.then(|| first_line(first));
    let mut joined = Buffer::with_capacity(parts.iter().map(|part| part.0.len() + 1).sum(), control)?;
    for (content, path) in parts {
        let rows = match header.filter(|_| path != first_path) {
            None => content,
            Some(header) if first_line(content).trim_ascii() == header.trim_ascii() => {
                &content[first_line(content).len()..]
            }
            Some(_) => refuse!(InvalidData, "{} does not have the header of {}", path.display(), first_path.display()),
        };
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

/// By the longest part, since another may have no rows.
fn has_header(parts: &[(Bytes, PathBuf)], control: &Control) -> Result<bool> {
    let (content, path) = parts.iter().max_by_key(|part| part.0.len()).unwrap_or(&parts[0]);
    let outcome = format::open(content, Format::Unknown, &TableOptions::default(), control, |opened, _| match opened {
        Opened::Table(table) if table.schema().format == "csv" => Ok(table.schema().has_header),
        _ => refuse!(InvalidData, "a folder's parts must be Parquet or CSV"),
    });
    outcome.map_err(|error| error.within(&path.display().to_string()))
}
