//! Snapshots, and the export of points with their features.

use std::fs;

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::orders::{iso, orders_csv};
use crate::support::{Answer, Server, column};

const POINTS: &str = "/v1/datasets/d/points";
const SNAPSHOT: &str = "/v1/datasets/d/snapshot";

fn ids(server: &Server) -> Value {
    column(&server.get(&format!("{POINTS}?limit=9999")).ok()["points"], "id")
}

fn restore(server: &Server, snapshot: &[u8]) -> Answer {
    server.send("PUT", SNAPSHOT, &[], snapshot)
}

#[test]
fn a_snapshot_has_every_change_and_restores_for_all_replicas() {
    let folder = tempfile::tempdir().unwrap();
    let [one, other] = [(); 2].map(|()| Server::storing_in(folder.path()));
    one.put("d", &json!({"points": gaussian(100, 2, 1), "metadata": vec![json!({"a": 1}); 100]})).ok();
    other.post(POINTS, &json!([[9, 9]])).ok();
    let judged = other.post("/v1/datasets/d/feedback", &json!({"inliers": [100]}));
    let snapshot = one.send("GET", SNAPSHOT, &[("accept", "text/event-stream")], "");
    assert_eq!(
        (snapshot.header("etag"), snapshot.header("content-type")),
        (judged.header("etag"), "application/octet-stream")
    );
    let ranking = |server: &Server| server.post("/v1/datasets/d/rank", &json!({})).ok()["rankings"].take();
    let before = ranking(&one);

    other.post(&format!("{POINTS}/delete"), &json!({"ids": [0, 1, 100]})).ok();
    one.send("PUT", SNAPSHOT, &[("if-match", snapshot.header("etag"))], &snapshot.body).refused(412, &[]);
    let restored = restore(&one, &snapshot.body);
    assert!(restored.status == 200 && restored.header("etag") != snapshot.header("etag"));
    assert_eq!(ranking(&other), before);
    other.post(POINTS, &json!([[8, 8]])).ok();
    drop((one, other));
    let later = Server::storing_in(folder.path());
    assert_eq!(ids(&later), json!(Vec::from_iter(0..102)));
    assert_eq!(later.send("PUT", "/v1/datasets/copy/snapshot", &[], &snapshot.body).status, 201);
}

#[test]
fn a_file_of_any_format_is_a_snapshot() {
    let folder = tempfile::tempdir().unwrap();
    let server = Server::storing_in(folder.path());
    let formats = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap().flatten();
    let files =
        formats.filter_map(|format| fs::read_dir(format.path()).ok()).flatten().flatten().map(|file| file.path());
    let files: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|extension| extension == "depthrank")).collect();
    assert!(files.len() >= 9);
    for (index, file) in files.iter().enumerate() {
        fs::copy(file, folder.path().join(format!("copied{index}.depthrank"))).unwrap();
        restore(&server, &fs::read(file).unwrap()).ok();
        let medians = |name: &str| server.get(&format!("/v1/datasets/{name}/medians?top=3")).ok()["rankings"].take();
        assert_eq!(medians("d"), medians(&format!("copied{index}")), "{file:?}");
    }
}

/// Sets one byte of a file's arrays, and corrects the checksums.
fn with_byte_set(file: &[u8], offset: usize, value: u8) -> Vec<u8> {
    let header_end = 20 + u32::from_le_bytes(file[12..16].try_into().unwrap()) as usize;
    let mut header: Value = serde_json::from_slice(&file[20..header_end]).unwrap();
    let mut arrays = file[header_end..].to_vec();
    let length = arrays.len();
    arrays[offset % length] = value;
    let mut rest = &arrays[..];
    for array in header["arrays"].as_array_mut().unwrap() {
        array["crc32"] = crc32fast::hash(rest.split_off(..array["bytes"].as_u64().unwrap() as usize).unwrap()).into();
    }
    let header = header.to_string().into_bytes();
    let numbers = [header.len() as u32, crc32fast::hash(&header)].map(u32::to_le_bytes).concat();
    [&file[..12], &numbers, &header, &arrays].concat()
}

#[test]
fn a_defective_snapshot_is_refused_and_changes_nothing() {
    let server = Server::start();
    let mut random = fastrand::Rng::with_seed(1);
    for options in [json!({"k": null}), json!({"k": 3})] {
        server.put("d", &json!({"points": gaussian(20, 2, 1), "k": options["k"]})).ok();
        let snapshot = server.get(SNAPSHOT);
        let intact = &snapshot.body;
        let mut flipped = intact.clone();
        *flipped.last_mut().unwrap() ^= 1;
        for defective in [&intact[..intact.len() - 1], &intact[..30], &flipped, b"a,b\n1,2\n", b""] {
            restore(&server, defective).refused(400, &["snapshot"]);
        }
        restore(&server, &[&intact[..8], &[99], &intact[9..]].concat()).refused(422, &["format 99"]);
        assert_eq!(server.get("/v1/datasets/d").header("etag"), snapshot.header("etag"));

        // Arrays that contradict each other under valid checksums are refused too, or else they can be ranked.
        for _ in 0..150 {
            let answer = restore(&server, &with_byte_set(intact, random.usize(..), random.u8(..)));
            let medians = server.get("/v1/datasets/d/medians");
            assert!(answer.status < 500 && medians.status == 200, "{}, {}", answer.text(), medians.text());
        }
    }
}

#[test]
fn replacing_the_file_by_hand_logs_that_changes_were_discarded() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("d.depthrank");
    let server = Server::storing_in(folder.path());
    server.put("d", &json!({"points": gaussian(100, 2, 1)})).ok();
    let backup = fs::read(&file).unwrap();
    server.post(POINTS, &json!(gaussian(150, 2, 2))).ok();
    server.post(POINTS, &json!([[1, 1]])).ok();
    fs::write(&file, backup).unwrap();
    assert_eq!(ids(&server), json!(Vec::from_iter(0..100)));
    assert!(server.log().contains("replaced by hand"));
    Server::storing_in(folder.path()).wait_until("it trims the log", |later| later.log().contains("discarded changes"));
}

#[test]
fn an_export_can_be_stored_again_in_every_format() {
    let server = Server::start();
    server.send("PUT", "/v1/datasets/d?include=*", &[], orders_csv(iso)).ok();
    server.send("PUT", "/v1/datasets/table", &[], orders_csv(iso)).ok();
    server
        .put("vectors", &json!({"points": gaussian(150, 3, 1), "labels": Vec::from_iter((0..150).map(|row| row % 2))}))
        .ok();
    server.post("/v1/datasets/vectors/points", &json!({"points": [[1, 2, 3]], "labels": [1]})).ok();
    let exported =
        |name: &str| server.get(&format!("/v1/datasets/{name}/points?vectors=true&limit=9999")).ok()["points"].take();
    assert_eq!(exported("vectors")[150], json!({"id": 150, "label": 1, "vector": [1.0, 2.0, 3.0]}));
    assert_eq!(column(&exported("d"), "features"), column(&exported("table"), "features"));
    for media_type in ["text/csv", "application/vnd.apache.parquet", "application/vnd.apache.arrow.stream"] {
        for name in ["table", "vectors"] {
            let export =
                server.send("GET", &format!("/v1/datasets/{name}/points?vectors=true"), &[("accept", media_type)], "");
            assert_eq!((export.status, export.header("depthrank-next")), (200, ""));
            server.send("PUT", "/v1/datasets/again", &[], &export.body).ok();
            for field in ["id", "label", "vector"] {
                assert_eq!(column(&exported("again"), field), column(&exported(name), field), "{name} as {media_type}");
            }
        }
    }
    let page = server.send("GET", "/v1/datasets/vectors/points?limit=2", &[("accept", "text/csv")], "");
    assert_eq!((&page.text()[..], page.header("depthrank-next")), ("id,label\n0,0\n1,1\n", "n2"));
}
