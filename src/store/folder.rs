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

use super::name::{DatasetName, EXTENSION};

const LOCK: &str = ".lock";

#[derive(Clone)]
pub struct Folder(PathBuf);

/// The right to write one dataset, among all processes.
pub struct Writing {
    _folder: File,
    _lock: File,
    lock_path: PathBuf,
}

impl Drop for Writing {
    fn drop(&mut self) {
        fs::remove_file(&self.lock_path).ok();
    }
}

/// A file of its own, since NFS shares no lock on a folder. Its holder removes it, so whoever
/// gets the lock must see whether the file is still the one under that name.
fn lock(path: &Path) -> io::Result<File> {
    loop {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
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

    /// Writers share a lock on the folder, which the system lifts if they die. So whoever can lock
    /// it alone knows that every half-written file is abandoned, whatever process made it.
    fn remove_leftovers(&self) {
        let Some(_alone) = File::open(&self.0).ok().filter(|folder| folder.try_lock().is_ok()) else { return };
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let is_staging = |(name, number): (&str, &str)| name.ends_with(EXTENSION) && number.parse::<u64>().is_ok();
            if entry.file_name().to_string_lossy().rsplit_once('#').is_some_and(is_staging)
                && fs::remove_file(entry.path()).is_ok()
            {
                tracing::info!(file = ?entry.file_name(), "removed what an interrupted write left behind");
            } else if entry
                .file_name()
                .to_string_lossy()
                .strip_suffix(LOCK)
                .is_some_and(|name| name.ends_with(EXTENSION))
                && let Ok(file) = File::options().write(true).open(entry.path())
                && file.try_lock().is_ok()
                && is_same_file(&file, &entry.path())
            {
                fs::remove_file(entry.path()).ok();
            }
        }
    }

    /// The write must be over before the result is dropped.
    pub async fn begin_write(&self, name: &DatasetName) -> io::Result<Writing> {
        let lock_path = self.0.join(format!("{}{EXTENSION}{LOCK}", name.as_str()));
        self.blocking(|folder| {
            let missing = folder.0.ancestors().take_while(|path| !path.exists()).count();
            fs::create_dir_all(&folder.0)?;
            folder.0.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())?;
            folder.remove_leftovers();
            let shared = File::open(&folder.0)?;
            // Where the file system has no locks, nobody can take the other lock either.
            shared.lock_shared().ok();
            Ok(Writing { _folder: shared, _lock: lock(&lock_path)?, lock_path })
        })
        .await
    }

    pub async fn sync(&self) -> io::Result<()> {
        self.blocking(|folder| File::open(&folder.0)?.sync_all()).await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let folder = self.clone();
        tokio::task::spawn_blocking(move || work(&folder)).await?
    }
}
