//! The jobs that describe and list what is stored. None of them needs a fitted model.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::forecast::Forecast;
use super::job::Job;
use super::loaded::LoadedVersion;
use super::reply::Reply;
use crate::prelude::*;
use crate::request::{ListRequest, RawRequest};
use crate::response::{DatasetList, Encoding, FeedbackAnswer, Listed, ListedPage, Media, PointList};
use crate::store::{DatasetName, LogSearch};

/// The header that has the next page's cursor, since a table has no place for it.
pub const NEXT_CURSOR: &str = "depthrank-next";
/// The number of points on a page in JSON, unless the request sets `limit`.
const DEFAULT_PAGE_SIZE: usize = 100;
/// For its forecast, listing a point counts as parsing this number of bytes, and as many again for every ten features.
const FORECAST_BYTES_PER_POINT: usize = 100;

impl Job {
    pub async fn describe(self, name: DatasetName) -> Result<Reply> {
        // Never compressed, so that its ETag is always the bare version.
        let encoding = Encoding::default();
        let describe = async |mut job: Self, loaded: Arc<LoadedVersion>, name: DatasetName| {
            job.compute(Forecast::default(), move |control| Reply::new(&loaded.describe(&name), encoding, control))
                .await
        };
        self.ask(name.clone(), |job, loaded| describe(job, loaded, name)).await
    }

    /// A dataset that cannot be read is listed with the cause, and does not fail the request.
    pub async fn list(self, is_visible: impl Fn(&DatasetName) -> bool) -> Result<Reply> {
        let mut names = self.service.store.list().await?;
        names.retain(is_visible);
        let read_facts = |name: DatasetName| {
            let service = self.service.clone();
            let control = self.control.clone();
            async move {
                let (bytes, info) =
                    match service.store.latest(&name, LogSearch::FromNewest, &control).await.transpose()? {
                        Ok((state, info)) => (state.stat.bytes, info),
                        Err(error) => (0, Err(error)),
                    };
                Some((info.map_err(|error| name.annotate_error(error)), name, bytes))
            }
        };
        let found: Vec<_> = stream::iter(names).map(read_facts).buffered(16).collect().await;
        let datasets = found.iter().flatten().map(|(info, name, bytes)| match info {
            Ok(info) => Listed::readable(name.as_str(), *bytes, &info.version, info.classes, &info.graph),
            Err(error) => Listed::unreadable(name.as_str(), *bytes, error),
        });
        Reply::new(&DatasetList { datasets: datasets.collect() }, self.encoding.json(), &self.control)
    }

    pub async fn list_points(self, name: DatasetName, raw: RawRequest) -> Result<Reply> {
        let answer = |mut job: Self, loaded: Arc<LoadedVersion>| async move {
            let ListRequest { filter, first, limit, with_vectors, verbatim_text } =
                job.read(raw, ListRequest::read).await?;
            let encoding = job.encoding.with_verbatim_text(verbatim_text);
            let default_limit = if encoding.media == Media::Json { DEFAULT_PAGE_SIZE } else { usize::MAX };
            let limit = limit.unwrap_or(default_limit).min(job.control.limits.answer_points as usize);
            let feature_count = if with_vectors { loaded.revision.base.cloud.values_per_point() } else { 0 };
            let listed_count = limit.min(loaded.revision.len());
            let mut forecast = Forecast::of_parsing(FORECAST_BYTES_PER_POINT * listed_count * (1 + feature_count / 10));
            if !filter.is_empty() {
                forecast = forecast + loaded.size().scan();
            }
            let list = move |control: &Control| {
                let page = loaded.revision.page(&filter, first, limit, control)?;
                encoding.media.check_rows(page.rows.len())?;
                let page = ListedPage::new(&loaded.revision, page, with_vectors, encoding.media, control)?;
                let reply = Reply::new(&PointList::new(&page), encoding, control)?;
                Ok(Reply { headers: Vec::from_iter(page.next.map(|cursor| (NEXT_CURSOR, cursor))), ..reply })
            };
            job.compute(forecast, list).await
        };
        self.ask(name, answer).await
    }

    pub async fn list_feedback(self, name: DatasetName) -> Result<Reply> {
        let encoding = self.encoding.json();
        let answer = |mut job: Self, loaded: Arc<LoadedVersion>| async move {
            let forecast = Forecast::of_parsing(10 * loaded.revision.feedback.size());
            let list = move |control: &Control| {
                Reply::new(&FeedbackAnswer::new(&loaded.revision.feedback, control)?, encoding, control)
            };
            job.compute(forecast, list).await
        };
        self.ask(name, answer).await
    }
}
