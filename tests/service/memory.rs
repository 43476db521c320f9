//! `--max-memory-bytes` holds: a request is answered within it, or refused.

use std::fs;

use serde_json::json;

use crate::support::clouds::{gaussian, uniform};
use crate::support::files::{MULTIPART, gzip, multipart, npy};
use crate::support::orders::csv;
use crate::support::{Answer, Server};

/// The peak resident memory so far, excluding the program's code.
fn peak_bytes(server: &Server) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap();
    let kilobytes = |field| {
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim().trim_end_matches(" kB").parse::<usize>().unwrap()
    };
    1024 * (kilobytes("VmHWM:") - kilobytes("RssFile:"))
}

/// A multipart body of uniform random points, whose `dimensions` coordinates are repeated to fill `columns`.
/// It has labels unless `classes` is 0.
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

/// Sends a request to a new server with this memory limit, and asserts that the server stays within it.
fn send_within_limit(megabytes: usize, description: &str, send: impl Fn(&Server) -> Answer) -> Answer {
    // Stacks and socket buffers, which the limit does not cover.
    const PROCESS_OVERHEAD_BYTES: usize = 4_000_000;
    let limit = megabytes * 1_000_000;
    let server = idle_server(limit);
    let idle_bytes = peak_bytes(&server);
    let answer = send(&server);
    let used = peak_bytes(&server).saturating_sub(idle_bytes);
    println!("{description}: {} with {} of {megabytes} MB", answer.status, used / 1_000_000);
    assert!(used <= limit + PROCESS_OVERHEAD_BYTES, "{description}: {used} bytes under a limit of {limit}");
    answer
}

/// Returns whether the request was answered. If it was not, it must have been refused for lack of memory.
fn keeps_the_limit(megabytes: usize, description: &str, send: impl Fn(&Server) -> Answer) -> bool {
    let answer = send_within_limit(megabytes, description, send);
    if answer.status >= 300 {
        answer.refused(413, &["--max-memory-bytes"]);
    }
    answer.status < 300
}

#[test]
fn under_ever_higher_limits_a_ranking_is_refused_and_then_answered_but_never_exceeds_them() {
    let mut random = fastrand::Rng::with_seed(1);
    for (count, dimensions, columns, classes, options) in [
        (10_000, 2, 2, 3, "radius=0.08&suspects=5"),
        (6_000, 2, 1500, 0, ""),
        (6_000, 2, 400, 0, "standardize=true&projection=true&top=500&vectors=500"),
        (120_000, 3, 3, 0, ""),
        (120_000, 3, 3, 0, "weighting=uniform"),
        (6_000, 2, 1500, 0, "weighting=uniform"),
        (50_000, 2, 2, 12, "k=10&suspects=10&top=1"),
        (10_000, 8, 256, 5, "k=30&metric=cosine"),
        (10_000, 6, 8, 0, "k=10&search=hnsw"),
        (4_000, 3, 3, 0, "k=400&teleport_probability=0.005&top=1"),
        (12_000, 2, 2, 20, "scope=all"),
    ] {
        let (body, target) = (body(count, dimensions, columns, classes), format!("/v1/rank?{options}"));
        let mut megabytes = random.usize(12..20);
        while !keeps_the_limit(megabytes, &format!("{count} × {columns}, {options}"), |server| {
            server.send("POST", &target, &MULTIPART, &body)
        }) {
            megabytes += megabytes / 2;
            assert!(megabytes < 400, "{options} is still refused");
        }
    }
}

/// The body takes 30 MB, and so do the parsed `f32` points. Converting them to `f64` would need 60 MB more.
#[test]
fn cosine_on_f32_points_makes_no_f64_copy() {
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
    let (stored, new) = (body(50_000, 3, 12, 30), body(25_000, 3, 12, 0));
    let store_and_score = |server: &Server| match server.send("PUT", "/v1/datasets/a", &MULTIPART, &stored) {
        refusal if refusal.status >= 300 => refusal,
        _ => server.send("POST", "/v1/datasets/a/score", &MULTIPART, &new),
    };
    let answered = [12, 25, 38, 55, 125].map(|megabytes| keeps_the_limit(megabytes, "a dataset", store_and_score));
    assert!(!answered[0] && answered[4]);
}

#[test]
fn cached_answers_are_evicted_but_an_oversized_request_evicts_no_dataset() {
    let server = Server::with(&["--max-memory-bytes", "12000000"]);
    server.put("a", &json!({"points": gaussian(9000, 2, 1), "k": 5})).ok();
    // Each answer is cached, and together they exceed the limit.
    for top in 8000..8030 {
        server.post("/v1/datasets/a/rank", &json!({"top": top})).ok();
    }
    server.upload("k=1000", json!(gaussian(2000, 2, 2)).to_string()).refused(413, &[]);
    server.get("/v1/datasets/a/medians").ok();
    assert!(!server.log().contains("loaded"));
}

#[test]
fn small_datasets_and_their_cached_questions_count_towards_the_limit() {
    let values = |question: usize| Vec::from_iter((0..100).map(|value| format!("{question}-{value:032}")));
    let store_and_ask = |server: &Server, dataset: usize| {
        server.put(&format!("d{dataset}"), &json!({"points": [[0], [1]], "metadata": [{"n": "a"}, {"n": "b"}]})).ok();
        for question in 0..8 {
            let filter = json!({"n": {"not": values(question)}});
            server.post(&format!("/v1/datasets/d{dataset}/rank"), &json!({"where": filter})).ok();
        }
    };
    let fill = |server: &Server| {
        for dataset in 0..200 {
            store_and_ask(server, dataset);
        }
        server.get("/v1/datasets/d0/medians")
    };
    assert!(keeps_the_limit(3, "small datasets", fill));
}

const XLSX: &str = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet";
const ANSWER_TYPES: [&str; 5] =
    ["application/json", "text/csv", "application/vnd.apache.parquet", "application/vnd.apache.arrow.stream", XLSX];

/// checks/test_memory.py does the same for the binary formats.
#[test]
fn any_table_options_and_answer_keep_a_random_limit() {
    let points = uniform(10_000, 3, 1);
    let note = |row: usize| format!("note {row} {}", "word ".repeat(row % 40));
    let line = |(row, x): (usize, &Vec<f64>)| format!("{},{},{},c{},{}", x[0], x[1], x[2], row % 3, note(row));
    let record = |(row, x): (usize, &Vec<f64>)| {
        json!({"a": x[0], "b": x[1], "c": x[2], "label": row % 3, "note": note(row)}).to_string() + "\n"
    };
    let table = csv("a,b,c,label,note", points.iter().enumerate().map(line)).into_bytes();
    let bodies = [gzip(&table), table, points.iter().enumerate().map(record).collect::<String>().into_bytes()];
    let options = ["", "include=*&explain=true", "order=input&include=*", "order=input&duplicates=99&suspects=99"];
    let mut random = fastrand::Rng::with_seed(2);
    let mut outcomes = Vec::new();
    for (answer_type, options) in ANSWER_TYPES.iter().flat_map(|&kind| options.map(|options| (kind, options))) {
        let (body, target) = (random.choice(&bodies).unwrap(), format!("/v1/rank?{options}"));
        outcomes.push(keeps_the_limit(random.usize(5..35), &format!("{options} as {answer_type}"), |server| {
            server.send("POST", &target, &[("accept", answer_type)], body)
        }));
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn a_long_label_keeps_the_limit_however_often_an_answer_repeats_it() {
    for (bytes, rows) in [(400_000, 2000), (30_000_000, 1)] {
        let label = "x".repeat(bytes);
        let repeated =
            json!({"points": uniform(rows, 2, 1), "labels": ([vec![&label[..]], vec!["b"; rows - 1]].concat())});
        let table = csv("a,label", [format!("1,{label}"), "2,b".into(), "3,b".into()]);
        for answer_type in ANSWER_TYPES {
            for (query, body) in [("scope=all", repeated.to_string()), ("", table.clone())] {
                let description = format!("{bytes} bytes, {query}, as {answer_type}");
                let target = format!("/v1/rank?{query}");
                let send = |server: &Server| server.send("POST", &target, &[("accept", answer_type)], &body);
                // The shorter label in a table of three rows fits the memory, but a sheet's cell holds only 32,767
                // characters.
                if answer_type == XLSX && bytes == 400_000 && body == table {
                    send_within_limit(70, &description, send)
                        .refused(422, &["invalid_data", r#"the column "label" does not fit a sheet"#]);
                } else {
                    keeps_the_limit(70, &description, send);
                }
            }
        }
    }
}

#[test]
fn what_could_be_stored_can_be_looked_up_under_the_same_limit() {
    let stored = body(30_000, 3, 12, 30);
    let is_stored = |megabytes: usize| {
        let server = idle_server(megabytes * 1_000_000);
        let is_stored = server.send("PUT", "/v1/datasets/a", &MULTIPART, &stored).status == 201;
        is_stored && server.get("/v1/datasets/a/points/7").ok()["neighbors"][9].is_object()
    };
    assert!((6..60).step_by(2).any(is_stored));
}
