//! Uniform weighting with k left to the service.

use serde_json::json;

use crate::support::clouds::{Cloud, gaussian, length};
use crate::support::{Server, assert_close, by_row, correlation, oracle, scores, warns};

#[test]
fn each_of_many_unequal_classes_gets_a_k_of_its_own() {
    let normal = gaussian(20_000, 2, 2);
    let labels: Vec<usize> =
        (0..20_000).map(|row| ((f64::from(row) / 20_000.0 * 875.0 + 25.0).sqrt() * 0.8 - 4.0) as usize).collect();
    let points: Cloud = normal
        .iter()
        .zip(&labels)
        .map(|(z, &class)| z.iter().map(|value| 100.0 * class as f64 + value * (1 + class % 7) as f64).collect())
        .collect();
    let answer = Server::start().rank(json!({"weighting": "uniform", "points": points, "labels": labels}));
    assert!(answer["graph"]["k_range"][0].as_u64() < answer["graph"]["k_range"][1].as_u64());
    for ranking in answer["rankings"].as_array().unwrap() {
        let listed = by_row(ranking, "rank", 20_000).into_iter().zip(&normal).filter(|(rank, _)| !rank.is_nan());
        let (ranks, outward): (Vec<f64>, Vec<f64>) = listed.map(|(rank, z)| (rank, length(z))).unzip();
        assert!(correlation(&ranks, &outward) >= 0.95, "class {}: {}", ranking["label"], correlation(&ranks, &outward));
    }
}

#[test]
fn the_choice_is_reported_and_a_k_too_small_is_warned_of() {
    let server = Server::start();
    let points = gaussian(300, 2, 5);
    let chosen = server.rank(json!({"weighting": "uniform", "points": points}));
    let k = chosen["graph"]["k"].as_u64().unwrap() as usize;
    assert!(k > 10 && !warns(&chosen, "k_too_small"));
    assert_close(&scores(&chosen), &oracle::uniform_scores(&points, k), 1e-8);

    assert!(warns(
        &server.rank(json!({"weighting": "uniform", "points": gaussian(2000, 2, 6), "k": 10, "top": 1})),
        "k_too_small"
    ));
    let wide = gaussian(2000, 30, 7);
    assert!(!warns(&server.rank(json!({"weighting": "uniform", "points": wide, "k": 10, "top": 1})), "k_too_small"));
    assert_eq!(server.rank(json!({"weighting": "uniform", "points": wide, "top": 1}))["graph"]["k"], 10);
}

/// The paper's method on all points, at the k that the landmarks stand for.
#[test]
fn landmarks_give_nearly_the_scores_of_the_whole_graph() {
    let (server, points) = (Server::start(), gaussian(2400, 2, 8));
    let left: Vec<f64> = points.iter().map(|point| f64::from(point[0] < 0.0)).collect();
    let seeds: Vec<f64> = (0..2400).map(|row| f64::from(row < 3)).collect();
    let k = server.rank(json!({"weighting": "uniform", "points": points, "top": 1}))["graph"]["k"].as_u64().unwrap()
        as usize;
    let weights = oracle::knn_weights(&points, k, oracle::gaussian);
    for teleport in [None, Some(left), Some(seeds)] {
        let answer =
            server.rank(json!({"weighting": "uniform", "points": points, "teleport": teleport, "search": "hnsw"}));
        assert!(answer["graph"]["landmarks"].as_u64() < Some(1200) && warns(&answer, "search_not_used"));
        let expected = oracle::power_iteration(&weights, &teleport.unwrap_or(vec![1.0; 2400]), 0.05);
        assert_close(&scores(&answer), &expected, 0.1);
        assert!(correlation(&scores(&answer), &expected) > 0.99);
    }
}

#[test]
fn many_small_classes_each_keep_enough_landmarks() {
    let (classes, size) = (600, 100);
    let normal = gaussian(classes * size, 2, 9);
    let place = |(row, z): (usize, &Vec<f64>)| vec![z[0] + 30.0 * (row / size) as f64, z[1]];
    let (points, labels): (Cloud, Vec<usize>) =
        (normal.iter().enumerate().map(place).collect(), (0..classes * size).map(|row| row / size).collect());
    let server = Server::start();
    let answer = server.rank(json!({"weighting": "uniform", "points": points, "labels": labels}));
    // So far apart, a class among many must be ranked as it is alone.
    for class in (0..classes).step_by(60) {
        let rows = class * size..(class + 1) * size;
        let alone = scores(&server.rank(json!({"weighting": "uniform", "points": normal[rows.clone()]})));
        assert!(correlation(&by_row(&answer["rankings"][class], "score", classes * size)[rows], &alone) > 0.99);
    }
}
