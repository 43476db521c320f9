//! Operating the server: the API reference, probes, logs, metrics and environment variables.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::{BINARY, Server};

#[test]
fn the_committed_openapi_document_is_current_and_is_served() {
    let server = Server::start();
    let committed = include_str!("../../openapi/openapi.json");
    let printed = Command::new(BINARY).arg("openapi").output().unwrap().stdout;
    assert!(printed == committed.as_bytes(), "run `cargo run -- openapi > openapi/openapi.json`");
    assert!(server.get("/openapi.json").text() == committed);
    let docs = server.get("/docs");
    assert!(docs.text().contains("swagger-ui-bundle.js") && !docs.text().contains("://"));
    assert_eq!(server.get("/docs/swagger-ui-bundle.js").status, 200);
    assert_eq!((server.get("/healthz").status, server.get("/readyz").status), (200, 200));
}

#[test]
fn requests_are_logged_with_their_id_and_counted_in_the_metrics() {
    let server = Server::with(&["--log-format", "json"]);
    let rejected = server.send("POST", "/v1/rank", &[("x-request-id", "mine-1")], "[]");
    assert_eq!(rejected.header("x-request-id"), "mine-1");
    assert!(rejected.text().contains("\"request_id\":\"mine-1\""));
    let generated_id = server.upload("", "[[0]]").header("x-request-id").to_owned();
    let lines: Vec<Value> = server.log().lines().skip(1).map(|line| serde_json::from_str(line).unwrap()).collect();
    let logged: Vec<_> = lines.iter().map(|line| json!([line["span"]["request_id"], line["status"]])).collect();
    assert_eq!(logged, [json!(["mine-1", 422]), json!([generated_id, 200])]);
    assert_eq!(server.metric(r#"depthrank_requests_total{route="/v1/rank",status="200"}"#), 1.0);
    assert_eq!(server.metric(r#"depthrank_stage_seconds_count{stage="read"}"#), 2.0);
}

#[test]
fn an_error_in_an_event_stream_is_logged_and_counted_with_its_status() {
    let server = Server::with(&["--log-format", "json"]);
    for body in ["[]", "[[0]]"] {
        assert_eq!(server.send("POST", "/v1/rank", &[("accept", "text/event-stream")], body).status, 200);
    }
    for status in [422, 200] {
        assert_eq!(server.metric(&format!("depthrank_requests_total{{route=\"/v1/rank\",status=\"{status}\"}}")), 1.0);
        assert!(server.log().contains(&format!("\"status\":{status}")));
    }
}

/// The example in the W3C's Trace Context recommendation.
const TRACEPARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

fn lines_about(server: &Server, request_id: &str) -> Vec<Value> {
    let log = server.log();
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    lines.filter(|line| line["span"]["request_id"] == request_id).collect()
}

#[test]
fn every_log_line_of_a_request_or_a_job_names_the_dataset_the_key_and_the_trace() {
    let keys = tempfile::NamedTempFile::new().unwrap();
    fs::write(&keys, json!([{"name": "importer", "key": "s3cret", "access": "write"}]).to_string()).unwrap();
    let server = Server::with(&["--log-format", "json", "--api-keys", keys.path().to_str().unwrap()]);
    let points = r#"{"points": [[0], [1]]}"#;
    for (id, method, prefer, body, messages) in [
        ("put", "PUT", "", points, &["answered", "stored the dataset"][..]),
        ("job", "PUT", "respond-async", points, &["accepted a job", "answered", "job ended", "stored the dataset"]),
        ("delete", "DELETE", "", "", &["answered", "deleted the dataset"]),
    ] {
        let headers = [
            ("authorization", "Bearer s3cret"),
            ("traceparent", TRACEPARENT),
            ("x-request-id", id),
            ("prefer", prefer),
        ];
        assert!(server.send(method, "/v1/datasets/%6Frders", &headers, body).status < 300);
        server.wait_until("it has logged the request", |server| lines_about(server, id).len() >= messages.len());
        let lines = lines_about(&server, id);
        let mut logged: Vec<_> = lines.iter().map(|line| line["message"].as_str().unwrap()).collect();
        logged.sort_unstable();
        assert_eq!(logged, messages);
        for line in &lines {
            let fields = ["dataset", "key", "trace_id"].map(|name| line["span"][name].as_str());
            assert_eq!(fields, ["orders", "importer", "4bf92f3577b34da6a3ce929d0e0e4736"].map(Some), "{line}");
        }
    }
    assert!(!server.log().contains("s3cret"));
}

#[test]
fn an_invalid_traceparent_is_ignored() {
    let server = Server::with(&["--log-format", "json"]);
    let cases = [
        (format!("01{}-later", &TRACEPARENT[2..]), true),
        (format!("{TRACEPARENT}-later"), false),
        (format!("ff{}", &TRACEPARENT[2..]), false),
        (TRACEPARENT.to_uppercase(), false),
        (TRACEPARENT[..40].to_owned(), false),
        (format!("00-{}-00f067aa0ba902b7-01", "0".repeat(32)), false),
    ];
    for (number, (traceparent, is_valid)) in cases.iter().enumerate() {
        let id = number.to_string();
        server.send("GET", "/v1/datasets", &[("traceparent", traceparent), ("x-request-id", &id)], "").ok();
        assert_eq!(lines_about(&server, &id)[0]["span"]["trace_id"].is_string(), *is_valid, "{traceparent}");
    }
}

#[test]
fn the_metrics_follow_a_change_from_the_log_into_the_file() {
    const AGE: &str = "depthrank_oldest_unfolded_change_seconds";
    let folder = tempfile::tempdir().unwrap();
    let server = Server::storing_in(folder.path());
    server.put("d", &json!({"points": gaussian(100, 2, 1)})).ok();
    server.get("/v1/datasets/d").ok();
    let names = ["cache_datasets", "cache_hits_total", "cache_misses_total", "folds_total", "store_errors_total"];
    let values = |server: &Server| names.map(|name| server.metric(&format!("depthrank_{name}")));
    assert_eq!((values(&server), server.metric(AGE)), ([1.0, 1.0, 0.0, 0.0, 0.0], 0.0));
    // The points alone are 100 × 2 doubles.
    assert!(server.metric("depthrank_cache_bytes") >= 1600.0);

    server.post("/v1/datasets/d/points", &json!([[7, 7]])).ok();
    server.wait_until("the change has an age", |server| server.metric(AGE) > 0.0);
    for operation in ["write", "append"] {
        assert_eq!(server.metric(&format!("depthrank_store_seconds_count{{operation=\"{operation}\"}}")), 1.0);
    }
    drop(server);

    let server = Server::storing_in(folder.path());
    server.wait_until("it has folded the log", |_| !folder.path().join("d.depthrank.log").exists());
    let names = ["folds_total", "fold_seconds_count", "fold_failures_total", "cache_misses_total"];
    assert_eq!(names.map(|name| server.metric(&format!("depthrank_{name}"))), [1.0, 1.0, 0.0, 1.0]);
    server.wait_until("no change is unfolded", |server| server.metric(AGE) == 0.0);
}

#[test]
fn a_log_that_cannot_be_folded_counts_as_a_failure_and_keeps_ageing() {
    let folder = tempfile::tempdir().unwrap();
    Server::storing_in(folder.path()).put("d", &json!({"points": gaussian(100, 2, 1)})).ok();
    fs::write(folder.path().join("d.depthrank.log"), "This is not a log. ".repeat(10)).unwrap();
    let server = Server::storing_in(folder.path());
    server.wait_until("the log has an age", |server| server.metric("depthrank_oldest_unfolded_change_seconds") > 0.0);
    assert!(server.metric("depthrank_fold_failures_total") >= 1.0);
    assert_eq!(server.metric("depthrank_folds_total"), 0.0);
}

#[test]
fn no_label_of_a_metric_holds_a_callers_text() {
    let server = Server::start();
    server.put("mine", &json!({"points": [[0], [1]]})).ok();
    for path in ["/v1/datasets/mine/points/mine", "/v1/jobs/mine", "/v1/mine", "/mine"] {
        assert_eq!(server.get(path).status, 404);
    }
    assert!(!server.get("/metrics").text().contains("mine"));
    assert_eq!(server.metric(r#"depthrank_requests_total{route="unknown",status="404"}"#), 2.0);
}

#[test]
fn an_empty_environment_variable_counts_as_unset() {
    let help = String::from_utf8(Command::new(BINARY).args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let names = help.split("[env:").skip(1).filter_map(|rest| rest.trim_start().split(['=', ']']).next());
    let empty: Vec<_> = names.chain(["RUST_LOG"]).map(|name| (name, "")).collect();
    assert!(empty.len() > 10);
    for flags in [&[][..], &["serve"]] {
        assert_eq!(Server::with_environment(flags, &empty).put("d", &json!({"points": [[0]]})).status, 201);
    }
}
