//! Operating the server: the API reference, probes, logs, metrics and environment variables.

use std::process::Command;

use serde_json::{Value, json};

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
