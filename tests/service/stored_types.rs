//! A change is read by the types that the dataset stores, and never alters the rows that it does not touch.

use serde_json::{Value, json};

use crate::support::clouds::{gaussian, mapped};
use crate::support::files::{npy, npy_of, npy_of_singles};
use crate::support::orders::csv;
use crate::support::{Server, assert_close, assert_relatively_close, column, numbers, scores};

const POINTS: &str = "/v1/datasets/d/points";

fn listed(server: &Server) -> Value {
    server.get(&format!("{POINTS}?limit=9999&vectors=true")).ok()["points"].take()
}

fn put_file(server: &Server, target: &str, content: impl AsRef<[u8]>) -> Value {
    server.send("PUT", &format!("/v1/datasets/{target}"), &[], content).ok()
}

fn snapshot_bytes(server: &Server) -> usize {
    let snapshot = server.get("/v1/datasets/d/snapshot");
    assert_eq!(snapshot.status, 200);
    snapshot.body.len()
}

#[test]
fn text_that_looks_like_a_number_stays_text() {
    let server = Server::start();
    let line = |row: usize| format!("{row},{},0.5,{:05},{}", row % 7, 97 * row, ["1.9.2", "1.10", "1.1"][row % 3]);
    put_file(&server, "d?columns=x,y&include=zip,release", csv("id,x,y,zip,release", (0..100).map(line)));
    server.send("POST", POINTS, &[], "id,x,y,zip,release\n100,0,0,90210,1.10\n").ok();
    server.post(POINTS, &json!({"ids": [0], "metadata": [{"zip": 90211, "release": true}]})).ok();
    let metadata = column(&listed(&server), "metadata");
    assert_eq!(metadata[100], json!({"zip": "90210", "release": "1.10"}));
    assert_eq!(metadata[0], json!({"zip": "90211", "release": "true"}));
    let groups = server.get("/v1/datasets/d/medians?group_by=release").ok();
    assert_eq!(column(&groups["rankings"], "size"), json!([33, 34, 33, 1]));
}

#[test]
fn a_cell_that_does_not_fit_its_column_is_refused_by_name() {
    let server = Server::start();
    let metadata: Vec<_> = (0..100)
        .map(|row| json!({"count": row, "ok": true, "note": null, "any": json!([row, "a"])[row % 2]}))
        .collect();
    server.put("d", &json!({"points": gaussian(100, 2, 1), "metadata": metadata})).ok();
    let set = |cells: Value| server.post(POINTS, &json!({"ids": [0], "metadata": [cells]}));
    set(json!({"count": "many"})).refused(422, &["\"count\"", "\"many\"", "integers"]);
    set(json!({"ok": 2})).refused(422, &["\"ok\"", "booleans"]);
    // JSON has one type of number, a column of nulls has no type yet, and a mixed one takes anything.
    let accepted = json!({"count": 2.5, "ok": false, "note": 7, "any": {"x": [1]}});
    set(accepted.clone()).ok();
    set(json!({"note": "text"})).refused(422, &["\"note\""]);
    let after = column(&listed(&server), "metadata");
    assert_eq!(after[0], accepted);
    assert_eq!(after.as_array().unwrap()[1..], metadata[1..]);
}

#[test]
fn nested_metadata_has_a_limit() {
    let server = Server::start();
    server.put("d", &json!({"points": [[0], [1]]})).ok();
    let nested =
        |depth| format!(r#"{{"ids":[1],"metadata":[{{"a":{}"[\"{{"{}}}]}}"#, "[".repeat(depth), "]".repeat(depth));
    server.send("POST", POINTS, &[], nested(100)).ok();
    server.send("POST", POINTS, &[], nested(2_000_000)).refused(422, &["\"a\"", "100 deep"]);
    assert!(listed(&server)[1]["metadata"]["a"].is_array());
}

#[test]
fn metadata_with_a_different_field_in_each_row_takes_linear_space() {
    const ROWS: usize = 3000;
    let server = Server::with(&["--max-memory-bytes", "30000000"]);
    let metadata: Vec<_> = (0..ROWS).map(|row| json!({format!("tag{row}"): row})).collect();
    let stored = server.put("d", &json!({"points": gaussian(ROWS, 2, 1), "metadata": metadata})).ok();
    assert!(stored["bytes"].as_u64().unwrap() < 400 * ROWS as u64);
    assert_eq!(column(&listed(&server), "metadata"), json!(metadata));
}

#[test]
fn new_points_widen_bytes_only_to_singles_and_singles_not_at_all() {
    const VALUES: usize = 300 * 200;
    let server = Server::start();
    let mut random = fastrand::Rng::with_seed(1);
    put_file(&server, "d", npy("|u1", "(300, 200)", false, &Vec::from_iter((0..VALUES).map(|_| random.u8(..)))));
    let of_bytes = snapshot_bytes(&server);
    server.post(POINTS, &json!([vec![7; 200]])).ok();
    assert!(snapshot_bytes(&server) < of_bytes + VALUES / 10);
    for _ in 0..2 {
        server.post(POINTS, &json!([vec![0.1; 200]])).ok();
        assert!(snapshot_bytes(&server) < of_bytes + 3 * VALUES + VALUES / 10);
    }
    assert_eq!(listed(&server)[302]["vector"][0], f64::from(0.1f32));
    server.post(POINTS, &json!([vec![1e300; 200]])).refused(422, &["row 0", "32-bit"]);
}

#[test]
fn cosine_keeps_singles_and_answers_as_for_doubles() {
    let folder = tempfile::tempdir().unwrap();
    let [writer, server] = [(); 2].map(|()| Server::storing_in(folder.path()));
    let points = mapped(&gaussian(303, 100, 1), |value| f64::from(value as f32));
    let [singles, doubles] =
        [("d", npy_of_singles(&points[..300])), ("wide", npy_of(&points[..300]))].map(|(name, file)| {
            let bytes = put_file(&writer, &format!("{name}?metric=cosine"), file)["bytes"].as_u64().unwrap();
            writer.post(&format!("/v1/datasets/{name}/points"), &json!(points[300..302])).ok();
            let ask = |route: &str, body: Value| server.post(&format!("/v1/datasets/{name}/{route}"), &body).ok();
            let similar = ask("similar", json!({"positive": [0, 301, {"point": points[302]}]}));
            (bytes, ask("rank", json!({})), ask("score?nearest=3", json!([points[302]])), similar)
        });
    assert!(singles.0 + 3 * 300 * 100 < doubles.0 && (snapshot_bytes(&server) as u64) < singles.0 + 50_000);
    assert_relatively_close(&scores(&singles.1), &scores(&doubles.1), 1e-4);
    for (got, expected) in [
        (&singles.2["points"][0]["nearest"], &doubles.2["points"][0]["nearest"]),
        (&singles.3["points"], &doubles.3["points"]),
    ] {
        assert_eq!(column(got, "id"), column(expected, "id"));
        assert_close(&numbers(&column(got, "distance")), &numbers(&column(expected, "distance")), 1e-9);
    }
    let sent = numbers(&listed(&server)[301]["features"]["vector"]);
    assert!(sent.iter().zip(&points[301]).all(|(&got, &expected)| got as f32 == expected as f32));
}
