//! What `object_store` leaves to us in a local folder. It syncs a written file and its folder when
//! asked to, but does not sync a deletion, has no conditional write, and never removes what a killed
//! write left behind.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use tokio::task::spawn_blocking;

use super::name::{DatasetName, EXTENSION};

const LOCK: &str = ".lock";
const LOG: &str = ".depthrank.log";

#[derive(Clone)]
pub struct Folder(PathBuf);

/// The exclusive right, among all processes, to write one dataset.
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

/// Opens or creates a file, and locks it; NFS does not share locks on a folder. The holder may remove that file, so whoever
/// gets the lock must check that it is still the file at `path`.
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
        // The folder need not exist yet, but what does exist of its path is resolved.
        let path = std::path::absolute(path)?;
        let resolved =
            path.ancestors().find_map(|start| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?)));
        let folder = Self(resolved.unwrap_or(path).components().collect());
        if folder.0.is_file() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        folder.remove_leftovers();
        Ok(folder)
    }

    pub fn objects(&self) -> Result<Arc<dyn ObjectStore>, object_store::path::Error> {
        let prefix = object_store::path::Path::from_absolute_path(&self.0)?;
        Ok(Arc::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), prefix)))
    }

    /// Writers hold a shared lock on the folder, which the system releases if they die. So whoever gets an exclusive
    /// lock on it knows that every half-written file is abandoned, whatever process made it.
    fn remove_leftovers(&self) {
        let Some(_alone) = File::open(&self.0).ok().filter(|folder| folder.try_lock().is_ok()) else { return };
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let path = entry.path();
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_staging = |(name, number): (&str, &str)| name.ends_with(EXTENSION) && number.parse::<u64>().is_ok();
            if name.rsplit_once('#').is_some_and(is_staging) && fs::remove_file(&path).is_ok() {
                tracing::info!(file = ?entry.file_name(), "removed what an interrupted write left behind");
            } else if name.strip_suffix(LOCK).is_some_and(|name| name.ends_with(EXTENSION))
                && let Ok(file) = File::options().write(true).open(&path)
                && file.try_lock().is_ok()
                && is_same_file(&file, &path)
            {
                fs::remove_file(&path).ok();
            }
        }
    }

    pub fn log_path(&self, name: &DatasetName) -> PathBuf {
        self.0.join(format!("{}{LOG}", name.as_str()))
    }

    pub async fn datasets(&self) -> io::Result<Vec<DatasetName>> {
        self.names_before(EXTENSION).await
    }

    pub async fn logged(&self) -> io::Result<Vec<DatasetName>> {
        self.names_before(LOG).await
    }

    /// The library's listing fails as a whole on one odd name or link.
    async fn names_before(&self, suffix: &'static str) -> io::Result<Vec<DatasetName>> {
        let path = self.0.clone();
        let name = move |entry: fs::DirEntry| {
            DatasetName::new(entry.file_name().to_str()?.strip_suffix(suffix)?).ok().filter(|_| entry.path().is_file())
        };
        let list = move || match fs::read_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.filter_map(|entry| entry.map(name).transpose()).collect(),
        };
        spawn_blocking(list).await?
    }

    /// The lock must be held until the write is over.
    pub async fn begin_write(&self, name: &DatasetName) -> io::Result<WriteLock> {
        let lock_path = self.0.join(format!("{}{EXTENSION}{LOCK}", name.as_str()));
        let folder = self.clone();
        let begin = move || {
            let missing = folder.0.ancestors().take_while(|path| !path.exists()).count();
            fs::create_dir_all(&folder.0)?;
            folder.0.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())?;
            folder.remove_leftovers();
            let shared = File::open(&folder.0)?;
            // If the file system has no locks, `remove_leftovers` cannot get its exclusive lock either.
            shared.lock_shared().ok();
            Ok(WriteLock { _folder: shared, _lock: lock(&lock_path)?, lock_path })
        };
        spawn_blocking(begin).await?
    }

    pub async fn sync(&self) -> io::Result<()> {
        let path = self.0.clone();
        spawn_blocking(move || File::open(path)?.sync_all()).await?
    }
}
