//! Which rows `where` selects: dates by instant, lists by their items, and negations.

use serde_json::{Value, json};

use crate::support::{Answer, Server, column};

/// A dataset with one row for each of the `cells`, which are its stored column `c`.
fn storing(cells: Value) -> Server {
    let cells = cells.as_array().unwrap();
    let points: Vec<[usize; 1]> = (0..cells.len()).map(|row| [row]).collect();
    let metadata: Vec<Value> = cells.iter().map(|cell| json!({"c": cell})).collect();
    let server = Server::start();
    server.put("d", &json!({"points": points, "metadata": metadata})).ok();
    server
}

fn query(server: &Server, condition: &Value) -> Answer {
    server.post("/v1/datasets/d/similar", &json!({"positive": [{"point": [-1]}], "where": {"c": condition}}))
}

#[track_caller]
fn assert_selects(server: &Server, cases: &[(Value, &[usize])]) {
    for (condition, expected) in cases {
        let mut rows: Vec<usize> =
            serde_json::from_value(column(&query(server, condition).ok()["points"], "id")).unwrap();
        rows.sort_unstable();
        assert_eq!(rows, *expected, "{condition}");
    }
}

#[test]
fn dates_compare_by_instant_and_a_partial_one_covers_its_period() {
    let server = storing(json!([
        "2025-02-28 23:59:59",
        "2025-03-01T00:30:00+01:00",
        "1 March 2025",
        "2025-03-31 09:05",
        "2025/03/31 11:00 PM",
        "2025-03-31T20:00:00-05:00",
        "2026-01-01",
        null,
        "unknown",
    ]));
    assert_selects(
        &server,
        &[
            (json!("2025-03"), &[2, 3, 4]),
            (json!({"max": "2025-03"}), &[0, 1, 2, 3, 4]),
            (json!({"min": "2025-03"}), &[2, 3, 4, 5, 6]),
            (json!({"min": "2025-03-31T09:05:00", "max": "March 31, 2025"}), &[3, 4]),
            (json!({"min": "2025-03-31 9:05:01"}), &[4, 5, 6]),
            (json!(["2025-02-28T23:30:00Z", "2025-03-31T09"]), &[1, 3]),
            (json!({"min": "2026"}), &[6]),
            (json!(2026), &[6]),
            (json!("unknown"), &[8]),
            (json!({"not": {"max": "2025"}}), &[6, 7, 8]),
        ],
    );
    query(&server, &json!({"min": "yesterday"})).refused(422, &["\"c\"", "yesterday"]);
    query(&server, &json!("01/03/2025")).refused(422, &["01/03/2025", "day or the month first"]);
}

#[test]
fn the_order_of_day_and_month_comes_from_the_column_or_is_refused() {
    assert_selects(
        &storing(json!(["01/03/2025", "03/01/2025", "25/03/2025"])),
        &[(json!("2025-03"), &[0, 2]), (json!({"min": "02/03/2025"}), &[2])],
    );
    assert_selects(&storing(json!(["01/03/2025", "03/01/2025", "03/25/2025"])), &[(json!("2025-03"), &[1, 2])]);
    query(&storing(json!(["01/03/2025", "03/01/2025"])), &json!("2025-03")).refused(422, &["day or the month first"]);
}

#[test]
fn times_of_day_compare_as_times_and_other_text_as_text() {
    assert_selects(&storing(json!(["9:30", "10:00:00", "2:15 PM"])), &[(json!({"min": "09:45"}), &[1, 2])]);
    assert_selects(&storing(json!(["2025", "2025-a", "b"])), &[(json!({"min": "2025", "max": "a"}), &[0, 1])]);
}

#[test]
fn a_list_matches_by_any_of_its_items_and_not_selects_the_rest() {
    let server = storing(json!([["red", "new"], ["blue"], [], "red", [3, 9.5], null, "[\"new\"]"]));
    assert_selects(
        &server,
        &[
            (json!("red"), &[0, 3]),
            (json!(["new", "blue"]), &[0, 1, 6]),
            (json!(3), &[4]),
            (json!({"min": 9}), &[4]),
            (json!({"not": "red"}), &[1, 2, 4, 5, 6]),
            (json!({"not": {"not": ["blue"]}}), &[1]),
            (json!({"not": null}), &[0, 1, 2, 3, 4, 6]),
        ],
    );
    query(&server, &json!({"not": "red", "min": 1})).refused(422, &["\"c\"", "`not`"]);
}

#[test]
fn a_filter_restricts_the_nearest_points_and_selects_what_to_delete() {
    let server = storing((0..100).map(|row| json!(row % 10)).collect());
    server.post("/v1/datasets/d/points", &json!({"points": [[40.5], [41.5]], "metadata": [{"c": 7}, {"c": 8}]})).ok();
    let score =
        |more: &str| server.post(&format!("/v1/datasets/d/score{more}"), &json!({"points": [[41]], "where": {"c": 7}}));
    assert_eq!(column(&score("?nearest=3").ok()["points"][0]["nearest"], "id"), json!([100, 37, 47]));
    score("").refused(422, &["`where` needs `nearest`"]);

    let delete = |body: Value| server.post("/v1/datasets/d/points/delete", &body);
    delete(json!({"where": {}})).refused(422, &["empty"]);
    delete(json!({"where": {"c": 7}, "ids": [1]})).refused(422, &["give one"]);
    delete(json!({"where": {"shelf": 7}})).refused(422, &["shelf"]);
    assert_eq!(delete(json!({"where": {"c": 7}})).ok()["deleted"], 11);
    assert_eq!(delete(json!({"where": {"c": 7}})).ok()["deleted"], 0);
    assert_eq!(score("?nearest=3").ok()["points"][0]["nearest"], json!([]));
}
