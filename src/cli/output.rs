//! Writes the result to standard output or to a file.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::prelude::*;

/// Converts the result of writing to standard output. A broken pipe is not an error, because it only means that a
/// reader such as `head` has stopped.
pub fn ignore_broken_pipe(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            refuse!(Internal, "cannot write the output: {error}")
        }
        _ => Ok(()),
    }
}

pub struct Destination {
    /// `None` for standard output.
    path: Option<PathBuf>,
}

impl Destination {
    /// Validates the output path, so that a mistake is reported before any work is done.
    pub fn new(path: Option<&Path>, input: Option<&Path>) -> Result<Self> {
        let Some(path) = path.filter(|path| path.as_os_str() != "-") else { return Ok(Self { path: None }) };
        let resolved = path.canonicalize().ok();
        if resolved.is_some() && resolved == input.and_then(|input| input.canonicalize().ok()) {
            refuse!(InvalidOption, "--output is the input file, which would be lost; choose another");
        } else if path.is_dir() || path.parent().is_some_and(|folder| folder != Path::new("") && !folder.is_dir()) {
            refuse!(InvalidOption, "--output is {}, which is not a file in a folder that exists", path.display());
        }
        Ok(Self { path: Some(resolved.unwrap_or_else(|| path.into())) })
    }

    /// Calls `write` with the destination. A regular file is replaced atomically, so a failure leaves it unchanged.
    pub fn write(&self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let Some(path) = &self.path else { return ignore_broken_pipe(write(&mut io::stdout().lock())) };
        let outcome = if path.exists() && !path.is_file() {
            // A device or a pipe cannot be replaced by renaming, so it is written directly.
            File::create(path).and_then(|mut file| write(&mut file))
        } else {
            let partial = path.with_added_extension(format!("{}.partial", std::process::id()));
            let written = File::create(&partial).and_then(|mut file| write(&mut file));
            let outcome = written.and_then(|()| fs::rename(&partial, path));
            if outcome.is_err() {
                fs::remove_file(&partial).ok();
            }
            outcome
        };
        let cannot_write = |error| Code::Internal.because(format!("cannot write {}: {error}", path.display()));
        outcome.map_err(|error| error.downcast().unwrap_or_else(cannot_write))
    }
}
