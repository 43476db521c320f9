//! The server as an operator meets it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{BINARY, Server};

/// Runs for as long as it is let.
const ENDLESS: &str = r#"{"points": [[0], [1]], "radius": 2, "source": [1, 1], "initial": [1, 1], "steps": 1e15}"#;

fn start_endless(server: &Server) -> TcpStream {
    server.begin("/v1/solve", ENDLESS.len(), ENDLESS)
}

fn rest_of(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn wait_for_jobs(server: &Server, running: f64, queued: f64) {
    let load = |server: &Server| (server.metric("depthrank_jobs_running"), server.metric("depthrank_jobs_queued"));
    server.wait_until(&format!("{running} jobs run and {queued} wait"), |server| load(server) == (running, queued));
}

#[test]
fn the_committed_openapi_document_is_current_and_is_served() {
    let (server, committed) = (Server::start(), include_str!("../../openapi/openapi.json"));
    let printed = Command::new(BINARY).arg("openapi").output().unwrap().stdout;
    assert!(printed == committed.as_bytes(), "run `cargo run -- openapi > openapi/openapi.json`");
    assert!(server.get("/openapi.json").text() == committed);
    let docs = server.get("/docs");
    assert!(docs.text().contains("swagger-ui-bundle.js") && !docs.text().contains("://"));
    assert_eq!(server.get("/docs/swagger-ui-bundle.js").status, 200);
    assert_eq!((server.get("/healthz").status, server.get("/readyz").status), (200, 200));
}

#[test]
fn a_full_queue_gives_429_while_small_requests_pass_and_leaving_frees_the_place() {
    let server = Server::with(&["--threads", "1", "--max-queue", "1"]);
    let first = start_endless(&server);
    wait_for_jobs(&server, 1.0, 0.0);
    let second = start_endless(&server);
    wait_for_jobs(&server, 1.0, 1.0);
    let third = server.send("POST", "/v1/solve", &[], ENDLESS);
    third.refused(429, &["busy", "--max-queue"]);
    assert_eq!(third.header("retry-after"), "1");
    assert_eq!(server.upload("", "[[0], [1]]").status, 200);

    drop((first, second));
    wait_for_jobs(&server, 0.0, 0.0);
    server.wait_until("all memory is back", |server| server.metric("depthrank_memory_reserved_bytes") == 0.0);
}

#[test]
fn work_past_the_deadline_gets_504_and_stops() {
    let server = Server::with(&["--timeout-seconds", "0.3"]);
    server.send("POST", "/v1/solve", &[], ENDLESS).refused(504, &["--timeout-seconds"]);
    wait_for_jobs(&server, 0.0, 0.0);
}

#[test]
fn stalled_uploads_and_idle_connections_are_closed() {
    let server = Server::with(&["--idle-seconds", "0.3"]);
    assert!(rest_of(server.begin("/v1/rank", 100, "[[1]")).starts_with("HTTP/1.1 408"));
    assert_eq!(rest_of(TcpStream::connect(&server.address).unwrap()), "");
}

#[cfg(unix)]
#[test]
fn sigterm_lets_a_running_request_finish() {
    let mut server = Server::start();
    let mut stream = server.begin("/v1/rank", 10, "[[0], ");
    wait_for_jobs(&server, 0.0, 1.0);
    assert!(
        Command::new("sh").args(["-c", &format!("kill -TERM {}", server.process.id())]).status().unwrap().success()
    );
    server.wait_until("it stops listening", |server| TcpStream::connect(&server.address).is_err());
    stream.write_all(b"[1]]").unwrap();
    assert!(rest_of(stream).starts_with("HTTP/1.1 200"));
    assert!(server.process.wait().unwrap().success());
}

#[test]
fn the_key_guards_the_api_and_the_metrics_but_not_the_probes() {
    let server = Server::with(&["--api-key", "secret"]);
    for credentials in ["", "Bearer secre", "Bearer secrets", "Basic secret"] {
        server.send("POST", "/v1/rank", &[("authorization", credentials)], "[[0]]").refused(401, &["Bearer"]);
    }
    server.get("/metrics").refused(401, &[]);
    assert_eq!(server.send("POST", "/v1/rank", &[("authorization", "bearer secret")], "[[0]]").status, 200);
    assert!(["/healthz", "/readyz", "/openapi.json", "/docs"].iter().all(|path| server.get(path).status == 200));
    assert!(!server.log().contains("secret"));
}

#[test]
fn cors_is_off_unless_asked_for() {
    let allowed = |server: &Server, origin| {
        let preflight = [("origin", origin), ("access-control-request-method", "POST")];
        server.send("OPTIONS", "/v1/rank", &preflight, "").header("access-control-allow-origin").to_owned()
    };
    assert_eq!(allowed(&Server::start(), "https://app.example"), "");
    let server = Server::with(&["--cors-origin", "https://app.example", "--api-key", "secret"]);
    assert_eq!(
        (allowed(&server, "https://app.example"), allowed(&server, "https://other.example")),
        ("https://app.example".into(), String::new())
    );
}

#[test]
fn a_request_id_joins_the_answer_to_its_log_line_and_metrics_count_it() {
    let server = Server::with(&["--log-format", "json"]);
    let refusal = server.send("POST", "/v1/rank", &[("x-request-id", "mine-1")], "[]");
    assert_eq!(refusal.header("x-request-id"), "mine-1");
    assert!(refusal.text().contains("\"request_id\":\"mine-1\""));
    let made_up = server.upload("", "[[0]]").header("x-request-id").to_owned();
    let lines: Vec<Value> = server.log().lines().skip(1).map(|line| serde_json::from_str(line).unwrap()).collect();
    let logged: Vec<_> = lines.iter().map(|line| json!([line["span"]["request_id"], line["status"]])).collect();
    assert_eq!(logged, [json!(["mine-1", 422]), json!([made_up, 200])]);
    assert_eq!(server.metric(r#"depthrank_requests_total{route="/v1/rank",status="200"}"#), 1.0);
    assert_eq!(server.metric(r#"depthrank_stage_seconds_count{stage="read"}"#), 2.0);
}

#[test]
fn an_error_in_an_event_stream_is_logged_and_counted_as_one() {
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
fn an_empty_variable_counts_as_unset() {
    let help = String::from_utf8(Command::new(BINARY).args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let names = help.split("[env:").skip(1).filter_map(|rest| rest.trim_start().split(['=', ']']).next());
    let empty: Vec<_> = names.chain(["RUST_LOG"]).map(|name| (name, "")).collect();
    assert!(empty.len() > 10);
    for flags in [&[][..], &["serve"]] {
        assert_eq!(Server::with_environment(flags, &empty).put("d", &json!({"points": [[0]]})).status, 201);
    }
}
