//! Builds the OpenAPI 3.1 document. Request schemas come from the parameter declarations, and response schemas are
//! derived from the response types.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};
use strum::VariantNames;
use utoipa::OpenApi;

use super::app::Status;
use super::exchange::{CSV, JSON};
use super::jobs::JobDescription;
use super::keys::{Access, KeyDescription};
use super::operation::Operation;
use super::operations::{JOB_RESULT_PATH, operations};
use super::problem::{self, Problem};
use crate::prelude::*;
use crate::read::Preview;
use crate::read::format::{BINARY, JSON_LINES};
use crate::request::{COLUMNS, DISTANCES, FOR_TABLES, INDICES, Kind, MISSING, POINTS, Parameter, SimilarRequest};
use crate::response::{
    CompareAnswer, DatasetList, Description, FeedbackAnswer, PointList, RankAnswer, ScoreAnswer, SimilarAnswer,
    SolveAnswer, StoredPoint, schemas,
};
use crate::store::DatasetName;

#[derive(OpenApi)]
#[openapi(components(schemas(
    RankAnswer,
    SolveAnswer,
    Preview,
    Description,
    DatasetList,
    ScoreAnswer,
    SimilarAnswer,
    CompareAnswer,
    PointList,
    FeedbackAnswer,
    StoredPoint,
    JobDescription,
    KeyDescription,
    Problem,
    Status
)))]
struct Answers;

/// The field of an operation that names the access it needs.
const ACCESS_EXTENSION: &str = "x-access";

/// The error responses that any /v1 route can return.
const ERRORS: &[(u16, &str)] = &[
    (400, "The body cannot be read."),
    (401, "The API key is missing or wrong."),
    (403, "The key lacks the rights for this request, or the request's origin or host is not allowed."),
    (408, "The upload stalled."),
    (413, "A limit was exceeded. `detail` names the server flag that raises the limit."),
    (415, "The content type or encoding is not supported."),
    (422, "A field is unknown or invalid."),
    (429, "The server is busy; try again after `Retry-After` seconds."),
    (
        500,
        "An unexpected error occurred, the bucket is misconfigured, or the dataset is damaged or has a newer format.",
    ),
    (503, "The server is shutting down, or the store is unreachable."),
    (504, "The request took longer than the server's time limit."),
    (507, "The store is full."),
];

/// The additional error responses of the dataset routes.
const DATASET_ERRORS: &[(u16, &str)] =
    &[(404, "There is no such dataset or point."), (412, "The `If-Match` or `If-None-Match` precondition failed.")];

/// The additional error responses of the job routes.
const JOB_ERRORS: &[(u16, &str)] = &[
    (404, "There is no such job: it has expired, or belongs to another key."),
    (409, "The job has no result yet."),
    (410, "The job was cancelled, so it has no result."),
];

pub fn document() -> &'static str {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", build()));
    &DOCUMENT
}

fn build() -> Value {
    let mut schemas = json!(Answers::openapi().components)["schemas"].take();
    schemas["Problem"]["properties"]["code"]["examples"] = json!(Code::VARIANTS);
    schemas["Neighbors"] = object([INDICES, DISTANCES].iter());
    schemas["Neighbors"]["required"] = json!(["distances"]);
    for rows in ["indices", "distances"] {
        schemas["Neighbors"]["properties"][rows]["items"]["minItems"] = 0.into();
    }
    schemas["TeleportToIds"] = json!({"type": "object", "required": ["ids"], "additionalProperties": false, "properties": {"ids": schema(Kind::Ids), "weights": numbers(1)}});
    schemas["TeleportToLabel"] = json!({"type": "object", "required": ["label"], "additionalProperties": false, "properties": {"label": schemas::label()}});
    schemas["Seed"] = json!({"type": "object", "additionalProperties": false, "properties": {
        "id": schemas::id(),
        "point": {"oneOf": [numbers(1), {"type": "object"}]},
        "weight": {"type": "number", "exclusiveMinimum": 0},
    }});
    schemas["SimilarQuery"] = object(SimilarRequest::QUERY_FIELDS.iter());

    let probe = |id: &str, summary: &str| {
        let responses = json!({"200": {"description": "The check passed.", "content": {JSON: {"schema": reference("Status")}}}, "503": error("The server is shutting down.")});
        json!({"get": {"operationId": id, "summary": summary, "tags": ["operations"], "security": [], "responses": responses}})
    };
    let mut paths = json!({
        "/healthz": probe("health", "Check that the process is alive"),
        "/readyz": probe("ready", "Check that the server accepts requests"),
        "/metrics": {"get": {"operationId": "metrics", "summary": "Get Prometheus metrics", "tags": ["operations"], ACCESS_EXTENSION: Access::Metrics, "responses": {
            "200": {"description": "The metrics in the Prometheus text format.", "content": {"text/plain": {"schema": {"type": "string"}}}},
            "401": error("The API key is missing or wrong."),
            "403": error("The key does not have `metrics` access."),
        }}},
    });
    for operation in operations() {
        if let Some((name, _)) = operation.body {
            schemas[name] = object(operation.accepted.iter().filter(|parameter| !is_for_files(parameter)));
        }
        paths[operation.path][operation.method] = operation.describe();
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "depthrank", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION"), "license": {"name": "MIT", "identifier": "MIT"}},
        "security": [{}, {"apiKey": []}],
        "tags": [{"name": "ranking"}, {"name": "datasets"}, {"name": "jobs"}, {"name": "operations"}],
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"apiKey": {"type": "http", "scheme": "bearer"}}},
    })
}

impl Operation {
    fn tag(&self) -> &'static str {
        match self.path.split('/').nth(2) {
            Some("datasets") => "datasets",
            Some("jobs") => "jobs",
            Some("key") => "operations",
            _ => "ranking",
        }
    }

    fn parameters(&self) -> Vec<Value> {
        let in_query = |parameter: &Parameter| json!({"name": parameter.name, "in": "query", "description": parameter.description, "schema": schema(parameter.kind)});
        let header = |name: &str, description: &str| json!({"name": name, "in": "header", "description": description, "schema": {"type": "string"}});
        let mut parameters = Vec::new();
        if self.path.contains("{name}") {
            parameters.push(json!({"name": "name", "in": "path", "required": true, "example": "flowers", "schema": {"type": "string", "pattern": DatasetName::PATTERN}}));
        }
        if self.path.contains("{id}") {
            parameters.push(json!({"name": "id", "in": "path", "required": true, "example": "7", "schema": {"type": "string", "minLength": 1}}));
        }
        parameters.extend(self.accepted.iter().filter(|parameter| parameter.kind.is_scalar()).map(in_query));
        if self.path.contains("{name}") {
            parameters.push(header("If-Match", "Proceed only if the dataset's ETag is one of these."));
            parameters.push(header(
                "If-None-Match",
                "Proceed only if the dataset's ETag is none of these. With `*`, proceed only if the dataset does not exist.",
            ));
        }
        if self.method == "post" && self.access == Some(Access::Write) {
            let description = "Makes retries safe: a change is not applied again if the dataset has seen its key.";
            parameters.push(header("Idempotency-Key", description));
        }
        if self.can_be_job {
            parameters.push(header(
                "Prefer",
                "With `respond-async`, the request becomes a background job. With `respond-async, wait=N`, it does so only after N seconds.",
            ));
        }
        parameters
    }

    fn responses(&self) -> Map<String, Value> {
        let mut responses = Map::new();
        for (status, description) in &self.successes {
            let mut response = json!({"description": description});
            if let Some(answer) = self.answer {
                response["content"] = json!({JSON: {"schema": reference(answer)}});
            }
            for &media_type in &self.other_media_types {
                let schema = if self.answer.is_some() { json!({"type": "string"}) } else { file() };
                response["content"][media_type] = json!({"schema": schema});
            }
            responses.insert(status.to_string(), response);
        }
        if self.can_be_job {
            let description = "The request has become the background job at `Location`, as `Prefer` asked.";
            let content = json!({JSON: {"schema": reference("JobDescription")}});
            responses.insert("202".into(), json!({"description": description, "content": content}));
        }
        if self.method == "get" && self.path.contains("{name}") {
            responses.insert("304".into(), json!({"description": "Not modified: the ETag matches `If-None-Match`."}));
        }
        if self.method == "get" && self.path == JOB_RESULT_PATH {
            let description = "The response that the job's request would have had, with its status and headers.";
            // Client generators do not support a wildcard, and read the result as bytes.
            let content = json!({"application/octet-stream": {"schema": file()}, "*/*": {"schema": file()}});
            let response = json!({"description": description, "content": content});
            responses.insert("200".into(), response.clone());
            responses.insert("default".into(), response);
        }
        let more_errors = match self.tag() {
            "datasets" => DATASET_ERRORS,
            "jobs" => JOB_ERRORS,
            _ => &[],
        };
        for (status, description) in ERRORS.iter().chain(more_errors) {
            responses.insert(status.to_string(), error(description));
        }
        responses
    }

    fn describe(&self) -> Value {
        let mut operation = json!({"operationId": self.id, "summary": self.summary, "tags": [self.tag()], ACCESS_EXTENSION: self.access, "parameters": self.parameters(), "responses": self.responses()});
        if let Some((name, example)) = &self.body {
            operation["requestBody"] =
                json!({"required": true, "content": {JSON: {"schema": reference(name), "example": example}}});
            self.add_file_bodies(&mut operation["requestBody"]);
        } else if let Some(media_type) = self.file_body {
            operation["requestBody"] = json!({"required": true, "content": {media_type: {"schema": file()}}});
        } else if self.method == "post" {
            operation["requestBody"] = json!({"required": true});
            add_file_body(&mut operation["requestBody"]);
        }
        operation
    }

    /// Adds the multipart and single-file request bodies, if the operation takes points.
    fn add_file_bodies(&self, body: &mut Value) {
        if self.accepted.iter().all(|parameter| parameter.name != POINTS.name) {
            return;
        }
        let arrays = self.accepted.iter().filter(|parameter| !parameter.kind.is_scalar());
        let parts: Map<String, Value> = arrays.map(|part| (part.name.into(), file())).collect();
        body["content"]["multipart/form-data"] = json!({"schema": {"type": "object", "properties": parts}});
        add_file_body(body);
    }
}

/// Client generators support few media types, so only `application/octet-stream` is declared. It works for any file,
/// because the format is detected from the content.
fn add_file_body(body: &mut Value) {
    let texts = [CSV, "text/tab-separated-values", "text/plain", JSON_LINES[0]];
    let media_types: Vec<_> = texts.into_iter().chain(BINARY.iter().map(|format| format.media_types[0])).collect();
    body["description"] =
        format!("A file may also be sent with its specific media type: {}.", media_types.join(", ")).into();
    body["content"]["application/octet-stream"] = json!({"schema": file()});
}

fn file() -> Value {
    json!({"type": "string", "format": "binary"})
}

/// Whether a parameter applies only to uploaded files, and not to a JSON body.
fn is_for_files(parameter: &Parameter) -> bool {
    parameter.is_among(FOR_TABLES) && !parameter.is_among(&[MISSING, COLUMNS])
        || parameter.is_among(&[INDICES, DISTANCES])
}

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

fn error(description: &str) -> Value {
    json!({"description": description, "content": {problem::CONTENT_TYPE: {"schema": reference("Problem")}}})
}

fn object<'a>(parameters: impl Iterator<Item = &'a Parameter>) -> Value {
    let property = |parameter: &Parameter| {
        let mut schema = schema(parameter.kind);
        schema["description"] = parameter.description.into();
        (parameter.name.to_owned(), schema)
    };
    json!({"type": "object", "additionalProperties": false, "properties": parameters.map(property).collect::<Map<_, _>>()})
}

/// The schema of an array of numbers that is nested `depth` deep.
fn numbers(depth: usize) -> Value {
    (0..depth).fold(json!({"type": "number"}), |items, _| json!({"type": "array", "minItems": 1, "items": items}))
}

fn schema(kind: Kind) -> Value {
    match kind {
        Kind::Integer { min } => json!({"type": "integer", "minimum": min}),
        Kind::Number { min, max } => json!({"type": "number", "minimum": min, "maximum": max}),
        Kind::Flag => json!({"type": "boolean"}),
        Kind::FlagOrCount => json!({"oneOf": [{"type": "boolean"}, {"type": "integer", "minimum": 1}]}),
        Kind::Feedback => reference("FeedbackRequest"),
        Kind::Choice(choices) => json!({"type": "string", "enum": choices}),
        Kind::Text | Kind::List => json!({"type": "string"}),
        Kind::Array { min, max } if min == max => numbers(min),
        Kind::Array { min, max } => json!({"oneOf": (min..=max).map(numbers).collect::<Vec<_>>()}),
        Kind::Points => json!({"type": "array", "items": reference("Vector")}),
        Kind::Ids => json!(schemas::ids()),
        Kind::Labels => json!(schemas::labels()),
        Kind::Objects => json!({"type": "array", "items": {"type": ["object", "null"]}}),
        Kind::Filter => json!({"type": ["object", "string"]}),
        Kind::Teleport => json!({"oneOf": [numbers(1), reference("TeleportToIds"), reference("TeleportToLabel")]}),
        Kind::Neighbors => reference("Neighbors"),
        Kind::Seeds => {
            json!({"type": "array", "items": {"oneOf": [{"type": "string"}, {"type": "integer"}, reference("Seed")]}})
        }
        Kind::Queries => json!({"type": "array", "items": reference("SimilarQuery")}),
    }
}
