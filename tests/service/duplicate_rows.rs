//! Rows of a table are duplicates only if no text tells them apart, and chance does not explain their agreement.

use serde_json::{Value, json};

use crate::support::Server;
use crate::support::houses::{Sheet, houses, marked};

fn duplicates(server: &Server, query: &str, sheet: &Sheet) -> Value {
    server.upload(&format!("order=input&duplicates=1000&{query}"), sheet.csv()).ok()
}

/// Products with only 24 combinations of features. The last one repeats the first under another key.
fn products() -> Sheet {
    let sheet =
        Sheet::empty(400).with("sku", |row| format!("S{row}")).with("title", |row| format!("oak desk {}", row % 399));
    let mut sheet = sheet.with_levels("dept", &["a", "b", "c"], 0).with_levels("brand", &["x", "y"], 1).with_levels(
        "price",
        &["4.99", "9.99", "20", "35"],
        2,
    );
    let first = sheet.rows[0][1..].to_vec();
    sheet.rows[399][1..].clone_from_slice(&first);
    sheet
}

#[test]
fn rows_that_differ_in_free_text_are_different() {
    let server = Server::start();
    let answer = duplicates(&server, "", &products());
    assert_eq!((marked(&answer, "duplicate_of"), &answer["rows"]["duplicate_of"][399]), (vec![399], &json!("S0")));

    server.send("PUT", "/v1/datasets/d?include=title", &[], products().csv()).ok();
    let stored = server.post("/v1/datasets/d/rank", &json!({"duplicates": 10, "order": "input"})).ok();
    assert_eq!(marked(&stored, "duplicate_of"), [399]);
}

#[test]
fn duplicate_columns_replace_the_default_rule() {
    let server = Server::start();
    let marked_by = |columns: &str| {
        marked(&duplicates(&server, &format!("duplicate_columns={columns}"), &products()), "duplicate_of").len()
    };
    assert_eq!([marked_by("title"), marked_by("dept,brand"), marked_by("dept,brand,price")], [1, 400 - 6, 400 - 24]);
    server
        .upload("duplicates=5&duplicate_columns=colour", products().csv())
        .refused(422, &["duplicate_columns", "colour"]);
    for no_names in ["", ","] {
        let query = format!("duplicates=5&duplicate_columns={no_names}");
        server.upload(&query, products().csv()).refused(422, &["duplicate_columns", "no column"]);
    }
    server.upload("duplicate_columns=title", products().csv()).refused(422, &["needs `duplicates`"]);
}

#[test]
fn equal_rows_with_other_keys_are_duplicates_only_if_chance_does_not_explain_them() {
    let server = Server::start();
    // About 50 pairs agree by chance, among 30² · 4 possible rows. A model fixes its seats and its range.
    let mut random = fastrand::Rng::with_seed(0);
    let models: Vec<usize> = (0..600).map(|_| random.usize(..30)).collect();
    let planes = Sheet::empty(600)
        .with("id", |row| row)
        .with("seats", |row| 50 + 7 * models[row])
        .with("range", |row| 900 + 113 * models[row]);
    let planes = planes.with("built", |_| random.usize(1980..2010)).with("base", |_| 10 * random.usize(..4));
    assert_eq!(marked(&duplicates(&server, "", &planes), "duplicate_of"), [0; 0]);

    let mut sheet = houses(600, 1);
    sheet.rows[599] = sheet.rows[17].clone();
    let answer = duplicates(&server, "duplicate_distance=0", &sheet.with("id", |row| row));
    assert_eq!(marked(&answer, "duplicate_of"), [599]);
}

#[test]
fn a_row_that_repeats_its_key_too_is_a_duplicate_however_common_its_values() {
    let sheet = Sheet::empty(200)
        .with("id", |row| 100 + row % 199)
        .with("stars", |row| row % 199 % 5)
        .with("rooms", |row| row % 199 % 3);
    assert_eq!(marked(&duplicates(&Server::start(), "", &sheet), "duplicate_of"), [199]);
}

#[test]
fn dropped_ids_are_left_out_of_the_rows() {
    let server = Server::start();
    let answer = server.rank(
        json!({"points": [[0], [1], [2], [4]], "ids": ["a", "b", "c", "d"], "order": "input", "drop_ids": ["c", "a"]}),
    );
    assert_eq!((&answer["rows"]["id"], &answer["rankings"][0]["size"]), (&json!(["b", "d"]), &json!(4)));
    server.post("/v1/rank", &json!({"points": [[0], [1]], "drop_ids": [0]})).refused(422, &["drop_ids", "order"]);
}
