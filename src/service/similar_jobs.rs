//! The job that finds the stored points that are similar to some seeds.

use std::sync::Arc;

use super::forecast::Forecast;
use super::job::Job;
use super::loaded::LoadedVersion;
use super::reply::Reply;
use crate::prelude::*;
use crate::request::{RawRequest, SimilarRequest};
use crate::response::SimilarAnswer;
use crate::store::DatasetName;

impl Job {
    pub async fn similar(mut self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        self.encoding = self.encoding.json();
        self.ask(name, |job, loaded| job.find_similar(loaded, raw)).await
    }

    async fn find_similar(mut self, loaded: Arc<LoadedVersion>, raw: RawRequest) -> Result<Reply> {
        let base = loaded.revision.base.clone();
        base.check_has_neighbor_graph()?;
        let request = self.read(raw, move |raw, control| SimilarRequest::read(raw, &base, control)).await?;

        let mut forecast = Forecast::of_similar(request.queries(), loaded.revision.unplaced_points());
        if !loaded.revision.base.has_neighbor_graph() {
            forecast = forecast + loaded.size().graph();
        }
        let encoding = self.encoding;
        let work = move |loaded: &LoadedVersion, control: &Control| {
            let revision = &loaded.revision;
            match &request {
                SimilarRequest::Single(query) => {
                    let found = revision.similar(query, control)?;
                    Reply::new(&SimilarAnswer::single(revision, &found, control)?, encoding, control)
                }
                SimilarRequest::Batch(queries) => {
                    let found = revision.similar_batch(queries, control)?;
                    Reply::new(&SimilarAnswer::batch(revision, &found, control)?, encoding, control)
                }
            }
        };
        self.compute_on(&loaded, forecast, work).await
    }
}
