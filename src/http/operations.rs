//! The table of /v1 routes. The router, the access checks and the OpenAPI document are all built from it.

use axum::Json;
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::app::AppState;
use super::exchange::exchange;
use super::guard::Identified;
use super::job_handlers;
use super::operation::Operation;
use super::path::point_in;
use crate::prelude::*;
use crate::request::{
    ChangeRequest, ListRequest, ModelRequest, NO_FIELDS, PREVIEW_FIELDS, PutRequest, RankRequest, STORED_GRAPH_FIELDS,
    ScoreRequest, SimilarRequest, SolveRequest, StoredRankRequest,
};
use crate::service::{GRAPH_MEDIA_TYPE, Job, SNAPSHOT_MEDIA_TYPE};
use crate::store::DatasetName;
use crate::table::Name;

pub const JOB_RESULT_PATH: &str = "/v1/jobs/{id}/result";

pub fn operations() -> Vec<Operation> {
    const RANKINGS: &str = "One ranking per label, or one for the given teleport.";
    const CHANGED: &str = "The dataset's description, with the number of points that changed.";
    let flowers = json!([[5.1, 3.5], [4.9, 3.0], [6.3, 3.3]]);
    let equation = json!({"points": [[0.1], [0.4], [0.9]], "radius": 0.35, "period": [1], "source": [1, -1, 2]});
    vec![
        Operation::read("post", "/v1/rank", "rank", "Rank points from typical to outlying")
            .runs(RankRequest::FIELDS, Job::rank)
            .body("RankRequest", json!({"points": flowers, "labels": ["a", "a", "b"], "top": 11}))
            .answers_table("RankAnswer", RANKINGS)
            .or_scan(),
        Operation::read("post", "/v1/solve", "solve", "Solve the PageRank equation on a directed geometric graph")
            .runs(SolveRequest::FIELDS, Job::solve)
            .body("SolveRequest", equation)
            .answers_table("SolveAnswer", "The solution at every point."),
        Operation::read("post", "/v1/preview", "preview", "Preview how a table would be read, given its first rows")
            .runs(PREVIEW_FIELDS, Job::preview)
            .answers("Preview", "The table's columns and first rows."),
        Operation::read("get", "/v1/datasets", "list_datasets", "List the stored datasets")
            .exchanged_by(NO_FIELDS, list_datasets)
            .answers("DatasetList", "All datasets that the key may use, including damaged ones."),
        Operation::read("get", "/v1/datasets/{name}", "get_dataset", "Describe a dataset, and check that it is intact")
            .runs_on_dataset(NO_FIELDS, |job, name, _| job.describe(name))
            .answers("Dataset", "The dataset's description."),
        Operation::write("put", "/v1/datasets/{name}", "put_dataset", "Store points and their graph as a dataset")
            .runs_on_dataset(PutRequest::FIELDS, Job::put)
            .body("DatasetRequest", json!({"points": flowers, "labels": ["a", "a", "b"]}))
            .answers("Dataset", "The dataset was replaced, and is durably stored.")
            .status(201, "The dataset was created, and is durably stored."),
        Operation::write("delete", "/v1/datasets/{name}", "delete_dataset", "Delete a dataset")
            .runs_on_dataset(NO_FIELDS, |job, name, _| job.delete(name))
            .status(204, "The dataset is durably deleted."),
        Operation::read("get", "/v1/datasets/{name}/medians", "medians", "List each class's most typical points")
            .runs_on_dataset(StoredRankRequest::MEDIANS_FIELDS, |job, name, raw| {
                job.rank_stored(name, raw, StoredRankRequest::read_medians)
            })
            .answers_table("RankAnswer", "One ranking per label. Each lists one point, unless `top` is larger."),
        Operation::read("post", "/v1/datasets/{name}/rank", "rank_dataset", "Rank a stored dataset")
            .runs_on_dataset(StoredRankRequest::FIELDS, |job, name, raw| {
                job.rank_stored(name, raw, StoredRankRequest::read)
            })
            .body("StoredRankRequest", json!({"teleport": {"ids": [0]}, "top": 5}))
            .answers_table("RankAnswer", RANKINGS),
        Operation::read(
            "post",
            "/v1/datasets/{name}/similar",
            "similar",
            "Find the stored points that resemble some seeds",
        )
        .runs_on_dataset(SimilarRequest::FIELDS, Job::similar)
        .body("SimilarRequest", json!({"positive": [0, {"point": [5.0, 3.2], "weight": 2}], "negative": [2], "top": 5}))
        .answers("SimilarAnswer", "The most similar points, or for a batch the result of each query."),
        Operation::read("post", "/v1/datasets/{name}/score", "score", "Score new points without storing them")
            .runs_on_dataset(ScoreRequest::FIELDS, Job::score)
            .body("ScoreRequest", json!({"points": [[5.0, 3.2]]}))
            .answers_table("ScoreAnswer", "The class, score and depth of each new point."),
        Operation::read(
            "post",
            "/v1/datasets/{name}/compare",
            "compare",
            "Test a batch for drift, duplicates of stored rows and outliers",
        )
        .runs_on_dataset(ScoreRequest::COMPARISON_FIELDS, Job::compare)
        .body("CompareRequest", json!({"points": [[5.0, 3.2], [6.1, 3.0]]}))
        .answers("CompareAnswer", "How the batch differs from the stored rows."),
        Operation::read(
            "get",
            "/v1/datasets/{name}/points",
            "list_points",
            "List a dataset's points, a page at a time",
        )
        .runs_on_dataset(ListRequest::FIELDS, Job::list_points)
        .answers_table("PointList", "One page of points."),
        Operation::write("post", "/v1/datasets/{name}/points", "add_points", "Add, replace or relabel points by id")
            .runs_on_dataset(ChangeRequest::FIELDS, |job, name, raw| job.change(name, raw, ChangeRequest::read))
            .body("AddRequest", json!({"points": [[5.0, 3.2]], "ids": [7], "labels": ["a"]}))
            .answers("Dataset", CHANGED),
        Operation::write(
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
        Operation::write(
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
        Operation::read("get", "/v1/datasets/{name}/feedback", "get_feedback", "List the stored feedback")
            .runs_on_dataset(NO_FIELDS, |job, name, _| job.list_feedback(name))
            .answers("FeedbackAnswer", "The ids of the rows that are marked as outliers or inliers."),
        Operation::read("get", "/v1/datasets/{name}/points/{id}", "get_point", "Get a point's depth and neighbours")
            .also_at("/v1/datasets/{name}/points/delete")
            .exchanged_by(ModelRequest::LOOK_UP_FIELDS, look_up)
            .answers("StoredPoint", "The point."),
        Operation::read("get", "/v1/datasets/{name}/graph", "get_graph", "Download the nearest-neighbour distances")
            .exchanged_by(STORED_GRAPH_FIELDS, download_graph)
            .answers_file(GRAPH_MEDIA_TYPE, "A CSR matrix as scipy.sparse.save_npz writes it, with the array `ids`."),
        Operation::read("get", "/v1/datasets/{name}/snapshot", "get_snapshot", "Download a dataset as one file")
            .exchanged_by(NO_FIELDS, download_snapshot)
            .answers_file(SNAPSHOT_MEDIA_TYPE, "The dataset, with every acknowledged change."),
        Operation::write("put", "/v1/datasets/{name}/snapshot", "put_snapshot", "Restore a dataset from a snapshot")
            .runs_on_dataset(NO_FIELDS, Job::restore)
            .takes_file(SNAPSHOT_MEDIA_TYPE)
            .answers("Dataset", "The dataset was replaced, and is durably stored.")
            .status(201, "The dataset was created, and is durably stored."),
        Operation::read("get", "/v1/jobs/{id}", "get_job", "Get the status and progress of a background job")
            .handled_by(job_handlers::get_job)
            .answers_json("JobDescription", "The job."),
        Operation::read("delete", "/v1/jobs/{id}", "cancel_job", "Cancel a background job")
            .handled_by(job_handlers::cancel_job)
            .answers_json("JobDescription", "The job has ended. Its `status` says whether it was cancelled in time.")
            .status(202, "The job has been asked to stop, and has not ended yet."),
        Operation::read(
            "get",
            JOB_RESULT_PATH,
            "get_job_result",
            "Get the response that a job's request would have had",
        )
        .handled_by(job_handlers::get_result),
        Operation::read("delete", JOB_RESULT_PATH, "delete_job_result", "Remove a finished job before it expires")
            .handled_by(job_handlers::delete_result)
            .status(204, "The job and its result are removed."),
        Operation::for_any_key("get", "/v1/key", "get_key", "Describe the caller's API key")
            .handled_by(describe_key)
            .answers_json("KeyDescription", "The key's name and rights."),
    ]
}

async fn describe_key(Identified(caller): Identified) -> Response {
    Json(caller.describe()).into_response()
}

async fn list_datasets(State(app): AppState, Identified(caller): Identified, request: Request) -> Result<Response> {
    let list = move |job: Job, _| {
        let caller = caller.clone();
        job.list(move |name| caller.may_use(name.as_str()))
    };
    exchange(app, request, NO_FIELDS, list).await
}

async fn look_up(State(app): AppState, name: DatasetName, request: Request) -> Result<Response> {
    let id = Name::Text(point_in(request.uri()).into());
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
