//! The list of /v1 routes, each with the job that it runs and its OpenAPI description.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::header;
use axum::response::Response;
use axum::routing::{MethodRouter, delete, get, post, put};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::app::{App, AppState};
use super::events::{EVENT_STREAM, FutureReply};
use super::exchange::exchange;
use crate::prelude::*;
use crate::request::{
    Accepted, ChangeRequest, ListRequest, ModelRequest, NO_FIELDS, PREVIEW_FIELDS, PutRequest, RankRequest, RawRequest,
    STORED_GRAPH_FIELDS, ScoreRequest, SimilarRequest, SolveRequest, StoredRankRequest,
};
use crate::response::Media;
use crate::service::{GRAPH_MEDIA_TYPE, Job, SNAPSHOT_MEDIA_TYPE};
use crate::store::DatasetName;
use crate::table::Name;

/// One method on one path.
#[derive(Default)]
pub struct Operation {
    pub path: &'static str,
    pub method: &'static str,
    /// The OpenAPI `operationId`.
    pub id: &'static str,
    pub summary: &'static str,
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
    fn new(method: &'static str, path: &'static str, id: &'static str, summary: &'static str) -> Self {
        Self { path, method, id, summary, ..Self::default() }
    }

    fn handled_by<T: 'static>(self, accepted: Accepted, handler: impl Handler<T, Arc<App>>) -> Self {
        let handler = match self.method {
            "get" => get(handler),
            "put" => put(handler),
            "delete" => delete(handler),
            _ => post(handler),
        };
        Self { accepted, handler, ..self }
    }

    /// Sets the job that handles the route.
    fn runs<F: FutureReply>(self, accepted: Accepted, work: fn(Job, RawRequest) -> F) -> Self {
        self.handled_by(accepted, move |State(app): AppState, request: Request| exchange(app, request, accepted, work))
    }

    /// Like [`Self::runs`], for a route whose path contains a dataset's `{name}`.
    fn runs_on_dataset<F: FutureReply>(self, accepted: Accepted, work: fn(Job, DatasetName, RawRequest) -> F) -> Self {
        self.handled_by(accepted, move |State(app): AppState, name: DatasetName, request: Request| {
            exchange(app, request, accepted, move |job, raw| work(job, name.clone(), raw))
        })
    }

    fn body(self, schema: &'static str, example: Value) -> Self {
        Self { body: Some((schema, example)), ..self }
    }

    fn takes_file(self, media_type: &'static str) -> Self {
        Self { file_body: Some(media_type), ..self }
    }

    /// Declares a 200 response that is a file.
    fn answers_file(self, media_type: &'static str, description: &'static str) -> Self {
        Self { other_media_types: vec![media_type], ..self }.status(200, description)
    }

    fn status(mut self, status: u16, description: &'static str) -> Self {
        self.successes.push((status, description));
        self
    }

    /// Declares a 200 response that is available as JSON or as an event stream.
    fn answers(self, schema: &'static str, description: &'static str) -> Self {
        Self { answer: Some(schema), other_media_types: vec![EVENT_STREAM], ..self }.status(200, description)
    }

    /// Declares a 200 response that is also available in every table format.
    fn answers_table(self, schema: &'static str, description: &'static str) -> Self {
        let tables = Media::TABLES.into_iter().map(Media::media_type);
        Self { other_media_types: tables.chain([EVENT_STREAM]).collect(), ..self.answers(schema, description) }
    }

    /// Declares that the response is also available in every scan format.
    fn or_scan(mut self) -> Self {
        self.other_media_types.extend(Media::SCANS.map(Media::media_type));
        self
    }
}

pub fn operations() -> Vec<Operation> {
    const RANKINGS: &str = "One ranking per label, or one for the given teleport.";
    const CHANGED: &str = "The dataset's description, with the number of points that changed.";
    let flowers = json!([[5.1, 3.5], [4.9, 3.0], [6.3, 3.3]]);
    let equation = json!({"points": [[0.1], [0.4], [0.9]], "radius": 0.35, "period": [1], "source": [1, -1, 2]});
    vec![
        Operation::new("post", "/v1/rank", "rank", "Rank points from typical to outlying")
            .runs(RankRequest::FIELDS, Job::rank)
            .body("RankRequest", json!({"points": flowers, "labels": ["a", "a", "b"], "top": 11}))
            .answers_table("RankAnswer", RANKINGS)
            .or_scan(),
        Operation::new("post", "/v1/solve", "solve", "Solve the PageRank equation on a directed geometric graph")
            .runs(SolveRequest::FIELDS, Job::solve)
            .body("SolveRequest", equation)
            .answers_table("SolveAnswer", "The solution at every point."),
        Operation::new("post", "/v1/preview", "preview", "Preview how a table would be read, given its first rows")
            .runs(PREVIEW_FIELDS, Job::preview)
            .answers("Preview", "The table's columns and first rows."),
        Operation::new("get", "/v1/datasets", "list_datasets", "List the stored datasets")
            .runs(NO_FIELDS, |job, _| job.list())
            .answers("DatasetList", "All datasets, including damaged ones."),
        Operation::new("get", "/v1/datasets/{name}", "get_dataset", "Describe a dataset, and check that it is intact")
            .runs_on_dataset(NO_FIELDS, |job, name, _| job.describe(name))
            .answers("Dataset", "The dataset's description."),
        Operation::new("put", "/v1/datasets/{name}", "put_dataset", "Store points and their graph as a dataset")
            .runs_on_dataset(PutRequest::FIELDS, Job::put)
            .body("DatasetRequest", json!({"points": flowers, "labels": ["a", "a", "b"]}))
            .answers("Dataset", "The dataset was replaced, and is durably stored.")
            .status(201, "The dataset was created, and is durably stored."),
        Operation::new("delete", "/v1/datasets/{name}", "delete_dataset", "Delete a dataset")
            .runs_on_dataset(NO_FIELDS, |job, name, _| job.delete(name))
            .status(204, "The dataset is durably deleted."),
        Operation::new("get", "/v1/datasets/{name}/medians", "medians", "List each class's most typical points")
            .runs_on_dataset(StoredRankRequest::MEDIANS_FIELDS, |job, name, raw| {
                job.rank_stored(name, raw, StoredRankRequest::read_medians)
            })
            .answers_table("RankAnswer", "One ranking per label. Each lists one point, unless `top` is larger."),
        Operation::new("post", "/v1/datasets/{name}/rank", "rank_dataset", "Rank a stored dataset")
            .runs_on_dataset(StoredRankRequest::FIELDS, |job, name, raw| {
                job.rank_stored(name, raw, StoredRankRequest::read)
            })
            .body("StoredRankRequest", json!({"teleport": {"ids": [0]}, "top": 5}))
            .answers_table("RankAnswer", RANKINGS),
        Operation::new(
            "post",
            "/v1/datasets/{name}/similar",
            "similar",
            "Find the stored points that resemble some seeds",
        )
        .runs_on_dataset(SimilarRequest::FIELDS, Job::similar)
        .body("SimilarRequest", json!({"positive": [0, {"point": [5.0, 3.2], "weight": 2}], "negative": [2], "top": 5}))
        .answers("SimilarAnswer", "The most similar points, or for a batch the result of each query."),
        Operation::new("post", "/v1/datasets/{name}/score", "score", "Score new points without storing them")
            .runs_on_dataset(ScoreRequest::FIELDS, Job::score)
            .body("ScoreRequest", json!({"points": [[5.0, 3.2]]}))
            .answers_table("ScoreAnswer", "The class, score and depth of each new point."),
        Operation::new(
            "post",
            "/v1/datasets/{name}/compare",
            "compare",
            "Test a batch for drift, duplicates of stored rows and outliers",
        )
        .runs_on_dataset(ScoreRequest::COMPARISON_FIELDS, Job::compare)
        .body("CompareRequest", json!({"points": [[5.0, 3.2], [6.1, 3.0]]}))
        .answers("CompareAnswer", "How the batch differs from the stored rows."),
        Operation::new("get", "/v1/datasets/{name}/points", "list_points", "List a dataset's points, a page at a time")
            .runs_on_dataset(ListRequest::FIELDS, Job::list_points)
            .answers_table("PointList", "One page of points."),
        Operation::new("post", "/v1/datasets/{name}/points", "add_points", "Add, replace or relabel points by id")
            .runs_on_dataset(ChangeRequest::FIELDS, |job, name, raw| job.change(name, raw, ChangeRequest::read))
            .body("AddRequest", json!({"points": [[5.0, 3.2]], "ids": [7], "labels": ["a"]}))
            .answers("Dataset", CHANGED),
        Operation::new(
            "post",
            "/v1/datasets/{name}/points/delete",
            "delete_points",
            "Remove points by id or by filter",
        )
        .runs_on_dataset(ChangeRequest::DELETION_FIELDS, |job, name, raw| {
            job.change(name, raw, ChangeRequest::read_deletion)
        })
        .body("RemoveRequest", json!({"ids": [7]}))
        .answers("Dataset", CHANGED),
        Operation::new(
            "post",
            "/v1/datasets/{name}/feedback",
            "add_feedback",
            "Mark rows as outliers or inliers, or remove that feedback",
        )
        .runs_on_dataset(ChangeRequest::FEEDBACK_FIELDS, |job, name, raw| {
            job.change(name, raw, ChangeRequest::read_feedback)
        })
        .body("FeedbackRequest", json!({"outliers": [2], "inliers": [0]}))
        .answers("Dataset", CHANGED),
        Operation::new("get", "/v1/datasets/{name}/feedback", "get_feedback", "List the stored feedback")
            .runs_on_dataset(NO_FIELDS, |job, name, _| job.list_feedback(name))
            .answers("FeedbackAnswer", "The ids of the rows that are marked as outliers or inliers."),
        Operation::new("get", "/v1/datasets/{name}/points/{id}", "get_point", "Get a point's depth and neighbours")
            .handled_by(ModelRequest::LOOK_UP_FIELDS, look_up)
            .answers("StoredPoint", "The point."),
        Operation::new("get", "/v1/datasets/{name}/graph", "get_graph", "Download the nearest-neighbour distances")
            .handled_by(STORED_GRAPH_FIELDS, download_graph)
            .answers_file(GRAPH_MEDIA_TYPE, "A CSR matrix as scipy.sparse.save_npz writes it, with the array `ids`."),
        Operation::new("get", "/v1/datasets/{name}/snapshot", "get_snapshot", "Download a dataset as one file")
            .handled_by(NO_FIELDS, download_snapshot)
            .answers_file(SNAPSHOT_MEDIA_TYPE, "The dataset, with every acknowledged change."),
        Operation::new("put", "/v1/datasets/{name}/snapshot", "put_snapshot", "Restore a dataset from a snapshot")
            .runs_on_dataset(NO_FIELDS, Job::restore)
            .takes_file(SNAPSHOT_MEDIA_TYPE)
            .answers("Dataset", "The dataset was replaced, and is durably stored.")
            .status(201, "The dataset was created, and is durably stored."),
    ]
}

pub async fn look_up(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    // The id is read from the path directly, because the route for a point named "delete" has no `{id}` parameter.
    let id = request.uri().path().rsplit('/').next().unwrap_or_default();
    let id = Name::Text(percent_decode_str(id).decode_utf8_lossy().into());
    exchange(app, request, ModelRequest::LOOK_UP_FIELDS, move |job, raw| job.look_up(name.clone(), id.clone(), raw))
        .await
}

async fn download_graph(State(app): AppState, name: DatasetName, mut request: Request) -> Result<Response> {
    // The graph has one form, which an event stream could not hold.
    request.headers_mut().remove(header::ACCEPT);
    exchange(app, request, STORED_GRAPH_FIELDS, move |job, raw| job.graph(name.clone(), raw)).await
}

async fn download_snapshot(State(app): AppState, name: DatasetName, mut request: Request) -> Result<Response> {
    // A snapshot has one form, which an event stream could not hold.
    request.headers_mut().remove(header::ACCEPT);
    exchange(app, request, NO_FIELDS, move |job, _| job.snapshot(name.clone())).await
}
