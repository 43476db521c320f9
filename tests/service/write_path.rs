//! No write or fold waits for ever, and none leaves a dataset that cannot be used. `checks/test_durability.py` tests random
//! interleavings.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;

use crate::support::clouds::gaussian;
use crate::support::files::npy_of;
use crate::support::{Server, column};

const POINTS: &str = "/v1/datasets/d/points";

fn server_with(folder: &Path, flags: &[&str]) -> Server {
    Server::with(&[&["--store", folder.to_str().unwrap(), "--timeout-seconds", "40"], flags].concat())
}

fn put_gaussian(server: &Server, count: usize) -> u16 {
    server.send("PUT", "/v1/datasets/d", &[], npy_of(&gaussian(count, 3, 1))).status
}

fn is_working(server: &Server) -> bool {
    server.metric("depthrank_jobs_running") > 0.0
}

/// The forecast of each exceeds the memory limit, so each has to run alone.
#[test]
fn a_fold_and_a_change_that_rewrites_the_file_do_not_wait_for_each_other() {
    let folder = tempfile::tempdir().unwrap();
    let server = server_with(folder.path(), &["--max-memory-bytes", "110000000"]);
    put_gaussian(&server, 40_000);
    server.post("/v1/datasets/d/score", &json!([[0, 0, 0]])).ok();
    server.wait_until("it is idle", |server| !is_working(server));
    // Enough for a fold, since the dataset is being scored.
    server.post(POINTS, &json!(gaussian(300, 3, 2))).ok();
    server.wait_until("the fold has begun", |server| is_working(server) || server.log().contains("folded"));
    let changed = server.post(POINTS, &json!({"ids": [1], "metadata": [{"new": 1}]})).ok();
    assert_eq!(changed["graph"]["points"], 40_300);
}

#[test]
fn a_change_is_accepted_only_if_the_dataset_can_still_be_ranked_and_folded() {
    let points = npy_of(&gaussian(15_000, 3, 1));
    let mut outcomes = Vec::new();
    for megabytes in [12, 14, 16, 18, 21, 24, 28, 40] {
        let folder = tempfile::tempdir().unwrap();
        let server = server_with(folder.path(), &["--max-memory-bytes", &format!("{megabytes}000000")]);
        if server.send("PUT", "/v1/datasets/d", &[], &points).status == 413 {
            continue;
        }
        server.get("/v1/datasets/d/medians").ok();
        let added = server.post(POINTS, &json!([[0, 0, 0]]));
        assert!(added.status == 200 || added.status == 413, "{}", added.text());
        let size = 15_000 + usize::from(added.status == 200);
        assert_eq!(server.get("/v1/datasets/d/medians").ok()["rankings"][0]["size"], size, "{megabytes} MB");
        server.stop();
        assert!(!folder.path().join("d.depthrank.log").exists(), "{megabytes} MB");
        outcomes.push(added.status);
    }
    assert!(outcomes.contains(&200) && outcomes.contains(&413), "{outcomes:?}");
}

#[test]
fn an_abandoned_rewrite_leaves_the_log_open() {
    let folder = tempfile::tempdir().unwrap();
    let server = server_with(folder.path(), &["--max-memory-bytes", "200000000"]);
    put_gaussian(&server, 60_000);
    let body = json!({"points": gaussian(7000, 3, 2)}).to_string();
    let abandoned = server.begin(POINTS, body.len(), &body);
    server.wait_until("the refit has begun", |server| server.metric("depthrank_memory_reserved_bytes") > 40e6);
    drop(abandoned);
    server.wait_until("it is idle", |server| !is_working(server));
    let small = server.post(POINTS, &json!([[0, 0, 0]]));
    assert!(small.status == 200 && !small.header("server-timing").contains("link"));
}

#[test]
fn a_seal_that_a_crash_has_left_is_cleared_without_a_request() {
    let folder = tempfile::tempdir().unwrap();
    let version =
        server_with(folder.path(), &[]).put("d", &json!({"points": gaussian(100, 2, 1)})).ok()["version"].take();
    let header = json!({"dataset": {"parent": version, "version": version, "stored_at": 0, "points": 0, "classes": 0, "changes": []}, "arrays": []});
    let header = header.to_string().into_bytes();
    let numbers = [3, header.len() as u32, crc32fast::hash(&header)].map(u32::to_le_bytes).concat();
    let entry = [b"DEPTHRNK", &numbers[..], &header].concat();
    let length = (entry.len() as u64).to_le_bytes();
    let log = folder.path().join("d.depthrank.log");
    let frame = [&length[..], &crc32fast::hash(&length).to_le_bytes(), &entry, b"DONE"].concat();
    fs::File::create(&log).unwrap().write_all(&[b"DEPTHLOG12345678", &frame[..]].concat()).unwrap();

    let server = server_with(folder.path(), &[]);
    server.wait_until("the seal is gone", |_| !log.exists());
    assert_eq!(server.post(POINTS, &json!([[0, 0]])).ok()["graph"]["points"], 101);
    assert!(log.exists());
}

#[test]
fn a_stream_of_small_changes_on_one_replica_does_not_starve_a_bulk_change_on_another() {
    let folder = tempfile::tempdir().unwrap();
    let [one, other] = [(); 2].map(|()| server_with(folder.path(), &[]));
    put_gaussian(&one, 12_000);
    other.post(POINTS, &json!([[0, 0, 0]])).ok();
    let is_done = AtomicBool::new(false);
    let (bulk, small_count) = std::thread::scope(|scope| {
        let stream = scope.spawn(|| {
            let mut count = 0;
            while !is_done.load(Relaxed) {
                other.post(POINTS, &json!([[count, 0, 0]])).ok();
                count += 1;
            }
            count
        });
        let bulk = one.send("POST", POINTS, &[], npy_of(&gaussian(2500, 3, 2)));
        is_done.store(true, Relaxed);
        (bulk, stream.join().unwrap())
    });
    assert_eq!(bulk.ok()["added"], 2500);
    assert_eq!(other.get("/v1/datasets/d").ok()["graph"]["points"], 12_001 + 2500 + small_count);
}

#[test]
fn a_small_request_does_not_wait_behind_unrelated_work_for_a_dataset_to_be_read() {
    let folder = tempfile::tempdir().unwrap();
    let writer = server_with(folder.path(), &[]);
    let reader = server_with(folder.path(), &["--threads", "1"]);
    put_gaussian(&writer, 2000);
    reader.post("/v1/datasets/d/score", &json!([[0, 0, 0]])).ok();
    let endless = json!({"points": [[0], [1]], "radius": 2, "source": [1, 0], "initial": [1, 0], "steps": 1u64 << 40})
        .to_string();
    let _unrelated = reader.begin("/v1/solve", endless.len(), &endless);
    reader.wait_until("it is busy", is_working);
    // After the first change the reader wants to fold, and its fold finds the second change in the log before any request does.
    writer.post(POINTS, &json!(gaussian(15, 3, 2))).ok();
    reader.get("/v1/datasets/d").ok();
    writer.post(POINTS, &json!(gaussian(1, 3, 3))).ok();
    std::thread::sleep(std::time::Duration::from_secs(1));
    reader.get("/v1/datasets/d").ok();
    assert!(is_working(&reader));
}

/// Comparing each row with each value would take minutes.
#[test]
fn a_long_list_in_where_takes_linear_time() {
    const ROWS: usize = 20_000;
    let server = Server::with(&["--timeout-seconds", "40"]);
    let metadata: Vec<_> = (0..ROWS).map(|row| json!({"customer": row})).collect();
    server.put("d", &json!({"points": Vec::from_iter((0..ROWS).map(|row| [row])), "metadata": metadata})).ok();
    let customers: Vec<String> = (ROWS - 3..10 * ROWS).map(|customer| customer.to_string()).collect();
    let answer = server.post("/v1/datasets/d/rank?order=input", &json!({"where": {"customer": customers}})).ok();
    assert_eq!(answer["rows"]["id"], json!([ROWS - 3, ROWS - 2, ROWS - 1]));
    assert_eq!(column(&answer["rankings"], "size"), json!([3]));
}
