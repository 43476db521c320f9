//! Why a row is odd, in the caller's own units and words.

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian};
use crate::support::orders::{csv, iso, orders, orders_csv};
use crate::support::{Server, column};

#[test]
fn the_first_reason_names_the_wrong_cell_and_about_what_it_was() {
    let answer = Server::start().upload("explain=true&order=input", orders_csv(iso)).ok();
    let points = answer["rankings"][0]["points"].as_array().unwrap();
    for (row, name, at, slip) in [(597, "total", 5, 10.0), (598, "quantity", 3, 100.0), (599, "weight", 4, 0.01)] {
        let first = &points.iter().find(|point| point["id"] == row).unwrap()["reasons"][0];
        let value: f64 = orders(iso)[row][at].parse().unwrap();
        assert_eq!((first["column"].as_str(), first["value"].as_f64()), (Some(name), Some(value)));
        assert!((first["expected"].as_f64().unwrap() * slip / value).ln().abs() < 0.4, "{first}");
        assert!(answer["rows"]["reason"][row].as_str().unwrap().starts_with(&format!("{name} is ")));
    }
    assert!(points[0].get("reasons").is_none() && answer["rows"]["reason"][0].is_null());
}

#[test]
fn new_rows_are_explained_in_words_dates_and_durations_after_a_restart_and_a_change() {
    let folder = tempfile::tempdir().unwrap();
    let header = "plan,region,due,took,paid,amount";
    let line = |(row, z): (usize, &Vec<f64>)| {
        format!(
            "basic,{},2025-03-{:02},1:{:02}:00,true,{}",
            ["north", "south"][row % 2],
            10 + row % 3,
            29 + row % 3,
            50.0 + z[0]
        )
    };
    let lines: Vec<String> = gaussian(300, 1, 1).iter().enumerate().map(line).collect();
    let server = Server::storing_in(folder.path());
    server.send("PUT", "/v1/datasets/d?categorical_columns=plan", &[], csv(header, lines[..290].to_vec())).ok();
    server.send("POST", "/v1/datasets/d/points", &[], csv(header, lines[290..].to_vec())).ok();
    let server = Server::storing_in(folder.path());
    for (row, expected) in [
        ("gold,north,2025-03-11,1:30:00,true,50", json!(["plan", "gold", "basic"])),
        ("basic,north,2015-03-11,1:30:00,true,50", json!(["due", "2015-03-11", "2025-03-11"])),
        ("basic,north,2025-03-11,30:00:00,true,50", json!(["took", "30:00:00", "1:30:00"])),
        ("basic,north,2025-03-11,1:30:00,false,50", json!(["paid", false, true])),
    ] {
        let scored = server.send("POST", "/v1/datasets/d/score?explain=true", &[], csv(header, [row.into()])).ok();
        let first = &scored["points"][0]["reasons"][0];
        assert_eq!(json!([first["column"], first["value"], first["expected"]]), expected);
        assert_eq!(scored["points"][0]["outlier"], true);
    }
}

#[test]
fn values_keep_their_units_under_any_scale_and_several_wrong_cells_are_all_named() {
    let server = Server::start();
    let mut points: Cloud = gaussian(400, 4, 2).iter().map(|z| vec![z[0], 700.0 + 7.0 * z[1], z[2], z[3]]).collect();
    points.push(vec![0.0, 18_400.1, 0.0, -40.0]);
    for query in ["", "standardize=true", "scale=none", "scale=columns"] {
        let body = json!({"points": points, "explain": true, "bottom": 1});
        let answer = server.post(&format!("/v1/rank?{query}"), &body).ok();
        let reasons = &answer["rankings"][0]["points"][0]["reasons"];
        assert_eq!((column(reasons, "column"), column(reasons, "value")), (json!(["1", "3"]), json!([18_400.1, -40])));
        assert!((reasons[0]["expected"].as_f64().unwrap() - 700.0).abs() < 10.0, "{query}: {reasons}");
    }
}

#[test]
fn a_clump_of_wrong_rows_is_not_its_own_excuse() {
    let mut points = gaussian(1000, 3, 3);
    points[..20].iter_mut().for_each(|point| *point = vec![0.0, -999.0, 0.0]);
    let answer = Server::start().rank(json!({"points": points, "explain": true, "bottom": 1}));
    let first = &answer["rankings"][0]["points"][0]["reasons"][0];
    assert!(first["value"] == -999 && first["expected"].as_f64().unwrap().abs() < 2.0, "{first}");
}

#[test]
fn vectors_and_lone_rows_have_no_reasons() {
    let server = Server::start();
    for points in [gaussian(100, 64, 4), vec![vec![1.0, 2.0]]] {
        let answer = server.rank(json!({"points": points, "explain": true, "bottom": 1}));
        assert_eq!(answer["rankings"][0]["points"][0]["reasons"], Value::Array(Vec::new()));
    }
}
