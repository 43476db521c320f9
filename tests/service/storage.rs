//! What is stored stays whole, and what is not whole is reported.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::clouds::gaussian;
use crate::support::{Server, assert_close, column, numbers, scores, warns};

/// Files written by the first release of each format. They are never regenerated.
const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

/// A copy of the fixtures of one format, since a server folds the logs that it finds.
fn copy_of_fixtures(format: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for file in fs::read_dir(FIXTURES.replace("format-1", format)).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    folder
}

#[test]
fn datasets_of_format_1_open_whole() {
    let server = Server::storing_in(Path::new(FIXTURES));
    let rank = |name: &str, options| server.post(&format!("/v1/datasets/{name}/rank"), &options).ok();
    let score = |name: &str, points| {
        server.post(&format!("/v1/datasets/{name}/score"), &json!({"points": points})).ok()["points"].take()
    };

    // Points [[0], [0], [1]] with k = 1, ids, and the labels [true, true, null].
    let copies = rank("copies", json!({"teleport": [1, 1, 1]}));
    assert_eq!(column(&copies["rankings"][0]["points"], "id"), json!(["007", u64::MAX, -1]));
    assert_close(
        &numbers(&column(&copies["rankings"][0]["points"], "score")),
        &[59.0 / 120.0, 59.0 / 120.0, 1.0 / 60.0],
        1e-10,
    );
    assert_eq!(server.get("/v1/datasets/copies").ok()["labels"], json!([{"label": true, "size": 2}]));

    // Points [[1, 0], [0, 3]] under `standardize` and `cosine`.
    assert_close(&scores(&rank("scaled", json!({"teleport": [1, 0]}))), &[20.0 / 39.0, 19.0 / 39.0], 1e-10);
    assert_eq!(score("scaled", json!([[5, 0]]))[0]["score"], 0.5);

    // Points [[0], [0.5]] on a circle of length 1, each drifting onto the other.
    assert_close(&scores(&rank("torus", json!({"teleport": [1, 0]}))), &[20.0 / 39.0, 19.0 / 39.0], 1e-10);
    assert_close(&numbers(&column(&score("torus", json!([[1.52]])), "score")), &[0.5], 1e-10);
    assert_close(&scores(&rank("given", json!({}))), &[1.0 / 2.95, 1.95 / 2.95], 1e-10);

    // 2,000 quantiles of a logistic distribution, ranked through landmarks.
    let landmarks = rank("landmarks", json!({"teleport": vec![1; 2000]}));
    assert!(landmarks["graph"]["landmarks"].is_u64() && (scores(&landmarks).iter().sum::<f64>() - 1.0).abs() < 1e-9);
    assert!(scores(&landmarks)[1000] > 5.0 * scores(&landmarks)[0]);
    for (weighting, named) in [(None, "density"), (Some("uniform"), "uniform")] {
        let answer = rank("landmarks", json!({"weighting": weighting}));
        assert!(
            answer["weighting"] == named
                && answer["rankings"][0]["median"]["id"].as_u64().unwrap().abs_diff(1000) < 100
        );
    }
    // Its k was given.
    assert_eq!(rank("copies", json!({}))["weighting"], "uniform");
}

#[test]
fn datasets_of_format_2_open_whole() {
    let server = Server::storing_in(Path::new(&FIXTURES.replace("format-1", "format-2")));
    // Points [[0], [0], [1]] with k = 1 and ids.
    let copies = server.post("/v1/datasets/copies/rank", &json!({})).ok()["rankings"][0]["points"].take();
    assert_eq!(column(&copies, "id"), json!(["007", u64::MAX, -1]));
    assert_close(&numbers(&column(&copies, "score")), &[59.0 / 120.0, 59.0 / 120.0, 1.0 / 60.0], 1e-10);

    // The table beside release 1's answers, standardized, with default options.
    let table = fs::read(FIXTURES.replace("format-1", "release-1/table.csv")).unwrap();
    let stored = server.post("/v1/datasets/table/rank", &json!({})).ok();
    assert_eq!(
        (&stored["rankings"], &stored["timings_ms"]["graph"]),
        (&server.upload("standardize=true&scale=none", table).ok()["rankings"], &json!(0.0))
    );
}

/// It was stored from `id;x;y;label` with decimal commas, and then got a fifth point under the key `first`.
#[test]
fn a_dataset_of_format_2_keeps_its_columns_and_its_changes() {
    let folder = tempfile::tempdir().unwrap();
    let fixture = FIXTURES.replace("format-1", "format-2/changed.depthrank");
    fs::copy(fixture, folder.path().join("d.depthrank")).unwrap();
    let server = Server::storing_in(folder.path());
    let add = |key, table| server.send("POST", "/v1/datasets/d/points", &[("idempotency-key", key)], table).ok();

    let repeated = add("first", "y;id;label;x\n7;e;q;3,25\n");
    assert_eq!((&repeated["added"], &repeated["warnings"][0]["code"]), (&json!(1), &json!("repeated_change")));
    assert_eq!(add("second", "y;x;id\n1,125;8;f\n")["graph"]["points"], 6);
    for (id, vector) in [("a", [0.5, 1.0]), ("e", [3.25, 7.0]), ("f", [8.0, 1.125])] {
        assert_eq!(numbers(&server.get(&format!("/v1/datasets/d/points/{id}")).ok()["vector"]), vector);
    }
}

/// Its file has 70 rows of `id,x,colour,note`, with the last two stored. Its log adds the row `new`, and deletes `r0`.
#[test]
fn a_dataset_of_format_3_opens_with_its_log() {
    let folder = copy_of_fixtures("format-3");
    let server = Server::storing_in(folder.path());
    let points = server.get("/v1/datasets/logged/points").ok()["points"].take();
    assert_eq!(points.as_array().unwrap().len(), 70);
    assert_eq!(points[0], json!({"id": "new", "label": null, "metadata": {"colour": "red", "note": "added later"}}));
    assert_eq!(points[1], json!({"id": "r1", "label": null, "metadata": {"colour": "blue", "note": "note 1"}}));
    let scored = server.send("POST", "/v1/datasets/logged/score?nearest=1", &[], "colour,x\nblue,33.5\n").ok();
    assert_eq!(scored["points"][0]["duplicate_of"], "r33");
}

/// Its file has 70 rows of `id,x,word,zip,count`, with the last two stored. The two words have the same CRC-32. Its log
/// adds the row `new` under the key `first`, deletes `r0`, and sets the metadata of `r1`.
#[test]
fn a_table_of_format_4_opens_with_its_log_its_levels_and_its_types() {
    const POINTS: &str = "/v1/datasets/logged/points";
    let folder = copy_of_fixtures("format-4");
    let server = Server::storing_in(folder.path());
    let row = |id: &str, x: f64, word: &str, zip: &str, count: i32| {
        (id.to_owned(), json!([{"x": x, "word": word}, {"zip": zip, "count": count}]))
    };
    let unchanged = (2..70).map(|n| {
        let word = if n % 2 == 0 { "plumless" } else { "buckeroo" };
        row(&format!("r{n}"), f64::from(n) + 0.5, word, &format!("{n:05}"), 3 * n)
    });
    let changed = [row("new", 100.25, "buckeroo", "90210", 7), row("r1", 1.5, "buckeroo", "00501", -1)];
    let listed = server.get(&format!("{POINTS}?vectors=true")).ok()["points"].take();
    let cells =
        |point: &Value| (point["id"].as_str().unwrap().to_owned(), json!([point["features"], point["metadata"]]));
    assert_eq!(
        listed.as_array().unwrap().iter().map(cells).collect::<BTreeMap<_, _>>(),
        unchanged.chain(changed).collect()
    );

    let addition = "id,x,word,zip,count\nnew,100.25,buckeroo,90210,7\n";
    assert!(warns(&server.send("POST", POINTS, &[("idempotency-key", "first")], addition).ok(), "repeated_change"));
    let set = |cells| server.post(POINTS, &json!({"ids": ["r2"], "metadata": [cells]}));
    set(json!({"count": "many"})).refused(422, &["\"count\"", "integers"]);
    // The type of `count` was inferred, so it can widen.
    set(json!({"zip": 10001, "count": 2.5})).ok();
    assert_eq!(server.get(&format!("{POINTS}/r2")).ok()["metadata"], json!({"zip": "10001", "count": 2.5}));
}

/// Under `cosine`, row n of 70 has the values 3, 4 and n + 1 at the indices n, n + 1 and 100,000. Its log adds a row with
/// 3 and 4 at the indices 7 and 5,000.
#[test]
fn sparse_points_of_format_4_open_with_their_log() {
    let folder = copy_of_fixtures("format-4");
    let server = Server::storing_in(folder.path());
    let stored = (0..70).map(|n| (json!([n, n + 1, 100_000]), vec![3.0, 4.0, f64::from(n + 1)]));
    for (id, (indices, values)) in stored.chain([(json!([7, 5000]), vec![3.0, 4.0])]).enumerate() {
        let vector = server.get(&format!("/v1/datasets/sparse/points/{id}")).ok()["vector"].take();
        let length = values.iter().map(|value| value * value).sum::<f64>().sqrt();
        let normalized: Vec<f64> = values.iter().map(|value| value / length).collect();
        assert_eq!(vector["indices"], indices);
        assert_close(&numbers(&vector["values"]), &normalized, 1e-12);
    }
    // Lists leave the width open.
    let wider = json!({"ids": [71], "points": [{"indices": [200_000], "values": [1]}]});
    assert_eq!(server.post("/v1/datasets/sparse/points", &wider).ok()["graph"]["points"], 72);
}

/// Its points are the squares of 0 to 69, and only the first has metadata.
#[test]
fn a_dataset_of_format_4_opens_with_its_neighbor_graph() {
    let folder = copy_of_fixtures("format-4");
    let server = Server::storing_in(folder.path());
    let listed = server.get("/v1/datasets/graph/points").ok()["points"].take();
    let metadata = (0..70).map(|row| if row == 0 { json!({"first": true}) } else { json!({}) });
    assert_eq!(column(&listed, "metadata"), metadata.collect::<Value>());

    // A new column rewrites the file. Nothing has asked for the graph yet, so the file has one only if it was read.
    server.post("/v1/datasets/graph/points", &json!({"ids": [1], "metadata": [{"second": true}]})).ok();
    let rewritten = server.get("/v1/datasets/graph/snapshot").text();
    assert!(rewritten.contains("\"second\"") && rewritten.contains("similar.neighbors"));
    for (seed, ids, distances) in [(0, [1, 2, 3], [1.0, 4.0, 9.0]), (69, [68, 67, 66], [137.0, 272.0, 405.0])] {
        let found = server.post("/v1/datasets/graph/similar", &json!({"positive": [seed], "top": 3})).ok();
        assert_eq!(column(&found["points"], "id"), json!(ids));
        assert_close(&numbers(&column(&found["points"], "distance")), &distances, 1e-9);
    }
}

#[test]
fn damaged_and_newer_datasets_are_named_and_spare_the_rest() {
    let folder = tempfile::tempdir().unwrap();
    let sound = fs::read(format!("{FIXTURES}/copies.depthrank")).unwrap();
    let flipped = |at: usize| {
        sound.iter().enumerate().map(|(index, byte)| byte ^ if index == at { 0x10 } else { 0 }).collect::<Vec<u8>>()
    };
    let files = [
        ("cut", sound[..sound.len() - 1].to_vec()),
        ("empty", vec![]),
        ("head", flipped(40)),
        ("newer", flipped(8)),
        ("rot", flipped(sound.len() - 1)),
        ("sound", sound.clone()),
    ];
    files
        .iter()
        .for_each(|(name, content)| fs::write(folder.path().join(format!("{name}.depthrank")), content).unwrap());
    let [leftover, foreign] = ["sound.depthrank#1", "notes#1"].map(|name| folder.path().join(name));
    [&leftover, &foreign].iter().for_each(|path| fs::write(path, "half").unwrap());

    let server = Server::storing_in(folder.path());
    assert!(!leftover.exists() && foreign.exists());
    let listed = column(&column(&server.get("/v1/datasets").ok()["datasets"], "error"), "code");
    assert_eq!(listed, json!(["dataset_damaged", "dataset_damaged", "dataset_damaged", "dataset_too_new", null, null]));
    for name in ["cut", "empty", "head", "rot"] {
        server.get(&format!("/v1/datasets/{name}/medians")).refused(500, &["dataset_damaged", name]);
    }
    server.get("/v1/datasets/newer").refused(500, &["dataset_too_new", "\"newer\"", "upgrade"]);
    assert_eq!(server.get("/v1/datasets/sound/medians").status, 200);
    assert_eq!(server.put("rot", &json!({"points": [[1]]})).status, 200);
    assert_eq!(server.get("/v1/datasets/rot/medians").status, 200);
    assert_eq!(server.send("DELETE", "/v1/datasets/cut", &[], "").status, 204);
}

#[test]
fn replicas_see_each_others_changes_and_readers_always_get_one_whole_version() {
    let folder = tempfile::tempdir().unwrap();
    let store = folder.path().join("made/on/first write");
    let (one, other) = (Server::storing_in(&store), Server::storing_in(&store));
    assert!(one.get("/v1/datasets").ok()["datasets"] == json!([]) && !store.exists());
    // A version's label says how many points it has.
    let version = |count: usize| json!({"points": gaussian(count, 8, 1), "labels": vec![count; count]});
    let read = |server: &Server| {
        let answer = server.get("/v1/datasets/shared/medians").ok();
        assert_eq!(answer["rankings"][0]["label"], answer["graph"]["points"]);
        answer["graph"]["points"].as_u64().unwrap() as usize
    };
    for count in 20..24 {
        one.put("shared", &version(count)).ok();
        assert_eq!(read(&other), count);
    }
    std::thread::scope(|scope| {
        for (server, first) in [(&one, 30), (&other, 60)] {
            scope.spawn(move || (first..first + 15).for_each(|count| drop(server.put("shared", &version(count)).ok())));
            scope.spawn(move || (0..60).for_each(|_| assert!(read(server) >= 20)));
        }
    });
    assert!([44, 74].contains(&read(&one)) && read(&one) == read(&other));
    assert_eq!(other.send("DELETE", "/v1/datasets/shared", &[], "").status, 204);
    one.get("/v1/datasets/shared/medians").refused(404, &[]);
}

#[test]
fn simultaneous_requests_share_one_load_and_one_solve_and_the_cache_keeps_to_the_budget() {
    let folder = tempfile::tempdir().unwrap();
    let server = Server::with(&["--store", folder.path().to_str().unwrap(), "--max-memory-bytes", "40000000"]);
    let request = json!({"points": gaussian(400, 600, 2)});
    server.put("0", &request).ok();
    (1..30).for_each(|name| {
        assert!(fs::copy(folder.path().join("0.depthrank"), folder.path().join(format!("{name}.depthrank"))).is_ok())
    });

    std::thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(|| server.get("/v1/datasets/1/medians").ok()))));
    assert_eq!(server.log().matches("loaded").count(), 1);
    assert_eq!(server.metric(r#"depthrank_stage_seconds_count{stage="solve"}"#), 1.0);

    // Thirty of these do not fit, so the first is dropped and loaded again.
    (2..30).chain([1]).for_each(|name| drop(server.get(&format!("/v1/datasets/{name}/medians")).ok()));
    assert_eq!(server.log().matches("loaded").count(), 30);
    assert!(server.metric("depthrank_memory_reserved_bytes") <= 40e6);
}

#[test]
fn an_unreachable_bucket_gives_503_and_leaves_one_shot_rankings_alone() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let endpoint = format!("http://{closed}");
    let environment = [
        ("AWS_ENDPOINT", endpoint.as_str()),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
    ];
    let server = Server::with_environment(&["--store", "s3://bucket/prefix"], &environment);
    server.get("/v1/datasets").refused(503, &["store_unreachable"]);
    server.put("a", &json!({"points": [[0]]})).refused(503, &["store_unreachable"]);
    assert_eq!((server.upload("", "[[0]]").status, server.get("/readyz").status), (200, 200));
}

#[cfg(unix)]
#[test]
fn stray_files_in_the_folder_spoil_no_list() {
    use std::os::unix::ffi::OsStrExt;
    let folder = tempfile::tempdir().unwrap();
    let server = Server::storing_in(folder.path());
    server.put("d", &json!({"points": [[0], [1]]})).ok();
    for name in [&b"caf\xe9.txt"[..], b"a\nb.depthrank", b"notes #1"] {
        fs::write(folder.path().join(std::ffi::OsStr::from_bytes(name)), "x").unwrap();
    }
    std::os::unix::fs::symlink("loop", folder.path().join("loop")).unwrap();
    assert_eq!(column(&server.get("/v1/datasets").ok()["datasets"], "name"), json!(["d"]));
}

#[test]
fn a_table_of_many_keys_and_long_names_is_listed_changed_and_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let keys = |cell: &dyn Fn(usize) -> String| (0..1500).map(cell).collect::<Vec<_>>().join(",");
    let rows = (0..4).map(|row| format!("{row}.5,{}\n", keys(&|key| (key + row).to_string())));
    let header = format!("x,{}\n", keys(&|key| format!("{}{key}_id", "long".repeat(if key < 20 { 2000 } else { 1 }))));
    Server::storing_in(folder.path()).send("PUT", "/v1/datasets/d", &[], header + &rows.collect::<String>()).ok();
    let server = Server::storing_in(folder.path());
    assert_eq!(server.get("/v1/datasets").ok()["datasets"][0]["graph"]["points"], 4);
    assert_eq!(server.send("DELETE", "/v1/datasets/d", &[("if-match", "*")], "").status, 204);
}
