//! The input's own cells in the answer. checks/test_answer_files.py opens the binary formats with other tools.

use serde_json::json;

use crate::support::clouds::gaussian;
use crate::support::{Answer, Server};

const XLSX: &str = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet";
const TABLE: &str =
    "id,depth,code,price,=note\na,1.50,007,-$5.00,\"x, \"\"y\"\"\"\nb,NA,008,$6.00,=1+1\nc,-2e0,009,$7.00,\n";

fn as_csv(server: &Server, query: &str, body: &str) -> Answer {
    server.send("POST", &format!("/v1/rank?{query}"), &[("accept", "text/csv")], body)
}

#[test]
fn every_cell_comes_back_as_it_was_spelled_and_skipped_rows_too() {
    let server = Server::start();
    let query = "order=input&include=*&columns=depth&missing=skip&ignore_columns=code,price,4";
    let exact = as_csv(&server, &format!("{query}&escape_formulas=false"), TABLE).text();
    assert!(exact.lines().zip(TABLE.lines()).all(|(got, sent)| got.starts_with(&format!("{sent},"))), "{exact}");
    assert!(exact.contains("=note,depthrank_id,label,rank,score,depthrank_depth,outlyingness,outlier\n"));
    assert!(exact.contains("=1+1,b,,,,,,\n"));
    let escaped = as_csv(&server, query, TABLE).text();
    assert_eq!(escaped, exact.replace('=', "'="));
}

#[test]
fn a_listed_point_has_its_own_rows_cells_in_their_types() {
    let answer =
        Server::start().upload("include=code,depth&columns=depth&missing=skip&ignore_columns=code,price,4", TABLE).ok();
    let points = answer["rankings"][0]["points"].as_array().unwrap();
    let last = points.iter().find(|point| point["id"] == "c").unwrap();
    assert_eq!(last["metadata"], json!({"depth": -2.0, "code": "009"}));
}

#[test]
fn metadata_is_echoed_exactly_wherever_a_point_is_listed() {
    let server = Server::start();
    let metadata = json!([{"text": "a", "tags": ["x", {"y": [1]}]}, {"text": null, "n": 1.0}, {}, {"n": u64::MAX}]);
    let mut body = json!({"points": gaussian(4, 2, 1), "labels": [0, 0, 0, 1], "metadata": metadata});
    server.put("d", &json!({"points": body["points"], "labels": body["labels"]})).ok();
    let scored = server.post("/v1/datasets/d/score", &body).ok();
    let answer = server.post("/v1/rank?exemplars=1&suspects=2", &body).ok();
    let ranking = &answer["rankings"][0];
    for list in
        [&ranking["points"], &json!([ranking["median"]]), &ranking["exemplars"], &answer["suspects"], &scored["points"]]
    {
        let is_own = |point: &serde_json::Value| point["metadata"] == metadata[point["id"].as_u64().unwrap() as usize];
        assert!(list[0].is_object() && list.as_array().unwrap().iter().all(is_own), "{list}");
    }
    body["metadata"] = json!([{}]);
    server.post("/v1/rank", &body).refused(422, &["metadata", "1 for 4"]);
    server.post("/v1/rank", &json!({"points": [[1]], "include": ["name"]})).refused(422, &["include", "table"]);
}

#[test]
fn a_table_shows_an_option_or_warns_that_it_does_not() {
    let server = Server::start();
    let body = json!({"points": ([gaussian(30, 2, 2), vec![vec![50.0, 50.0]; 2]].concat())}).to_string();
    for (query, column) in [
        ("min_outlyingness=2", Some("outlyingness")),
        ("layout=true", Some("x")),
        ("order=input&duplicates=5", Some("duplicate_of")),
        ("order=input&exemplars=2", Some("covers")),
        ("duplicates=5", None),
        ("exemplars=2", None),
        ("vectors=1", None),
        ("order=input&min_outlyingness=2", None),
    ] {
        let answer = as_csv(&server, query, &body);
        assert_eq!(answer.header("depthrank-warnings") == "option_not_shown", column.is_none(), "{query}");
        assert!(
            column.is_none_or(|column| answer.text().lines().next().unwrap().split(',').any(|name| name == column))
        );
        assert_eq!(server.upload(query, &body).ok()["warnings"], json!([]));
    }
}

#[test]
fn a_table_too_long_for_a_sheet_is_refused_before_any_search() {
    let server = Server::start();
    let answer = server.send("POST", "/v1/rank?order=input", &[("accept", XLSX)], "1\n".repeat(1 << 20));
    answer.refused(422, &["1048576 rows", "sheet"]);
}
