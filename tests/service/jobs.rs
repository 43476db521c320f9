//! Background jobs. keys.rs tests who may see them, and checks/test_bucket.py runs them on a bucket.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::PathBuf;
use std::thread;

use chrono::DateTime;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::clouds::gaussian;
use crate::support::{Answer, ENDLESS, Server};

const ASYNC: (&str, &str) = ("prefer", "respond-async");
const DATASET: &str = "/v1/datasets/d";
const POINTS: &str = "/v1/datasets/d/points";

fn cloud(count: usize) -> String {
    json!({"points": gaussian(count, 2, 1)}).to_string()
}

/// A body over 8 MiB skips the quick tiers, so it cannot start while the full tier is occupied.
fn padded(body: &str) -> String {
    body.to_owned() + &" ".repeat(9 << 20)
}

fn size(server: &Server) -> Value {
    server.get(DATASET).ok()["graph"]["points"].take()
}

/// Returns the path of a new job.
#[track_caller]
fn start(server: &Server, method: &str, target: &str, headers: &[(&str, &str)], body: &str) -> String {
    let accepted = server.send(method, target, &[headers, &[ASYNC]].concat(), body);
    assert_eq!((accepted.status, accepted.header("preference-applied")), (202, ASYNC.1), "{}", accepted.text());
    assert_eq!(accepted.header("location"), format!("/v1/jobs/{}", accepted.ok()["id"].as_str().unwrap()));
    accepted.header("location").to_owned()
}

fn status(server: &Server, job: &str) -> Value {
    server.get(job).ok()["status"].take()
}

/// Waits until the job has ended, and fetches its result.
fn result(server: &Server, job: &str) -> Answer {
    server.wait_until("the job has ended", |server| server.get(job).ok()["finished_at"].is_string());
    server.get(&format!("{job}/result"))
}

#[track_caller]
fn run(server: &Server, method: &str, target: &str, headers: &[(&str, &str)], body: &str) -> Answer {
    result(server, &start(server, method, target, headers, body))
}

/// Removes what differs between two runs of the same request.
fn remove_times(answer: &mut Answer) {
    for name in ["date", "server-timing", "x-request-id", "content-length"] {
        answer.headers.remove(name);
    }
    if let Ok(Value::Object(mut fields)) = serde_json::from_slice(&answer.body) {
        fields.remove("timings_ms");
        answer.body = Value::Object(fields).to_string().into();
    }
}

fn jobs_ended(server: &Server, status: &str) -> f64 {
    server.metric(&format!("depthrank_background_jobs_total{{status=\"{status}\"}}"))
}

/// A folder that several servers can share.
struct SharedStore(TempDir);

impl SharedStore {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn server(&self, flags: &[&str]) -> Server {
        Server::with(&[&["--store", self.0.path().to_str().unwrap()], flags].concat())
    }

    fn jobs_folder(&self) -> PathBuf {
        self.0.path().join(".jobs")
    }

    fn count_job_files(&self) -> usize {
        fs::read_dir(self.jobs_folder()).map_or(0, Iterator::count)
    }

    fn job_file(&self, job: &str, part: &str) -> PathBuf {
        self.jobs_folder().join(format!("{}.{part}", job.rsplit('/').next().unwrap()))
    }

    /// Stands in for a wait of 20 seconds without a heartbeat.
    fn age_heartbeat(&self, job: &str) {
        let path = self.job_file(job, "status");
        let mut status: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        status["heartbeat_ms"] = (status["heartbeat_ms"].as_u64().unwrap() - 20_000).into();
        fs::write(path, status.to_string()).unwrap();
    }

    /// Takes the lock of the dataset `d`, as another process's write would. No write can end until it is dropped.
    fn block_writes(&self) -> File {
        let lock = File::create(self.0.path().join("d.depthrank.lock")).unwrap();
        lock.lock().unwrap();
        lock
    }

    /// A writer holds a shared lock on the folder from the start of its write.
    #[cfg(unix)]
    fn has_writer(&self) -> bool {
        File::open(self.0.path()).unwrap().try_lock().is_err()
    }
}

#[test]
fn a_result_equals_the_direct_answer_on_any_replica() {
    let store = SharedStore::new();
    let [server, replica] = [(); 2].map(|()| store.server(&[]));
    let points = cloud(100);
    let version = server.send("PUT", DATASET, &[], &points).header("etag").to_owned();
    let medians_tag = server.get("/v1/datasets/d/medians").header("etag").to_owned();
    let csv = ("accept", "text/csv");
    let json = ("accept", "application/json");
    for (method, target, header, body, expected) in [
        ("POST", "/v1/rank?top=5", json, points.as_str(), 200),
        ("POST", "/v1/rank", csv, &points, 200),
        ("POST", "/v1/rank", ("accept", "application/vnd.apache.parquet"), &points, 200),
        ("POST", "/v1/rank", json, "[]", 422),
        ("POST", "/v1/datasets/d/score", json, "[[9, 9]]", 200),
        ("GET", "/v1/datasets", json, "", 200),
        ("GET", "/v1/datasets/d/points?limit=10", csv, "", 200),
        ("GET", "/v1/datasets/d/snapshot", json, "", 200),
        ("GET", "/v1/datasets/d/medians", ("if-none-match", &medians_tag), "", 304),
        ("GET", "/v1/datasets/absent", json, "", 404),
        ("PUT", DATASET, ("if-none-match", &version), &points, 412),
    ] {
        let headers = [header, ("x-request-id", "same")];
        let job = start(&server, method, target, &headers, body);
        let mut answers = [result(&replica, &job), server.send(method, target, &headers, body)];
        for answer in &mut answers {
            assert_eq!(answer.status, expected, "{method} {target}: {}", answer.text());
            remove_times(answer);
        }
        let [deferred, direct] = answers;
        assert_eq!(deferred.headers, direct.headers, "{method} {target}");
        assert!(deferred.body == direct.body, "{method} {target}: {} for {}", deferred.text(), direct.text());

        let described = replica.get(&job).ok();
        assert_eq!(described["request"], format!("{method} {}", target.split('?').next().unwrap()));
        if expected < 400 {
            assert_eq!((&described["status"], &described["progress"]), (&json!("succeeded"), &json!(1.0)));
        } else {
            assert_eq!(described["status"], "failed");
            assert_eq!(described["error"], serde_json::from_slice::<Value>(&direct.body).unwrap());
        }
    }
    assert_eq!([jobs_ended(&server, "succeeded"), jobs_ended(&server, "failed")], [8.0, 3.0]);
}

#[test]
fn a_result_is_plain_json_whatever_stream_or_encoding_the_request_accepted() {
    let server = Server::start();
    let headers = [("accept", "text/event-stream"), ("accept-encoding", "gzip")];
    let deferred = run(&server, "POST", "/v1/rank", &headers, &cloud(100)).ok();
    assert_eq!(deferred["rankings"], server.upload("", cloud(100)).ok()["rankings"]);
}

#[test]
fn writes_keep_their_statuses_preconditions_and_idempotency_keys() {
    let server = Server::start();
    let created = run(&server, "PUT", DATASET, &[("if-none-match", "*")], &cloud(100));
    assert_eq!((created.status, created.header("etag")), (201, server.get(DATASET).header("etag")));
    for _ in 0..2 {
        assert_eq!(run(&server, "POST", POINTS, &[("idempotency-key", "k")], "[[7, 7]]").ok()["added"], 1);
    }
    run(&server, "DELETE", DATASET, &[("if-match", created.header("etag"))], "").refused(412, &[]);
    assert_eq!(size(&server), 101);
    assert_eq!(run(&server, "DELETE", DATASET, &[], "").status, 204);
    assert_eq!(server.get(DATASET).status, 404);
}

#[test]
fn only_respond_async_makes_a_job_and_wait_defers_that() {
    let store = SharedStore::new();
    let server = store.server(&[]);
    for prefer in ["wait=0", "return=minimal", "respond-asynchronously", ";,=", "respond-async, wait=600"] {
        let answer = server.send("POST", "/v1/rank", &[("prefer", prefer)], "[[0], [1]]");
        assert_eq!((answer.status, answer.header("preference-applied")), (200, ""), "{prefer}");
    }
    server.send("POST", "/v1/rank", &[("prefer", "respond-async, wait=600")], "[]").refused(422, &[]);
    server.send("POST", "/v1/rank?unknown=1", &[ASYNC], "[[0]]").refused(422, &["unknown"]);
    assert_eq!(server.send("HEAD", "/v1/datasets", &[ASYNC], "").status, 200);
    assert_eq!(store.count_job_files(), 0);

    for prefer in ["Respond-Async; x=1", "return=minimal, respond-async, wait=soon", "wait=\"1\", respond-async"] {
        assert_eq!(server.send("POST", "/v1/solve", &[("prefer", prefer)], ENDLESS).status, 202, "{prefer}");
    }
}

#[test]
fn work_that_is_under_way_is_answered_directly_if_it_cannot_become_a_job() {
    for (flags, refusal) in [(&["--max-jobs", "0"][..], 429), (&[], 503)] {
        let store = SharedStore::new();
        if refusal == 503 {
            fs::write(store.jobs_folder(), "A file is in the way.").unwrap();
        }
        let server = store.server(flags);
        server.send("PUT", DATASET, &[ASYNC], cloud(100)).refused(refusal, &[]);
        assert_eq!(server.get(DATASET).status, 404);
        assert_eq!(server.metric("depthrank_store_errors_total") > 0.0, refusal == 503);

        thread::scope(|scope| {
            let lock = store.block_writes();
            let put = scope.spawn(|| server.send("PUT", DATASET, &[("prefer", "respond-async, wait=1")], cloud(100)));
            server.wait_until("it has given up on a job", |server| server.log().contains("could not become a job"));
            drop(lock);
            assert_eq!(put.join().unwrap().status, 201);
        });
    }
}

#[test]
fn jobs_count_against_the_queue_and_any_replica_can_cancel_them() {
    let store = SharedStore::new();
    let server = store.server(&["--threads", "1", "--max-queue", "1"]);
    let replica = store.server(&[]);
    let endless = start(&server, "POST", "/v1/solve", &[], &padded(ENDLESS));
    replica.wait_until("the job is solving", |replica| replica.get(&endless).ok()["stage"] == "solve");
    let put = start(&server, "PUT", DATASET, &[], &padded(&cloud(100)));
    assert_eq!([status(&replica, &endless), status(&replica, &put)], ["running", "queued"]);
    server.send("POST", "/v1/rank", &[ASYNC], "[[0]]").refused(429, &["--max-queue"]);
    assert_eq!(server.metric("depthrank_queue_rejections_total"), 1.0);
    assert_eq!(server.metric("depthrank_background_jobs_active"), 2.0);
    assert!(server.metric("depthrank_memory_reserved_bytes") >= f64::from(9 << 20));

    for job in [&put, &endless] {
        for method in ["GET", "DELETE"] {
            replica.send(method, &format!("{job}/result"), &[], "").refused(409, &["job_unfinished"]);
        }
        replica.send("DELETE", job, &[], "").ok();
        result(&replica, job).refused(410, &["job_cancelled"]);
        let repeated = replica.send("DELETE", job, &[], "");
        assert_eq!((repeated.status, repeated.ok()["status"].take()), (200, json!("cancelled")));
    }
    let held = ["jobs_running", "jobs_queued", "background_jobs_active", "memory_reserved_bytes"];
    server
        .wait_until("it is idle", |server| held.iter().all(|name| server.metric(&format!("depthrank_{name}")) == 0.0));
    assert_eq!((server.get(DATASET).status, jobs_ended(&server, "cancelled")), (404, 2.0));
}

#[cfg(unix)]
#[test]
fn a_job_that_has_begun_to_write_is_not_cancelled() {
    let store = SharedStore::new();
    let server = store.server(&[]);
    let lock = store.block_writes();
    let job = start(&server, "PUT", DATASET, &[], &cloud(100));
    server.wait_until("the write has begun", |_| store.has_writer());
    assert_eq!(server.send("DELETE", &job, &[], "").status, 202);
    drop(lock);
    assert_eq!((result(&server, &job).status, size(&server)), (201, json!(100)));
    assert_eq!(server.send("DELETE", &job, &[], "").ok()["status"], "succeeded");
}

#[cfg(unix)]
#[test]
fn a_job_whose_server_was_killed_fails_and_leaves_the_old_dataset() {
    let store = SharedStore::new();
    let [server, replica] = [(); 2].map(|()| store.server(&[]));
    server.send("PUT", DATASET, &[], cloud(50)).ok();
    let lock = store.block_writes();
    let job = start(&server, "PUT", DATASET, &[], &cloud(100));
    server.wait_until("the write has begun", |_| store.has_writer());
    drop(server);
    drop(lock);

    store.age_heartbeat(&job);
    let described = replica.get(&job).ok();
    assert_eq!([&described["status"], &described["error"]["code"]], ["failed", "job_lost"]);
    result(&replica, &job).refused(500, &["job_lost"]);
    assert_eq!((size(&replica), jobs_ended(&replica, "lost")), (json!(50), 1.0));
}

#[test]
fn a_change_whose_job_was_lost_after_the_write_can_be_sent_again() {
    let store = SharedStore::new();
    let server = store.server(&[]);
    server.send("PUT", DATASET, &[], cloud(100)).ok();
    let key = [("idempotency-key", "k")];
    let job = start(&server, "POST", POINTS, &key, "[[7, 7]]");
    result(&server, &job).ok();
    drop(server);
    // This is what a server leaves if it dies between the write and the job's end.
    fs::remove_file(store.job_file(&job, "end")).unwrap();
    store.age_heartbeat(&job);

    let replica = store.server(&[]);
    result(&replica, &job).refused(500, &["job_lost", "Idempotency-Key"]);
    run(&replica, "POST", POINTS, &key, "[[7, 7]]").ok();
    assert_eq!(size(&replica), 101);
}

#[cfg(unix)]
#[test]
fn sigterm_lets_a_job_finish() {
    let store = SharedStore::new();
    let [mut server, replica] = [(); 2].map(|()| store.server(&[]));
    let lock = store.block_writes();
    let job = start(&server, "PUT", DATASET, &[], &cloud(100));
    server.terminate();
    server.wait_until("it stops listening", |server| TcpStream::connect(&server.address).is_err());
    drop(lock);
    assert!(server.process.wait().unwrap().success());
    assert_eq!((replica.get(&format!("{job}/result")).status, size(&replica)), (201, json!(100)));
}

#[test]
fn the_deadline_and_the_memory_limit_apply_to_jobs() {
    let hasty = Server::with(&["--timeout-seconds", "1"]);
    run(&hasty, "POST", "/v1/solve", &[], ENDLESS).refused(504, &["--timeout-seconds"]);
    // The neighbours' indices alone are 5,000 × 4,000 × 4 bytes.
    let small = Server::with(&["--max-memory-bytes", "50000000"]);
    run(&small, "POST", "/v1/rank?k=4000", &[], &cloud(5000)).refused(413, &["--max-memory-bytes"]);
}

#[test]
fn discarding_a_result_makes_room_for_another_job() {
    let store = SharedStore::new();
    let server = store.server(&["--max-jobs", "2"]);
    let jobs = ["[[0]]", "[]"].map(|body| start(&server, "POST", "/v1/rank", &[], body));
    assert_eq!(jobs.each_ref().map(|job| result(&server, job).status), [200, 422]);
    server.send("POST", "/v1/rank", &[ASYNC], "[[0]]").refused(429, &["--max-jobs"]);
    for job in &jobs {
        assert_eq!(server.send("DELETE", &format!("{job}/result"), &[], "").status, 204);
        server.get(job).refused(404, &[]);
    }
    assert_eq!(store.count_job_files(), 0);

    // A request to cancel can land after its job was removed, and must not take the job's place.
    server.wait_until("it is idle", |server| server.metric("depthrank_background_jobs_active") == 0.0);
    fs::write(store.job_file(&jobs[0], "cancel"), "").unwrap();
    for _ in 0..2 {
        run(&server, "POST", "/v1/rank", &[], "[[0]]").ok();
    }
}

#[test]
fn stored_results_are_limited_in_size_but_a_write_is_always_answered() {
    // Unlike JSON, CSV has no timings, so its length is always the same.
    let csv = [("accept", "text/csv")];
    let bytes = Server::start().send("POST", "/v1/rank", &csv, cloud(100)).body.len();
    let server = Server::with(&["--max-job-bytes", &bytes.to_string()]);
    run(&server, "POST", "/v1/rank", &csv, &cloud(200)).refused(413, &["--max-job-bytes"]);
    let fitting = start(&server, "POST", "/v1/rank", &csv, &cloud(100));
    assert_eq!(result(&server, &fitting).body.len(), bytes);
    run(&server, "POST", "/v1/rank", &[], "[[0]]").refused(429, &["--max-job-bytes"]);
    assert_eq!(run(&server, "PUT", DATASET, &[], &cloud(100)).status, 201);

    server.send("DELETE", &format!("{fitting}/result"), &[], "");
    run(&server, "POST", "/v1/rank", &[], "[[0]]").ok();
}

#[test]
fn a_finished_job_is_kept_for_an_hour_by_default() {
    let server = Server::start();
    let job = start(&server, "POST", "/v1/rank", &[], "[[0]]");
    result(&server, &job).ok();
    let described = server.get(&job).ok();
    let time = |field: &str| DateTime::parse_from_rfc3339(described[field].as_str().unwrap()).unwrap();
    assert_eq!((time("expires_at") - time("finished_at")).num_milliseconds(), 3_600_000);
    assert!(time("created_at") <= time("finished_at"));
}

#[test]
fn expired_jobs_and_leftovers_are_removed_but_a_running_job_stays() {
    let store = SharedStore::new();
    let server = store.server(&["--job-ttl-seconds", "1"]);
    let running = start(&server, "POST", "/v1/solve", &[], ENDLESS);
    let finished = start(&server, "POST", "/v1/rank", &[], "[[0]]");
    let damaged = "0".repeat(32);
    let leftovers = [store.job_file(&damaged, "status"), store.job_file(&damaged, "body#1")];
    for file in &leftovers {
        fs::write(file, "{").unwrap();
    }
    server.get(&format!("/v1/jobs/{damaged}")).refused(404, &[]);

    let files = ["status", "body", "end"].map(|part| store.job_file(&finished, part));
    server.wait_until("the files are gone", |_| !files.iter().chain(&leftovers).any(|file| file.exists()));
    server.get(&finished).refused(404, &["kept for 1 seconds"]);
    assert_eq!(jobs_ended(&server, "succeeded"), 1.0);
    assert!(server.get(&running).ok()["finished_at"].is_null());
}
