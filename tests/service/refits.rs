//! A read after a change refits only what changed, and `max_age` lets an earlier model answer. `bench/run refits` has the times.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::{Answer, Server, assert_close, assert_relatively_close, column, numbers};

const POINTS: &str = "/v1/datasets/d/points";
const MEDIANS: &str = "/v1/datasets/d/medians";

/// Points in overlapping classes, so that the classes vote on each other's points.
fn labelled(count: usize, classes: usize) -> (Vec<Vec<f64>>, Vec<usize>) {
    let mut points = gaussian(count, 4, 1);
    for (row, point) in points.iter_mut().enumerate() {
        point[row % classes % 4] += 2.0 * (row % classes) as f64;
    }
    (points, (0..count).map(|row| row % classes).collect())
}

fn stored(count: usize) -> Server {
    let server = Server::start();
    let (points, labels) = labelled(count, 3);
    let metadata: Vec<_> = (0..count).map(|row| json!({"lot": row % 10})).collect();
    server.put("d", &json!({"points": points, "labels": labels, "metadata": metadata, "scale": "none"})).ok();
    server
}

fn has_refitted(answer: &Answer) -> bool {
    assert_eq!(answer.status, 200, "{}", answer.text());
    answer.header("server-timing").contains("link")
}

fn sizes(answer: &Answer) -> Value {
    column(&answer.ok()["rankings"], "size")
}

/// The classes are larger than their quotas of voters, so some changes alter the sample and others do not.
#[test]
fn a_series_of_refits_gives_the_scores_of_a_fresh_upload() {
    let server = Server::start();
    let (points, labels) = labelled(4012, 4);
    let fields = |rows: std::ops::Range<usize>| json!({"ids": Vec::from_iter(rows.clone()), "points": points[rows.clone()], "labels": labels[rows]});
    server.put("d?scale=none&search=exact", &fields(0..4000)).ok();
    for step in 0..12 {
        server.post(POINTS, &fields(4000 + step..4001 + step)).ok();
        server.get(MEDIANS).ok();
        server.post(&format!("{POINTS}/delete"), &json!({"ids": [step]})).ok();
        let changed = server.post("/v1/datasets/d/rank?order=input&top=0", &json!({})).ok();
        let fresh =
            server.post("/v1/rank?order=input&top=0&scale=none&search=exact", &fields(step + 1..4001 + step)).ok();
        assert_eq!(changed["rows"]["id"], fresh["rows"]["id"]);
        assert_relatively_close(&numbers(&changed["rows"]["score"]), &numbers(&fresh["rows"]["score"]), 1e-5);
    }
}

#[test]
fn verdicts_move_a_changed_dataset_as_they_move_a_fresh_one() {
    let server = Server::start();
    let (points, labels) = labelled(3100, 2);
    server.put("d?scale=none&search=exact", &json!({"points": points[..3000], "labels": labels[..3000]})).ok();
    server.post(POINTS, &json!({"points": points[3000..], "labels": labels[3000..]})).ok();
    server.put("fresh?scale=none&search=exact", &json!({"points": points, "labels": labels})).ok();
    let judged = |first: usize| Vec::from_iter((first..3000).step_by(15));
    let request = json!({"feedback": {"outliers": judged(0), "inliers": judged(7)}, "order": "input", "top": 0});
    let depths =
        |name: &str| numbers(&server.post(&format!("/v1/datasets/{name}/rank"), &request).ok()["rows"]["depth"]);
    assert_close(&depths("d"), &depths("fresh"), 0.002);
}

#[test]
fn a_change_of_metadata_or_one_that_is_undone_needs_no_refit() {
    let server = stored(300);
    let median = server.get(MEDIANS).ok()["rankings"][0]["median"]["id"].take();
    server.post(POINTS, &json!({"ids": [median], "metadata": [{"lot": 77}]})).ok();
    let answer = server.get(MEDIANS);
    assert!(!has_refitted(&answer) && answer.ok()["rankings"][0]["median"]["metadata"] == json!({"lot": 77}));
    assert_eq!(server.get(&format!("{POINTS}/{median}")).ok()["metadata"], json!({"lot": 77}));
    server.post(POINTS, &json!({"points": [[0, 0, 0, 0]], "labels": [0]})).ok();
    server.post(&format!("{POINTS}/delete"), &json!({"ids": [300]})).ok();
    assert!(!has_refitted(&server.get(MEDIANS)));
}

#[test]
fn different_questions_share_a_fitted_slice_until_its_rows_change() {
    let server = stored(300);
    let rank = |body: Value| server.post("/v1/datasets/d/rank", &body);
    assert!(has_refitted(&rank(json!({"where": {"lot": {"min": 5}}, "top": 1}))));
    assert!(!has_refitted(&server.get(&format!("{MEDIANS}?top=2&where=%7B%22lot%22:%20%7B%22min%22:5%7D%7D"))));
    server.post(POINTS, &json!({"ids": [0], "metadata": [{"lot": 1}]})).ok();
    assert!(!has_refitted(&rank(json!({"where": {"lot": {"min": 5}}, "bottom": 1}))));
    server.post(POINTS, &json!({"ids": [0], "metadata": [{"lot": 9}]})).ok();
    assert_eq!(sizes(&rank(json!({"where": {"lot": {"min": 5}}}))), json!([51, 50, 50]));
}

#[test]
fn max_age_lets_the_earlier_version_answer_until_the_next_is_fitted() {
    let server = stored(300);
    let before = server.get(MEDIANS);
    let changed = server.post(POINTS, &json!({"points": [[0, 0, 0, 0]], "labels": [0]}));
    let stale = server.get(&format!("{MEDIANS}?max_age=600"));
    assert_eq!((stale.header("etag"), sizes(&stale)), (before.header("etag"), json!([100, 100, 100])));
    let is_current =
        |server: &Server| server.get(&format!("{MEDIANS}?max_age=600")).header("etag") == changed.header("etag");
    server.wait_until("the refit in the background has ended", is_current);

    // The change is too old, the precondition names the new version, or only that has the class or the point.
    let add = |label: usize| {
        server.post(POINTS, &json!({"points": [[1, 1, 1, 1]], "labels": [label]})).header("etag").to_owned()
    };
    let etag = add(1);
    std::thread::sleep(std::time::Duration::from_millis(30));
    assert_eq!(server.get(&format!("{MEDIANS}?max_age=0.02")).header("etag"), etag);
    let etag = add(1);
    assert_eq!(server.send("GET", &format!("{MEDIANS}?max_age=600"), &[("if-match", &etag)], "").header("etag"), etag);
    add(7);
    assert_eq!(sizes(&server.get(&format!("{MEDIANS}?max_age=600&label=7"))), json!([1]));
    server.get(&format!("{POINTS}/0")).ok();
    add(7);
    assert_eq!(server.get(&format!("{POINTS}/304?max_age=600")).ok()["label"], 7);
}

#[test]
fn an_earlier_version_never_lists_a_deleted_point() {
    for request in [
        json!({"top": 3}),
        json!({"bottom": 99}),
        json!({"order": "input"}),
        json!({"weighting": "uniform"}),
        json!({"exemplars": 2}),
    ] {
        let server = stored(90 * 3);
        let rank = || server.post("/v1/datasets/d/rank?max_age=600", &request);
        let median = rank().ok()["rankings"][0]["median"]["id"].take();
        let neighbor = server.get(&format!("{POINTS}/{median}")).ok()["neighbors"][0]["id"].take();
        server.post(&format!("{POINTS}/delete"), &json!({"ids": [median]})).ok();

        let neighbors = column(&server.get(&format!("{POINTS}/{neighbor}?max_age=600")).ok()["neighbors"], "id");
        assert!(!neighbors.as_array().unwrap().contains(&median));
        server.get(&format!("{POINTS}/{median}?max_age=600")).refused(404, &[]);
        let answer = rank();
        assert!(
            sizes(&answer) == json!([89, 90, 90]) && !answer.text().contains(&format!("\"id\":{median},")),
            "{request}"
        );
    }
    let server = stored(300);
    let before = server.get(MEDIANS);
    let top = server.get(&format!("{MEDIANS}?top=2")).ok()["rankings"][0]["points"].take();
    server.post(&format!("{POINTS}/delete"), &json!({"ids": [top[0]["id"]]})).ok();
    let stale = server.send("GET", &format!("{MEDIANS}?max_age=600"), &[("if-none-match", before.header("etag"))], "");
    assert_eq!(
        (stale.header("etag"), &stale.ok()["rankings"][0]["median"]["id"]),
        (before.header("etag"), &top[1]["id"])
    );
}

#[test]
fn concurrent_readers_share_one_refit() {
    let server = stored(6000);
    server.post(POINTS, &json!({"points": [[0, 0, 0, 0]], "labels": [0]})).ok();
    let answers = std::thread::scope(|scope| {
        let server = &server;
        let readers =
            [1, 2, 3, 4, 5, 6].map(|top| scope.spawn(move || server.get(&format!("{MEDIANS}?top={top}&group_by=lot"))));
        readers.map(|reader| reader.join().unwrap())
    });
    // A reader whose refit outgrew its quick tier has started one too.
    assert!(answers.iter().any(|answer| !has_refitted(answer)));
}

#[test]
fn a_verdict_on_a_new_row_costs_one_refit_and_not_one_for_each_later_change() {
    let server = stored(3000);
    let add = || server.post(POINTS, &json!({"points": [[30, 0, 0, 0]], "labels": [0]})).ok();
    let score = || server.post("/v1/datasets/d/score", &json!({"points": [[30, 0, 0, 0]], "labels": [0]}));
    add();
    assert_eq!(score().ok()["points"][0]["outlier"], true);
    server.post("/v1/datasets/d/feedback", &json!({"inliers": [3000]})).ok();
    score().ok();
    add();
    let answer = score();
    assert!(!has_refitted(&answer) && answer.ok()["points"][0]["outlier"] == false);
}
