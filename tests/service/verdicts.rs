//! Which points are flagged as outliers, and how often by chance.

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian, length, mapped, uniform};
use crate::support::{Server, column, numbers, warns};

fn flagged(flags: &Value) -> Vec<usize> {
    flags.as_array().unwrap().iter().enumerate().filter(|(_, flag)| **flag == true).map(|(row, _)| row).collect()
}

fn outliers(server: &Server, points: &Cloud) -> Vec<usize> {
    let answer = server.rank(json!({"points": points, "order": "input", "top": 0}));
    let rows = flagged(&answer["rows"]["outlier"]);
    let by_outlyingness = numbers(&answer["rows"]["outlyingness"]).into_iter().map(|value| value >= 5.0).collect();
    assert_eq!((&rows, &answer["rankings"][0]["outliers"]), (&flagged(&by_outlyingness), &json!(rows.len())));
    rows
}

#[test]
fn one_wild_row_is_flagged_in_clean_data_of_any_kind_and_hardly_any_other() {
    let server = Server::start();
    type Kind = fn(f64) -> f64;
    let kinds: [(&str, Kind); 5] = [
        ("normal", |z| z),
        ("log-normal", f64::exp),
        ("counts", |z| (1.7 + z / 2.0).powi(2).round()),
        ("ratings", |z| (4.0 + z).round().clamp(1.0, 5.0)),
        ("mostly zeros", |z| if z > 0.7 { 20.0 * z * z } else { 0.0 }),
    ];
    for (name, kind) in kinds {
        for columns in [1, 2, 8, 200] {
            let mut points = mapped(&gaussian(1000, columns, 1), kind);
            points.push(vec![1e5; columns]);
            let found = outliers(&server, &points);
            assert!(found.contains(&1000) && found.len() <= 6, "{name}, {columns} columns: {found:?}");
        }
    }
}

#[test]
fn junk_among_embeddings_is_flagged_whether_it_is_scattered_or_alike() {
    let server = Server::start();
    let unit = |point: Vec<f64>| point.iter().map(|value| value / length(&point)).collect::<Vec<f64>>();
    let centres = gaussian(22, 384, 2);
    let mixed =
        |parts: &[(f64, &Vec<f64>)]| unit((0..384).map(|at| parts.iter().map(|(w, v)| w * v[at]).sum()).collect());
    let noise = gaussian(1020, 384, 3);
    let sound = (0..1000).map(|row| mixed(&[(0.6, &centres[20]), (0.7, &centres[row % 20]), (1.0, &noise[row])]));
    for likeness in [0.0, 2.0] {
        let junk = noise[1000..].iter().map(|noise| mixed(&[(likeness, &centres[21]), (1.0, noise)]));
        let found = outliers(&server, &sound.clone().chain(junk).collect());
        assert!(found.ends_with(&Vec::from_iter(1000..1020)) && found.len() <= 25, "{likeness}: {found:?}");
    }
}

#[test]
fn contamination_flags_a_share_of_each_ranking_and_never_splits_a_tie() {
    let server = Server::start();
    let labels: Vec<bool> = (0..500).map(|row| row < 100).collect();
    let answer =
        server.rank(json!({"points": gaussian(500, 3, 4), "labels": labels, "contamination": 0.05, "bottom": 30}));
    assert_eq!(column(&answer["rankings"], "outliers"), json!([20, 5]));
    assert_eq!(flagged(&column(&answer["rankings"][1]["points"], "outlier")), [25, 26, 27, 28, 29]);

    let tied = [vec![vec![0.0]; 90], vec![vec![1.0]; 10]].concat();
    assert_eq!(server.rank(json!({"points": tied, "contamination": 0.05}))["rankings"][0]["outliers"], 0);
    server.post("/v1/rank", &json!({"points": tied, "k": 5, "contamination": 0.1})).refused(422, &["density"]);
}

#[test]
fn the_false_alarm_rate_holds_in_each_class_and_after_changes() {
    let server = Server::start();
    let draw = |count: usize, seed| {
        let points = [mapped(&gaussian(count, 4, seed), f64::exp), mapped(&uniform(count, 4, seed + 1), |u| -9.0 * u)];
        json!({"points": points.concat(), "labels": ([vec!["skewed"; count], vec!["even"; count]].concat())})
    };
    let check = || {
        let scored = server.post("/v1/datasets/d/score?false_alarm_rate=0.05", &draw(3000, 7)).ok()["points"].take();
        let alarms = flagged(&column(&scored, "outlier"));
        let first = alarms.partition_point(|&row| row < 3000);
        // 150 are expected, with a deviation of 19: from the 3,000 new points, and the 2,000 stored ones.
        assert!(
            [first, alarms.len() - first].iter().all(|count| (95..=205).contains(count)),
            "{first}, {}",
            alarms.len()
        );
        let p_values = numbers(&column(&scored, "p_value"));
        assert!((p_values.iter().sum::<f64>() / 6000.0 - 0.5).abs() < 0.03);
    };
    server.put("d", &draw(2000, 3)).ok();
    check();
    server.post("/v1/datasets/d/points", &draw(500, 5)).ok();
    server.post("/v1/datasets/d/points/delete", &json!({"ids": Vec::from_iter(1500..2500)})).ok();
    check();
}

#[test]
fn a_class_too_small_for_the_rate_flags_nothing_and_says_so() {
    let server = Server::start();
    server.put("d", &json!({"points": gaussian(49, 2, 9)})).ok();
    let score =
        |rate: f64| server.post("/v1/datasets/d/score", &json!({"points": [[1e3, 0]], "false_alarm_rate": rate})).ok();
    let strict = score(0.01);
    assert_eq!((&strict["points"][0]["p_value"], &strict["points"][0]["outlier"]), (&json!(0.02), &json!(false)));
    assert!(warns(&strict, "class_too_small"));
    assert!(score(0.02)["points"][0]["outlier"] == true && !warns(&score(0.02), "class_too_small"));
}

#[test]
fn near_copies_are_found_even_if_nearly_all_points_have_them() {
    let server = Server::start();
    for (items, copied, copies, columns) in [(1000, 400, 2, 32), (100, 100, 4, 64), (60, 60, 25, 8), (300, 300, 2, 3)] {
        let originals = gaussian(items, columns, 10);
        let sources: Vec<usize> = (0..items).chain((0..copied).cycle().take(copied * (copies - 1))).collect();
        let noise = gaussian(sources.len(), columns, 11);
        let near = |(&source, noise): (&usize, &Vec<f64>)| {
            originals[source].iter().zip(noise).map(|(x, z)| x + 1e-4 * z).collect()
        };
        let points: Cloud = sources.iter().zip(&noise).map(near).collect();
        let answer = server.rank(json!({"points": points, "duplicates": 3, "order": "input", "top": 0}));
        let expected: Value =
            sources.iter().enumerate().map(|(row, &source)| (row >= items).then_some(source)).collect();
        assert!(answer["rows"]["duplicate_of"] == expected, "{copies} copies in {columns} columns");
    }
}

#[test]
fn a_column_in_a_small_unit_does_not_pass_for_the_noise_of_copies() {
    let on_steps = |(row, z): (usize, &Vec<f64>)| vec![1e4 * (row % 50) as f64, z[0], z[1]];
    let points: Cloud = gaussian(1000, 2, 12).iter().enumerate().map(on_steps).collect();
    let answer = Server::start().rank(json!({"points": points, "k": 10, "duplicates": 100, "top": 0}));
    assert!(answer["duplicates"].as_array().unwrap().len() <= 3);
}
