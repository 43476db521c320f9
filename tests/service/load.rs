//! The server under load, with clients that stall or leave, and when it is told to stop.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::support::clouds::gaussian;
use crate::support::files::gzip;
use crate::support::{ENDLESS, Server};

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
    server.terminate();
    server.wait_until("it stops listening", |server| TcpStream::connect(&server.address).is_err());
    stream.write_all(b"[1]]").unwrap();
    assert!(rest_of(stream).starts_with("HTTP/1.1 200"));
    assert!(server.process.wait().unwrap().success());
}

#[cfg(unix)]
#[test]
fn half_a_header_does_not_delay_sigterm() {
    let mut server = Server::with(&["--idle-seconds", "1000"]);
    let mut stream = TcpStream::connect(&server.address).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    stream.write_all(b"POST /v1/rank HTTP/1.1\r\nHo").unwrap();
    assert_eq!(server.get("/healthz").status, 200);
    server.terminate();
    assert_eq!(rest_of(stream), "");
    assert!(server.process.wait().unwrap().success());
}

#[test]
fn little_work_is_answered_while_endless_work_fills_the_full_tier() {
    let server = Server::with(&["--threads", "2", "--timeout-seconds", "100"]);
    let points = json!({"points": gaussian(1100, 4, 1)});
    server.put("d", &points).ok();
    let _endless = [start_endless(&server), start_endless(&server)];
    // Their quick trials are over once both have been seen to run for longer than those last.
    for _ in 0..2 {
        wait_for_jobs(&server, 2.0, 0.0);
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    // On a busy machine a request may outgrow its quick tier, and is then left waiting.
    let is_answered = |target: &str, body: String| {
        (0..20).any(|_| {
            let mut stream = server.begin(target, body.len(), &body);
            stream.set_read_timeout(Some(std::time::Duration::from_secs(2))).unwrap();
            let mut start = [0; 12];
            stream.read_exact(&mut start).is_ok() && &start == b"HTTP/1.1 200"
        })
    };
    assert!(is_answered("/v1/rank", points.to_string()));
    assert!(is_answered("/v1/datasets/d/score", json!(gaussian(400, 4, 2)).to_string()));
    assert!(is_answered("/v1/datasets/d/points", json!(gaussian(1, 4, 3)).to_string()));
}

#[test]
fn stalled_uploads_hold_no_place_and_only_the_memory_that_has_arrived() {
    let server = Server::with(&["--max-memory-bytes", "500000000", "--max-queue", "2", "--idle-seconds", "1000"]);
    let stalled: Vec<TcpStream> =
        [200_000_000, 100].repeat(20).into_iter().map(|length| server.begin("/v1/rank", length, "[")).collect();
    wait_for_jobs(&server, 0.0, stalled.len() as f64);
    assert!(server.metric("depthrank_memory_reserved_bytes") < 1e6);
    server.put("d", &json!({"points": gaussian(30_000, 2, 1)})).ok();
    server.get("/v1/datasets/d/medians").ok();
}

#[test]
fn reading_blank_lines_stops_at_the_deadline() {
    let server = Server::with(&["--timeout-seconds", "0.2"]);
    let body = [gzip(b"a,b\n1,2\n"), gzip(&[b'\n'; 1 << 20]).repeat(60), gzip(b"3,4\n")].concat();
    server.upload("", body).refused(504, &[]);
    wait_for_jobs(&server, 0.0, 0.0);
    assert_eq!(server.metric(r#"depthrank_stage_seconds_count{stage="graph"}"#), 0.0);
}
