//! Output in input order, content negotiation, CSV escaping, and precomputed neighbours.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::{Server, assert_close, by_row, column, numbers, oracle, scores, warns};

#[test]
fn rows_in_input_order_agree_with_the_rankings() {
    let server = Server::start();
    // Two alternating classes, followed by two unlabelled rows.
    let labels: Vec<_> = (0..60).map(|row| (row < 58).then_some(row % 2)).collect();
    let rank_with = |options: Value| {
        let mut fields = json!({"points": gaussian(60, 4, 1), "labels": labels});
        fields.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
        server.rank(fields)
    };
    let full = rank_with(json!({}));
    let answer = rank_with(json!({"order": "input", "top": 2, "offset": 3, "suspects": 1}));
    for field in ["rank", "score", "depth", "outlyingness"] {
        let expected = (0..60).map(|row| labels[row].map(|class| by_row(&full["rankings"][class], field, 60)[row]));
        assert!(answer["rows"][field].as_array().unwrap().iter().map(Value::as_f64).eq(expected), "{field}");
    }
    assert_eq!(answer["rows"]["label"], json!(labels));
    assert_eq!(column(&answer["rankings"][0]["points"], "rank"), json!([4, 5]));
    assert!(answer["rows"]["label_support"][57].is_number());
    assert_eq!(answer["suspects"].as_array().unwrap().len(), 1);
}

#[test]
fn the_accept_header_selects_the_format_and_tables_carry_warnings_in_a_header() {
    let server = Server::start();
    for (accept, expected) in [
        ("text/csv;q=0.2, */*", "application/json"),
        ("*/*, text/csv", "text/csv"),
        ("application/json;q=0, */*;q=0.1", "text/csv"),
        ("application/json;q=0.5, application/vnd.apache.parquet; Q=0.9", "application/vnd.apache.parquet"),
        ("text/html", "application/json"),
        ("Text/CSV; charset=utf-8", "text/csv"),
        ("text/*", "text/csv"),
        ("text/csv, application/json", "text/csv"),
        // Some Java clients send a bare `*`, and quality values without a leading zero.
        ("text/csv; q=.3, *; q=.2, */*; q=.2", "text/csv"),
    ] {
        let answer = server.send("POST", "/v1/rank", &[("accept", accept)], "[[0], [1]]");
        assert!(answer.header("content-type").starts_with(expected), "{accept}");
        assert_eq!(answer.header("depthrank-warnings") == "k_reduced", expected != "application/json");
    }
}

#[test]
fn gzip_is_used_only_if_it_is_listed_with_a_nonzero_quality() {
    let server = Server::start();
    for (accepted, expected) in [("br, GZIP ; q=0.5", "gzip"), ("br, gzip;q=0", ""), ("identity", "")] {
        let headers = [("accept", "text/csv"), ("accept-encoding", accepted)];
        assert_eq!(server.send("POST", "/v1/rank", &headers, "[[0], [1]]").header("content-encoding"), expected);
    }
}

#[test]
fn csv_text_is_quoted_and_escaped_unless_escaping_is_turned_off() {
    let server = Server::start();
    let many_quotes = "\"".repeat(300);
    let many_quotes_in_csv = "\"".repeat(602);
    for (id, escaped, verbatim) in [
        ("plain", "plain", "plain"),
        ("-a", "'-a", "-a"),
        ("=b", "'=b", "=b"),
        ("a,b", "\"a,b\"", "\"a,b\""),
        ("a;=b", "\"a;=b\"", "\"a;=b\""),
        ("a\tb", "\"a\tb\"", "\"a\tb\""),
        (" @a", "\"' @a\"", "\" @a\""),
        ("a\"\r\nb", "\"a\"\"\\r\nb\"", "\"a\"\"\r\nb\""),
        ("a\u{1b}b", "a\\u{1b}b", "a\u{1b}b"),
        (&many_quotes, &many_quotes_in_csv, &many_quotes_in_csv),
    ] {
        let body = json!({"points": [[0], [1]], "ids": [id, "other"]}).to_string();
        for (escape, expected) in [(true, escaped), (false, verbatim)] {
            let target = format!("/v1/rank?order=input&escape_formulas={escape}");
            let csv = server.send("POST", &target, &[("accept", "text/csv")], &body).text();
            let start = format!("id,label,rank,score,depth,outlyingness,outlier\n{expected},,");
            assert!(csv.starts_with(&start), "{csv:?} does not start with {start:?}");
        }
    }
}

#[test]
fn nonstandard_header_parameters_are_tolerated() {
    let server = Server::start();
    let send = |content_type, body: &str| server.send("POST", "/v1/rank", &[("content-type", content_type)], body);
    for content_type in ["Text/CSV ; header", "text/csv;; charset=", "text/csv; charset=\"UTF-8\";"] {
        assert_eq!(send(content_type, "x\n0\n1\n").ok()["graph"]["points"], 2, "{content_type}");
    }
    send("csv", "x\n0\n1\n").refused(415, &["csv"]);
    send("multipart/form-data; boundary=\"\"", "").refused(400, &["no boundary"]);

    // The standard requires quotes around a boundary that contains `=` or `/`.
    let send_part = |parameters: &str| {
        let body = format!("--=_a/b\r\nContent-Disposition: form-data; {parameters}\r\n\r\n[[0], [1]]\r\n--=_a/b--");
        send("multipart/form-data; boundary==_a/b", &body)
    };
    let many_parameters: String = (0..200_000).map(|number| format!("; p{number}=1")).collect();
    for parameters in
        ["name=points", "filename=\"a; name=é.json\"; NAME=\"points\"", &format!("name=points{many_parameters}")]
    {
        assert_eq!(send_part(parameters).ok()["graph"]["points"], 2);
    }
    send_part("name=\"точки\"").refused(422, &["unknown_field", "точки"]);
}

#[test]
fn a_version_is_accepted_as_an_entity_tag_without_quotes() {
    let server = Server::start();
    let stored = server.put("d", &json!({"points": [[0], [1]]})).ok();
    let version = stored["version"].as_str().unwrap();
    let delete_if = |tags| server.send("DELETE", "/v1/datasets/d", &[("if-match", tags)], "");
    assert_eq!(server.send("GET", "/v1/datasets/d", &[("if-none-match", version)], "").status, 304);
    for tags in ["other", "\"", "W/", "\"\", ,"] {
        delete_if(tags).refused(412, &[version]);
    }
    assert_eq!(delete_if(version).status, 204);
}

#[test]
fn ragged_neighbor_lists_and_a_full_distance_matrix_give_the_same_scores_as_the_points() {
    let server = Server::start();
    let points = gaussian(40, 12, 2);
    let expected = oracle::uniform_scores(&points, 6);
    let distance = |a: usize, b: usize| oracle::distance2(&points[a], &points[b]).sqrt();
    let distances = |lists: &[Vec<usize>], transform: fn(f64) -> f64| -> Vec<Vec<f64>> {
        let of_row = |row: usize| lists[row].iter().map(|&other| transform(distance(row, other))).collect();
        (0..lists.len()).map(of_row).collect()
    };
    let full = vec![(0..40).collect::<Vec<_>>(); 40];
    let mut ragged = full.clone();
    for (row, list) in ragged.iter_mut().enumerate() {
        list.sort_by(|&a, &b| distance(row, a).total_cmp(&distance(row, b)));
        // Keep the 6, 7 or 8 nearest neighbours, without the point itself.
        *list = list[1..7 + row % 3].to_vec();
    }
    for (indices, lists) in [(json!(ragged), &ragged), (Value::Null, &full)] {
        let send = |transform: fn(f64) -> f64, k| {
            let neighbors = json!({"indices": indices, "distances": distances(lists, transform)});
            server.post("/v1/rank", &json!({"neighbors": neighbors, "k": k}))
        };
        assert_close(&scores(&send(|distance| distance, 6).ok()), &expected, 1e-7);
        assert!(warns(&send(|distance| distance, 2).ok(), "k_too_small"));
        send(|distance| (-distance).exp(), 6).refused(422, &["similarities"]);
    }
}

#[test]
fn each_image_of_a_stack_is_flattened_to_one_row() {
    let server = Server::start();
    let points = gaussian(20, 4, 3);
    let stacked: Vec<Vec<&[f64]>> = points.iter().map(|row| row.chunks(2).collect()).collect();
    let answer = server.rank(json!({"points": stacked, "k": 5, "order": "input"}));
    assert_close(&numbers(&answer["rows"]["score"]), &oracle::uniform_scores(&points, 5), 1e-7);
}
