//! The files of background jobs. Each is named `{id}.{part}`, in a directory of their own.

use bytes::Bytes;
use object_store::Error::{AlreadyExists, NotFound, Precondition};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode, PutResult};

use super::faults::store_error;
use super::latency::StoreCall;
use super::objects::{Store, upload};
use super::prefix::with_short_timeout;
use crate::prelude::*;

/// It cannot clash with a dataset, whose name never starts with a dot.
const JOBS_DIRECTORY: &str = ".jobs";

#[derive(Clone, Copy, PartialEq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum JobPart {
    Status,
    Cancel,
    Body,
    End,
}

pub struct JobFile {
    name: String,
    pub bytes: u64,
    /// The Unix time in milliseconds, by the store's clock.
    pub modified_ms: u64,
}

impl JobFile {
    /// The id of the job that the file belongs to.
    pub fn job(&self) -> &str {
        self.name.split('.').next().unwrap_or_default()
    }

    /// Returns `None` for the temporary file of an unfinished write.
    pub fn part(&self) -> Option<JobPart> {
        self.name.split_once('.')?.1.parse().ok()
    }
}

fn job_key(id: &str, part: JobPart) -> Path {
    Path::from_iter([JOBS_DIRECTORY, &format!("{id}.{part}")])
}

impl Store {
    pub async fn read_job_file(&self, id: &str, part: JobPart, control: &Control) -> Result<Option<Bytes>> {
        let found = self.download::<Buffer<u8>>(0, &job_key(id, part), control).await?;
        Ok(found.map(|(content, _)| content.into_bytes()))
    }

    pub async fn has_job_file(&self, id: &str, part: JobPart) -> Result<bool> {
        let _timer = StoreCall::Stat.timer();
        match with_short_timeout(self.prefixes[0].reader.head(&job_key(id, part))).await? {
            Ok(_) => Ok(true),
            Err(NotFound { .. }) => Ok(false),
            Err(error) => Err(store_error(error)),
        }
    }

    pub async fn write_job_file(&self, id: &str, part: JobPart, content: Bytes) -> Result<()> {
        self.upload_job_file(id, part, content, PutMode::Overwrite).await?.map(drop).map_err(store_error)
    }

    /// Writes a file unless it exists, and returns whether it did.
    pub async fn create_job_file(&self, id: &str, part: JobPart, content: Bytes) -> Result<bool> {
        let error = match self.upload_job_file(id, part, content.clone(), PutMode::Create).await? {
            Ok(_) => return Ok(true),
            Err(Precondition { .. } | AlreadyExists { .. }) => return Ok(false),
            Err(error) => store_error(error),
        };
        if self.is_remote() && error.code != Code::StoreMisconfigured {
            return Err(error);
        }
        // A bucket without conditional writes, or a folder without hard links, still takes whole datasets. So it must
        // take their jobs too.
        self.write_job_file(id, part, content).await?;
        Ok(true)
    }

    async fn upload_job_file(
        &self,
        id: &str,
        part: JobPart,
        content: Bytes,
        mode: PutMode,
    ) -> Result<object_store::Result<PutResult>> {
        let _timer = StoreCall::Write.timer();
        upload(&*self.prefixes[0].writer, &job_key(id, part), content, mode).await
    }

    /// Lists the files of the jobs whose ids start with `prefix`.
    pub async fn list_job_files(&self, prefix: &str) -> Result<Vec<JobFile>> {
        let mut files = Vec::new();
        if let Some(folder) = &self.folder {
            for (name, metadata) in folder.files_in(JOBS_DIRECTORY, prefix).await.map_err(store_error)? {
                let modified = metadata.modified().map_err(store_error)?.duration_since(std::time::UNIX_EPOCH);
                let modified_ms = modified.map_or(0, |time| time.as_millis() as u64);
                files.push(JobFile { name, bytes: metadata.len(), modified_ms });
            }
        } else {
            for object in self.prefixes[0].list(&format!("{JOBS_DIRECTORY}/{prefix}"), false).await? {
                let name = object.location.filename().unwrap_or_default().to_owned();
                let modified_ms = object.last_modified.timestamp_millis() as u64;
                files.push(JobFile { name, bytes: object.size, modified_ms });
            }
        }
        Ok(files)
    }

    /// The status file goes first, so a job that is only partly deleted no longer exists.
    pub async fn delete_job_files(&self, mut files: Vec<JobFile>) -> Result<()> {
        files.sort_by_key(|file| file.part() != Some(JobPart::Status));
        for JobFile { name, .. } in files {
            let _timer = StoreCall::Delete.timer();
            if let Some(folder) = &self.folder {
                folder.remove_file(JOBS_DIRECTORY, &name).await.map_err(store_error)?;
                continue;
            }
            let key = Path::from_iter([JOBS_DIRECTORY, &name]);
            match with_short_timeout(self.prefixes[0].reader.delete(&key)).await? {
                Ok(()) | Err(NotFound { .. }) => {}
                Err(error) => return Err(store_error(error)),
            }
        }
        Ok(())
    }
}
