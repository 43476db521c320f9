//! The OpenAPI 3.1 document: requests from the table of parameters, answers from their types.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};
use strum::VariantNames;
use utoipa::OpenApi;

use super::exchange::{CSV, EVENTS, JSON};
use super::probes::Status;
use super::problem::{self, Problem};
use crate::error::Code;
use crate::read::format::BINARY;
use crate::read::table::Preview;
use crate::request::parameter::{Accepted, Kind, Parameter};
use crate::request::{accepted, data};
use crate::response::{DatasetList, Description, RankAnswer, ScoreAnswer, SolveAnswer, schemas};
use crate::store::DatasetName;

#[derive(OpenApi)]
#[openapi(components(schemas(
    RankAnswer,
    SolveAnswer,
    Preview,
    Description,
    DatasetList,
    ScoreAnswer,
    Problem,
    Status
)))]
struct Answers;

pub fn document() -> &'static str {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", build()));
    &DOCUMENT
}

struct Operation {
    path: &'static str,
    method: &'static str,
    id: &'static str,
    summary: &'static str,
    accepted: Accepted,
    /// The name of the JSON body's schema, and an example.
    body: Option<(&'static str, Value)>,
    successes: &'static [(u16, &'static str)],
    answer: Option<&'static str>,
    /// Other forms of the answer than JSON.
    forms: &'static [&'static str],
}

fn operations() -> Vec<Operation> {
    vec![
        Operation {
            path: "/v1/rank",
            method: "post",
            id: "rank",
            summary: "Rank points from typical to outlying",
            accepted: accepted::RANK,
            body: Some((
                "RankRequest",
                json!({"points": [[5.1, 3.5], [4.9, 3.0], [6.3, 3.3]], "labels": ["a", "a", "b"], "top": 11}),
            )),
            successes: &[(200, "One ranking per label, or one for the given teleport.")],
            answer: Some("RankAnswer"),
            forms: &[CSV, EVENTS],
        },
        Operation {
            path: "/v1/solve",
            method: "post",
            id: "solve",
            summary: "Solve the PageRank equation on a directed geometric graph",
            accepted: accepted::SOLVE,
            body: Some((
                "SolveRequest",
                json!({"points": [[0.1], [0.4], [0.9]], "radius": 0.35, "period": [1], "source": [1, -1, 2]}),
            )),
            successes: &[(200, "The solution at every point.")],
            answer: Some("SolveAnswer"),
            forms: &[CSV, EVENTS],
        },
        Operation {
            path: "/v1/preview",
            method: "post",
            id: "preview",
            summary: "Show how a table would be read; its first rows are enough",
            accepted: accepted::PREVIEW,
            body: None,
            successes: &[(200, "Its columns and first rows.")],
            answer: Some("Preview"),
            forms: &[EVENTS],
        },
        Operation {
            path: "/v1/datasets",
            method: "get",
            id: "list_datasets",
            summary: "List the stored datasets",
            accepted: accepted::NOTHING,
            body: None,
            successes: &[(200, "Every dataset, damaged ones included.")],
            answer: Some("DatasetList"),
            forms: &[EVENTS],
        },
        Operation {
            path: "/v1/datasets/{name}",
            method: "put",
            id: "put_dataset",
            summary: "Build a cloud's graph and store it durably",
            accepted: accepted::PUT,
            body: Some((
                "DatasetRequest",
                json!({"points": [[5.1, 3.5], [4.9, 3.0], [6.3, 3.3]], "labels": ["a", "a", "b"]}),
            )),
            successes: &[(200, "Replaced."), (201, "Created.")],
            answer: Some("Dataset"),
            forms: &[EVENTS],
        },
        Operation {
            path: "/v1/datasets/{name}",
            method: "get",
            id: "get_dataset",
            summary: "Describe a dataset, and check that it is whole",
            accepted: accepted::NOTHING,
            body: None,
            successes: &[(200, "The dataset.")],
            answer: Some("Dataset"),
            forms: &[EVENTS],
        },
        Operation {
            path: "/v1/datasets/{name}",
            method: "delete",
            id: "delete_dataset",
            summary: "Delete a dataset durably",
            accepted: accepted::NOTHING,
            body: None,
            successes: &[(204, "Deleted.")],
            answer: None,
            forms: &[],
        },
        Operation {
            path: "/v1/datasets/{name}/medians",
            method: "get",
            id: "medians",
            summary: "Each class's deepest points; `top` defaults to 1",
            accepted: accepted::MEDIANS,
            body: None,
            successes: &[(200, "One ranking per label.")],
            answer: Some("RankAnswer"),
            forms: &[CSV, EVENTS],
        },
        Operation {
            path: "/v1/datasets/{name}/rank",
            method: "post",
            id: "rank_dataset",
            summary: "Rank on the stored graph",
            accepted: accepted::RANK_STORED,
            body: Some(("StoredRankRequest", json!({"teleport": {"ids": [0]}, "top": 5}))),
            successes: &[(200, "One ranking per label, or one for the given teleport.")],
            answer: Some("RankAnswer"),
            forms: &[CSV, EVENTS],
        },
        Operation {
            path: "/v1/datasets/{name}/score",
            method: "post",
            id: "score",
            summary: "The depth of new points, leaving the dataset as it is",
            accepted: accepted::SCORE,
            body: Some(("ScoreRequest", json!({"points": [[5.0, 3.2]]}))),
            successes: &[(200, "Each new point's class and depth.")],
            answer: Some("ScoreAnswer"),
            forms: &[CSV, EVENTS],
        },
    ]
}

fn build() -> Value {
    let mut schemas = json!(Answers::openapi().components)["schemas"].take();
    schemas["Problem"]["properties"]["code"]["examples"] = json!(Code::VARIANTS);
    schemas["Neighbors"] = object([data::INDICES, data::DISTANCES].iter());
    schemas["Neighbors"]["required"] = json!(["indices", "distances"]);
    schemas["TeleportToIds"] = json!({"type": "object", "required": ["ids"], "additionalProperties": false, "properties": {"ids": schema(Kind::Ids), "weights": numbers(1)}});
    schemas["TeleportToLabel"] = json!({"type": "object", "required": ["label"], "additionalProperties": false, "properties": {"label": schemas::label()}});

    let open = |id: &str, summary: &str| {
        let responses = json!({"200": {"description": "Yes.", "content": {JSON: {"schema": reference("Status")}}}, "503": error("Shutting down.")});
        json!({"get": {"operationId": id, "summary": summary, "tags": ["operations"], "security": [], "responses": responses}})
    };
    let mut paths = json!({
        "/healthz": open("health", "Whether the process is alive"),
        "/readyz": open("ready", "Whether it takes requests"),
        "/metrics": {"get": {"operationId": "metrics", "summary": "Prometheus metrics", "tags": ["operations"], "responses": {
            "200": {"description": "The text exposition format.", "content": {"text/plain": {"schema": {"type": "string"}}}},
            "401": error("The API key is missing or wrong."),
        }}},
    });
    for operation in operations() {
        if let Some((name, _)) = operation.body {
            schemas[name] = object(operation.accepted.iter().filter(|parameter| !accepted::is_for_files(parameter)));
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
        let mut parameters: Vec<Value> =
            self.accepted.iter().filter(|parameter| parameter.kind.is_scalar()).map(in_query).collect();

        if self.path.contains("{name}") {
            parameters.insert(0, json!({"name": "name", "in": "path", "required": true, "example": "flowers", "schema": {"type": "string", "pattern": DatasetName::PATTERN}}));
        }
        let tag = if self.path.starts_with("/v1/datasets") { "datasets" } else { "ranking" };

        let mut responses = Map::new();
        for (status, description) in self.successes {
            let mut response = json!({"description": description});
            if let Some(answer) = self.answer {
                response["content"] = json!({JSON: {"schema": reference(answer)}});
            }
            self.forms.iter().for_each(|&form| response["content"][form] = json!({"schema": {"type": "string"}}));
            responses.insert(status.to_string(), response);
        }
        let errors = [
            (400, "The body cannot be read."),
            (401, "The API key is missing or wrong."),
            (408, "The upload stalled."),
            (413, "Past a limit; the detail names the flag that raises it."),
            (415, "The content type or encoding is not supported."),
            (422, "A field is unknown or invalid."),
            (429, "Busy; try again after `Retry-After` seconds."),
            (500, "An unexpected failure, or a dataset that is damaged or of a newer format."),
            (503, "Shutting down, or the store is unreachable."),
            (504, "Past the deadline."),
        ];
        let of_datasets =
            [(404, "There is no such dataset."), (507, "The store is full.")].into_iter().filter(|_| tag == "datasets");
        responses.extend(
            errors.into_iter().chain(of_datasets).map(|(status, description)| (status.to_string(), error(description))),
        );

        let mut operation = json!({"operationId": self.id, "summary": self.summary, "tags": [tag], "parameters": parameters, "responses": responses});
        if let Some((name, example)) = &self.body {
            operation["requestBody"] =
                json!({"required": true, "content": {JSON: {"schema": reference(name), "example": example}}});
            self.add_file_bodies(&mut operation["requestBody"]["content"]);
        } else if self.method == "post" {
            operation["requestBody"] = json!({"required": true, "content": {CSV: {"schema": {"type": "string"}}}});
        }
        operation
    }

    fn add_file_bodies(&self, content: &mut Value) {
        if self.accepted.iter().all(|parameter| parameter.name != data::POINTS.name) {
            return;
        }
        let file = json!({"type": "string", "format": "binary"});
        let parts: Map<String, Value> = self
            .accepted
            .iter()
            .filter(|parameter| !parameter.kind.is_scalar())
            .map(|part| (part.name.into(), file.clone()))
            .collect();
        content["multipart/form-data"] = json!({"schema": {"type": "object", "properties": parts}});
        for table in [CSV, "text/tab-separated-values", "text/plain"] {
            content[table] = json!({"schema": {"type": "string"}});
        }
        for array in BINARY.iter().map(|format| format.media_type).chain(["application/octet-stream"]) {
            content[array] = json!({"schema": file});
        }
    }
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
        Kind::Choice(choices) => json!({"type": "string", "enum": choices}),
        Kind::Text | Kind::List => json!({"type": "string"}),
        Kind::Array { least, most } if least == most => numbers(least),
        Kind::Array { least, most } => json!({"oneOf": (least..=most).map(numbers).collect::<Vec<_>>()}),
        Kind::Ids => json!({"type": "array", "items": schemas::id()}),
        Kind::Labels => json!({"type": "array", "items": schemas::label()}),
        Kind::Teleport => json!({"oneOf": [numbers(1), reference("TeleportToIds"), reference("TeleportToLabel")]}),
        Kind::Neighbors => reference("Neighbors"),
    }
}
