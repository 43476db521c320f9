//! Labels for all points from a few examples, and the choice of points to label next.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, digits, gaussian, length, mapped};
use crate::support::oracle::distance2;
use crate::support::{Server, column, numbers, warns};

/// Gaussians of these sizes whose centres are `gap` deviations apart on a line, and the class of each point.
fn blobs(sizes: &[usize], dimensions: usize, gap: f64) -> (Cloud, Vec<usize>) {
    let blob = |(class, &size): (usize, &usize)| {
        gaussian(size, dimensions, class as u64).into_iter().map(move |mut point| {
            point[0] += gap * class as f64;
            (point, class)
        })
    };
    sizes.iter().enumerate().flat_map(blob).unzip()
}

fn digit_classes() -> (Cloud, Vec<usize>) {
    let (points, labels) = digits(1797);
    (points, labels.into_iter().map(usize::from).collect())
}

/// The labels of the first `each` rows of every class.
fn first_labels(classes: &[usize], each: usize) -> Vec<Option<usize>> {
    let is_early = |row: usize| classes[..row].iter().filter(|&&class| class == classes[row]).nth(each - 1).is_none();
    (0..classes.len()).map(|row| is_early(row).then_some(classes[row])).collect()
}

fn propagate(server: &Server, points: &Cloud, labels: &[Option<usize>]) -> Value {
    let body =
        json!({"points": points, "labels": labels, "propagate": true, "order": "input", "scale": "none", "top": 1});
    server.rank(body)
}

/// For each unlabelled row, whether its suggestion is right, and its confidence.
fn outcomes(answer: &Value, classes: &[usize]) -> Vec<(bool, f64)> {
    let rows = &answer["rows"];
    let outcome = |row: usize| Some((rows["suggested_label"][row] == classes[row], rows["confidence"][row].as_f64()?));
    (0..classes.len()).filter_map(outcome).collect()
}

fn accuracy(outcomes: &[(bool, f64)]) -> f64 {
    outcomes.iter().filter(|(is_right, _)| *is_right).count() as f64 / outcomes.len() as f64
}

fn distance(one: &[f64], other: &[f64]) -> f64 {
    distance2(one, other).sqrt()
}

/// The accuracy on the unlabelled rows of a vote of the `k` nearest labelled ones.
fn vote_accuracy(points: &Cloud, labels: &[Option<usize>], classes: &[usize], k: usize) -> f64 {
    let is_right = |row: usize| {
        let voter =
            |(point, label): (&Vec<f64>, &Option<usize>)| label.map(|label| (distance(point, &points[row]), label));
        let mut voters: Vec<_> = points.iter().zip(labels).filter_map(voter).collect();
        voters.select_nth_unstable_by(k, |a, b| a.0.total_cmp(&b.0));
        let votes = |class: &usize| voters[..k].iter().filter(|(_, label)| label == class).count();
        (voters[..k].iter().map(|&(_, label)| label).max_by_key(votes) == Some(classes[row]), 0.0)
    };
    accuracy(&(0..points.len()).filter(|&row| labels[row].is_none()).map(is_right).collect::<Vec<_>>())
}

fn rows_to_label(answer: &Value) -> Vec<usize> {
    numbers(&column(&answer["label_next"], "id")).into_iter().map(|id| id as usize).collect()
}

#[test]
fn one_label_a_digit_beats_the_nearest_label_and_confidence_predicts_the_errors() {
    let (points, classes) = digit_classes();
    let labels = first_labels(&classes, 1);
    let mut found = outcomes(&propagate(&Server::start(), &points, &labels), &classes);
    assert!(accuracy(&found) > vote_accuracy(&points, &labels, &classes, 1) + 0.15, "{}", accuracy(&found));
    let mean_confidence = found.iter().map(|(_, confidence)| confidence).sum::<f64>() / found.len() as f64;
    assert!((mean_confidence - accuracy(&found)).abs() < 0.1, "{mean_confidence} for {}", accuracy(&found));
    found.sort_by(|a, b| a.1.total_cmp(&b.1));
    let (less_sure, surer) = found.split_at(found.len() / 2);
    assert!(accuracy(surer) > accuracy(less_sure) + 0.05);
}

#[test]
fn many_labels_match_a_vote_and_wrong_ones_are_outvoted_but_kept() {
    let server = Server::start();
    let (points, classes) = digit_classes();
    let half: Vec<_> = classes.iter().enumerate().map(|(row, &class)| (row % 2 == 0).then_some(class)).collect();
    let found = outcomes(&propagate(&server, &points, &half), &classes);
    assert!(accuracy(&found) >= vote_accuracy(&points, &half, &classes, 10));

    let mut noisy = first_labels(&classes, 10);
    for (index, label) in noisy.iter_mut().flatten().enumerate().filter(|(index, _)| index % 7 < 2) {
        *label = (*label + 1 + index % 9) % 10;
    }
    let answer = propagate(&server, &points, &noisy);
    assert_eq!(answer["rows"]["label"], json!(noisy));
    assert!(accuracy(&outcomes(&answer, &classes)) > 0.85);
}

#[test]
fn labels_follow_long_thin_classes_to_their_ends() {
    let arm = |class: usize| {
        (0..2000).map(move |index| {
            let radius = (1.0 + f64::from(index) / 200.0).sqrt();
            let angle = TAU * (radius + class as f64 / 2.0);
            (vec![radius * angle.cos(), radius * angle.sin()], class)
        })
    };
    let (mut points, mut classes): (Cloud, Vec<usize>) = arm(0).chain(arm(1)).unzip();
    let labels = first_labels(&classes, 1);
    // A bridge at the outer ends makes the graph connected.
    let (from, to) = (points[1999].clone(), points[3999].clone());
    let on_bridge = |step: u8| [0, 1].map(|axis| from[axis] + f64::from(step) / 4.0 * (to[axis] - from[axis])).to_vec();
    points.extend([on_bridge(1), on_bridge(3)]);
    classes.extend([0, 1]);
    let labels = [labels, vec![None; 2]].concat();
    assert!(accuracy(&outcomes(&propagate(&Server::start(), &points, &labels), &classes)) > 0.9);
}

#[test]
fn classes_that_differ_a_hundredfold_keep_their_sizes() {
    let server = Server::start();
    for dimensions in [2, 30] {
        let (points, classes) = blobs(&[3000, 30, 300], dimensions, 8.0);
        for each in [1, 5] {
            let answer = propagate(&server, &points, &first_labels(&classes, each));
            let sizes = numbers(&column(&answer["rankings"], "size"));
            let is_close = |(size, expected): (&f64, f64)| (size / expected - 1.0).abs() < 0.2;
            assert!(sizes.iter().zip([3000.0, 30.0, 300.0]).all(is_close), "{dimensions}, {each}: {sizes:?}");
        }
    }
}

#[test]
fn a_group_that_no_label_reaches_gets_the_nearest_class_and_a_low_confidence() {
    let (points, classes) = blobs(&[200, 200, 200], 5, 30.0);
    let mut labels = first_labels(&classes, 2);
    labels[400..].fill(None);
    let server = Server::start();
    let answer = propagate(&server, &points, &labels);
    let found = outcomes(&answer, &classes.iter().map(|&class| class.min(1)).collect::<Vec<_>>());
    assert_eq!(accuracy(&found), 1.0);
    let (reached, unreached) = found.split_at(396);
    assert!(reached.iter().all(|&(_, confidence)| confidence > 0.9));
    assert!(unreached.iter().all(|&(_, confidence)| confidence < 0.1));
    let next = server.rank(json!({"points": points, "labels": labels, "label_next": 1, "scale": "none", "top": 0}));
    assert_eq!(classes[rows_to_label(&next)[0]], 2);
}

#[test]
fn the_rankings_are_those_of_an_upload_with_the_suggested_labels() {
    let server = Server::start();
    let (points, classes) = blobs(&[150, 100, 50], 3, 5.0);
    let labels = first_labels(&classes, 2);
    for options in [json!({}), json!({"k": 7}), json!({"weighting": "uniform"}), json!({"metric": "cosine"})] {
        let rank = |labels: Value, propagate: bool| {
            let mut body = json!({"points": points, "labels": labels, "propagate": propagate, "order": "input"});
            body["scale"] = "none".into();
            body.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
            server.rank(body)
        };
        let answer = rank(json!(labels), true);
        let rows = &answer["rows"];
        let label_of = |row: usize| labels[row].map_or(rows["suggested_label"][row].clone(), Value::from);
        let uploaded = rank((0..300).map(label_of).collect(), false);
        assert_eq!((&rows["score"], &rows["depth"]), (&uploaded["rows"]["score"], &uploaded["rows"]["depth"]));
        for point in answer["rankings"][1]["points"].as_array().unwrap() {
            let is_given = labels[point["id"].as_u64().unwrap() as usize].is_some();
            assert_eq!(point.get("suggested_label"), (!is_given).then_some(&json!(1)));
            assert_eq!(point.get("confidence").is_none(), is_given);
        }
    }
}

#[test]
fn a_large_dataset_has_its_medians_in_the_middle_of_its_classes() {
    let (points, classes) = blobs(&[3000, 3000], 3, 7.0);
    let labels = first_labels(&classes, 1);
    let body = json!({"points": points, "labels": labels, "propagate": true, "scale": "none", "top": 1});
    let answer = Server::start().rank(body);
    for (class, centre) in [[0.0; 3], [7.0, 0.0, 0.0]].iter().enumerate() {
        let median = answer["rankings"][class]["median"]["id"].as_u64().unwrap() as usize;
        assert!(distance(&points[median], centre) < 0.5, "{:?}", points[median]);
    }
}

#[test]
fn copies_vote_and_the_smallest_inputs_are_answered() {
    let server = Server::start();
    let labels = [Some(1), Some(1), Some(0), None];
    let answer = propagate(&server, &vec![vec![5.0]; 4], &labels);
    assert_eq!(answer["rows"]["suggested_label"], json!([null, null, null, 1]));
    assert!((0.5..=0.75).contains(&answer["rows"]["confidence"][3].as_f64().unwrap()));
    assert_eq!(propagate(&server, &vec![vec![5.0]], &[Some(3)])["rows"]["confidence"], json!([null]));
    let answer = propagate(&server, &vec![vec![0.0], vec![1.0]], &[None, Some(3)]);
    assert!(answer["rows"]["suggested_label"] == json!([3, null]) && warns(&answer, "single_class"));

    let points = json!([[0], [0], [1], [1], [2]]);
    for (labels, expected) in
        [(json!([null, null, null, null, null]), vec![0, 2, 4]), (json!([null, 1, null, null, 1]), vec![2])]
    {
        let mut rows = rows_to_label(&server.rank(json!({"points": points, "labels": labels, "label_next": 9})));
        rows.sort_unstable();
        assert_eq!(rows, expected);
    }
    assert_eq!(rows_to_label(&server.rank(json!({"points": [[1]], "label_next": 2}))), [0]);
}

#[test]
fn the_first_points_to_label_find_every_class_and_no_two_are_alike() {
    let server = Server::start();
    // Among 30 columns, scaling would shrink the only one that separates the classes until they touch.
    for (dimensions, scale) in [(2, "columns"), (2, "none"), (30, "none")] {
        let (mut points, mut classes) = blobs(&[3000, 300, 30], dimensions, 12.0);
        points.extend(mapped(&gaussian(1500, dimensions, 9), |value| 1e-4 * value));
        classes.resize(points.len(), 0);
        let rows = rows_to_label(&server.rank(json!({"points": points, "label_next": 8, "scale": scale, "top": 0})));
        assert_eq!(rows.iter().map(|&row| classes[row]).collect::<BTreeSet<_>>().len(), 3, "{dimensions}");
        assert!(rows.iter().filter(|&&row| length(&points[row]) < 0.01).count() <= 1, "{dimensions}");
    }
}

#[test]
fn neither_the_order_of_the_rows_nor_the_threads_change_anything() {
    let (mut points, classes) = digit_classes();
    let mut labels = first_labels(&classes, 2);
    let rank = |threads: &str, points: &Cloud, labels: &[Option<usize>]| {
        let body = json!({"points": points, "labels": labels, "propagate": true, "label_next": 20, "order": "input"});
        Server::with(&["--threads", threads]).rank(body)
    };
    let forward = rank("1", &points, &labels);
    points.reverse();
    labels.reverse();
    let backward = rank("3", &points, &labels);
    for name in ["suggested_label", "confidence", "depth", "label_next"] {
        let [forward, backward] = [&forward, &backward].map(|answer| answer["rows"][name].as_array().unwrap());
        assert!(forward.iter().eq(backward.iter().rev()), "{name}");
    }
}

#[test]
fn rounds_on_a_stored_dataset_search_once_and_end_as_one_request_does() {
    let server = Server::start();
    let (points, classes) = digit_classes();
    let notes: Vec<_> = (0..points.len()).map(|row| json!({"note": row})).collect();
    server.put("d", &json!({"points": points, "metadata": notes, "scale": "none"})).ok();
    let mut labels = vec![None; points.len()];
    for round in 0..3 {
        let answer = server.get(&format!("/v1/datasets/d/medians?label_next=10&propagate={}", round > 0)).ok();
        let rows = rows_to_label(&answer);
        assert_eq!(column(&column(&answer["label_next"], "metadata"), "note"), json!(rows));
        assert!(rows.len() == 10 && rows.iter().all(|&row| labels[row].replace(classes[row]).is_none()));
        let given: Vec<_> = rows.iter().map(|&row| classes[row]).collect();
        server.post("/v1/datasets/d/points", &json!({"ids": rows, "labels": given})).ok();
        let next = server.get("/v1/datasets/d/medians?label_next=1");
        let steps = next.header("server-timing");
        assert!(steps.contains("propagate") && !steps.contains("cluster"), "{steps}");
    }
    let stored = server.post("/v1/datasets/d/rank", &json!({"propagate": true, "order": "input", "top": 0})).ok();
    assert!(accuracy(&outcomes(&stored, &classes)) > 0.93);
    let fresh = propagate(&server, &points, &labels);
    for name in ["suggested_label", "confidence", "depth"] {
        assert_eq!(stored["rows"][name], fresh["rows"][name], "{name}");
    }
}

#[test]
fn new_points_are_labelled_and_every_change_counts_at_once() {
    let server = Server::start();
    let (points, classes) = blobs(&[300, 300], 2, 20.0);
    server.put("d", &json!({"points": points, "labels": first_labels(&classes, 1), "scale": "none"})).ok();
    let batch = json!({"points": [[0, 0], [20, 0], [20, 500], [0, 0]], "labels": [null, null, null, 1]});
    let score = || server.post("/v1/datasets/d/score?propagate=true&order=input", &batch).ok();
    let scored = score();
    assert_eq!(column(&scored["points"], "suggested_label"), json!([0, 1, 1, null]));
    assert_eq!(column(&scored["points"], "outlier"), json!([false, false, true, true]));
    assert_eq!(scored["rows"]["confidence"], column(&scored["points"], "confidence"));
    let confidence = |row: usize| scored["rows"]["confidence"][row].as_f64().unwrap();
    assert!(confidence(0) > 0.9 && confidence(1) > 0.9 && confidence(2) < 0.1);

    server.post("/v1/datasets/d/points", &json!({"ids": [0, 300], "labels": [1, 0]})).ok();
    assert_eq!(column(&score()["points"], "suggested_label"), json!([1, 0, 0, null]));
    server.post("/v1/datasets/d/points", &json!({"points": [[20.1, 0.1], [19.9, 0.2]]})).ok();
    server.post("/v1/datasets/d/points/delete", &json!({"ids": [5]})).ok();
    let medians = server.get("/v1/datasets/d/medians?propagate=true").ok();
    assert_eq!(column(&medians["rankings"], "size"), json!([302, 299]));
}

#[test]
fn tables_show_the_suggestions_in_both_orders() {
    let server = Server::start();
    let label = |row| [(0, "low"), (59, "high")].into_iter().find(|&(at, _)| at == row).map_or("", |(_, label)| label);
    let lines: Vec<_> = (0..60).map(|row| format!("{},{}\n", label(row), row + 1000 * (row / 30))).collect();
    let file = format!("label,x\n{}", lines.concat());
    let table = |query: &str| {
        let target = format!("/v1/rank?label_column=label&propagate=true&{query}");
        let text = server.send("POST", &target, &[("accept", "text/csv")], &file).text();
        text.lines().map(|line| line.split(',').map(String::from).collect()).collect::<Vec<Vec<_>>>()
    };
    let rows = table("order=input&label_next=1");
    assert!(rows[0].ends_with(&["suggested_label", "confidence", "label_next"].map(String::from)), "{:?}", rows[0]);
    let suggested = rows[0].len() - 3;
    assert_eq!([&rows[1][1], &rows[1][suggested], &rows[1][suggested + 1]], ["low", "", ""]);
    assert_eq!([&rows[2][1], &rows[2][suggested], &rows[59][suggested]], ["", "low", "high"]);
    assert_eq!(rows.iter().filter(|row| row[suggested + 2] == "1").count(), 1);

    let rows = table("top=1");
    assert_eq!([&rows[1][0], &rows[1][rows[0].len() - 2], &rows[2][0]], ["high", "high", "low"]);
    let rows = table("order=input&suspects=1");
    let named: Vec<_> = (0..rows[0].len()).filter(|&index| rows[0][index] == "suggested_label").collect();
    assert!(named.len() == 1 && rows[2][named[0]] == "low");
}

#[test]
fn what_cannot_be_propagated_is_refused() {
    let server = Server::start();
    let points = json!([[0], [0.25], [0.5]]);
    let neighbors = json!({"distances": [[0, 1], [1, 0]]});
    for (body, words) in [
        (json!({"points": points, "propagate": true}), "`label_next`"),
        (json!({"points": points, "labels": [null, null, null], "propagate": true}), "`label_next`"),
        (json!({"neighbors": neighbors, "labels": [0, null], "propagate": true}), "`propagate` needs `points`"),
        (json!({"neighbors": neighbors, "label_next": 1}), "`label_next` needs `points`"),
        (json!({"points": points, "radius": 0.3, "period": 1, "label_next": 1}), "`period`"),
    ] {
        server.post("/v1/rank", &body).refused(422, &[words]);
    }
    server.put("d", &json!({"points": points})).ok();
    server.get("/v1/datasets/d/medians?propagate=true").refused(422, &["`label_next`"]);
    server.post("/v1/datasets/d/score?propagate=true", &points).refused(422, &["`label_next`"]);
}

#[test]
fn a_thousand_classes_fit_in_less_memory_than_their_scores() {
    // The scores of 12,000 points in 1,000 classes would take 48 MB in single precision.
    let points: Cloud = (0..12_000).map(|row| vec![f64::from(row % 12) + f64::from(row / 12) * 40.0]).collect();
    let classes: Vec<usize> = (0..12_000).map(|row| row / 12).collect();
    let labels: Vec<_> = (0..12_000).map(|row| (row % 12 == 5).then_some(row / 12)).collect();
    let server = Server::with(&["--max-memory-bytes", "45000000"]);
    assert_eq!(accuracy(&outcomes(&propagate(&server, &points, &labels), &classes)), 1.0);
}
