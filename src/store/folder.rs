//! The parts of a local store that `object_store` does not provide. It can sync a written file and its folder, but it
//! does not sync a deletion, has no conditional write, and never removes the temporary file of an interrupted write.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;
use std::{fs, io};

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::latency::StoreCall;
use super::name::{DatasetName, EXTENSION};

const LOCK_SUFFIX: &str = ".lock";
const LOG_SUFFIX: &str = ".depthrank.log";
/// The pause between two searches for leftovers, as a multiple of the time of one. Without it, each write would take time in
/// proportion to the number of datasets.
const CLEANUP_PAUSE_FACTOR: u32 = 20;

#[derive(Clone)]
pub struct Folder {
    path: PathBuf,
    /// A write before this time does not look for leftovers.
    next_cleanup: Arc<Mutex<Instant>>,
}

/// An exclusive lock, across all processes, on writing one dataset. It is released when dropped.
pub struct WriteLock {
    _folder: Option<File>,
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

/// Returns `None` on Windows, which cannot open a folder as a file. NTFS journals a folder's entries without being asked.
fn open_folder(path: &Path) -> io::Result<Option<File>> {
    if cfg!(windows) { Ok(None) } else { File::open(path).map(Some) }
}

/// Makes the creation, renaming or removal of a folder's files durable.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    open_folder(path)?.map_or(Ok(()), |folder| folder.sync_all())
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
        let path = resolved.unwrap_or(path).components().collect();
        let folder = Self { path, next_cleanup: Arc::new(Mutex::new(Instant::now())) };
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
        let started = Instant::now();
        if started < *self.next_cleanup.lock() {
            return;
        }
        let Ok(Some(folder)) = open_folder(&self.path) else { return };
        if folder.try_lock().is_err() {
            return;
        }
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
        *self.next_cleanup.lock() = Instant::now() + CLEANUP_PAUSE_FACTOR * started.elapsed();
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

    /// Lists the dataset names of the files that end in `suffix`.
    async fn names_with_suffix(&self, suffix: &'static str) -> io::Result<Vec<DatasetName>> {
        let name = move |entry: fs::DirEntry| {
            let name = DatasetName::new(entry.file_name().to_str()?.strip_suffix(suffix)?).ok()?;
            entry.path().is_file().then_some(name)
        };
        list_directory(self.path.clone(), name).await
    }

    /// Lists the files of a `subfolder` whose names start with `prefix`, temporary ones included.
    pub async fn files_in(&self, subfolder: &str, prefix: &str) -> io::Result<Vec<(String, fs::Metadata)>> {
        let prefix = prefix.to_owned();
        let file = move |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok().filter(|name| name.starts_with(&prefix))?;
            Some((name, entry.metadata().ok().filter(fs::Metadata::is_file)?))
        };
        list_directory(self.path.join(subfolder), file).await
    }

    /// Removes a file if it exists. Unlike `object_store`, this also removes a temporary file.
    pub async fn remove_file(&self, subfolder: &str, name: &str) -> io::Result<()> {
        let path = self.path.join(subfolder).join(name);
        match spawn_blocking(move || fs::remove_file(path)).await? {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// Creates the folder if necessary, and locks one dataset. The lock must be held until the write is complete.
    pub async fn begin_write(&self, name: &DatasetName) -> io::Result<WriteLock> {
        let lock_path = self.path.join(format!("{}{EXTENSION}{LOCK_SUFFIX}", name.as_str()));
        let folder = self.clone();
        let begin = move || {
            let missing_ancestors = folder.path.ancestors().take_while(|path| !path.exists()).count();
            fs::create_dir_all(&folder.path)?;
            for parent in folder.path.ancestors().skip(1).take(missing_ancestors) {
                sync_folder(parent)?;
            }
            folder.remove_leftovers();
            let shared = open_folder(&folder.path)?;
            if let Some(shared) = &shared {
                // If the file system has no locks, `remove_leftovers` cannot get its exclusive lock either.
                shared.lock_shared().ok();
            }
            Ok(WriteLock { _folder: shared, _lock: lock(&lock_path)?, lock_path })
        };
        spawn_blocking(begin).await?
    }

    pub async fn sync(&self) -> io::Result<()> {
        let path = self.path.clone();
        spawn_blocking(move || sync_folder(&path)).await?
    }
}

/// The listing of `object_store` is not used because a single invalid name or broken link makes all of it fail.
async fn list_directory<T: Send + 'static>(
    path: PathBuf,
    select: impl Fn(fs::DirEntry) -> Option<T> + Send + 'static,
) -> io::Result<Vec<T>> {
    let _timer = StoreCall::List.timer();
    let list = move || match fs::read_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.filter_map(|entry| entry.map(&select).transpose()).collect(),
    };
    spawn_blocking(list).await?
}
