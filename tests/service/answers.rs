//! Answers to put beside the data, and neighbours from elsewhere.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::{Server, assert_close, by_row, column, numbers, oracle, scores, warns};

#[test]
fn rows_in_input_order_hold_what_the_rankings_do() {
    let (server, labels) = (Server::start(), (0..60).map(|at| (at < 58).then_some(at % 2)).collect::<Vec<_>>());
    let request = |more: Value| {
        let mut fields = json!({"points": gaussian(60, 4, 1), "labels": labels});
        fields.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        server.rank(fields)
    };
    let (whole, answer) =
        (request(json!({})), request(json!({"order": "input", "top": 2, "offset": 3, "suspects": 1})));
    for field in ["rank", "score", "depth", "outlyingness"] {
        let expected = (0..60).map(|row| (row < 58).then(|| by_row(&whole["rankings"][row % 2], field, 60)[row]));
        assert!(answer["rows"][field].as_array().unwrap().iter().map(Value::as_f64).eq(expected), "{field}");
    }
    assert_eq!(
        (&answer["rows"]["label"], column(&answer["rankings"][0]["points"], "rank")),
        (&json!(labels), json!([4, 5]))
    );
    assert!(answer["rows"]["label_support"][57].is_number() && answer["suspects"].as_array().unwrap().len() == 1);
}

#[test]
fn the_form_follows_the_weights_in_accept_and_carries_the_warnings() {
    let (server, body) = (Server::start(), r#"{"points": [[0], [1]], "ids": ["-a", "=b"]}"#);
    let ask = |accept, query: &str| server.send("POST", &format!("/v1/rank?{query}"), &[("accept", accept)], body);
    for (accept, expected) in [
        ("text/csv;q=0.2, */*", "application/json"),
        ("*/*, text/csv", "text/csv"),
        ("application/json;q=0, */*;q=0.1", "text/csv"),
        ("application/json;q=0.5, application/vnd.apache.parquet; Q=0.9", "application/vnd.apache.parquet"),
        ("text/html", "application/json"),
    ] {
        let answer = ask(accept, "");
        assert!(answer.header("content-type").starts_with(expected), "{accept}");
        assert_eq!(answer.header("depthrank-warnings") == "k_reduced", expected != "application/json");
    }
    assert!(ask("text/csv", "").text().contains(",'-a,"));
    assert!(
        ask("text/csv", "escape_formulas=false&order=input")
            .text()
            .starts_with("id,label,rank,score,depth,outlyingness,outlier\n-a,,")
    );
}

#[test]
fn ragged_lists_and_a_full_matrix_give_the_scores_of_their_points() {
    let (server, points) = (Server::start(), gaussian(40, 12, 2));
    let distance = |a: usize, b: usize| oracle::distance2(&points[a], &points[b]).sqrt();
    let mapped = |lists: &[Vec<usize>], value: &dyn Fn(f64) -> f64| -> Vec<Vec<f64>> {
        lists
            .iter()
            .enumerate()
            .map(|(row, list)| list.iter().map(|&other| value(distance(row, other))).collect())
            .collect()
    };
    let (all, expected) = (vec![(0..40).collect::<Vec<_>>(); 40], oracle::uniform_scores(&points, 6));
    let mut ragged = all.clone();
    for (row, list) in ragged.iter_mut().enumerate() {
        list.sort_by(|&a, &b| distance(row, a).total_cmp(&distance(row, b)));
        *list = list[1..7 + row % 3].to_vec();
    }
    for (indices, lists) in [(json!(ragged), &ragged), (Value::Null, &all)] {
        let send = |value: &dyn Fn(f64) -> f64, k| {
            server.post(
                "/v1/rank",
                &json!({"neighbors": {"indices": indices, "distances": mapped(lists, value)}, "k": k}),
            )
        };
        assert_close(&scores(&send(&|distance| distance, 6).ok()), &expected, 1e-7);
        assert!(warns(&send(&|distance| distance, 2).ok(), "k_too_small"));
        send(&|distance| (-distance).exp(), 6).refused(422, &["similarities"]);
    }
}

#[test]
fn a_stack_of_images_is_one_row_each() {
    let (server, points) = (Server::start(), gaussian(20, 4, 3));
    let stacked: Vec<Vec<&[f64]>> = points.iter().map(|row| row.chunks(2).collect()).collect();
    let answer = server.rank(json!({"points": stacked, "k": 5, "order": "input"}));
    assert_close(&numbers(&answer["rows"]["score"]), &oracle::uniform_scores(&points, 5), 1e-7);
}
