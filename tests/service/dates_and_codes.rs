//! Dates, codes and keys as real tables have them.

use serde_json::{Value, json};

use crate::support::{Server, warns};

/// A table of 60 rows with a measurement `x`, and a column `name` with the given cells.
fn table(name: &str, cell: impl Fn(usize) -> String) -> String {
    (0..60)
        .fold(format!("x,{name}\n"), |text, row| text + &format!("{},{}\n", (row * row % 17) as f64 + 0.5, cell(row)))
}

fn kind(server: &Server, query: &str, body: String) -> Value {
    server.upload(query, body).ok()["input"]["kinds"]["c"].clone()
}

#[test]
fn date_order_settles_dates_that_allow_both_orders() {
    let server = Server::start();
    let months = table("c", |row| format!("{:02}/01/20{}", row % 12 + 1, 20 + row / 12));
    server.upload("", &months).refused(422, &["`date_order`"]);
    for (order, second_row) in [("month", "2020-02-01"), ("day", "2020-01-02")] {
        server.send("PUT", &format!("/v1/datasets/d?date_order={order}"), &[], &months).ok();
        let listed = server.get("/v1/datasets/d/points?vectors=true").ok();
        assert!(listed["points"][1]["features"]["c"].as_str().unwrap().starts_with(second_row), "{listed}");
    }
}

#[test]
fn a_named_time_zone_is_read_or_is_the_stated_cause() {
    let server = Server::start();
    let times = |zone: &str| table("c", |row| format!("2024-01-{:02} 10:{row:02}:00 {zone}", row % 28 + 1));
    assert_eq!(kind(&server, "", times("EST")), "date");
    server.upload("", times("IST")).refused(422, &["row 0", "time zone"]);
}

#[test]
fn padded_codes_are_levels_and_row_names_are_ids() {
    let server = Server::start();
    assert_eq!(kind(&server, "", table("c", |row| format!("{:05}", row % 7 * 2500))), "category");
    assert_eq!(kind(&server, "", table("c", |row| format!("{:02}", row % 12 + 1))), "number");
    let input = &server.upload("", table("rownames", |row| (row + 1).to_string())).ok()["input"];
    assert_eq!((&input["id_column"], &input["columns"]), (&json!("rownames"), &json!(["x"])));
}

#[test]
fn a_repeated_id_stops_a_ranking_only_if_its_column_was_named() {
    let server = Server::start();
    let body = table("id", |row| (500 + row % 59).to_string());
    let answer = server.upload("order=input", &body).ok();
    assert!(warns(&answer, "id_column_inferred") && answer["input"]["columns"] == json!(["x"]));
    assert_eq!(answer["rows"]["id"][59], 59);
    server.upload("id_column=id", &body).refused(422, &["rows 0 and 59"]);
}

#[test]
fn the_warning_about_missing_cells_names_their_columns() {
    let answer =
        Server::start().upload("", table("c", |row| if row == 7 { String::new() } else { (row % 9).to_string() })).ok();
    assert!(answer["warnings"][0]["message"].as_str().unwrap().contains("missing feature in \"c\","), "{answer}");
}
