//! `--max-memory-bytes` holds: a request is answered within it, or refused.

use std::fs;

use serde_json::json;

use crate::support::clouds::{gaussian, uniform};
use crate::support::files::{MULTIPART, multipart, npy};
use crate::support::{Answer, Server};

fn peak_bytes(server: &Server) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    1024 * line.trim().trim_end_matches(" kB").parse::<usize>().unwrap()
}

/// Uniform points of a few `dimensions`, repeated across the `columns`.
fn body(count: usize, dimensions: usize, columns: usize, classes: usize) -> Vec<u8> {
    let numbers =
        |point: Vec<f64>| (0..columns).flat_map(move |column| (point[column % dimensions] as f32).to_le_bytes());
    let data: Vec<u8> = uniform(count, dimensions, 1).into_iter().flat_map(numbers).collect();
    let points = npy("<f4", &format!("({count}, {columns})"), false, &data);
    let labels = json!((0..count).map(|row| row % classes.max(1)).collect::<Vec<_>>()).to_string();
    multipart(&[("points", &points[..]), ("labels", labels.as_bytes())][..1 + usize::from(classes > 0)])
}

/// A new server whose code is paged in and whose threads have all run.
fn idle_server(limit: usize) -> Server {
    let server = Server::with(&["--max-memory-bytes", &limit.to_string(), "--threads", "2"]);
    server.rank(json!({"points": gaussian(20, 8, 1)}));
    server
}

/// Whether it was answered.
fn keeps_the_limit(megabytes: usize, what: &str, send: impl Fn(&Server) -> Answer) -> bool {
    // Stacks, socket buffers and the rest of the code.
    const WORKING_PROCESS: usize = 4_000_000;
    let (limit, server) = (megabytes * 1_000_000, idle_server(megabytes * 1_000_000));
    let (idle, answer) = (peak_bytes(&server), send(&server));
    let used = peak_bytes(&server) - idle;
    println!("{what}: {} with {} of {megabytes} MB", answer.status, used / 1_000_000);
    assert!(used <= limit + WORKING_PROCESS, "{what}: {used} bytes under a limit of {limit}");
    if answer.status >= 300 {
        answer.refused(413, &["--max-memory-bytes"]);
    }
    answer.status < 300
}

#[test]
fn under_ever_higher_limits_a_ranking_is_refused_and_then_answered_but_never_exceeds_them() {
    let mut random = fastrand::Rng::with_seed(1);
    for (count, dimensions, columns, classes, options) in [
        (20_000, 2, 2, 3, "radius=0.06&suspects=5"),
        (15_000, 2, 1500, 0, ""),
        (15_000, 2, 400, 0, "standardize=true&projection=true&top=500&vectors=500"),
        (300_000, 3, 3, 0, ""),
        (300_000, 3, 3, 0, "weighting=uniform"),
        (15_000, 2, 1500, 0, "weighting=uniform"),
        (200_000, 2, 2, 40, "k=10&suspects=10&top=1"),
        (20_000, 8, 256, 5, "k=30&metric=cosine"),
        (20_000, 6, 8, 0, "k=10&search=hnsw"),
        (10_000, 3, 3, 0, "k=400&teleport_probability=0.005&top=1"),
        (30_000, 2, 2, 20, "scope=all"),
    ] {
        let (body, target) = (body(count, dimensions, columns, classes), format!("/v1/rank?{options}"));
        let mut megabytes = random.usize(30..50);
        while !keeps_the_limit(megabytes, &format!("{count} × {columns}, {options}"), |server| {
            server.send("POST", &target, &MULTIPART, &body)
        }) {
            megabytes += megabytes / 2;
            assert!(megabytes < 800, "{options} is still refused");
        }
    }
}

/// 30 MB of numbers arrive, and are parsed into as many. Widening them would need 60 MB more.
#[test]
fn cosine_on_singles_needs_no_doubles() {
    let body = body(2_500, 3000, 3000, 0);
    assert!(keeps_the_limit(85, "cosine", |server| server.send(
        "POST",
        "/v1/rank?metric=cosine&top=1",
        &MULTIPART,
        &body
    )));
}

#[test]
fn storing_and_scoring_keep_the_limit_too() {
    let (stored, new) = (body(100_000, 3, 12, 30), body(50_000, 3, 12, 0));
    let store_and_score = |server: &Server| match server.send("PUT", "/v1/datasets/a", &MULTIPART, &stored) {
        refusal if refusal.status >= 300 => refusal,
        _ => server.send("POST", "/v1/datasets/a/score", &MULTIPART, &new),
    };
    let answered = [25, 50, 75, 110, 250].map(|megabytes| keeps_the_limit(megabytes, "a dataset", store_and_score));
    assert!(!answered[0] && answered[4]);
}

#[test]
fn kept_answers_make_room_and_a_hopeless_request_evicts_nothing() {
    let server = Server::with(&["--max-memory-bytes", "12000000"]);
    server.put("a", &json!({"points": gaussian(9000, 2, 1), "k": 5})).ok();
    // Each answer is kept, and together they are more than the limit.
    for top in 8000..8030 {
        server.post("/v1/datasets/a/rank", &json!({"top": top})).ok();
    }
    server.upload("k=1000", json!(gaussian(2000, 2, 2)).to_string()).refused(413, &[]);
    server.get("/v1/datasets/a/medians").ok();
    assert!(!server.log().contains("loaded"));
}
