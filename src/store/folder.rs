//! The parts of a local store that `object_store` does not provide. It can sync a written file and its folder, but it
//! does not sync a deletion, has no conditional write, and never removes the temporary file of an interrupted write.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use tokio::task::spawn_blocking;

use super::name::{DatasetName, EXTENSION};

const LOCK_SUFFIX: &str = ".lock";
const LOG_SUFFIX: &str = ".depthrank.log";

#[derive(Clone)]
pub struct Folder {
    path: PathBuf,
}

/// An exclusive lock, across all processes, on writing one dataset. It is released when dropped.
pub struct WriteLock {
    _folder: File,
    _lock: File,
    lock_path: PathBuf,
}

impl Drop for WriteLock {
    fn drop(&mut self) {
        fs::remove_file(&self.lock_path).ok();
    }
}

/// Opens or creates a file and locks it exclusively. A file is used because NFS does not share locks on a folder.
///
/// The previous holder may have removed the file, so this retries until the locked file is the one at `path`.
pub fn lock(path: &Path) -> io::Result<File> {
    loop {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        match file.lock() {
            Err(error) if error.kind() != io::ErrorKind::Unsupported => return Err(error),
            _ => {}
        }
        if is_same_file(&file, path) {
            return Ok(file);
        }
    }
}

#[cfg(unix)]
fn is_same_file(file: &File, path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((file.metadata(), path.metadata()), (Ok(held), Ok(named)) if held.ino() == named.ino())
}

#[cfg(not(unix))]
fn is_same_file(_: &File, path: &Path) -> bool {
    path.exists()
}

impl Folder {
    pub fn new(path: &Path) -> io::Result<Self> {
        // The folder need not exist yet. Resolve the longest part of its path that does.
        let path = std::path::absolute(path)?;
        let resolved =
            path.ancestors().find_map(|start| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?)));
        let folder = Self { path: resolved.unwrap_or(path).components().collect() };
        if folder.path.is_file() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        folder.remove_leftovers();
        Ok(folder)
    }

    pub fn objects(&self) -> Result<Arc<dyn ObjectStore>, object_store::path::Error> {
        let prefix = object_store::path::Path::from_absolute_path(&self.path)?;
        Ok(Arc::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), prefix)))
    }

    /// Removes the temporary files and lock files that interrupted writes left behind.
    ///
    /// Writers hold a shared lock on the folder, which the operating system releases if they crash. An exclusive lock
    /// on the folder therefore proves that every partly written file is abandoned, whichever process created it.
    fn remove_leftovers(&self) {
        let Some(_exclusive_lock) = File::open(&self.path).ok().filter(|folder| folder.try_lock().is_ok()) else {
            return;
        };
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let path = entry.path();
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_staging = |(name, number): (&str, &str)| name.ends_with(EXTENSION) && number.parse::<u64>().is_ok();
            if name.rsplit_once('#').is_some_and(is_staging) && fs::remove_file(&path).is_ok() {
                tracing::info!(file = ?entry.file_name(), "removed what an interrupted write left behind");
            } else if name.strip_suffix(LOCK_SUFFIX).is_some_and(|name| name.ends_with(EXTENSION))
                && let Ok(file) = File::options().write(true).open(&path)
                && file.try_lock().is_ok()
                && is_same_file(&file, &path)
            {
                fs::remove_file(&path).ok();
            }
        }
    }

    pub fn log_path(&self, name: &DatasetName) -> PathBuf {
        self.path.join(format!("{}{LOG_SUFFIX}", name.as_str()))
    }

    pub async fn datasets(&self) -> io::Result<Vec<DatasetName>> {
        self.names_with_suffix(EXTENSION).await
    }

    pub async fn list_logs(&self) -> io::Result<Vec<DatasetName>> {
        self.names_with_suffix(LOG_SUFFIX).await
    }

    /// Lists the dataset names of the files that end in `suffix`. The listing of `object_store` is not used because a
    /// single invalid name or broken link makes all of it fail.
    async fn names_with_suffix(&self, suffix: &'static str) -> io::Result<Vec<DatasetName>> {
        let path = self.path.clone();
        let name = move |entry: fs::DirEntry| {
            let name = DatasetName::new(entry.file_name().to_str()?.strip_suffix(suffix)?).ok()?;
            entry.path().is_file().then_some(name)
        };
        let list = move || match fs::read_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.filter_map(|entry| entry.map(name).transpose()).collect(),
        };
        spawn_blocking(list).await?
    }

    /// Creates the folder if necessary, and locks one dataset. The lock must be held until the write is complete.
    pub async fn begin_write(&self, name: &DatasetName) -> io::Result<WriteLock> {
        let lock_path = self.path.join(format!("{}{EXTENSION}{LOCK_SUFFIX}", name.as_str()));
        let folder = self.clone();
        let begin = move || {
            let missing_ancestors = folder.path.ancestors().take_while(|path| !path.exists()).count();
            fs::create_dir_all(&folder.path)?;
            for parent in folder.path.ancestors().skip(1).take(missing_ancestors) {
                File::open(parent)?.sync_all()?;
            }
            folder.remove_leftovers();
            let shared = File::open(&folder.path)?;
            // If the file system has no locks, `remove_leftovers` cannot get its exclusive lock either.
            shared.lock_shared().ok();
            Ok(WriteLock { _folder: shared, _lock: lock(&lock_path)?, lock_path })
        };
        spawn_blocking(begin).await?
    }

    pub async fn sync(&self) -> io::Result<()> {
        let path = self.path.clone();
        spawn_blocking(move || File::open(path)?.sync_all()).await?
    }
}
