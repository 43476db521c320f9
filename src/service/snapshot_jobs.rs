//! The jobs that download a dataset as one file, and restore it from such a file.

use std::sync::Arc;

use super::forecast::Forecast;
use super::job::Job;
use super::loaded::{LoadedVersion, StagedVersion};
use super::reply::Reply;
use crate::dataset::Revision;
use crate::prelude::*;
use crate::read::guarded;
use crate::request::RawRequest;
use crate::store::{self, ArrayFile, DatasetName, History, VersionInfo};

pub const SNAPSHOT_MEDIA_TYPE: &str = "application/octet-stream";

impl Job {
    pub async fn snapshot(self, name: DatasetName) -> Result<Reply> {
        let answer = async |mut job: Self, loaded: Arc<LoadedVersion>| {
            let encode = |loaded: &LoadedVersion, control: &Control| {
                Ok(StagedVersion::compacted(loaded, loaded.info.clone(), control)?.content)
            };
            let body = job.compute_on(&loaded, loaded.size().graph(), encode).await?;
            Ok(Reply { body, headers: vec![("content-type", SNAPSHOT_MEDIA_TYPE.into())], ..Reply::default() })
        };
        self.ask(name, answer).await
    }

    /// Stores the snapshot under a new version, so that no replica can take it for a version that it knows.
    pub async fn restore(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.check_conditions(&name).await?;
        let permit = self.admit(Forecast::of_reading(2 * raw.content.len() as u64)).await?;
        let target = name.clone();
        let encoding = self.encoding.json();
        let build = move |control: &Control| {
            let stage = || {
                let (revision, history) = read_snapshot(raw, control)?;
                StagedVersion::new(revision, VersionInfo::of_new_version(), history, None, control)
            };
            let staged = guarded("snapshot", || Ok::<_, Error>(stage()))?.map_err(blame_snapshot)?;
            Ok((Reply::new(&staged.loaded.describe(&target), encoding, control)?, staged))
        };
        let (reply, staged) = self.run(&permit, build).await?;
        self.replace_dataset(name, staged, permit, reply).await
    }
}

fn read_snapshot(mut raw: RawRequest, control: &Control) -> Result<(Revision, History)> {
    control.begin(Step::Parse, 1)?;
    let file = ArrayFile::of_bytes(&raw.main_file(control)?.content, control)?;
    let VersionInfo { graph, classes, .. } = store::info_of(&file)?;
    // Sparse points take no memory for their columns, so they have no limit on those, as in a PUT.
    let dense_dimensions = if store::has_sparse_points(&file) { None } else { graph.dimensions };
    control.limits.check_shape(graph.points, dense_dimensions.unwrap_or(1))?;
    control.limits.check_classes(classes)?;
    let (revision, _, history) = store::decode(file, control)?;
    control.limits.check_k(revision.base.options.k.unwrap_or(0))?;
    Ok((revision, history))
}

/// A defect in a request's body is the caller's error, unlike one in the store.
fn blame_snapshot(error: Error) -> Error {
    match error.code {
        Code::DatasetDamaged => Code::UnreadableBody.because(error.detail).within("the snapshot"),
        Code::DatasetTooNew => Code::InvalidData.because(error.detail).within("the snapshot"),
        _ => error,
    }
}
