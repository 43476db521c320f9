//! A category's levels are told apart by their text. `plumless` and `buckeroo` have the same CRC-32.

use serde_json::{Value, json};

use crate::support::{Server, scores};

fn table(words: [&str; 3], count: usize) -> Value {
    (0..count).map(|row| json!({"word": words[row % 3], "size": row / 3})).collect()
}

fn distance_to_nearest(server: &Server, word: &str, size: usize) -> f64 {
    let answer = server.post("/v1/datasets/d/score?nearest=1", &json!([{"word": word, "size": size}])).ok();
    answer["points"][0]["nearest"][0]["distance"].as_f64().unwrap()
}

#[test]
fn levels_with_equal_checksums_rank_like_any_others_in_any_row_order() {
    let server = Server::start();
    let rank = |rows: &Value| server.post("/v1/rank?categorical_columns=word&duplicates=5", rows).ok();
    let mut rows = table(["plumless", "buckeroo", "other"], 90);
    let forward = rank(&rows);
    assert_eq!(forward["duplicates"], json!([]));
    assert_eq!(forward["graph"]["dimensions"], rank(&table(["a", "b", "other"], 90))["graph"]["dimensions"]);
    rows.as_array_mut().unwrap().reverse();
    assert!(scores(&rank(&rows)).iter().rev().eq(&scores(&forward)));
}

#[test]
fn a_dataset_tells_a_new_level_from_a_stored_one_with_its_checksum() {
    for (stored, new) in [("plumless", "buckeroo"), ("buckeroo", "plumless")] {
        let server = Server::start();
        server.put("d?categorical_columns=word", &table([stored, "x", "y"], 90)).ok();
        assert!(distance_to_nearest(&server, stored, 5) == 0.0 && distance_to_nearest(&server, new, 5) > 1.0);

        // With both stored, a table that has only one of them finds the right one.
        let mut rows = table([stored, "x", "y"], 90);
        rows.as_array_mut().unwrap().push(json!({"word": new, "size": 50}));
        server.put("d?categorical_columns=word", &rows).ok();
        assert!(distance_to_nearest(&server, new, 50) == 0.0 && distance_to_nearest(&server, stored, 50) > 0.0);
    }
}

#[test]
fn separate_changes_keep_such_levels_apart() {
    let server = Server::start();
    let many_levels: Value = (0..100).map(|row| json!({"word": format!("w{}", row % 20), "size": row})).collect();
    server.put("d?categorical_columns=word", &many_levels).ok();
    for word in ["plumless", "buckeroo", "plumless"] {
        server.post("/v1/datasets/d/points", &json!([{"word": word, "size": 5}])).ok();
    }
    let vector = |id: usize| server.get(&format!("/v1/datasets/d/points/{id}")).ok()["vector"].take();
    assert!(vector(100) != vector(101) && vector(100) == vector(102));
}
