//! What the OpenAPI document says of each route.

use serde_json::{Value, json};

use super::events::EVENTS;
use super::exchange::{ARROW, CSV, PARQUET};
use crate::request::{
    Accepted, ChangeRequest, NO_FIELDS, PreviewRequest, PutRequest, RankRequest, ScoreRequest, SolveRequest,
    StoredRankRequest,
};

pub struct Operation {
    pub path: &'static str,
    pub method: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    pub accepted: Accepted,
    /// The name of the JSON body's schema, and an example.
    pub body: Option<(&'static str, Value)>,
    pub successes: Vec<(u16, &'static str)>,
    pub answer: Option<&'static str>,
    /// Other forms of the answer than JSON.
    pub forms: Vec<&'static str>,
}

impl Operation {
    fn new(method: &'static str, path: &'static str, id: &'static str, summary: &'static str) -> Self {
        let (successes, forms) = Default::default();
        Self { path, method, id, summary, accepted: NO_FIELDS, body: None, successes, answer: None, forms }
    }

    fn accepts(self, accepted: Accepted) -> Self {
        Self { accepted, ..self }
    }

    fn body(self, schema: &'static str, example: Value) -> Self {
        Self { body: Some((schema, example)), ..self }
    }

    fn status(mut self, status: u16, description: &'static str) -> Self {
        self.successes.push((status, description));
        self
    }

    fn answers(self, schema: &'static str, description: &'static str) -> Self {
        Self { answer: Some(schema), forms: vec![EVENTS], ..self }.status(200, description)
    }

    fn answers_table(self, schema: &'static str, description: &'static str) -> Self {
        Self { forms: vec![CSV, PARQUET, ARROW, EVENTS], ..self.answers(schema, description) }
    }
}

pub fn operations() -> Vec<Operation> {
    const RANKINGS: &str = "One ranking per label, or one for the given teleport.";
    const CHANGED: &str = "The dataset, and the counts of what changed.";
    let flowers = json!([[5.1, 3.5], [4.9, 3.0], [6.3, 3.3]]);
    let equation = json!({"points": [[0.1], [0.4], [0.9]], "radius": 0.35, "period": [1], "source": [1, -1, 2]});
    vec![
        Operation::new("post", "/v1/rank", "rank", "Rank points from typical to outlying")
            .accepts(RankRequest::FIELDS)
            .body("RankRequest", json!({"points": flowers, "labels": ["a", "a", "b"], "top": 11}))
            .answers_table("RankAnswer", RANKINGS),
        Operation::new("post", "/v1/solve", "solve", "Solve the PageRank equation on a directed geometric graph")
            .accepts(SolveRequest::FIELDS)
            .body("SolveRequest", equation)
            .answers_table("SolveAnswer", "The solution at every point."),
        Operation::new("post", "/v1/preview", "preview", "Show how a table would be read; its first rows are enough")
            .accepts(PreviewRequest::FIELDS)
            .answers("Preview", "Its columns and first rows."),
        Operation::new("get", "/v1/datasets", "list_datasets", "List the stored datasets")
            .answers("DatasetList", "Every dataset, damaged ones included."),
        Operation::new("put", "/v1/datasets/{name}", "put_dataset", "Build a cloud's graph and store it durably")
            .accepts(PutRequest::FIELDS)
            .body("DatasetRequest", json!({"points": flowers, "labels": ["a", "a", "b"]}))
            .answers("Dataset", "Replaced.")
            .status(201, "Created."),
        Operation::new("get", "/v1/datasets/{name}", "get_dataset", "Describe a dataset, and check that it is whole")
            .answers("Dataset", "The dataset."),
        Operation::new("delete", "/v1/datasets/{name}", "delete_dataset", "Delete a dataset durably")
            .status(204, "Deleted."),
        Operation::new("get", "/v1/datasets/{name}/medians", "medians", "Each class's deepest points; one by default")
            .accepts(StoredRankRequest::MEDIANS_FIELDS)
            .answers_table("RankAnswer", "One ranking per label."),
        Operation::new("post", "/v1/datasets/{name}/rank", "rank_dataset", "Rank a stored dataset")
            .accepts(StoredRankRequest::FIELDS)
            .body("StoredRankRequest", json!({"teleport": {"ids": [0]}, "top": 5}))
            .answers_table("RankAnswer", RANKINGS),
        Operation::new("post", "/v1/datasets/{name}/score", "score", "Score new points without storing them")
            .accepts(ScoreRequest::FIELDS)
            .body("ScoreRequest", json!({"points": [[5.0, 3.2]]}))
            .answers_table("ScoreAnswer", "Each new point's class and depth."),
        Operation::new("post", "/v1/datasets/{name}/points", "add_points", "Add, replace or relabel points by id")
            .accepts(ChangeRequest::FIELDS)
            .body("AddRequest", json!({"points": [[5.0, 3.2]], "ids": [7], "labels": ["a"]}))
            .answers("Dataset", CHANGED),
        Operation::new("post", "/v1/datasets/{name}/points/delete", "delete_points", "Remove points")
            .accepts(ChangeRequest::DELETION_FIELDS)
            .body("RemoveRequest", json!({"ids": [7]}))
            .answers("Dataset", CHANGED),
        Operation::new("get", "/v1/datasets/{name}/points/{id}", "get_point", "A point's depth and neighbours")
            .answers("StoredPoint", "The point."),
    ]
}
