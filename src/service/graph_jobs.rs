//! The job that exports a stored dataset's nearest-neighbour graph.

use super::fits::{Fit, FitUse};
use super::job::Job;
use super::loaded::LoadedVersion;
use super::refitting::AnswerFromFit;
use super::reply::Reply;
use crate::dataset::ExportOptions;
use crate::prelude::*;
use crate::request::{ModelRequest, RawRequest, read_stored_graph};
use crate::response::write_graph;
use crate::store::DatasetName;

/// Client generators know no more specific type for `.npz`.
pub const GRAPH_MEDIA_TYPE: &str = "application/octet-stream";

impl Job {
    pub async fn graph(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        let head = self.head(&name).await?;
        self.conditions.check(Some(&head.loaded.info.version))?;
        let export = self.read(raw, read_stored_graph).await?;
        self.ask_fit(&name, head, ModelRequest::default(), FitUse::Ranking, GraphQuestion { export }).await
    }
}

#[derive(Clone)]
struct GraphQuestion {
    export: ExportOptions,
}

impl AnswerFromFit for GraphQuestion {
    async fn answer(&self, mut job: Job, Fit { loaded, slice, .. }: Fit) -> Result<Reply> {
        let export = self.export;
        let work = move |_: &LoadedVersion, control: &Control| {
            let graph = slice.dataset.knn_distances(export, control)?;
            control.begin(Step::Write, 1)?;
            let mut file = Buffer::new(control);
            write_graph(&graph, &slice.dataset.cloud.ids, &mut file, control).map_err(Error::of_writing)?;
            let codes: Vec<&str> = graph.warnings.iter().map(|warning| warning.code.as_str()).collect();
            let headers = vec![("content-type", GRAPH_MEDIA_TYPE.into()), ("depthrank-warnings", codes.join(", "))];
            Ok(Reply { body: file.into_shared_bytes(), headers, ..Reply::default() })
        };
        job.compute_on(&loaded, loaded.size().graph(), work).await
    }
}
