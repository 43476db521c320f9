//! Verdicts that the caller gives, and the rows that they move.

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian, mapped};
use crate::support::{Server, column, numbers, warns};

const FEEDBACK: &str = "/v1/datasets/d/feedback";

/// A thousand ordinary rows, a clump of six at 1000 and another at 1006, and one wild row at 1012.
fn rows() -> Cloud {
    let clump = |centre: f64, seed| mapped(&gaussian(6, 3, seed), |value| centre + 0.2 * value);
    [gaussian(1000, 3, 0), clump(9.0, 1), clump(-9.0, 2), vec![vec![400.0; 3]]].concat()
}

fn flagged(answer: &Value) -> Vec<usize> {
    let flags = answer["rows"]["outlier"].as_array().unwrap();
    (0..flags.len()).filter(|&row| flags[row] == true).collect()
}

fn with_feedback(server: &Server, points: &Cloud, feedback: Value) -> Value {
    server.rank(json!({"points": points, "feedback": feedback, "order": "input", "review": 3, "top": 0}))
}

#[test]
fn a_dismissed_alarm_clears_its_clump_and_no_other_outlier() {
    let server = Server::start();
    let plain = server.rank(json!({"points": rows(), "order": "input"}));
    let unjudged = with_feedback(&server, &rows(), json!({}));
    assert_eq!(flagged(&plain), Vec::from_iter(1000..1013));
    assert!(["rank", "outlyingness"].iter().all(|name| plain["rows"][name] == unjudged["rows"][name]));

    let judged = with_feedback(&server, &rows(), json!({"inliers": [1000]}));
    assert_eq!(flagged(&judged), Vec::from_iter(1006..1013));
    assert_eq!(judged["rankings"][0]["outliers"], 7);
    assert_eq!(judged["rankings"][0]["median"], plain["rankings"][0]["median"]);
    let review = numbers(&column(&judged["review"], "id"));
    assert!(review.len() == 3 && review.iter().all(|&id| id >= 1006.0), "{review:?}");
}

#[test]
fn a_judged_outlier_brings_its_like_forward_and_far_rows_keep_their_order() {
    let server = Server::start();
    // Twelve rows that hardly stand out, in the first of two large groups.
    let alike = mapped(&gaussian(12, 4, 5), |value| 0.7 + 0.03 * value);
    let points = [alike, gaussian(1000, 4, 3), mapped(&gaussian(1000, 4, 4), |value| value + 30.0)].concat();
    let before = with_feedback(&server, &points, json!({}));
    let after = with_feedback(&server, &points, json!({"outliers": [0]}));
    assert!(flagged(&before).iter().all(|&row| row >= 12));
    assert_eq!(flagged(&after)[..12], Vec::from_iter(0..12));
    assert!(flagged(&after).len() < 40);
    let [old, new] = [&before, &after].map(|answer| numbers(&answer["rows"]["outlyingness"]));
    assert_eq!(old[1012..], new[1012..]);

    let mut by_rank: Vec<_> = numbers(&after["rows"]["rank"]).into_iter().zip(new).collect();
    by_rank.sort_by(|a, b| a.0.total_cmp(&b.0));
    assert!(by_rank.is_sorted_by(|a, b| a.1 <= b.1));
}

#[test]
fn stored_feedback_moves_scores_follows_its_row_and_can_be_taken_back() {
    let folder = tempfile::tempdir().unwrap();
    let [writer, reader] = [(); 2].map(|()| Server::storing_in(folder.path()));
    writer.put("d", &json!({"points": rows()})).ok();
    let alarms = |server: &Server, query: &str| {
        let new = json!([[9.1, 8.9, 9.0], [-9, -9, -9], [90, 90, 90]]);
        column(&server.post(&format!("/v1/datasets/d/score?{query}"), &new).ok()["points"], "outlier")
    };
    assert_eq!(alarms(&reader, ""), json!([true, true, true]));
    assert_eq!(writer.post(FEEDBACK, &json!({"inliers": [1001, "1002"], "outliers": [7]})).ok()["judged"], 3);
    assert_eq!(alarms(&reader, ""), json!([false, true, true]));
    assert_eq!(alarms(&reader, "false_alarm_rate=0.02"), json!([false, true, true]));

    writer.post("/v1/datasets/d/points/delete", &json!({"ids": [0, 1, 1002]})).ok();
    writer.post("/v1/datasets/d/points", &json!({"ids": [1001], "points": [rows()[1001]]})).ok();
    assert_eq!(reader.get("/v1/datasets/d/points/7").ok()["outlier"], true);
    assert!(warns(&reader.get("/v1/datasets/d/medians?weighting=uniform").ok(), "feedback_not_used"));

    // A server folds the log that it finds at its start, and the file alone is then whole.
    drop((writer, reader));
    Server::storing_in(folder.path()).wait_until("it folds", |_| !folder.path().join("d.depthrank.log").exists());
    let server = Server::storing_in(folder.path());
    assert_eq!(server.get(FEEDBACK).ok(), json!({"outliers": [7], "inliers": [1001]}));
    assert_eq!(alarms(&server, ""), json!([false, true, true]));

    // The verdict on a row that is corrected no longer holds.
    server.post("/v1/datasets/d/points", &json!({"ids": [7], "points": [[0, 0, 0]]})).ok();
    assert_eq!(server.post(FEEDBACK, &json!({"forget": [1001, 5]})).ok()["judged"], 1);
    assert_eq!(server.get(FEEDBACK).ok(), json!({"outliers": [], "inliers": []}));
    assert_eq!(alarms(&server, ""), json!([true, true, true]));
}

#[test]
fn a_row_that_was_just_added_can_be_dismissed() {
    let server = Server::start();
    server.put("d", &json!({"points": rows()})).ok();
    server.post("/v1/datasets/d/points", &json!({"points": [[8, -8, 0]], "ids": ["new"]})).ok();
    server.post(FEEDBACK, &json!({"inliers": ["new"]})).ok();
    let scored = server.post("/v1/datasets/d/score", &json!([[8.3, -7.8, 0.2], [-8, 8, 0]])).ok();
    assert_eq!(column(&scored["points"], "outlier"), json!([false, true]));
}

#[test]
fn verdicts_stay_within_their_class() {
    let labels = [vec!["a"; 1013], vec!["b"; 1013]].concat();
    let body = json!({"points": ([rows(), rows()].concat()), "labels": labels, "feedback": {"inliers": [2013]}});
    assert_eq!(column(&Server::start().rank(body)["rankings"], "outliers"), json!([13, 7]));
}

#[test]
fn feedback_that_cannot_be_used_is_refused() {
    let server = Server::start();
    for (mut body, words) in [
        (json!({"feedback": {"outliers": [3]}}), "no point has the id 3"),
        (json!({"feedback": {"outliers": [1], "inliers": ["1"]}}), "two of the lists"),
        (json!({"feedback": {"outlier": [1]}}), "outliers, inliers"),
        (json!({"feedback": [1]}), "an object"),
        (json!({"feedback": {"inliers": [1]}, "k": 1}), "uniform"),
        (json!({"review": 1, "k": 1}), "uniform"),
    ] {
        body["points"] = json!([[0], [1], [2]]);
        server.post("/v1/rank", &body).refused(422, &[words]);
    }
    server.put("d", &json!({"points": [[0], [1], [2]]})).ok();
    server.post(FEEDBACK, &json!({"inliers": [0], "outliers": [9]})).refused(422, &["no point has the id 9"]);
    server.post(FEEDBACK, &json!({})).refused(422, &["`outliers`"]);
    assert_eq!(server.get(FEEDBACK).ok()["inliers"], json!([]));
}
