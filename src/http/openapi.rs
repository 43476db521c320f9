//! The OpenAPI 3.1 document. Requests are described from their parameters' declarations, and answers from their types.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};
use strum::VariantNames;
use utoipa::OpenApi;

use super::app::Status;
use super::exchange::{CSV, JSON};
use super::operations::{Operation, operations};
use super::problem::{self, Problem};
use crate::prelude::*;
use crate::read::Preview;
use crate::read::format::{BINARY, JSON_LINES};
use crate::request::{COLUMNS, DISTANCES, FOR_TABLES, INDICES, Kind, MISSING, POINTS, Parameter};
use crate::response::{
    CompareAnswer, DatasetList, Description, FeedbackAnswer, PointList, RankAnswer, ScoreAnswer, SolveAnswer,
    StoredPoint, schemas,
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
    CompareAnswer,
    PointList,
    FeedbackAnswer,
    StoredPoint,
    Problem,
    Status
)))]
struct Answers;

/// The failures of every /v1 route.
const ERRORS: &[(u16, &str)] = &[
    (400, "The body cannot be read."),
    (401, "The API key is missing or wrong."),
    (403, "The request comes from a page of another origin, or names a host that is not allowed."),
    (408, "The upload stalled."),
    (413, "A limit is exceeded; `detail` names the flag that raises it."),
    (415, "The content type or encoding is not supported."),
    (422, "A field is unknown or invalid."),
    (429, "The server is busy; try again after `Retry-After` seconds."),
    (500, "An unexpected failure, a misconfigured bucket, or a dataset that is damaged or of a newer format."),
    (503, "The server is shutting down, or the store is unreachable."),
    (504, "The request took longer than the server's time limit."),
];

const DATASET_ERRORS: &[(u16, &str)] = &[
    (404, "There is no such dataset or point."),
    (412, "`If-Match` or `If-None-Match` does not hold."),
    (507, "The store is full."),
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

    let probe = |id: &str, summary: &str| {
        let responses = json!({"200": {"description": "Yes.", "content": {JSON: {"schema": reference("Status")}}}, "503": error("Shutting down.")});
        json!({"get": {"operationId": id, "summary": summary, "tags": ["operations"], "security": [], "responses": responses}})
    };
    let mut paths = json!({
        "/healthz": probe("health", "Whether the process is alive"),
        "/readyz": probe("ready", "Whether the server accepts requests"),
        "/metrics": {"get": {"operationId": "metrics", "summary": "Prometheus metrics", "tags": ["operations"], "responses": {
            "200": {"description": "The text exposition format.", "content": {"text/plain": {"schema": {"type": "string"}}}},
            "401": error("The API key is missing or wrong."),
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
        "tags": [{"name": "ranking"}, {"name": "datasets"}, {"name": "operations"}],
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"apiKey": {"type": "http", "scheme": "bearer"}}},
    })
}

impl Operation {
    fn describe(&self) -> Value {
        let in_query = |parameter: &Parameter| json!({"name": parameter.name, "in": "query", "description": parameter.about, "schema": schema(parameter.kind)});
        let scalars = self.accepted.iter().filter(|parameter| parameter.kind.is_scalar());
        let mut parameters: Vec<Value> = scalars.map(in_query).collect();
        if self.path.contains("{name}") {
            parameters.insert(0, json!({"name": "name", "in": "path", "required": true, "example": "flowers", "schema": {"type": "string", "pattern": DatasetName::PATTERN}}));
            let headers = [
                ("If-Match", "Proceed only if the dataset's ETag is one of these."),
                ("If-None-Match", "Proceed only if the ETag is none of these; with `*`, only if there is no dataset."),
                ("Idempotency-Key", "A change whose key the dataset has already seen is not applied again."),
            ];
            let is_change =
                self.method == "post" && (self.path.contains("/points") || self.path.ends_with("/feedback"));
            let header = |(name, about): &(&str, &str)| json!({"name": name, "in": "header", "description": about, "schema": {"type": "string"}});
            parameters.extend(headers[..2 + usize::from(is_change)].iter().map(header));
        }
        if self.path.contains("{id}") {
            parameters.insert(1, json!({"name": "id", "in": "path", "required": true, "example": "7", "schema": {"type": "string", "minLength": 1}}));
        }
        let tag = if self.path.starts_with("/v1/datasets") { "datasets" } else { "ranking" };

        let mut responses = Map::new();
        for (status, description) in &self.successes {
            let mut response = json!({"description": description});
            if let Some(answer) = self.answer {
                response["content"] = json!({JSON: {"schema": reference(answer)}});
            }
            self.forms.iter().for_each(|&form| response["content"][form] = json!({"schema": {"type": "string"}}));
            responses.insert(status.to_string(), response);
        }
        if self.method == "get" && self.path.contains("{name}") {
            responses.insert("304".into(), json!({"description": "The version is one that `If-None-Match` names."}));
        }
        for (status, description) in ERRORS.iter().chain(DATASET_ERRORS.iter().filter(|_| tag == "datasets")) {
            responses.insert(status.to_string(), error(description));
        }

        let mut operation = json!({"operationId": self.id, "summary": self.summary, "tags": [tag], "parameters": parameters, "responses": responses});
        if let Some((name, example)) = &self.body {
            operation["requestBody"] =
                json!({"required": true, "content": {JSON: {"schema": reference(name), "example": example}}});
            self.add_file_bodies(&mut operation["requestBody"]);
        } else if self.method == "post" {
            operation["requestBody"] = json!({"required": true});
            add_file_body(&mut operation["requestBody"]);
        }
        operation
    }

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

/// Generators of clients know few media types. One does for all files, since their content tells their format.
fn add_file_body(body: &mut Value) {
    let texts = [CSV, "text/tab-separated-values", "text/plain", JSON_LINES[0]];
    let media_types: Vec<_> = texts.into_iter().chain(BINARY.iter().map(|format| format.media_types[0])).collect();
    body["description"] = format!("A file may also be sent under its own type: {}.", media_types.join(", ")).into();
    body["content"]["application/octet-stream"] = json!({"schema": file()});
}

fn file() -> Value {
    json!({"type": "string", "format": "binary"})
}

/// Whether a parameter has no use in a JSON body.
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
        schema["description"] = parameter.about.into();
        (parameter.name.to_owned(), schema)
    };
    json!({"type": "object", "additionalProperties": false, "properties": parameters.map(property).collect::<Map<_, _>>()})
}

fn numbers(levels: usize) -> Value {
    (0..levels).fold(json!({"type": "number"}), |items, _| json!({"type": "array", "minItems": 1, "items": items}))
}

fn schema(kind: Kind) -> Value {
    match kind {
        Kind::Integer { least } => json!({"type": "integer", "minimum": least}),
        Kind::Number { least, most } => json!({"type": "number", "minimum": least, "maximum": most}),
        Kind::Flag => json!({"type": "boolean"}),
        Kind::FlagOrCount => json!({"oneOf": [{"type": "boolean"}, {"type": "integer", "minimum": 1}]}),
        Kind::Feedback => reference("FeedbackRequest"),
        Kind::Choice(choices) => json!({"type": "string", "enum": choices}),
        Kind::Text | Kind::List => json!({"type": "string"}),
        Kind::Array { least, most } if least == most => numbers(least),
        Kind::Array { least, most } => json!({"oneOf": (least..=most).map(numbers).collect::<Vec<_>>()}),
        Kind::Ids => json!(schemas::ids()),
        Kind::Labels => json!(schemas::labels()),
        Kind::Objects => json!({"type": "array", "items": {"type": ["object", "null"]}}),
        Kind::Filter => json!({"type": ["object", "string"]}),
        Kind::Teleport => json!({"oneOf": [numbers(1), reference("TeleportToIds"), reference("TeleportToLabel")]}),
        Kind::Neighbors => reference("Neighbors"),
    }
}
