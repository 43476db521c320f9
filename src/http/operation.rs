//! The declaration of one /v1 route: its handler, the access that it needs, and its OpenAPI description.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::routing::{MethodRouter, delete, get, post, put};
use serde_json::Value;

use super::app::{App, AppState};
use super::events::{EVENT_STREAM, FutureReply};
use super::exchange::exchange;
use super::keys::Access;
use crate::request::{Accepted, RawRequest};
use crate::response::Media;
use crate::service::Job;
use crate::store::DatasetName;

/// One method on one path.
#[derive(Default)]
pub struct Operation {
    pub path: &'static str,
    pub method: &'static str,
    /// The OpenAPI `operationId`.
    pub id: &'static str,
    pub summary: &'static str,
    /// The access that the caller's key needs. If it is `None`, every valid key has enough.
    pub access: Option<Access>,
    /// A path that is a literal form of `path`, and that another method's operation would otherwise shadow.
    pub alias: Option<&'static str>,
    /// Whether the request may become a background job.
    pub can_be_job: bool,
    pub accepted: Accepted,
    pub handler: MethodRouter<Arc<App>>,
    /// The schema name of the JSON request body, and an example.
    pub body: Option<(&'static str, Value)>,
    /// The media type of the request body, if that is a file of one kind.
    pub file_body: Option<&'static str>,
    /// The status code and description of each successful response.
    pub successes: Vec<(u16, &'static str)>,
    /// The schema name of the JSON response.
    pub answer: Option<&'static str>,
    /// The media types that the response can have besides JSON.
    pub other_media_types: Vec<&'static str>,
}

impl Operation {
    /// An operation that changes no dataset.
    pub fn read(method: &'static str, path: &'static str, id: &'static str, summary: &'static str) -> Self {
        Self { access: Some(Access::Read), ..Self::for_any_key(method, path, id, summary) }
    }

    /// An operation that stores, changes or deletes a dataset.
    pub fn write(method: &'static str, path: &'static str, id: &'static str, summary: &'static str) -> Self {
        Self { access: Some(Access::Write), ..Self::for_any_key(method, path, id, summary) }
    }

    pub fn for_any_key(method: &'static str, path: &'static str, id: &'static str, summary: &'static str) -> Self {
        Self { path, method, id, summary, ..Self::default() }
    }

    pub fn also_at(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    pub fn handled_by<T: 'static>(self, handler: impl Handler<T, Arc<App>>) -> Self {
        let handler = match self.method {
            "get" => get(handler),
            "put" => put(handler),
            "delete" => delete(handler),
            _ => post(handler),
        };
        Self { handler, ..self }
    }

    /// Sets a handler that calls [`exchange`] with the `accepted` parameters.
    pub fn exchanged_by<T: 'static>(self, accepted: Accepted, handler: impl Handler<T, Arc<App>>) -> Self {
        Self { accepted, can_be_job: true, ..self.handled_by(handler) }
    }

    /// Sets the job that handles the route.
    pub fn runs<F: FutureReply>(self, accepted: Accepted, work: fn(Job, RawRequest) -> F) -> Self {
        self.exchanged_by(accepted, move |State(app): AppState, request: Request| {
            exchange(app, request, accepted, work)
        })
    }

    /// Like [`Self::runs`], for a route whose path contains a dataset's `{name}`.
    pub fn runs_on_dataset<F: FutureReply>(
        self,
        accepted: Accepted,
        work: fn(Job, DatasetName, RawRequest) -> F,
    ) -> Self {
        self.exchanged_by(accepted, move |State(app): AppState, name: DatasetName, request: Request| {
            exchange(app, request, accepted, move |job, raw| work(job, name.clone(), raw))
        })
    }

    pub fn body(self, schema: &'static str, example: Value) -> Self {
        Self { body: Some((schema, example)), ..self }
    }

    pub fn takes_file(self, media_type: &'static str) -> Self {
        Self { file_body: Some(media_type), ..self }
    }

    /// Declares a 200 response that is a file.
    pub fn answers_file(self, media_type: &'static str, description: &'static str) -> Self {
        Self { other_media_types: vec![media_type], ..self }.status(200, description)
    }

    pub fn status(mut self, status: u16, description: &'static str) -> Self {
        self.successes.push((status, description));
        self
    }

    /// Declares a 200 response that is available only as JSON.
    pub fn answers_json(self, schema: &'static str, description: &'static str) -> Self {
        Self { answer: Some(schema), ..self }.status(200, description)
    }

    /// Declares a 200 response that is available as JSON or as an event stream.
    pub fn answers(self, schema: &'static str, description: &'static str) -> Self {
        Self { other_media_types: vec![EVENT_STREAM], ..self.answers_json(schema, description) }
    }

    /// Declares a 200 response that is also available in every table format.
    pub fn answers_table(self, schema: &'static str, description: &'static str) -> Self {
        let tables = Media::TABLES.into_iter().map(Media::media_type);
        Self { other_media_types: tables.chain([EVENT_STREAM]).collect(), ..self.answers(schema, description) }
    }

    /// Declares that the response is also available in every scan format.
    pub fn or_scan(mut self) -> Self {
        self.other_media_types.extend(Media::SCANS.map(Media::media_type));
        self
    }
}
